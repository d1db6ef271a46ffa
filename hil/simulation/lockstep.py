"""Run the cores of the session, the conductor, the mocap bridge and every node against the simulated world.

They are the cores that `fly` runs, on as many nodes, and they exchange the same messages. Only the sockets, the clock
and the hardware are simulated. The same seed gives the same flight.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from groundstation.flight.conductor.core import ConductorCore
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.result import FlightResult
from groundstation.flight.session.core import SessionCore
from groundstation.flight.session.preflight import CHECKS, RADIO_CHECKS
from groundstation.flight.session.session import Flight, PreparedFlight, Session
from groundstation.planning.plan import Plan
from groundstation.settings import with_markers_that_can_fly
from hil.simulation.deployment import deploy_in_simulation, dongles_of
from hil.simulation.flight import Options, SimulatedFlight
from hil.simulation.links import SimulatedLinks
from hil.simulation.memory_bus import CONDUCTOR, MOCAP, PERFECT_NETWORK, SESSION, MemoryBus, NetworkConditions
from hil.simulation.network_faults import inject_ground_losses
from hil.simulation.processes import MocapProcess, NodeProcess, SessionProcess
from hil.simulation.recorder import SimulationRecorder, recording_settings
from hil.simulation.scoring import Scorer
from hil.simulation.world_process import WorldProcess
from hil.world import parameters
from hil.world.conditions import IDEAL, idealised
from hil.world.faults import DONGLE_KINDS, MAX_HOLD, on_dongles, operator_orders
from hil.world.logged import VARIABLES
from hil.world.world import World
from onboard.core import NodeController
from swarmbus.errors import Refused
from swarmbus.events import Code
from swarmbus.messages import Setup, VehicleSetup

STRIDE = 0.05  # s of simulated time that one call of `pass_time` runs at most
MAX_CLOCK_OFFSET = 1000.0  # s by which the clock of a node on another host is ahead. Any offset must work
# A flight is given up as stuck after so many times its planned duration, and so many seconds more. That allows for
# the slowest schedule and for every time-out in a row.
_OVERTIME_FACTOR = 4
_OVERTIME_SECONDS = 120 + MAX_HOLD
_LONGEST_FALL = 10.0  # s. A dead node's vehicles hover for 2 s, and the city example flies 100 m up
_BUS_STREAM = 17  # picks the bus's random numbers from the seed, apart from the world's


class Simulation:
    """Implements `Runner`. Connect its `session`, and then start each flight with `start_flight`."""

    def __init__(self, plan: Plan, options: Options, world_type: type[World] = World) -> None:
        mission, truly = (with_markers_that_can_fly(each) for each in (plan.mission, options.world or plan.mission))
        if options.conditions == IDEAL:
            mission, truly = idealised(mission), idealised(truly)
        deployment = deploy_in_simulation(plan, mission, over_radio=options.radios)
        flight_info, faults = deployment.flight_info, options.faults
        recording = recording_settings(plan, deployment.budget.rate, len(flight_info.nodes), options.trace_rate)
        self._deployment = deployment = replace(deployment, recording=recording)
        if any(fault.kind in DONGLE_KINDS for fault in faults):
            faults = on_dongles(faults, dongles_of(mission))
        self.plan, self.options, self._truly = plan, options, truly
        self.world = world_type(truly, options.seed, options.conditions, faults)

        random = np.random.default_rng([options.seed, _BUS_STREAM])
        self.bus = bus = MemoryBus(NetworkConditions() if options.conditions.jitter else PERFECT_NETWORK, random)
        self._world_process = WorldProcess(self.world, deployment.budget.rate, self._on_world_sample, self._on_frame)
        bus.start(bus.open_port("world"), self._world_process)
        port = self._mocap_port = bus.open_port(MOCAP, flight_info.mocap, flight_info.flight)
        self.mocap = MocapProcess(port, deployment, self._world_process.cameras)
        bus.start(port, self.mocap)
        port = bus.open_port(CONDUCTOR, flight_info.conductor, flight_info.flight)
        self.conductor = ConductorCore(plan, flight_info, port)
        bus.start(port, self.conductor)
        self.nodes = [self._start_node(node, random) for node in flight_info.nodes]
        port = self._session_port = bus.open_port(SESSION, None, flight_info.flight)
        core = SessionCore(plan, deployment, port, bus.now)
        bus.start(port, SessionProcess(core))
        # The checks of the radios need radios. All the others are of vehicles that stand on the floor.
        checks = [c for c in CHECKS if (deployment.shares_radios if c in RADIO_CHECKS else not mission.airborne)]
        self.session = Session(core, self, checks)
        if mission.airborne:
            self._world_process.hold_in_the_air()

        self.flight: Flight | None = None
        self.scorer = Scorer(truly, self.world)
        self.controllers: list[NodeController] = []  # of the newest flight, one for each node
        self._recorder: SimulationRecorder | None = None
        self._orders, self._faults_began = operator_orders(faults), False
        self._landed_t, self._busy_seconds, self._first_t = math.inf, 0.0, 0.0
        self.after_stride: Callable[[float, float], None] | None = None  # takes the simulated and the wall seconds
        self._lock, self._waiting_threads = threading.RLock(), 0

    def _start_node(self, node: NodeInfo, random: np.random.Generator) -> NodeProcess:
        def open_links(setup: Setup) -> SimulatedLinks:
            radios = [r for r in self._deployment.budget.radios if r.vehicles[0] in node.vehicles and not r.is_virtual]
            return SimulatedLinks(self.world, setup, radios, self.now)

        port = self.bus.open_port(node.name, node.endpoint)
        offset = None if node in self._deployment.local_nodes else random.uniform(0, MAX_CLOCK_OFFSET)
        process = NodeProcess(port, open_links, offset)
        self.bus.start(port, process)
        return process

    # ---- The session's runner ----

    @property
    def lock(self) -> AbstractContextManager[None]:
        return self._locked()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self._waiting_threads += 1
        with self._lock:
            self._waiting_threads -= 1
            yield

    def now(self) -> float:
        return self.bus.now

    def pass_time(self, until: float = math.inf) -> None:
        with self.lock:
            began, start = time.perf_counter(), self.bus.now
            self.bus.schedule(self._session_port)
            self.bus.run_until(min(until, start + STRIDE))
            elapsed = time.perf_counter() - began
            self._busy_seconds += elapsed
        if self.after_stride:
            self.after_stride(self.bus.now - start, elapsed)
        if self._waiting_threads:
            time.sleep(0.001)  # Python's locks are not fair, so another thread of the script might never get this one

    def stop(self) -> None:
        self.session.core.operator.stopping = True

    # ---- Flights ----

    @property
    def t(self) -> float:
        """The seconds since the start of the newest flight's take-off."""
        assert self.flight is not None
        return self.flight.t

    @property
    def _setups(self) -> list[VehicleSetup]:
        setups = (setup for node in self.nodes if node.core for setup in node.core.flight.setup.vehicles)
        return sorted(setups, key=lambda setup: setup.index)

    def start_flight(self, prepared: PreparedFlight) -> Flight:
        """Arm the vehicles, and return when the countdown has begun. Raises Refused."""
        mission, control = prepared.plan.mission, self.session.core.deployment.control
        if mission.airborne:
            on_the_floor = np.column_stack([mission.starts[:, :2], np.full(len(mission.vehicles), mission.floor)])
            prepared = replace(prepared, preflight=replace(prepared.preflight, takeoff_positions=on_the_floor))
        self.flight, self.controllers, self._recorder = None, [], None
        if stride := self._deployment.recording.trace_stride:
            has_firmware = control.output != "wrench"
            period = max(self._world_process.period, math.floor(stride / control.rate * 100 + 1e-6) / 100)
            self._recorder = SimulationRecorder(prepared.plan, self._setups, period, has_firmware=has_firmware)
        self.scorer, self.mocap.wrong_identities, self._landed_t = Scorer(self._truly, self.world), 0, math.inf
        self.scorer.scores["highest_reference"] = prepared.preflight.takeoff_positions[:, 2]
        self.world.vehicle_states["touchdown_speed"] = 0.0
        self.flight = self.session.start_flight(prepared, self._recorder)
        self.controllers = [node.core.flight.controller for node in self.nodes if node.core]
        self._busy_seconds, self._first_t = 0.0, self.t
        return self.flight

    def _on_frame(self) -> None:
        self.bus.schedule(self._mocap_port)

    def _on_world_sample(self) -> None:
        """The world has just been advanced to the bus's time."""
        world, conductor = self.world, self.conductor.flight
        if conductor and not self._faults_began:
            world.origin = conductor.origin  # the times of faults count from the take-off of the first flight
            if conductor.handshake.committed:  # until then, the countdown may start again
                self._faults_began = True
                inject_ground_losses(self.bus, self._deployment.flight_info, world.faults, world.origin)
        while self._orders and self._orders[0][0] <= world.now - world.origin + 1e-9:
            self.session.core.order(self._orders.popleft()[1], self.bus.now)
            self.bus.schedule(self._session_port)
        if self.flight and self._landed_t == math.inf:
            self._score(self.flight)

    def _score(self, flight: Flight) -> None:
        world, scorer = self.world, self.scorer
        if self._world_process.is_holding and all(controller.held for controller in self.controllers):
            self._world_process.release()
        if not any([scorer.sample(controller) for controller in self.controllers]):  # noqa: C419 - each must be scored
            return
        scorer.collision_checker.check()
        t = flight.recorder.t(world.now)
        if self._recorder:
            self._recorder.sample(world, t, scorer.truth)
        if (flight.is_over or all(controller.finished for controller in self.controllers)) and self._is_at_rest():
            self._landed_t = t

    def _is_at_rest(self) -> bool:
        """A flight that starts in the air also ends there, unless the motors were stopped."""
        is_hovering = self.plan.mission.airborne and not any(controller.stopped for controller in self.controllers)
        return is_hovering or bool(self.world.vehicle_states["on_floor"].all())

    @property
    def is_stuck(self) -> bool:
        assert self.flight is not None
        return self.t > _OVERTIME_FACTOR * self.flight.plan.max_duration + _OVERTIME_SECONDS

    def run_until(self, t: float) -> None:
        """Run the newest flight up to this t, or to its end."""
        assert self.flight is not None
        while self.t < t - 1e-9 and not self.flight.is_over and not self.is_stuck:
            self.flight.pass_time(t)

    def run(self) -> SimulatedFlight:
        """Run the newest flight to its end, and sum it up."""
        self.run_until(math.inf)
        return self.conclude()

    def conclude(self) -> SimulatedFlight:
        """Sum up the newest flight. If it is over, any vehicle that still falls reaches the floor first."""
        flight, deployment, setups = self.flight, self.session.core.deployment, self._setups
        assert flight is not None
        deadline = self.t + _LONGEST_FALL
        while flight.is_over and self.t < min(self._landed_t, deadline):
            self.pass_time()
        report, scores = self.scorer.collision_checker.report(), self.scorer.scores
        written = {name: value for setup in setups for name, value in setup.optional_parameters.items()}
        logged = {name: None for setup in setups for block in setup.logging for name in block.variables}
        details = {
            "seed": self.options.seed,
            "max_touchdown_speed": max(report.touchdown_speeds),
            "max_stray": float(scores["max_distance"].max()),
            "unmodelled_parameters": parameters.unmodelled(written),
            "unmodelled_variables": [name for name in logged if name not in VARIABLES],
            "wrong_identities": self.mocap.wrong_identities,
            **flight.details(),
            **({"preflight": flight.prepared.preflight.summary()} if deployment.shares_radios else {}),
        }
        result = FlightResult(
            outcome=flight.recorder.events.outcome() if flight.is_over else "aborted",
            duration=round(max(min(self._landed_t, self.t), 0.0), 3),
            max_deviation=float(scores["max_deviation"].max()),
            mean_deviation=float(scores["deviation_sum"].sum() / max(scores["samples"].sum(), 1)),
            min_separation=report.min_separation,
            collisions=len(report.contacts),
            events=flight.recorder.events.in_order(),
            real_time_factor=(self.t - self._first_t) / max(self._busy_seconds, 1e-9),
            details=details,
        )
        if self._recorder:
            self._recorder.finish(self._landed_t)
        vehicles = (vehicle for controller in self.controllers for vehicle in controller.vehicles)
        return SimulatedFlight(
            result,
            deployment.control,
            report,
            scores,
            self._recorder.messages if self._recorder else [],
            [setup.model.radio_wait for setup in setups],
            sorted(int(vehicle.index) for vehicle in vehicles if vehicle.watchdog.flags >> Code.POSE_LOST & 1),
            self.is_stuck and not flight.is_over,
        )


def start_simulation(plan: Plan, options: Options, world_type: type[World] = World) -> Simulation:
    """Connect, run preflight and arm. Returns at the start of the countdown. Raises Refused."""
    simulation = Simulation(plan, options, world_type)
    simulation.session.connect()
    simulation.start_flight(simulation.session.prepare())
    return simulation


def simulate(plan: Plan, options: Options) -> SimulatedFlight:
    """Fly one flight. If it is refused, the result says why."""
    simulation, details = Simulation(plan, options), {}
    try:
        simulation.session.connect()
        prepared = simulation.session.prepare()
        if not prepared.preflight.passed:
            details = {"preflight": prepared.preflight.summary()}
        simulation.start_flight(prepared)
    except Refused as refusal:
        result = FlightResult("refused", details={"reason": str(refusal)} | details)
        return SimulatedFlight(result, simulation.session.core.deployment.control)
    return simulation.run()
