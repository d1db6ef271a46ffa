"""Makes the JSON topics of a log, which Foxglove, Lichtblick and PlotJuggler can draw.

They repeat the flight's records at a lower rate. Time is divided into slots, and each vehicle's first sample in a slot
is kept.
"""

import json
import math
import re
from collections.abc import Iterator

import msgspec
import numpy as np

from groundstation.log.topics import (
    ATTITUDE,
    BATTERY,
    DEVIATION,
    LOG_LINE,
    POSE,
    LogMessage,
    TopicSchema,
    firmware_schema,
)
from groundstation.log.tracks import MAX_POSE_AGE, Voltages
from groundstation.mission.mission import Mission
from swarmbus.arrays import read_trace
from swarmbus.events import operator_text
from swarmbus.messages import ATTITUDE_TOPIC, Event, Samples, Trace

MAX_VEHICLE_RATE = 25.0  # samples a second for one vehicle, which is enough for smooth playback
MAX_FLEET_RATE = 500.0  # samples a second for all vehicles together. It bounds the work of the log's thread.
MAX_FLIGHT_SAMPLES = 100_000  # for all vehicles over the planned duration. It bounds the size of the log.
BATTERY_SHARE = 0.1  # of the sample rate, since a voltage changes slowly
BATTERY_PERIOD = 0.2  # s between the voltages that a recorder hands in. That is half of the shortest battery slot.
UNIT_TOLERANCE = 0.01  # a quaternion whose length is further from 1 than this was not measured
LATEST_STAMP = 1e9  # s. Later times are clipped, so that a stamp fits MCAP's 64 bits of nanoseconds.

# The levels of `foxglove.Log`.
_INFO = 2
_WARNING = 3
_ERROR = 4
_LEVELS = {"note": _INFO, "slow": _WARNING, "hold": _WARNING}
_POSE = (
    b'{"timestamp":{"sec":%d,"nsec":%d},"frame_id":"room","pose":{"position":{"x":%.4f,"y":%.4f,"z":%.4f},'
    b'"orientation":{"x":%.4f,"y":%.4f,"z":%.4f,"w":%.4f}}}'
)


def topic_names(names: list[str]) -> list[str]:
    """Return a distinct, plain topic name for each name. Viewers read a dot, slash, space or bracket as path syntax."""
    taken: dict[str, None] = {}
    for name in names:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)
        while plain in taken or (plain != name and plain in names):
            plain += "_"
        taken[plain] = None
    return list(taken)


class PlotTopics:
    """Turns the records of one flight into JSON messages. It remembers which slots it has filled."""

    def __init__(self, mission: Mission, duration: float, take_off: float) -> None:
        """`take_off` is the time on the log's clock at which t is 0."""
        count = len(mission.vehicles)
        self._rate = min(MAX_VEHICLE_RATE, MAX_FLEET_RATE / count, MAX_FLIGHT_SAMPLES / count / max(duration, 1.0))
        self._topics, self._delta, self._take_off = topic_names(mission.names), mission.safety.delta, take_off
        self._level_attitudes = [(0.0, 0.0, math.sin(v.heading / 2), math.cos(v.heading / 2)) for v in mission.vehicles]
        self._pose_slots, self._battery_slots, self._peak_deviations = (
            [-math.inf] * count,
            [-math.inf] * count,
            [0.0] * count,
        )
        self._attitude_slots = [-math.inf] * count
        self._sample_topics: dict[tuple[int, str], tuple[str, TopicSchema]] = {}
        for index, vehicle in enumerate(mission.vehicles):
            self._sample_topics[index, ATTITUDE_TOPIC] = f"{self._topics[index]}/{ATTITUDE_TOPIC}", ATTITUDE
            for topic, plain in zip(vehicle.logging, topic_names([each.name for each in vehicle.logging]), strict=True):
                schema = firmware_schema(plain, topic.variables)
                self._sample_topics[index, f"firmware/{topic.name}"] = f"{self._topics[index]}/firmware/{plain}", schema

    def nanoseconds(self, t: float) -> int:
        """Return the stamp of flight time `t` on the log's clock, which cannot be negative."""
        return round(1e9 * min(t + self._take_off, LATEST_STAMP)) if t > -self._take_off else 0

    def of_trace(self, trace: Trace) -> Iterator[LogMessage]:
        """Yield poses, references and deviations. Nothing is yielded for a time when the mocap lost the vehicle.

        Each deviation is the largest since the sample before it, so that thinning loses no peak.
        """
        ticks, rows = read_trace(trace, len(self._topics))
        deviations = np.linalg.norm(rows["measured"] - rows["reference"], axis=2)
        for column, index in enumerate(trace.indices):
            seen = (rows["pose_age"][:, column] < MAX_POSE_AGE) & np.isfinite(deviations[:, column])
            seen_rows, errors, topic = rows[seen, column], deviations[seen, column], self._topics[index]
            times = ticks[seen] - seen_rows["pose_age"]
            slots = np.floor(times * self._rate)
            due, after = np.flatnonzero(np.diff(slots, prepend=self._pose_slots[index]) > 0), 0
            picked = (seen_rows[field][due].tolist() for field in ("measured", "attitude", "reference"))
            for k, t, measured, attitude, reference in zip(due.tolist(), times[due].tolist(), *picked, strict=True):
                stamp, level = divmod(self.nanoseconds(t), 10**9), self._level_attitudes[index]
                attitude = attitude if abs(math.hypot(*attitude) - 1) < UNIT_TOLERANCE else level
                worst = max(self._peak_deviations[index], *errors[after : k + 1].tolist())
                self._peak_deviations[index], after = 0.0, k + 1
                yield LogMessage(f"{topic}/pose", POSE, t, _POSE % (*stamp, *measured, *attitude))
                yield LogMessage(f"{topic}/reference", POSE, t, _POSE % (*stamp, *reference, *level))
                data = b'{"t":%.4f,"metres":%.5f,"delta":%g}' % (t, worst, self._delta)
                yield LogMessage(f"{topic}/deviation", DEVIATION, t, data)
            self._peak_deviations[index] = float(errors[after:].max(initial=self._peak_deviations[index]))
            self._pose_slots[index] = slots.max(initial=self._pose_slots[index])

    def of_voltages(self, voltages: Voltages) -> Iterator[LogMessage]:
        slot = voltages.t * self._rate * BATTERY_SHARE // 1
        for index, volts in zip(voltages.indices, voltages.volts, strict=True):
            if math.isfinite(volts) and slot > self._battery_slots[index]:
                self._battery_slots[index] = slot
                data = b'{"t":%.4f,"volts":%.3f}' % (voltages.t, volts)
                yield LogMessage(f"{self._topics[index]}/battery", BATTERY, voltages.t, data)

    def of_samples(self, samples: Samples) -> Iterator[LogMessage]:
        """Yield attitudes at the thinned rate, and every sample of the variables that the fleet file asks for."""
        for sample in samples.samples:
            if (known := self._sample_topics.get((sample.index, sample.topic))) is None or not math.isfinite(
                sample.time
            ):
                continue
            if sample.topic == ATTITUDE_TOPIC:
                if (slot := sample.time * self._rate // 1) <= self._attitude_slots[sample.index]:
                    continue
                self._attitude_slots[sample.index] = slot
            values = {name: round(value, 6) for name, value in sample.values.items() if math.isfinite(value)}
            yield LogMessage(*known, sample.time, msgspec.json.encode({"t": round(sample.time, 4)} | values))

    def of_event(self, event: Event) -> LogMessage:
        """Return the event as a line for a viewer's Log panel, followed by its traceback if it has one."""
        seconds, nanoseconds = divmod(self.nanoseconds(event.t), 10**9)
        line = {
            "timestamp": {"sec": seconds, "nsec": nanoseconds},
            "level": _LEVELS.get(event.action, _ERROR),
            "message": f"{operator_text(event.code)} ({event.code}, {event.action})\n{event.traceback}".rstrip(),
            "name": event.subject,
            "file": "",
            "line": 0,
        }
        return LogMessage("events", LOG_LINE, event.t, json.dumps(line).encode())
