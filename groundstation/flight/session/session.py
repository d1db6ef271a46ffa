"""A session as its caller uses it: each method makes a request of the core, and waits until that is done.

The same code serves `fly`, `simulate` and scripts. Only the `Runner`, which makes the time pass, differs.
"""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from msgspec import structs

from groundstation.flight.flight_plan import plan_flight
from groundstation.flight.result import FlightResult
from groundstation.flight.session.core import SessionCore, SessionFlight, SessionPhase
from groundstation.flight.session.preflight import CHECKS, Preflight, run_preflight
from groundstation.flight.session.preflight.collector import LONGEST_SURVEY, SHORTEST_SURVEY
from groundstation.flight.session.preflight.evidence import Evidence, FleetEvidence
from groundstation.flight.session.recorder import Log
from groundstation.flight.session.state_views import measured_positions, recently_seen
from groundstation.mission.mission import Mission, listed
from groundstation.planning.plan import Plan
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan, Refused
from swarmbus.layouts import TAKEOFF_COLUMNS
from swarmbus.messages import FlightState, InitialState, Launch, OrderKind, PathUpdate, TakeoffPositions, Triple


class Runner(Protocol):
    """Runs a session's core, in real time or in lockstep."""

    @property
    def lock(self) -> AbstractContextManager[Any]:
        """Hold it to use the core, and only briefly. When it is released, the core acts on any new request."""

    def now(self) -> float: ...

    def pass_time(self, until: float = math.inf) -> None:
        """Return within a few hundredths of a second of bus time, and at `until` at the latest."""

    def stop(self) -> None:
        """Send the emergency stop. It waits for no lock, queue or other thread."""


@dataclass(frozen=True)
class PreparedFlight:
    """The plan of the next flight, and the result of its preflight."""

    plan: Plan
    initial_state: InitialState
    preflight: Preflight


class Session:
    def __init__(self, core: SessionCore, runner: Runner, checks: Collection[str] = CHECKS) -> None:
        """`checks` are the preflight checks that apply."""
        self.core, self.runner, self._checks = core, runner, checks
        self._last_flight: SessionFlight | None = None  # that got as far as its countdown

    # ---- On the floor ----

    def connect(self, show: Callable[[float, str], None] = lambda share, doing: None) -> None:
        """Wait for the processes to start, the links to connect and the first poses to arrive. Raises Refused."""

        def is_ready() -> bool:
            with self.runner.lock:
                progress = self.core.roster.connecting_progress()
            show(*progress)
            return self.core.phase is SessionPhase.READY

        self._wait_on_the_floor(is_ready)

    def _wait_on_the_floor(self, done: Callable[[], bool], until: float = math.inf) -> None:
        """The core's phases have deadlines, so this needs none."""
        while True:
            with self.runner.lock:
                refusal = self.core.why_not_flying()
            if refusal:
                raise refusal
            if done():
                return
            self.runner.pass_time(until)

    def idle(self, seconds: float) -> None:
        """Let time pass while the vehicles stand on the floor."""
        end = self.runner.now() + seconds
        while self.runner.now() < end - 1e-9 and self.core.phase is not SessionPhase.CLOSED:
            self.runner.pass_time(end)

    def prepare(self, height: float | None = None) -> PreparedFlight:
        """Plan the next take-off, and run preflight on the newest poses. Raises Refused, NoSafePlan or InputError.

        A short survey that fails is repeated in full, since a vehicle may only just have been put down.
        """
        prepared = self._prepare(height, SHORTEST_SURVEY)
        if not prepared.preflight.passed:
            prepared = self._prepare(height, self.runner.now() - self.core.collector.since + LONGEST_SURVEY)
        return prepared

    def _prepare(self, height: float | None, survey_time: float) -> PreparedFlight:
        core, end = self.core, self.core.collector.since + survey_time
        self._wait_on_the_floor(lambda: self.runner.now() >= end - 1e-9, end)
        with self.runner.lock:
            evidence = core.collector.evidence(self.runner.now(), core.roster.ready_links())
            radios, locked = core.roster.radios(), core.roster.locked_vehicles()
        if locked:
            raise Refused(
                f"The motors of {listed(locked)} were cut in the last flight. Find the cause, and with everyone clear "
                "of the vehicle, connect again with reset=True."
            )
        state = structs.replace(self._measure_initial_state(evidence), height=height)
        plan = plan_flight(core.plan, state)
        # A node that came late was given its rate before its dongle had been measured.
        budget = replace(core.deployment.measured(radios).budget, rate=core.deployment.budget.rate)
        preflight = run_preflight(_placed_like(core.deployment.mission, plan.mission), budget, evidence, self._checks)
        with self.runner.lock:
            measured = preflight.takeoff_positions
            core.last_positions = np.where(np.isfinite(measured), measured, core.last_positions)
        return PreparedFlight(plan, state, preflight)

    def _measure_initial_state(self, evidence: Evidence) -> InitialState:
        """After a flight, the vehicles take off from where they stand. Preflight names any that cannot be seen."""
        mission, flight = self.core.deployment.mission, self._last_flight
        if flight is None:
            return InitialState()
        fleet = FleetEvidence(mission, self.core.deployment.budget, evidence)
        if not np.isfinite(fleet.takeoff_positions).all():
            return InitialState()
        headings = list(flight.arming.headings)
        for node in self.core.flight_info.nodes:
            status = flight.recorder.statuses.get(node.name)
            for index, heading in zip(node.vehicles, status.headings if status else [], strict=False):
                headings[index] = heading  # the flight has turned it
        for index, vehicle in enumerate(mission.vehicles):
            measured = fleet.heading(index)
            if measured is not None and _angle(measured, vehicle.heading) < _angle(measured, headings[index]):
                headings[index] = vehicle.heading  # someone has put it back as the mission has it
        return InitialState([(x, y, z) for x, y, z in fleet.takeoff_positions.tolist()], headings)

    def certify_take_off(self, prepared: PreparedFlight) -> Array:
        """Certify the climb from where the vehicles stand, and return their formation weights. Raises Refused."""
        if not prepared.preflight.passed:
            raise prepared.preflight.refusal()
        try:
            return prepared.plan.launch(prepared.preflight.takeoff_positions)[0].formation_weights
        except NoSafePlan as error:
            raise Refused(str(error)) from error

    def start_flight(self, prepared: PreparedFlight, log: Log | None = None) -> "Flight":
        """Arm the vehicles, and return when the countdown has begun. Raises Refused."""
        core, weights = self.core, self.certify_take_off(prepared)
        offsets = {index: tuple(row) for index, row in enumerate(weights[:, TAKEOFF_COLUMNS].tolist())}
        positions = [(x, y, z) for x, y, z in prepared.preflight.takeoff_positions.tolist()]
        headings = [vehicle.heading for vehicle in prepared.plan.mission.vehicles]
        with self.runner.lock:
            if refusal := core.why_not_flying():
                raise refusal
            number, known = core.flight_number, core.roster.is_identity_known
            arming = TakeoffPositions(offsets, number, known, headings)
            launch = Launch(positions, number, known, prepared.initial_state, core.deployment.recording.journal)
            state = core.start_flight(arming, launch, log, self.runner.now())
        flight = Flight(self, prepared, state)
        try:
            while not (state.is_over or (state.recorder.state and not state.refusal)):
                self.runner.pass_time()
        except BaseException:  # such as Ctrl-C. The caller never gets this flight, so it must not take off
            flight.order("land")
            raise
        if state.refusal or not state.recorder.state:
            raise state.refusal or core.why_not_flying() or Refused("The flight ended before its countdown.")
        self._last_flight = state
        return flight

    def close(self) -> None:
        """Land if need be, and wait until the nodes have released their vehicles."""
        with self.runner.lock:
            self.core.close(self.runner.now())
        while self.core.phase is not SessionPhase.CLOSED:
            self.runner.pass_time()

    # ---- At any time ----

    def order(self, kind: OrderKind) -> None:
        if kind == "stop":
            self.runner.stop()
            return
        with self.runner.lock:
            self.core.order(kind, self.runner.now())

    def positions(self) -> Array:
        """Where the vehicles are, by their nodes' estimates: [vehicle, 3]."""
        core = self.core
        with self.runner.lock:
            statuses = core.operator.statuses.values()
            core.last_positions = measured_positions(statuses, core.last_positions, self.runner.now())
            return core.last_positions.copy()

    def people_positions(self) -> list[Triple]:
        with self.runner.lock:
            sightings = list(self.core.collector.sightings)
        return recently_seen(sightings, self.runner.now())


class Flight:
    """One flight of a session, from its countdown on."""

    def __init__(self, session: Session, prepared: PreparedFlight, state: SessionFlight) -> None:
        self.session, self.prepared, self.plan = session, prepared, prepared.plan
        self._runner, self._state = session.runner, state
        self.recorder, self.goals = state.recorder, state.goals

    @property
    def t(self) -> float:
        return self.recorder.t(self._runner.now())

    @property
    def state(self) -> FlightState | None:
        return self.recorder.state

    @property
    def is_over(self) -> bool:
        return self._state.is_over

    def pass_time(self, until: float = math.inf) -> None:
        """Return within a few hundredths of a second, and at the flight's time `until` at the latest."""
        self._runner.pass_time(until - self.recorder.t(0.0) if self.state else math.inf)

    def order(self, kind: OrderKind) -> None:
        if kind == "stop" or not self.is_over:
            self.session.order(kind)

    def offer(self, update: PathUpdate) -> None:
        with self._runner.lock:
            if not self.is_over:
                self.session.core.offer(update)

    def details(self) -> dict[str, Any]:
        """Once the flight is over: the keys that the results of real and simulated flights share."""
        core = self.session.core
        with self._runner.lock:
            unconfirmed = core.operator.unconfirmed() if core.roster.has_stop else []
            return self.recorder.details(core.deployment.mission, core.dropped.copy(), unconfirmed)

    def measured_result(self) -> FlightResult:
        """Once a real-time flight is over: its result, judged from the traces of the vehicles' poses."""
        rate = self.session.core.deployment.budget.rate
        return self.recorder.measured_result(self.plan.mission, rate, self.details())


def _placed_like(mission: Mission, placed: Mission) -> Mission:
    """`mission` has the uris and the tracking that are really used, and `placed` has where the vehicles should be."""
    vehicles = [
        own.model_copy(update={"nominal_position": other.nominal_position, "heading_deg": other.heading_deg})
        for own, other in zip(mission.vehicles, placed.vehicles, strict=True)
    ]
    return mission.changed(vehicles=vehicles)


def _angle(first: float, second: float) -> float:
    return abs(math.remainder(first - second, math.tau))
