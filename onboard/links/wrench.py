"""Links to a lab's own motor drivers, which take thrust and torque as a bus message.

docs/messages.md has the contract with the drivers.
"""

import math
from collections.abc import Callable

from onboard.links import TELEMETRY_TIMEOUT, Reading
from onboard.links.wrench_encoder import WrenchEncoder
from swarmbus.arrays import Array
from swarmbus.messages import (
    Body,
    LinkQuality,
    LinkReport,
    MotorCommand,
    RadioReport,
    Sample,
    Setup,
    Telemetry,
    Wrench,
)

FIRST_TELEMETRY_TIMEOUT = 3.0  # s. A driver gets as long to answer as a Crazyflie does.
STOP_PERIOD = 0.03  # s between repeats of an unconfirmed stop when no commands are being sent, as on a radio


class WrenchLinks:
    """Implements `Links`. The node passes each `Telemetry` message that it receives to `on_telemetry`."""

    def __init__(
        self,
        setup: Setup,
        now: Callable[[], float],
        publish: Callable[[Body], None],
        local_time: Callable[[], float] | None = None,
    ) -> None:
        """`now` gives bus time. If that can jump while the node synchronises its clock, pass a steady `local_time`."""
        self._now, self._publish = now, publish
        self._local_time = local_time or now
        self._started = self._local_time()
        self._readings = {vehicle.name: Reading() for vehicle in setup.vehicles}
        self._encoder = WrenchEncoder(list(self._readings))
        self._stopped = False
        self._stop_sent = -math.inf
        self.measured = True
        self.armed = False  # A driver needs no request to arm, so this is true from `arm` until `end_flight`.
        self.closed = False

    def begin(self, setup: Setup) -> None:
        """Do nothing, because these links measure nothing that could change the setup."""

    def on_telemetry(self, telemetry: Telemetry) -> None:
        """Keep a driver's telemetry, if its vehicle is one of this node's."""
        if telemetry.vehicle in self._readings:
            self._readings[telemetry.vehicle] = Reading(
                self._now(), telemetry.battery, telemetry.locked, telemetry.lift, telemetry.tilt
            )

    @property
    def settled(self) -> bool:
        all_answered = all(math.isfinite(reading.stamp) for reading in self._readings.values())
        return all_answered or self._local_time() - self._started > FIRST_TELEMETRY_TIMEOUT

    def arm(self) -> None:
        self.armed = True

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        if self._stopped:
            self._send_stop(now, pose_stamp)
            return
        self._publish(Wrench(now, pose_stamp, self._encoder.encode(commands)))  # type: ignore[arg-type]

    def end_flight(self) -> None:
        self.armed = False

    def stop(self) -> None:
        self._stopped = True
        self._send_stop(self._now(), math.nan)

    def _send_stop(self, now: float, pose_stamp: float) -> None:
        stops = [MotorCommand(name, "stop", 0.0, (0.0, 0.0, 0.0), (0.0, 0.0)) for name in self._readings]
        self._publish(Wrench(now, pose_stamp, stops))
        self._stop_sent = self._local_time()

    def confirmed_stops(self) -> list[bool]:
        return [reading.locked for reading in self._readings.values()]

    def close(self) -> None:
        self.closed = True

    def reports(self) -> list[LinkReport]:
        now = self._now()
        return [self._report(reading, now) for reading in self._readings.values()]

    def _report(self, reading: Reading, now: float) -> LinkReport:
        if math.isinf(reading.stamp):
            return LinkReport(error="no telemetry from its motor driver")
        if not self.armed and now - reading.stamp > TELEMETRY_TIMEOUT:  # In flight, the watchdog acts on silence.
            return LinkReport(
                error=f"its motor driver has sent no telemetry for over {TELEMETRY_TIMEOUT:g} s. Restart the driver"
            )
        return LinkReport(connected=True, battery=reading.battery, locked=reading.locked, can_fly=not reading.locked)

    def readings(self) -> list[Reading]:
        """This also repeats an unconfirmed stop, because it is called even while the node sends no commands."""
        unconfirmed = self._stopped and not self.closed and not all(self.confirmed_stops())
        if unconfirmed and self._local_time() - self._stop_sent >= STOP_PERIOD:
            self._send_stop(self._now(), math.nan)
        return list(self._readings.values())

    def radios(self) -> list[RadioReport]:
        return []

    def quality(self) -> dict[str, LinkQuality]:
        return {}

    def samples(self) -> list[Sample]:
        return []

    def take_errors(self) -> list[str]:
        """There are never any, because these links have no thread. An exception goes straight to the caller."""
        return []
