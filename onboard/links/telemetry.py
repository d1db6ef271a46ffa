"""One vehicle's telemetry, from the firmware's log blocks.

There is one block of our own, which the watchdog reads, and one for each topic that the fleet file asks for. cflib's
thread decodes them, and other threads read the newest values.
"""

import functools
import math
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from cflib.crazyflie.log import LogConfig

from onboard.links import LinkFailure, Reading
from onboard.links.errors import ErrorCollector
from swarmbus.messages import ATTITUDE_TOPIC, LogBlock, Sample, VehicleSetup

MAX_SAMPLES = 1024  # that wait for the node. It takes them five times a second in flight, so this only bounds memory.

# Bits of the log variable supervisor.info.
_IS_ARMED = 1 << 1
_CAN_FLY = 1 << 3
_LOCKED = 1 << 6
_CRASHED = 1 << 7

_POSITION = [f"stateEstimate.{axis}" for axis in "xyz"]
_ANGLES = [f"stateEstimate.{angle}" for angle in ("roll", "pitch", "yaw")]
# A block holds 26 bytes. Half precision is good to 0.13 degrees and to 0.1 % of a g, but too coarse for positions.
_OWN_BLOCK = (
    {"supervisor.info": "uint16_t"}
    | dict.fromkeys(("pm.vbat", *_POSITION), "float")
    | dict.fromkeys((*_ANGLES, "acc.z"), "FP16")
)


def needed_variables(setup: VehicleSetup) -> list[str]:
    """Return the names of all the log variables that a flight of this vehicle reads."""
    return [*_OWN_BLOCK, *(name for block in setup.logging for name in block.variables)]


class TelemetryReader:
    """Keeps the newest `reading`, and the `samples` for the flight log."""

    def __init__(
        self, index: int, now: Callable[[], float], errors: ErrorCollector, on_update: Callable[[], None]
    ) -> None:
        """`index` is the vehicle's in the fleet. `on_update` is called after each packet of our own block."""
        self._index, self._now, self._errors, self._on_update = index, now, errors, on_update
        # Each of these is replaced whole, so a reader needs no lock.
        self.reading = Reading()
        self._values: dict[str, float] = {}
        self._supervisor = 0
        self.arrived = threading.Event()  # set by the first packet after each `start`
        self.samples: deque[Sample] = deque(maxlen=MAX_SAMPLES)

    def start(self, crazyflie: Any, period: float, blocks: list[LogBlock]) -> list[str]:
        """Replace the vehicle's log blocks by ours and `blocks`. Returns the variables that this firmware lacks."""
        log, absent = crazyflie.log, []
        log.reset()
        self.arrived.clear()
        self._add_block(log, period, _OWN_BLOCK, self._on_own_block)
        for block in blocks:
            known = [name for name in block.variables if log.toc.get_element_by_complete_name(name)]
            absent += [name for name in block.variables if name not in known]
            if known:
                self._add_block(log, block.period, dict.fromkeys(known), functools.partial(self._keep, block.topic))
        return absent

    def _add_block(
        self, log: Any, period: float, variables: dict[str, Any], on_values: Callable[[dict[str, float]], None]
    ) -> None:
        block = LogConfig("affineswarm", 10 * round(100 * period))  # The firmware takes whole multiples of 10 ms.
        for name, fetch_as in variables.items():
            block.add_variable(name, fetch_as)
        block.data_received_cb.add_callback(self._errors.guard(lambda _, values, __: on_values(values)))
        try:
            log.add_config(block)
            block.start()
        except (KeyError, AttributeError) as error:  # These are how cflib refuses a variable and a block.
            raise LinkFailure(
                f"its firmware cannot log what is needed ({error}). Flash stock firmware, or log less in the fleet file"
            ) from error

    def _on_own_block(self, values: dict[str, float]) -> None:
        now, supervisor = self._now(), int(values["supervisor.info"])
        roll, nose_up, yaw = (math.radians(values[name]) for name in _ANGLES)
        tilt = math.acos(math.cos(roll) * math.cos(nose_up)) if math.isfinite(roll + nose_up) else math.nan
        self._values, self._supervisor = values, supervisor
        self.reading = Reading(now, values["pm.vbat"], bool(supervisor & (_LOCKED | _CRASHED)), values["acc.z"], tilt)
        self.samples.append(Sample(self._index, ATTITUDE_TOPIC, now, {"roll": roll, "pitch": -nose_up, "yaw": yaw}))
        self._on_update()
        if not self.arrived.is_set():
            self.arrived.set()

    def _keep(self, topic: str, values: dict[str, float]) -> None:
        self.samples.append(Sample(self._index, topic, self._now(), values))

    @property
    def position(self) -> list[float]:
        """Where the firmware's own estimator believes the vehicle to be."""
        values = self._values
        return [values.get(name, math.nan) for name in _POSITION]

    @property
    def is_armed(self) -> bool:
        return bool(self._supervisor & _IS_ARMED)

    @property
    def can_fly(self) -> bool:
        """Whether the supervisor lets the motors follow the setpoints."""
        return bool(self._supervisor & _CAN_FLY)

    @property
    def is_stopped(self) -> bool:
        """Whether the supervisor is in the state that a stop leaves. A crashed vehicle is not, and could recover."""
        return bool(self._supervisor & _LOCKED)
