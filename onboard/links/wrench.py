"""Thrust and torque as a bus message, for a motor driver of the lab's own. docs/messages.md has the contract."""

import math

from onboard.links import Reading
from onboard.records import Drive
from swarmbus.arrays import Array
from swarmbus.bus import Bus
from swarmbus.clock import Clock
from swarmbus.messages import (
    LinkQuality,
    LinkReport,
    MotorCommand,
    MotorMode,
    RadioReport,
    Sample,
    Setup,
    Telemetry,
    Wrench,
)

DRIVER_TIME = 3.0  # s to wait for each driver's first telemetry
_MODES: dict[int, MotorMode] = {Drive.OFF: "off", Drive.STOP: "stop", Drive.WRENCH: "wrench", Drive.LEVEL: "level"}


class WrenchLinks:
    def __init__(self, setup: Setup, clock: Clock, bus: Bus) -> None:
        self._bus, self._clock, self._started = bus, clock, clock.local()
        self._readings = {vehicle.name: Reading() for vehicle in setup.vehicles}
        self.armed = True  # a driver is armed for as long as it is not locked
        self.surveyed, self.closed = True, False

    def begin(self, setup: Setup) -> None:
        """Nothing was measured."""

    def hear(self, telemetry: Telemetry) -> None:
        if telemetry.vehicle in self._readings:
            self._readings[telemetry.vehicle] = Reading(
                self._clock.now(), telemetry.battery, telemetry.locked, telemetry.lift, telemetry.tilt
            )

    @property
    def settled(self) -> bool:
        return all(report.connected for report in self.reports()) or self._clock.local() - self._started > DRIVER_TIME

    def reports(self) -> list[LinkReport]:
        return [
            LinkReport(connected=True, battery=battery, locked=locked, can_fly=not locked)
            if math.isfinite(stamp)
            else LinkReport(error="no telemetry from its motor driver")
            for stamp, battery, locked, _, _ in self._readings.values()
        ]

    def readings(self) -> list[Reading]:
        return list(self._readings.values())

    def radios(self) -> list[RadioReport]:
        return []

    def quality(self) -> dict[str, LinkQuality]:
        return {}

    def samples(self) -> list[Sample]:
        return []

    def arm(self) -> None:
        """Nothing to ask for."""

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        modes = map(_MODES.__getitem__, commands["drive"].tolist())
        values = commands["thrust"].tolist(), commands["torque"].tolist(), commands["angles"].tolist()
        self._bus.publish(Wrench(now, pose_stamp, list(map(MotorCommand, self._readings, modes, *values))))

    def stop(self) -> None:
        stops = [MotorCommand(name, "stop", 0.0, (0.0, 0.0, 0.0), (0.0, 0.0)) for name in self._readings]
        self._bus.publish(Wrench(self._clock.now(), math.nan, stops))

    def confirmed_stops(self) -> list[bool]:
        return [reading.locked for reading in self._readings.values()]

    def close(self) -> None:
        self.closed = True
