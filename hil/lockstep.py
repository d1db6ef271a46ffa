"""Step the real flight cores against the simulated world. The same seed gives the same flight."""

import math
import time
from collections import deque

import numpy as np

from groundstation.flight.conductor.core import Conductor, takeoff_positions_of
from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.flight.result import EventHistory, FlightResult
from groundstation.flight.session.link_statistics import LinkStatistics
from groundstation.flight.session.preflight import Preflight
from groundstation.flight.session.preflight.people import others_at_take_off
from groundstation.mission.mission import Mission, listed
from groundstation.mocap.bridge import OTHERS_PERIOD
from groundstation.mocap.clocks import CameraClock, FrameClock
from groundstation.mocap.tracking.tracker import Tracker
from groundstation.planning.plan import Plan
from groundstation.settings import (
    control_settings,
    pose_correction,
    tracked_markers,
    vehicle_setups,
    with_markers_that_can_fly,
)
from hil.simulation import wiring
from hil.simulation.flight import Options, SimulatedFlight
from hil.simulation.link_measurement import echo_delay, rehearse_preflight
from hil.simulation.radio_model import RadioModel
from hil.simulation.recorder import SimulationRecorder
from hil.world import link, parameters
from hil.world.cameras import CameraFrame, Cameras
from hil.world.collision_checker import CollisionChecker
from hil.world.conditions import IDEAL, idealised
from hil.world.faults import DONGLE_KINDS, MAX_HOLD, on_dongles, operator_orders
from hil.world.logged import VARIABLES
from hil.world.vehicle_state import STEP, Packet, State
from hil.world.world import World, draws
from onboard.core import NodeController, compile_flight_code
from onboard.links.link_monitor import LinkMonitor
from onboard.links.radio.slot_table import KEEP_ALIVE_PERIOD
from onboard.maths import reference
from swarmbus.arrays import Array, read_reference
from swarmbus.clock import Every
from swarmbus.errors import NoSafePlan
from swarmbus.events import Code
from swarmbus.layouts import KNOT, READING, Mode
from swarmbus.messages import LinkReport, OrderKind, PeoplePositions

NODE = "simulated"
PREFLIGHT_TIME = 0.4  # s of poses


def _unseen(frames: list[Array]) -> list[int]:
    unseen: list[int] = np.flatnonzero(np.isnan(np.array(frames)[:, :, 0]).all(axis=0)).tolist()
    return unseen


def dongles_of(mission: Mission) -> list[list[int]]:
    return [radio.vehicles for radio in radio_budget(with_simulated_radios(mission)).radios]


class FailedPreflight(Exception):
    def __init__(self, preflight: Preflight) -> None:
        self.preflight = preflight


class Simulation:
    """Making one may raise FailedPreflight, or NoSafePlan for the take-off from where the vehicles stand."""

    def __init__(self, plan: Plan, options: Options, world_type: type[World] = World) -> None:
        mission, self.options = with_markers_that_can_fly(plan.mission), options
        truly = with_markers_that_can_fly(options.world or mission)
        if options.conditions == IDEAL:
            mission, truly = idealised(mission), idealised(truly)
        self.plan, self.mission, self.overtime = plan, mission, 4 * plan.longest + 120 + MAX_HOLD
        budget = radio_budget(with_simulated_radios(mission)) if options.radios and not plan.paper else None
        self.control = control_settings(
            mission, budget.rate if budget else None, plan.paper.gains if plan.paper else None
        )
        setups = vehicle_setups(mission, plan.topology, self.control, budget.shares() if budget else None)
        compile_flight_code(self.control, setups)
        self._recorder = None
        if options.trace_rate is not None:
            self._recorder = SimulationRecorder(plan, self.control.rate, options.trace_rate)
        self.core = (self._recorder.node if self._recorder else NodeController)(NODE, self.control, setups)
        faults = options.faults
        if any(fault.kind in DONGLE_KINDS for fault in faults):
            faults = on_dongles(faults, dongles_of(mission))
        self.world = world_type(truly, options.seed, options.conditions, faults)
        for address, setup in zip(self.world.addressed.tolist(), setups, strict=True):
            written = setup.optional_parameters | setup.parameters | {"kalman.initialYaw": setup.heading}
            self.world.set_parameters(address, written)
        self.world.vehicle_states["arm_requested"] = 1
        self._air = RadioModel(self.world, budget, self.control) if budget and budget.radios else None
        self.collision_checker, self.events, self._cameras = (
            CollisionChecker(truly, self.world),
            EventHistory(),
            Cameras(self.world),
        )
        # Only NatNet says when a frame was exposed. It is what the bench streams, too, unless told otherwise.
        self._clock = CameraClock(mission.mocap.latency) if mission.mocap.type in (None, "optitrack") else FrameClock()
        markers = tracked_markers(mission)
        self._tracker = Tracker(markers) if any(each.layout for each in markers) else None
        self.sightings: deque[PeoplePositions] = deque(maxlen=16)
        self._others_due, self._told_until = Every(OTHERS_PERIOD), -math.inf
        self._wrong_identities = 0
        self._correction, count = pose_correction(mission), len(setups)
        self.scores, self._truth = np.zeros(count, wiring.SCORE), np.zeros((count, 6))
        self.scores["highest_reference"] = mission.nominal_positions[:, 2]
        self._readings = np.zeros(count, READING)
        self._readings["stamp"] = -math.inf
        self._chances, self._frame = draws(self.world.link_noise.random, count, 3), reference.new_frame()
        self._orders = operator_orders(options.faults)
        self._unheard: deque[OrderKind] = deque()  # an operator repeats an order until it is obeyed
        self._outages = [fault for fault in options.faults if fault.kind == "ground-loss"]
        self._talk, self._watch, self._telemetry = Every(KNOT), Every(0.01), Every(setups[0].telemetry_period)
        self._keep_alive = Every(KEEP_ALIVE_PERIOD)
        self._ticks = 0

        links = dict.fromkeys(mission.names, LinkReport(connected=True))
        if self.control.output != "wrench":
            losses = self._air.measure_losses() if self._air else {}
            for index, (name, address) in enumerate(zip(mission.names, self.world.addressed.tolist(), strict=True)):
                delay = echo_delay(self.world, address, heard=index in losses)
                links[name] = LinkReport(connected=True, delay=delay, loss=losses.get(index, math.nan))
            self.core.hear_links(list(links.values()))
        self.preflight = budget and rehearse_preflight(mission, budget, links)
        if self.preflight and not self.preflight.passed:
            raise FailedPreflight(self.preflight)
        self._link_watch, self._link_book = LinkMonitor(), LinkStatistics(links)
        takeoff_positions = self._start_in_the_air() if mission.airborne else self._survey()
        if (people := others_at_take_off(mission, takeoff_positions, list(self.sightings))).verdict == "fail":
            raise NoSafePlan(f"{people.advice}.")
        self.takeoff_positions, path = takeoff_positions, plan.launch(takeoff_positions)[0]
        self.core.arm(takeoff_positions_of(path))
        launch = plan, path, {NODE: list(range(count))}, self.world.now
        self.conductor = self._recorder.conductor(*launch, takeoff_positions) if self._recorder else Conductor(*launch)
        self.world.origin = self.conductor.origin
        self._first_thrust = 0.0 if mission.airborne else -self.core.spool_time

    def _start_in_the_air(self) -> Array:
        """Leave the vehicles hovering until the first pose and the first command have had time to arrive."""
        vehicle_states, starts = self.world.vehicle_states, self.mission.starts
        vehicle_states["state"], vehicle_states["setpoint_kind"], vehicle_states["setpoint_time"] = (
            State.FLYING,
            Packet.TORQUE,
            0.0,
        )
        vehicle_states["goal_thrust"], vehicle_states["powered_until"] = vehicle_states["forces"].sum(axis=1), 0.0
        vehicle_states["believed_position"], vehicle_states["believed_attitude"] = (
            vehicle_states["position"],
            vehicle_states["attitude"],
        )
        self._readings["stamp"], self._readings["battery"] = 0.0, vehicle_states["volts"]
        while (poses := self.world.capture()) is None:
            pass
        latency = self.control.mocap_latency
        for early in np.linspace(0.1, 0.0, 11) if self._tracker else [0.0]:  # it must see a marker several times
            located = self._locate(
                CameraFrame(0.0, 0.0, 0.0, *self._cameras.as_seen(poses), poses), -latency - early, 0.0
            )
        self.core.observe(-latency, located)
        return np.column_stack([starts[:, :2], np.full(len(starts), self.mission.floor)])

    def _survey(self) -> Array:
        """Where the vehicles stand, as preflight finds it."""
        seen: list[Array] = []
        while self.world.now < PREFLIGHT_TIME or not seen or (self.world.now < 5 * PREFLIGHT_TIME and _unseen(seen)):
            seen += self._sense()
            self._command()
        if unseen := [self.mission.names[index] for index in _unseen(seen)]:
            raise NoSafePlan(f"{listed(unseen)}: the tracker cannot tell its markers from others near its mark.")
        return np.nanmean(np.array(seen)[:, :, :3], axis=0)

    @property
    def t(self) -> float:
        return self.world.now - self.conductor.origin

    def tick(self) -> None:
        """Run the world up to the next control tick, and make that tick."""
        self._sense()
        now = self.world.now
        while self._orders and self._orders[0][0] <= self.t + 1e-9:
            self.give(self._orders.popleft()[1])
        while self._unheard and not self._ground_lost():
            self.conductor.order(self._unheard.popleft(), now)
        if self._talk.due(now):
            self._exchange(now)
        self._command()
        self._judge(now)

    def _sense(self) -> list[Array]:
        """Up to the next tick. Returns the frames that the node has been given."""
        world, cameras, clock = self.world, self._cameras, self._clock
        tick_step = math.ceil(self._ticks / self.control.rate / STEP - 1e-9)
        while cameras.next_step <= tick_step:
            world.advance(cameras.next_step - world.steps)
            cameras.expose()
        world.advance(tick_step - world.steps)
        now, given = world.now, []
        frames = cameras.arrived(now)
        for frame in frames:
            if isinstance(clock, FrameClock):
                stamp, stamp_uncertainty = clock.stamp(frame.arrival)
                stamp -= self.control.mocap_latency
            else:
                stamp, stamp_uncertainty = clock.stamp(frame.arrival, frame.exposed, frame.sent)
            given.append(self._locate(frame, stamp, stamp_uncertainty))
            self.core.observe(stamp, given[-1], stamp_uncertainty)
        if self._telemetry.due(now):
            link.report(world.vehicle_states, world.addressed, world.links, now, next(self._chances), self._readings)
            self.core.hear_telemetry(self._readings)
            if self._air:
                self._air.hear_telemetry(self._readings)
        return given

    def _locate(self, frame: CameraFrame, stamp: float, stamp_uncertainty: float) -> Array:
        """As the bridge does."""
        poses, count = frame.poses, len(frame.truth)
        if self._tracker and frame.cloud is not None:
            poses = self._tracker.locate(stamp, poses, frame.cloud, stamp_uncertainty)
            self._wrong_identities += wiring.count_wrong(poses[:count], frame.truth)
        if len(poses) > count and self._others_due.due(stamp):
            self.sightings.append(PeoplePositions(stamp, poses[count:, :3].tolist()))
        return self._correction.apply(poses[:count])

    def _command(self) -> None:
        world, core, control, now = self.world, self.core, self.control, self.world.now
        self._ticks += 1
        if self._air:
            self._air.carry(core.tick(now), core.vehicles, now)
            return
        keep_alive = control.stop_watchdog and control.output != "wrench" and self._keep_alive.due(now)
        wiring.deliver(
            core.tick(now),
            core.vehicles,
            world.vehicle_states,
            world.addressed,
            world.links,
            now,
            next(self._chances),
            control.send_orientation,
            keep_alive,
        )

    def give(self, kind: OrderKind) -> None:
        if kind == "stop":
            self.core.stop(self.world.now)
            if self._air:
                self._air.stop()
        else:
            self._unheard.append(kind)

    def _ground_lost(self) -> bool:
        return any(outage.acts_at(self.t) for outage in self._outages)

    def _exchange(self, now: float) -> None:
        """Status and reference."""
        core = self.core
        status = core.status(now)
        self.events.add(status.events)
        if self._air:
            radios, quality = self._air.radios(now), self._air.quality(self.mission.names, now)
            self._link_book.add(radios, quality)
            self.events.add(self._link_watch.look(now, self.t, radios, quality))
        if self._tracker:
            self._tracker.hear(status)
        if not self._ground_lost():
            self.conductor.hear(status, now)
            for others in [others for others in self.sightings if others.stamp > self._told_until]:
                self.conductor.see(others)
                self._told_until = others.stamp
            core.accept(read_reference(self.conductor.step(now)), now)
            self.events.add(self.conductor.supervisor.events)

    def _judge(self, now: float) -> None:
        held, t = self.core.held, now - self.conductor.origin
        if t < self._first_thrust - 1e-9 or held is None:
            return
        path, vehicle_states = (held.breaks, held.pieces, held.timing), self.world.vehicle_states
        wiring.score(
            vehicle_states,
            self.core.vehicles,
            *path,
            t - held.message.start,
            now,
            self._frame,
            self.scores,
            self._truth,
        )
        if self._watch.due(now):
            self.collision_checker.watch()
        if self._recorder and round(t * self.control.rate) % self._recorder.stride == 0:
            self._recorder.add(self.core, now, t, self._truth)
        if self._recorder and self.control.output != "wrench":
            self._recorder.add_firmware_logs(self.world, t)

    def is_over(self) -> bool:
        if not self.core.finished:
            return False
        hovering = self.mission.airborne & (self.core.vehicles["state"]["mode"] == Mode.LANDED)
        return bool((hovering | (self.world.vehicle_states["on_floor"] != 0)).all())

    def run(self) -> SimulatedFlight:
        self.tick()  # which loads or compiles the rest of the kernels
        while self.t < self._first_thrust + 0.02:
            self.tick()
        started, first = time.perf_counter(), self.t
        per_check = max(1, round(0.05 * self.control.rate))
        while not self.is_over() and self.t < self.overtime:
            for _ in range(per_check):
                self.tick()
        return self.conclude((self.t - first) / (time.perf_counter() - started), timed_out=self.t >= self.overtime)

    def conclude(self, speed: float, *, timed_out: bool = False) -> SimulatedFlight:
        self.events.add(self.core.status(self.world.now).events)
        verdict, scores = self.collision_checker.verdict(), self.scores
        written = {name: value for setup in self.core.setups for name, value in setup.optional_parameters.items()}
        logged = {name: None for setup in self.core.setups for block in setup.logging for name in block.variables}
        result = FlightResult(
            outcome="aborted" if timed_out else self.events.outcome(),
            duration=round(max(self.t, 0.0), 3),
            max_deviation=float(scores["worst"].max()),
            mean_deviation=float(scores["total"].sum() / max(scores["ticks"].sum(), 1)),
            min_separation=verdict.min_separation,
            collisions=len(verdict.contacts),
            events=self.events.in_order(),
            real_time_factor=speed,
            details={
                "seed": self.options.seed,
                "max_touchdown_speed": max(verdict.touchdown_speeds),
                "max_stray": float(scores["stray"].max()),
                "unmodelled_parameters": parameters.unmodelled(written),
                "unmodelled_variables": [name for name in logged if name not in VARIABLES],
                "output": self.control.output,
                "tracking": self.mission.tracking,
                "wrong_identities": self._wrong_identities,
                **self._link_book.summary(),
                **({"preflight": self.preflight.summary()} if self.preflight else {}),
            },
        )
        if self._recorder:
            self._recorder.flush()
        return SimulatedFlight(
            result,
            self.control,
            verdict,
            scores["worst"].tolist(),
            float(scores["predicted"].max()),
            self._recorder.messages if self._recorder else [],
            [setup.model.radio_wait for setup in self.core.setups],
            scores,
            np.flatnonzero(self.core.vehicles["watch"]["flags"] >> Code.POSE_LOST & 1).tolist(),
        )


def simulate(plan: Plan, options: Options) -> SimulatedFlight:
    try:
        simulation = Simulation(plan, options)
    except NoSafePlan as refusal:
        return SimulatedFlight(
            FlightResult("refused", details={"reason": str(refusal)}), control_settings(plan.mission)
        )
    except FailedPreflight as failure:
        details = {"reason": "Preflight failed.", "preflight": failure.preflight.summary()}
        return SimulatedFlight(FlightResult("refused", details=details), control_settings(plan.mission))
    return simulation.run()
