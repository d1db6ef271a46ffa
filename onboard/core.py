"""The flight code of one node. It takes `now` and inputs and returns outputs; it owns no socket, thread or clock."""

import math
from collections import deque
from dataclasses import asdict

import numpy as np

from onboard import adaptation, estimator, modes, readouts, sensing, takeoff, watchdog
from onboard import vehicle as flight
from onboard.maths import reference
from onboard.maths.turning import MOST_RATE, headings_at
from onboard.records import COMMAND, NODE, VEHICLE, Drive, new_vehicles
from onboard.tuning import TUNINGS, poles_for_delay, trim_share
from swarmbus.arrays import Array, Trajectory, read_landing_z
from swarmbus.events import Code, codes_in
from swarmbus.layouts import (
    FINISHED,
    HEALTH,
    LANDING_Z,
    READING,
    TAKEOFF_COLUMNS,
    TRACE,
    WEIGHT_COLUMNS,
    WEIGHTS,
    Mode,
)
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

MAX_REFERENCE_JUMP = 0.2  # of δ; a reference that parts from the held one by more has come too late
OVERRUN = 0.1  # s between two ticks
STALL_WINDOW = 2.0  # s
STALL_SHARE = 0.5  # of the time lost to late ticks
EVENT_REPEAT = 1.0  # s before the same event is noted again for the same vehicle
EVENT_MEMORY = 2.0  # s for which statuses repeat an event
FITTED_TOLERANCE = 0.015  # s by which an echo may differ from a calibrated link before it is believed instead


class NodeController:
    def __init__(self, name: str, control: ControlSettings, setups: list[VehicleSetup]) -> None:
        self.name, self.control, self.setups = name, control, setups
        self.commands = np.zeros(len(setups), COMMAND)
        self.held: Trajectory | None = None
        self.armed = False
        self.stopped = False
        self.spool_time = takeoff.spool_time(control.fleet_size)
        self.vehicles = _vehicle_records(control, setups)
        self.node = _node_record(control)
        self._path = reference.standstill()
        self._frame, self._pose_frame = reference.new_frame(), reference.new_frame()
        self._down = np.zeros(control.fleet_size, bool)
        self._stands = np.full(control.fleet_size, math.nan)
        self._own_headings = self.vehicles["heading"].copy()
        self._rests, self._has_refuges = b"", False
        self._health = np.zeros(len(setups), HEALTH)
        self._origin, self._authority = math.inf, math.inf
        self._last_tick: float | None = None
        self._lost_share = 0.0
        self._events: deque[tuple[float, Event]] = deque(maxlen=max(64, 8 * len(setups)))
        self._noted: dict[tuple[str | None, Code], float] = {}

    def hear_links(self, reports: list[LinkReport]) -> None:
        """What was found while connecting: each link's delay, and the thrust scale that goes with its firmware."""
        if self.armed:
            return
        for record, setup, report in zip(self.vehicles, self.setups, reports, strict=True):
            model = setup.model
            measured = min(report.delay, 0.3) + model.radio_wait
            if abs(measured - model.link_latency) > FITTED_TOLERANCE * model.fitted_latency:  # not so if NaN
                record["link_latency"] = measured
            scale = next((scale for newest, scale in sorted(model.older_thrust) if 0 < report.protocol <= newest), 1.0)
            adaptation.assume(record, scale, model.rate_gain)

    def arm(self, takeoff_positions: TakeoffPositions) -> None:
        """Take note of where the vehicles stand. Without this no reference is accepted, and no motor turns."""
        if self.held is not None:
            return
        for index, (*_, rest) in takeoff_positions.takeoff_positions.items():
            self._stands[index : index + 1] = rest
        for record, setup in zip(self.vehicles, self.setups, strict=True):
            record["formation_weights"][TAKEOFF_COLUMNS] = takeoff_positions.takeoff_positions[setup.index]
            record["stand"] = record["formation_weights"][LANDING_Z]
            modes.stand_on(record, record["stand"])
            for k, neighbour in enumerate(setup.neighbours):
                record["neighbour_formation_weights"][k, TAKEOFF_COLUMNS] = takeoff_positions.takeoff_positions[
                    neighbour.index
                ]
            if not setup.model.fixed_gains:
                record["gains"] = setup.model.gains * self._pole_share(record, setup) ** np.arange(1, 5)
        node, tuning = self.node[0], TUNINGS[self.control.output]
        share = trim_share(node["mocap"]["pose_latency"] + self.vehicles["link_latency"].max())
        node["trim_damping"], node["trim_inertia"] = share * np.array([tuning.trim_damping, tuning.trim_inertia])
        self.armed = True

    def _pole_share(self, record: Array, setup: VehicleSetup) -> float:
        """The gains that it was told are for the delay that the profile has; these are for the one measured."""
        control = self.control
        told = control.mocap_latency + setup.model.link_latency + 0.5 / control.rate
        measured = self.node[0]["mocap"]["pose_latency"] + record["link_latency"] + 0.5 / control.rate
        return poles_for_delay(control.output, measured) / poles_for_delay(control.output, told)

    def stop(self, now: float) -> None:
        if not self.stopped:
            self.stopped = True
            self._note(now, None, Code.OPERATOR_STOP)

    def hear_telemetry(self, readings: Array) -> None:
        """The newest of each vehicle, laid out as READING."""
        watchdog.hear_all(self.vehicles, readings)

    def accept(self, offered: Trajectory, now: float) -> bool:
        """Hold a new reference, unless flying it would make the vehicles' references jump."""
        message = offered.message
        if any(index >= len(self._down) for index in (*message.down, *message.fenced, *message.descent_routes)):
            raise ValueError("a reference names a vehicle outside the fleet")
        landing_z = read_landing_z(message, len(self._down)) if message.landing_z != self._rests else None
        if message.descent_routes or self._has_refuges:
            self._take_refuges(message)
        self._down[message.down] = True
        if message.fenced:
            watchdog.fence(self.vehicles, message.fenced)
        path = (offered.breaks, offered.pieces, offered.timing)
        if self.held is None:
            too_late = now - message.origin > -self.spool_time and not self.control.airborne
            if too_late or not self.armed:
                return False
        elif message.origin != self._origin or self._jump(path, message.start, now) > MAX_REFERENCE_JUMP:
            return False
        self.held, self._path = offered, path
        if landing_z is not None:
            self._rests, vehicles = message.landing_z, self.vehicles
            vehicles["formation_weights"][:, LANDING_Z] = landing_z[vehicles["index"]]
            vehicles["neighbour_formation_weights"][:, :, LANDING_Z] = landing_z[vehicles["neighbours"]]
        self._origin, self._authority = message.origin, message.authority
        node = self.node[0]
        node["origin"], node["start"], node["end"] = message.origin, message.start, offered.end
        node["abort"], (node["transit_start"], node["transit_end"]) = message.abort, message.transit
        return True

    def _take_refuges(self, message: Reference) -> None:
        """One that is on its way keeps the refuge that it has."""
        self._has_refuges = bool(message.descent_routes)
        for record in self.vehicles:
            descent_route = message.descent_routes.get(int(record["index"]))
            if not (record["has_refuge"] and record["state"]["mode"] != Mode.FLYING):
                record["has_refuge"] = descent_route is not None
                if descent_route:
                    record["descent_route"], record["refuge_rest"] = descent_route.aside, descent_route.rest
                    record["side_after"], record["down_after"] = descent_route.side_after, descent_route.down_after

    def observe(self, stamp: float, poses: Array, stamp_uncertainty: float = 0.0) -> None:
        """One mocap frame, a row for each vehicle of the fleet. `stamp_uncertainty` is how wrong its stamp may be."""
        sensing.observe_all(
            self.vehicles,
            self.node,
            *self._path,
            self._pose_frame,
            stamp,
            stamp_uncertainty,
            poses,
            self._down,
            self._stands,
        )

    def tick(self, now: float) -> Array:
        """The commands for this tick; the array is reused by the next."""
        period = 1.0 / self.control.rate
        dt = period if self._last_tick is None else now - self._last_tick
        self._last_tick = now
        flags = self.stopped << Code.OPERATOR_STOP
        if now > self._origin - self.spool_time and (dt > 1.7 * period or self._lost_share > 0):
            flags |= self._check_loop(dt, period)
        if now - self._origin > self._authority:
            flags |= 1 << Code.REFERENCE_STALE
        step = min(dt, 3 * period)
        if self.held and self.held.message.turns:
            self._turn(self.held.message.turns, step)
        if flight.tick_all(self.vehicles, self.node, *self._path, self._frame, now, step, flags, self.commands):
            self._note_changes(now, flags)
        return self.commands

    def _turn(self, turns: list[HeadingTurn], dt: float) -> None:
        """By the last tick's place on the path. One that has left the formation keeps the heading that it has."""
        vehicles, (s, pace) = self.vehicles, self._frame[:2, reference.PROGRESS].tolist()
        wanted, rates = headings_at(turns, self._own_headings, s + pace * dt)
        flying, short = vehicles["state"]["mode"] == Mode.FLYING, wanted - vehicles["heading"]
        step = np.clip(short, -MOST_RATE * dt, MOST_RATE * dt)
        vehicles["heading"] += flying * step
        vehicles["heading_rate"] = flying * np.where(step == short, pace * rates, np.sign(step) * MOST_RATE)

    def trace(self, now: float, rows: Array) -> None:
        readouts.trace_all(self.vehicles, self.node, self._frame, now, self.commands, rows)

    @property
    def finished(self) -> bool:
        """Whether every motor is off for good."""
        return all(mode in FINISHED for mode in self.vehicles["state"]["mode"].tolist())

    def status(self, now: float, stage: Stage = "armed") -> Status:
        readouts.health_all(self.vehicles, now, self._health)
        held = -1 if self.held is None else self.held.message.revision
        events = [event for stamp, event in self._events if now - stamp < EVENT_MEMORY]
        headings = self.vehicles["heading"].tolist() if self.held and self.held.message.turns else []
        return Status(self.name, now, stage, held, self._health.tobytes(), events, headings=headings)

    def _jump(self, path: tuple[Array, Array, Array], start: float, now: float) -> float:
        """How far the offered reference is from the held one, a tick ahead, in shares of δ."""
        assert self.held is not None
        t = now - self._origin + 1.0 / self.control.rate
        formation_weights = np.ascontiguousarray(self.vehicles["formation_weights"])
        both = np.empty((2, len(formation_weights), 3))
        for out, arrays, begin in ((both[0], self._path, self.held.message.start), (both[1], path, start)):
            reference.evaluate(*arrays, t - begin, self._pose_frame)
            reference.positions(self._pose_frame, formation_weights, out)
        return float(np.abs(both[0] - both[1]).max()) / self.control.delta

    def _check_loop(self, dt: float, period: float) -> int:
        lost = dt - period if dt > 1.7 * period else 0.0
        self._lost_share = self._lost_share * math.exp(-dt / STALL_WINDOW) + lost / STALL_WINDOW
        stalled = self._lost_share > STALL_SHARE
        return (dt > OVERRUN + period) << Code.LOOP_OVERRUN | stalled << Code.LOOP_STALLED

    def _note_changes(self, now: float, shared: int) -> None:
        risen = watchdog.report(self.vehicles)
        for code in codes_in(int(np.bitwise_or.reduce(risen)) & shared & ~(1 << Code.OPERATOR_STOP)):
            self._note(now, None, code)
        for k in np.flatnonzero(risen & ~shared):
            for code in codes_in(int(risen[k]) & ~shared):
                self._note(now, self.setups[k].name, code)

    def _note(self, now: float, name: str | None, code: Code) -> None:
        if now - self._noted.get((name, code), -math.inf) >= EVENT_REPEAT:
            self._noted[name, code] = now
            self._events.append((now, Event.of(now - self._origin if self.held else 0.0, name, code)))


def _vehicle_records(control: ControlSettings, setups: list[VehicleSetup]) -> Array:
    records, codes = new_vehicles(len(setups), airborne=control.airborne), takeoff.codes(control.fleet_size)
    for record, setup in zip(records, setups, strict=True):
        if max([setup.index] + [neighbour.index for neighbour in setup.neighbours]) >= control.fleet_size:
            raise ValueError(f"{setup.name} or one of its neighbours has an index outside the fleet")
        for field in set(setup.model.__struct_fields__) & set(VEHICLE.names or ()):
            record[field] = getattr(setup.model, field)
        record["use_attitude"] = control.output != "full_state" or (
            control.send_orientation and not setup.position_only
        )
        record["blinks"] = setup.in_cloud or not record["use_attitude"]
        record["code"] = codes[setup.index]
        record["index"], record["heading"], record["formation_weights"][WEIGHTS] = (
            setup.index,
            setup.heading,
            setup.alpha,
        )
        estimator.face(record, setup.heading)
        adaptation.assume(record, 1.0, setup.model.rate_gain)
        record["neighbour_count"] = len(setup.neighbours)
        for k, neighbour in enumerate(setup.neighbours):
            record["neighbours"][k], record["weights"][k] = neighbour.index, neighbour.weight
            record["neighbour_formation_weights"][k, WEIGHTS] = neighbour.alpha
    return records


def _node_record(control: ControlSettings) -> Array:
    records = np.zeros(1, NODE)
    node, tuning = records[0], TUNINGS[control.output]
    node["drive"], node["period"], node["delta"] = Drive[control.output.upper()], 1 / control.rate, control.delta
    node["airborne"] = control.airborne
    sensing.begin(node, control.mocap_latency)
    node["spool_time"], node["slots"] = takeoff.spool_time(control.fleet_size), takeoff.slots(control.fleet_size)
    node["lifted"] = max(takeoff.LEAST_HOP, takeoff.SURELY * control.position_noise)
    node["excitation"] = control.excitation
    node["origin"], node["end"], node["abort"] = 1e12, math.inf, math.inf
    if control.paper_gains is not None:
        node["paper_law"], node["paper_gains"] = True, control.paper_gains
    node["position_variance"], node["attitude_variance"] = control.position_noise**2, control.attitude_noise**2
    for field, value in asdict(tuning).items():
        node[field] = value
    return records


def compile_flight_code(control: ControlSettings, setups: list[VehicleSetup]) -> None:
    """Run every kernel once on a spare core, so that none is compiled or loaded after arming."""
    spare = NodeController("spare", control, setups)
    spare.observe(0.0, np.zeros((control.fleet_size, 7)))
    spare.hear_telemetry(np.zeros(len(setups), READING))
    spare.tick(0.0)
    spare.trace(0.0, np.zeros(len(setups), TRACE))
    spare.status(0.0)
    frame = reference.new_frame()
    reference.evaluate(*spare._path, 0.0, frame)
    reference.positions(frame, np.zeros((1, WEIGHT_COLUMNS)), np.zeros((1, 3)))
