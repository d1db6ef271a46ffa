"""The flight code of one node, for one flight.

`NodeController` takes the time and its inputs as arguments, and returns commands. It owns no socket, thread or clock,
so the same code runs in flight, in simulation and in replay. The work for each vehicle is done by compiled kernels.
Whatever runs for every pose or tick stays in them, since Python needs microseconds to reach one field of a record.
"""

import math
from collections import deque

import numpy as np

from onboard import carry_over, readouts, record_setup, sensing, takeoff, watchdog
from onboard.carry_over import CarryOver
from onboard.maths import reference
from onboard.maths.compiled import kernel
from onboard.maths.turning import MAX_HEADING_RATE, headings_at
from onboard.maths.typed_records import Records, new_records
from onboard.maths.vectors import clip, sub
from onboard.records import NodeRecord, VehicleCommand, VehicleRecord
from onboard.vehicle import tick_all
from swarmbus.arrays import Array, Trajectory, read_landing_z
from swarmbus.events import Code, codes_in
from swarmbus.layouts import HEALTH, LANDING_Z, READING, TRACE, WEIGHT_COLUMNS, Mode
from swarmbus.messages import (
    ControlSettings,
    Event,
    HeadingTurn,
    LinkReport,
    Reference,
    Stage,
    Status,
    TakeoffPositions,
    VehicleSetup,
)

# Times δ. A committed reference that is further than this from the held one has come too late to be flown. The
# conductor's handshake allows 0.5, and this adds the distance of one tick.
MAX_REFERENCE_JUMP = 0.6
LATE_TICK = 1.7  # periods between two ticks; above ordinary jitter, and below the 2 of a tick that was skipped
MAX_STEP = 3  # periods that one tick may integrate, so that a late tick does not make the integrators jump
OVERRUN = 0.1  # s by which a tick is late before the operator is told; a shorter delay hardly moves a vehicle
STALL_WINDOW = 2.0  # s over which lost time is averaged, so that a single late tick does not end the flight
STALL_SHARE = 0.5  # of that time; a loop that loses more cannot be relied on, and the swarm lands
EVENT_REPEAT = 1.0  # s before the same event is reported again for a vehicle, so that a flickering flag floods nothing
EVENT_MEMORY = 2.0  # s for which statuses repeat an event, so that a lost status loses no event
MIN_EVENTS_KEPT = 64  # events; with the next value it bounds the size of a status
EVENTS_KEPT_PER_VEHICLE = 8  # one fault often raises several events

_STOP_FLAG = 1 << Code.OPERATOR_STOP


class NodeController:
    """Controls the vehicles of one node through one flight.

    Give it poses, telemetry and ticks from the start. Then `arm` it, and offer it references with `accept`. `carried`
    is the result of `carry_over` from the last flight on the same connection, if there was one.
    """

    def __init__(
        self, name: str, control: ControlSettings, setups: list[VehicleSetup], carried: list[CarryOver] | None = None
    ) -> None:
        self.name, self.control, self.setups, self.carried = name, control, setups, carried
        self.commands = new_records(VehicleCommand, len(setups))
        self.held: Trajectory | None = None  # the reference that is being flown
        self.armed = False
        self.stopped = False
        self.spool_time = takeoff.spool_time(control.fleet_size)  # s from the first thrust to take-off
        self.vehicles = record_setup.vehicle_records(control, setups)
        self.node = record_setup.node_record(control)
        if carried is not None:
            for vehicle, estimates in zip(self.vehicles, carried, strict=True):
                carry_over.restore_attitude_corrections(vehicle, estimates)
        self._period = 1.0 / control.rate
        self._path = reference.standstill()
        self._tick_sample = reference.new_sample()  # the reference at the last tick
        self._scratch_sample = reference.new_sample()
        self._dropouts = np.zeros(control.fleet_size, bool)
        self._takeoff_z = np.full(control.fleet_size, math.nan)
        self._initial_headings = np.array([setup.heading for setup in setups], float)
        self._headings = self._initial_headings.copy()
        self._turns: list[HeadingTurn] = []
        self._landing_z = b""  # as the held reference has it
        self._has_descent_routes = False
        self._origin, self._authority = math.inf, math.inf
        self._last_tick: float | None = None
        self._lost_share, self._latched_flags = 0.0, 0
        self._health = np.zeros(len(setups), HEALTH)
        self._new_flags = np.zeros(len(setups), np.int64)
        self._events: deque[tuple[float, Event]] = deque(
            maxlen=max(MIN_EVENTS_KEPT, EVENTS_KEPT_PER_VEHICLE * len(setups))
        )
        self._reported_at: dict[tuple[str | None, Code], float] = {}

    def receive_link_reports(self, reports: list[LinkReport]) -> None:
        """Take each link's delay and firmware version, as they were found while connecting. Ignored once armed."""
        if not self.armed:
            for vehicle, setup, report in zip(self.vehicles, self.setups, reports, strict=True):
                record_setup.apply_link_report(vehicle, setup.model, report)

    def arm(self, takeoff_positions: TakeoffPositions, *, identity_known: bool = False) -> None:
        """Store the take-off positions. Until this is called, no reference is accepted and no motor turns.

        `identity_known` chooses the short take-off, which has no hover-thrust estimation and no identity check, and
        shortens `spool_time`. Use it only if every vehicle has been tracked since the flight that `carried` is from.
        """
        if identity_known and self.carried is None:
            raise ValueError(
                f"Node {self.name} cannot skip the identity check, because it has nothing from an earlier flight. "
                "Pass `carried` to NodeController, or arm it without `identity_known`."
            )
        if self.held is not None:
            return
        for index, (*_, z) in takeoff_positions.takeoff_positions.items():
            self._takeoff_z[index : index + 1] = z  # a slice, so that an index outside the fleet is ignored
        for k, (vehicle, setup) in enumerate(zip(self.vehicles, self.setups, strict=True)):
            record_setup.apply_takeoff_positions(vehicle, setup, takeoff_positions)
            if identity_known and self.carried:
                carry_over.restore_thrust_and_gains(vehicle, self.carried[k], setup.model.rate_gain)
        node = self.node[0]
        record_setup.fit_gains_to_delay(self.vehicles, node, self.control, self.setups)
        self.spool_time = takeoff.spool_time(self.control.fleet_size, identity_known=identity_known)
        node.identity_known, node.spool_time = identity_known, self.spool_time
        self.armed = True

    def carry_over(self) -> list[CarryOver] | None:
        """What the next flight needs to know about each vehicle, or None unless all have flown and landed normally."""
        landed = all(vehicle.state.mode == Mode.LANDED and vehicle.state.has_flown for vehicle in self.vehicles)
        if not landed or self.stopped or self.control.airborne:
            return None
        return [carry_over.capture(vehicle) for vehicle in self.vehicles]

    def stop(self, now: float) -> None:
        """Latch the emergency stop. Every tick from now on commands it for every vehicle."""
        if not self.stopped:
            self.stopped, self._latched_flags = True, self._latched_flags | _STOP_FLAG
            self._report(now, None, Code.OPERATOR_STOP)

    def receive_telemetry(self, readings: Array) -> None:
        """Take the newest telemetry of each vehicle, laid out as READING."""
        watchdog.on_telemetry(self.vehicles, readings)

    def accept(self, offered: Trajectory, now: float) -> bool:
        """Fly this reference from now on, if that is safe. Returns whether it was taken.

        The first reference is refused if the node is not armed, or if it leaves no time to spool up. A later one is
        refused if it has another origin, or if it would make a vehicle's reference jump. Its dropouts, its fenced
        vehicles and its descent routes are taken even then. A malformed reference raises ValueError.

        The other nodes fly every reference that is given here. So if one comes too late, this node's vehicles raise
        `reference_missed` and leave the formation.
        """
        message, fleet_size = offered.message, self.control.fleet_size
        for index in (*message.down, *message.fenced, *message.descent_routes):
            if index >= fleet_size:
                raise ValueError(f"a reference names vehicle {index}, which is outside the fleet of {fleet_size}")
        landing_z = read_landing_z(message, fleet_size) if message.landing_z != self._landing_z else None
        if message.descent_routes or self._has_descent_routes:
            self._store_descent_routes(message)
        if message.down:
            self._dropouts[message.down] = True
        if message.fenced:
            watchdog.raise_fence(self.vehicles, message.fenced)
        if self.held is None:
            if not self.armed:
                return False
            too_late = now - message.origin > -self.spool_time and not self.control.airborne
        elif message.origin != self._origin:
            return False
        else:
            too_late = self._jump(self.held, offered, now) > MAX_REFERENCE_JUMP
        if too_late:
            self._latched_flags |= 1 << Code.REFERENCE_MISSED
            return False
        self.held, self._path, self._turns = offered, (offered.breaks, offered.pieces, offered.timing), message.turns
        if landing_z is not None:
            self._landing_z = message.landing_z
            _store_landing_z(self.vehicles, landing_z)
        self._origin, self._authority = message.origin, message.authority
        times = message.origin, message.start, offered.end, message.abort, *message.transit
        _store_reference_times(self.node, *map(float, times))  # an int among them would compile the kernel again
        return True

    def _jump(self, held: Trajectory, offered: Trajectory, now: float) -> float:
        """How far apart two references put any vehicle at the next tick, along any axis, as a share of δ."""
        t, samples = now - self._origin + self._period, (self._scratch_sample, reference.new_sample())
        for each, sample in zip((held, offered), samples, strict=True):
            reference.evaluate(each.breaks, each.pieces, each.timing, t - each.message.start, sample)
        return _largest_difference(self.vehicles, *samples) / self.control.delta

    def _store_descent_routes(self, message: Reference) -> None:
        """A vehicle that has left the formation keeps the route that it has."""
        self._has_descent_routes = bool(message.descent_routes)
        for vehicle, setup in zip(self.vehicles, self.setups, strict=True):
            route, had_route = message.descent_routes.get(setup.index), vehicle.has_descent_route
            if had_route and vehicle.state.mode != Mode.FLYING:
                continue
            if route is not None:
                vehicle.has_descent_route = True
                vehicle.route_offset[:], vehicle.route_landing_z = route.offset, route.landing_z
                vehicle.route_side_after, vehicle.route_down_after = route.side_after, route.down_after
            elif had_route:
                vehicle.has_descent_route = False

    def observe(self, stamp: float, poses: Array, stamp_uncertainty: float = 0.0) -> None:
        """Take one mocap frame, with a row for each vehicle of the fleet. Its stamp may be wrong by the uncertainty."""
        breaks, pieces, timing = self._path
        sensing.observe_all(
            self.vehicles,
            self.node,
            breaks,
            pieces,
            timing,
            self._scratch_sample,
            stamp,
            stamp_uncertainty,
            poses,
            self._dropouts,
            self._takeoff_z,
        )

    def tick(self, now: float) -> Array:
        """Run the control loop once, and return the commands. The next tick reuses the array."""
        period, commands = self._period, self.commands
        dt = period if self._last_tick is None else now - self._last_tick
        self._last_tick = now
        flags = self._latched_flags
        if now > self._origin - self.spool_time and (dt > LATE_TICK * period or self._lost_share > 0):
            flags |= self._check_loop_timing(dt)
        if now - self._origin > self._authority:
            flags |= 1 << Code.REFERENCE_STALE
        step = min(dt, MAX_STEP * period)
        if self._turns:
            self._turn(step)
        breaks, pieces, timing = self._path
        if tick_all(self.vehicles, self.node, breaks, pieces, timing, self._tick_sample, now, step, flags, commands):
            self._report_new_flags(now, flags)
        return commands

    def _turn(self, dt: float) -> None:
        """Update the reference headings. The path time of this tick is extrapolated from the last tick."""
        path_time, pace = self._tick_sample[:2, reference.PATH_TIME].tolist()
        wanted, slopes = headings_at(self._turns, self._initial_headings, path_time + pace * dt)
        _turn_towards(self.vehicles, wanted, slopes, pace, dt, self._headings)

    def trace(self, now: float, rows: Array) -> None:
        """Describe the last tick in `rows`, which has a TRACE row for each vehicle."""
        readouts.trace_all(self.vehicles, self.node, self._tick_sample, now, self.commands, rows)

    @property
    def finished(self) -> bool:
        """Whether every motor is off for the rest of the flight."""
        return readouts.all_finished(self.vehicles)

    def status(self, now: float, stage: Stage = "armed") -> Status:
        """The report for the ground station: the held revision, each vehicle's health, and the recent events."""
        readouts.health_all(self.vehicles, now, self._health)
        held = -1 if self.held is None else self.held.message.revision
        events = [event for stamp, event in self._events if now - stamp < EVENT_MEMORY]
        headings = self._headings.tolist() if self._turns else []
        return Status(self.name, now, stage, held, self._health.tobytes(), events, headings=headings)

    def _check_loop_timing(self, dt: float) -> int:
        lost = dt - self._period if dt > LATE_TICK * self._period else 0.0
        self._lost_share = self._lost_share * math.exp(-dt / STALL_WINDOW) + lost / STALL_WINDOW
        stalled = self._lost_share > STALL_SHARE
        return (dt > OVERRUN + self._period) << Code.LOOP_OVERRUN | stalled << Code.LOOP_STALLED

    def _report_new_flags(self, now: float, node_flags: int) -> None:
        """Make events of the flags that have just been raised. Those of the whole node name no vehicle."""
        watchdog.take_new_flags(self.vehicles, self._new_flags)
        if node_flags:
            for code in codes_in(int(np.bitwise_or.reduce(self._new_flags)) & node_flags & ~_STOP_FLAG):
                self._report(now, None, code)
        for setup, new_flags in zip(self.setups, self._new_flags.tolist(), strict=True):
            if own_flags := new_flags & ~node_flags:
                for code in codes_in(own_flags):
                    self._report(now, setup.name, code)

    def _report(self, now: float, name: str | None, code: Code) -> None:
        if now - self._reported_at.get((name, code), -math.inf) >= EVENT_REPEAT:
            self._reported_at[name, code] = now
            self._events.append((now, Event.of(now - self._origin if self.held else 0.0, name, code)))


@kernel
def _store_reference_times(
    nodes: Records[NodeRecord],
    origin: float,
    start: float,
    end: float,
    abort: float,
    transit_start: float,
    transit_end: float,
) -> None:
    node = nodes[0]
    node.origin, node.start, node.end, node.abort = origin, start, end, abort
    node.transit_start, node.transit_end = transit_start, transit_end


@kernel
def _store_landing_z(vehicles: Records[VehicleRecord], landing_z: Array) -> None:
    for vehicle in vehicles:
        vehicle.formation_weights[LANDING_Z] = landing_z[vehicle.index]
        for k in range(vehicle.neighbour_count):
            vehicle.neighbour_formation_weights[k, LANDING_Z] = landing_z[vehicle.neighbours[k]]


@kernel
def _largest_difference(vehicles: Records[VehicleRecord], sample: Array, other_sample: Array) -> float:
    largest = 0.0
    for vehicle in vehicles:
        weights = vehicle.formation_weights
        x, y, z = sub(reference.derivative(sample, weights, 0), reference.derivative(other_sample, weights, 0))
        largest = max(largest, abs(x), abs(y), abs(z))
    return largest


@kernel
def _turn_towards(
    vehicles: Records[VehicleRecord], wanted: Array, slopes: Array, pace: float, dt: float, headings: Array
) -> None:
    """Turn the reference headings, and copy them to `headings`. A vehicle that is not in the formation keeps its own.

    `slopes` are the rates of the wanted headings for each second of path time, and `pace` is the rate of path time.
    """
    for k in range(len(vehicles)):
        vehicle = vehicles[k]
        vehicle.heading_rate = 0.0
        if vehicle.state.mode == Mode.FLYING:
            remaining = wanted[k] - vehicle.heading
            step = clip(remaining, -MAX_HEADING_RATE * dt, MAX_HEADING_RATE * dt)
            vehicle.heading += step
            vehicle.heading_rate = pace * slopes[k] if step == remaining else np.sign(step) * MAX_HEADING_RATE
        headings[k] = vehicle.heading


def compile_flight_code(control: ControlSettings, setups: list[VehicleSetup]) -> None:
    """Run every kernel once on a spare controller, so that none is compiled or loaded after arming."""
    spare, zeros = NodeController("spare", control, setups), np.zeros(control.fleet_size)
    spare.observe(0.0, np.zeros((control.fleet_size, 7)))
    spare.receive_telemetry(np.zeros(len(setups), READING))
    spare.tick(0.0)
    spare.trace(0.0, np.zeros(len(setups), TRACE))
    spare.status(0.0)
    spare._turn(0.0)
    spare._report_new_flags(0.0, 0)
    readouts.all_finished(spare.vehicles)
    sample = reference.new_sample()
    reference.evaluate(*reference.standstill(), 0.0, sample)
    reference.positions(sample, np.zeros((1, WEIGHT_COLUMNS)), np.zeros((1, 3)))  # the ground station calls this one
    _largest_difference(spare.vehicles, sample, sample)
    _store_landing_z(spare.vehicles, zeros)
    _store_reference_times(spare.node, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
