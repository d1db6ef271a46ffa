"""A node's links to the vehicles of the simulated world. They stand in for cflib, USB and the radio threads."""

import math
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from groundstation.flight.radio_budget import Radio
from hil.bench.crazyflie import NEWEST_PROTOCOL
from hil.simulation.packet_delivery import deliver_commands, deliver_radio_packets
from hil.simulation.radio_model import RadioModel
from hil.world import link
from hil.world.vehicle_state import STEP, Packet, State
from hil.world.world import World, draws
from onboard.links.arming import ArmingSequence, ArmingState
from onboard.links.radio.slot_table import KEEP_ALIVE_PERIOD
from onboard.links.radio.vehicle_queue import VehicleQueue
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.layouts import READING
from swarmbus.messages import LinkQuality, LinkReport, RadioReport, Sample, Setup

ECHOES = 20  # round trips from which a link's delay is measured, as on a real link
POLL_TIME = 0.001  # s. Over a radio, a reply is only known to have come between two polls, which are this far apart
_CAN_FLY = (State.READY, State.FLYING, State.LEVEL_OUT, State.LANDED)


class SimulatedLinks:
    """Implements `Links`. Connecting takes no time, and nothing has to be restored at the end."""

    def __init__(self, world: World, setup: Setup, radios: list[Radio], now: Callable[[], float]) -> None:
        """Without `radios`, every vehicle has a link of its own."""
        self._world, self._now, self._radios = world, now, radios
        self._names, indices = [v.name for v in setup.vehicles], [v.index for v in setup.vehicles]
        self._addresses = world.addressed[indices]
        self._max_thrusts = np.array([vehicle.model.max_thrust for vehicle in setup.vehicles])
        self._chances = draws(world.link_noise.random, len(indices), 3)
        self._readings = np.zeros(len(indices), READING)
        self._readings["stamp"], self._readings["battery"] = -math.inf, math.nan
        self._queues = [VehicleQueue(over_radio=False) for _ in indices]
        self._arming = [ArmingSequence(queue) for queue in self._queues]
        self._is_arming = self._keeps_alive = self._has_begun = self.armed = self.closed = False
        self._keep_alive_due, self._stopped_at = Every(KEEP_ALIVE_PERIOD), math.inf
        self._take_setup(setup)
        self._losses = self._radio_model.measure_losses() if self._radio_model else {}
        has_firmware = setup.control.output != "wrench"
        self._delays = [self._measure_delay(row) if has_firmware else math.nan for row in range(len(indices))]
        self.measured = True

    def _take_setup(self, setup: Setup) -> None:
        self._control, indices = setup.control, [vehicle.index for vehicle in setup.vehicles]
        self._telemetry_due = Every(setup.vehicles[0].telemetry_period)
        self._radio_model = RadioModel(self._world, self._radios, indices, setup.control) if self._radios else None

    def _measure_delay(self, row: int) -> float:
        """Half the typical round trip. Over a radio, each echo is repeated until it is received."""
        world, address, over_radio = self._world, int(self._addresses[row]), row in self._losses
        errors = (POLL_TIME * over_radio * (world.link_noise.random(ECHOES) - 0.5)).tolist()
        trips = [error + sum(world.packet_delay(address, received=over_radio) for _ in range(2)) for error in errors]
        completed = [trip for trip in trips if math.isfinite(trip)]
        return max(0.0, median(completed) / 2) if completed else math.nan

    def begin(self, setup: Setup) -> None:
        if setup.control != self._control:
            self._take_setup(setup)
        for address, vehicle in zip(self._addresses.tolist(), setup.vehicles, strict=True):
            written = vehicle.optional_parameters | vehicle.parameters | {"kalman.initialYaw": vehicle.heading}
            self._world.set_parameters(address, written)
        self._has_begun = True

    @property
    def settled(self) -> bool:
        return self._has_begun and min(self._readings["stamp"].tolist()) > -math.inf

    def arm(self) -> None:
        self._is_arming = not self.armed
        for sequence in self._arming:
            sequence.start()
        if self._control.stop_watchdog and self._control.output != "wrench":
            self._keeps_alive = True
            if self._radio_model:
                self._radio_model.start_keep_alives()

    def _continue_arming(self, now: float) -> None:
        """The real links' own sequence decides which requests go out."""
        states = self._world.vehicle_states["state"][self._addresses].tolist()
        for address, state, sequence, queue in zip(
            self._addresses.tolist(), states, self._arming, self._queues, strict=True
        ):
            sequence.on_telemetry(now, is_armed=state in _CAN_FLY, can_fly=state in _CAN_FLY)
            if queue.wants_arming or queue.wants_disarming:
                self._world.post(address, now, Packet.ARM, (float(queue.wants_arming),))
        self.armed = all(sequence.state is ArmingState.ARMED for sequence in self._arming)
        self._is_arming = not self.armed

    def end_flight(self) -> None:
        self._is_arming = self.armed = False
        for sequence in self._arming:
            sequence.end_flight()

    def send(self, commands: Any, now: float, pose_stamp: float) -> None:
        world, with_attitude = self._world, self._control.send_orientation
        if self._radio_model:
            packets = np.array(self._radio_model.transmit(commands, now), float).reshape(-1, 4)
            deliver_radio_packets(
                commands, self._max_thrusts, world.vehicle_states, self._addresses, world.links, packets, with_attitude
            )
        else:
            deliver_commands(
                commands,
                self._max_thrusts,
                world.vehicle_states,
                self._addresses,
                world.links,
                now,
                next(self._chances),
                with_attitude,
                self._keeps_alive and self._keep_alive_due.due(now),
            )

    def stop(self) -> None:
        self._stopped_at = min(self._stopped_at, self._now())
        if self._radio_model:
            self._radio_model.stop()
        else:
            self._send_stops()

    def _send_stops(self) -> None:
        for address, is_confirmed in zip(self._addresses.tolist(), self.confirmed_stops(), strict=True):
            if not is_confirmed:
                self._world.post(address, self._now(), Packet.EMERGENCY, ())

    def confirmed_stops(self) -> list[bool]:
        return list(((self._readings["locked"] != 0) & (self._readings["stamp"] > self._stopped_at)).tolist())

    def close(self) -> None:
        self.closed = True

    def readings(self) -> Array:
        world, now = self._world, self._now()
        if self._telemetry_due.due(now):
            world.advance(math.floor(now / STEP + 1e-6) - world.steps)
            link.report(world.vehicle_states, self._addresses, world.links, now, next(self._chances), self._readings)
            if self._radio_model and any(locked := self._readings["locked"].tolist()):
                self._radio_model.confirm_stops([bool(each) for each in locked])
        if self._stopped_at < math.inf and not self._radio_model:
            self._send_stops()
        if self._is_arming:
            self._continue_arming(now)
        return self._readings

    def reports(self) -> list[LinkReport]:
        states, readings = self._world.vehicle_states["state"][self._addresses].tolist(), self._readings
        values = zip(readings["battery"].tolist(), readings["locked"].tolist(), readings["tilt"].tolist(), strict=True)
        return [
            LinkReport(
                connected=True,
                protocol=NEWEST_PROTOCOL,
                battery=battery,
                locked=bool(locked),
                can_fly=states[row] in _CAN_FLY,
                tilt=tilt,
                delay=self._delays[row],
                loss=self._losses.get(row, math.nan),
            )
            for row, (battery, locked, tilt) in enumerate(values)
        ]

    def radios(self) -> list[RadioReport]:
        return self._radio_model.reports(self._now()) if self._radio_model else []

    def quality(self) -> dict[str, LinkQuality]:
        return self._radio_model.quality(self._names, self._now()) if self._radio_model else {}

    def samples(self) -> list[Sample]:
        """The simulation's recorder reads the firmware's log variables straight from the world, which is quicker."""
        return []

    def take_errors(self) -> list[str]:
        """These links have no threads."""
        return []
