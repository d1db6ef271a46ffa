"""One vehicle's log blocks: our own, which the watchdogs read, and those that the fleet file asks for."""

import functools
import math
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from cflib.crazyflie.log import LogConfig

from onboard.links import Reading
from swarmbus.messages import ATTITUDE_TOPIC, LogBlock, Sample, VehicleSetup

_CAN_FLY, _LOCKED, _CRASHED = 1 << 3, 1 << 6, 1 << 7  # bits of supervisor.info
_POSITION = [f"stateEstimate.{axis}" for axis in "xyz"]
_ANGLES = [f"stateEstimate.{angle}" for angle in ("roll", "pitch", "yaw")]
# A block holds 26 bytes. Half precision is good to 0.13 degrees and 0.1 % of a g, but too coarse for positions.
_OWN = (
    {"supervisor.info": "uint16_t"}
    | dict.fromkeys(("pm.vbat", *_POSITION), "float")
    | dict.fromkeys((*_ANGLES, "acc.z"), "FP16")
)
_KEPT = 1024  # samples that the node has yet to publish


class _Newest(NamedTuple):
    stamp: float
    values: dict[str, float]


def needed(setup: VehicleSetup) -> list[str]:
    return [*_OWN, *(name for block in setup.logging for name in block.variables)]


class TelemetryReader:
    def __init__(self, index: int, now: Callable[[], float]) -> None:
        self._index, self._now = index, now
        self._newest = _Newest(-math.inf, {})  # replaced whole, so it needs no lock
        self.arrived = threading.Event()
        self.samples: deque[Sample] = deque(maxlen=_KEPT)

    def start(self, crazyflie: Any, period: float, blocks: list[LogBlock]) -> list[str]:
        """In place of any before. Returns the variables that this firmware lacks."""
        log, absent = crazyflie.log, []
        log.reset()
        self.arrived.clear()
        self._add(log, period, _OWN, self._hear_own)
        for block in blocks:
            known = [name for name in block.variables if log.toc.get_element_by_complete_name(name)]
            absent += [name for name in block.variables if name not in known]
            if known:
                self._add(log, block.period, dict.fromkeys(known), functools.partial(self._keep, block.topic))
        return absent

    @staticmethod
    def _add(log: Any, period: float, variables: dict[str, Any], hear: Callable[[dict[str, float]], None]) -> None:
        block = LogConfig("affineswarm", 10 * round(100 * period))
        for name, fetch_as in variables.items():
            block.add_variable(name, fetch_as)
        block.data_received_cb.add_callback(lambda _, values, __: hear(values))
        log.add_config(block)
        block.start()

    def _hear_own(self, values: dict[str, float]) -> None:
        self._newest = _Newest(self._now(), values)
        roll, nose_up, yaw = (math.radians(values[name]) for name in _ANGLES)
        self._keep(ATTITUDE_TOPIC, {"roll": roll, "pitch": -nose_up, "yaw": yaw})
        if not self.arrived.is_set():
            self.arrived.set()

    def _keep(self, topic: str, values: dict[str, float]) -> None:
        self.samples.append(Sample(self._index, topic, self._now(), values))

    @property
    def stamp(self) -> float:
        return self._newest.stamp

    @property
    def position(self) -> list[float]:
        return [self._newest.values.get(name, math.nan) for name in _POSITION]

    @property
    def can_fly(self) -> bool:
        return bool(int(self._newest.values.get("supervisor.info", 0)) & _CAN_FLY)

    def locked_since(self, time: float) -> bool:
        """Whether telemetry newer than this shows the lock that only a stop leaves."""
        stamp, values = self._newest
        return stamp > time and bool(int(values["supervisor.info"]) & _LOCKED)

    def reading(self) -> Reading:
        stamp, values = self._newest
        if not values:
            return Reading()
        roll, pitch = (math.radians(values[name]) for name in _ANGLES[:2])
        tilt = math.acos(math.cos(roll) * math.cos(pitch)) if math.isfinite(roll + pitch) else math.nan
        locked = bool(int(values["supervisor.info"]) & (_LOCKED | _CRASHED))
        return Reading(stamp, values["pm.vbat"], locked, values["acc.z"], tilt)
