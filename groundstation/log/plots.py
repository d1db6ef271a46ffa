"""A flight's records once more, thinned out and as JSON, for Foxglove and PlotJuggler to draw."""

import json
import math
import re
from collections.abc import Iterator

import msgspec
import numpy as np

from groundstation.log.topics import ATTITUDE, BATTERY, DEVIATION, LOG_LINE, POSE, Message, Schema, firmware_schema
from groundstation.log.tracks import FRESH, Voltages
from groundstation.mission.mission import Mission
from swarmbus.arrays import read_trace
from swarmbus.events import operator_text
from swarmbus.messages import ATTITUDE_TOPIC, Event, Samples, Trace

FASTEST = 25.0  # samples a second of one vehicle
FLEET_RATE, FLIGHT_TOTAL = 500.0, 100_000  # of all vehicles: each second, and in a flight as planned
BATTERY_SHARE = 0.1  # of that rate
BATTERY_PERIOD = 0.2  # s between the voltages that are worth handing in

_INFO, _WARNING, _ERROR = 2, 3, 4
_LEVELS = {"note": _INFO, "slow": _WARNING, "hold": _WARNING}
_POSE = (
    b'{"timestamp":{"sec":%d,"nsec":%d},"frame_id":"room","pose":{"position":{"x":%.4f,"y":%.4f,"z":%.4f},'
    b'"orientation":{"x":%.4f,"y":%.4f,"z":%.4f,"w":%.4f}}}'
)


def topic_names(names: list[str]) -> list[str]:
    """Those tools take a dot, slash, space or bracket for a step in a path."""
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)
        while plain in taken or (plain != name and plain in names):
            plain += "_"
        taken[plain] = None
    return list(taken)


class Plots:
    def __init__(self, mission: Mission, duration: float, take_off: float) -> None:
        """`take_off` is the time on the log's clock at which t is 0."""
        count = len(mission.vehicles)
        self._rate = min(FASTEST, FLEET_RATE / count, FLIGHT_TOTAL / count / max(duration, 1.0))
        self._topics, self._delta, self._take_off = topic_names(mission.names), mission.safety.delta, take_off
        self._level = [(0.0, 0.0, math.sin(v.heading / 2), math.cos(v.heading / 2)) for v in mission.vehicles]
        self._pose_slots, self._battery_slots, self._worst = [-math.inf] * count, [-math.inf] * count, [0.0] * count
        self._attitude_slots = [-math.inf] * count
        self._logged: dict[tuple[int, str], tuple[str, Schema]] = {}
        for index, vehicle in enumerate(mission.vehicles):
            self._logged[index, ATTITUDE_TOPIC] = f"{self._topics[index]}/{ATTITUDE_TOPIC}", ATTITUDE
            for topic, plain in zip(vehicle.logging, topic_names([each.name for each in vehicle.logging]), strict=True):
                schema = firmware_schema(plain, topic.variables)
                self._logged[index, f"firmware/{topic.name}"] = f"{self._topics[index]}/firmware/{plain}", schema

    def nanoseconds(self, t: float) -> int:
        return round(1e9 * min(t + self._take_off, 1e9)) if t > -self._take_off else 0

    def of_trace(self, trace: Trace) -> Iterator[Message]:
        """A deviation is the worst since the sample before, so that no peak is lost. A gap in the mocap stays one."""
        ticks, rows = read_trace(trace, len(self._topics))
        deviations = np.linalg.norm(rows["measured"] - rows["reference"], axis=2)
        for column, index in enumerate(trace.indices):
            seen = (rows["pose_age"][:, column] < FRESH) & np.isfinite(deviations[:, column])
            own, misses, topic = rows[seen, column], deviations[seen, column], self._topics[index]
            times = ticks[seen] - own["pose_age"]
            slots = np.floor(times * self._rate)
            due, after = np.flatnonzero(np.diff(slots, prepend=self._pose_slots[index]) > 0), 0
            picked = (own[field][due].tolist() for field in ("measured", "attitude", "reference"))
            for k, t, measured, attitude, reference in zip(due.tolist(), times[due].tolist(), *picked, strict=True):
                stamp, level = divmod(self.nanoseconds(t), 10**9), self._level[index]
                attitude = attitude if abs(math.hypot(*attitude) - 1) < 0.01 else level  # none was measured
                worst, self._worst[index], after = max(self._worst[index], *misses[after : k + 1].tolist()), 0.0, k + 1
                yield Message(f"{topic}/pose", POSE, t, _POSE % (*stamp, *measured, *attitude))
                yield Message(f"{topic}/reference", POSE, t, _POSE % (*stamp, *reference, *level))
                data = b'{"t":%.4f,"metres":%.5f,"delta":%g}' % (t, worst, self._delta)
                yield Message(f"{topic}/deviation", DEVIATION, t, data)
            self._worst[index] = float(misses[after:].max(initial=self._worst[index]))
            self._pose_slots[index] = slots.max(initial=self._pose_slots[index])

    def of_voltages(self, voltages: Voltages) -> Iterator[Message]:
        slot = voltages.t * self._rate * BATTERY_SHARE // 1
        for index, volts in zip(voltages.indices, voltages.volts, strict=True):
            if math.isfinite(volts) and slot > self._battery_slots[index]:
                self._battery_slots[index] = slot
                data = b'{"t":%.4f,"volts":%.3f}' % (voltages.t, volts)
                yield Message(f"{self._topics[index]}/battery", BATTERY, voltages.t, data)

    def of_samples(self, samples: Samples) -> Iterator[Message]:
        """What the fleet file asked for is kept whole."""
        for sample in samples.samples:
            if (known := self._logged.get((sample.index, sample.topic))) is None or not math.isfinite(sample.time):
                continue
            if sample.topic == ATTITUDE_TOPIC:
                if (slot := sample.time * self._rate // 1) <= self._attitude_slots[sample.index]:
                    continue
                self._attitude_slots[sample.index] = slot
            values = {name: round(value, 6) for name, value in sample.values.items() if math.isfinite(value)}
            yield Message(*known, sample.time, msgspec.json.encode({"t": round(sample.time, 4)} | values))

    def of_event(self, event: Event) -> Message:
        seconds, nanoseconds = divmod(self.nanoseconds(event.t), 10**9)
        line = {
            "timestamp": {"sec": seconds, "nsec": nanoseconds},
            "level": _LEVELS.get(event.action, _ERROR),
            "message": f"{operator_text(event.code)} ({event.code}, {event.action})",
            "name": event.subject,
            "file": "",
            "line": 0,
        }
        return Message("events", LOG_LINE, event.t, json.dumps(line).encode())
