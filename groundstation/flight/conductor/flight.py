"""The conductor of one flight. It owns no socket, thread or clock.

At each step it asks the supervisor what the swarm should do, lets the state machine in `reactions` revise the timing,
and proposes the result to the nodes through the `handshake`. Every revision ends on the floor. So if the conductor
stops, or a node stops answering, all nodes land together on the last revision that was committed.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from groundstation.flight.conductor import emergency_descent
from groundstation.flight.conductor.active_path import ActivePath
from groundstation.flight.conductor.dropouts import AT_RISK_AGE
from groundstation.flight.conductor.handshake import Handshake, Revision, commit_deadline
from groundstation.flight.conductor.path_updates import PathUpdates
from groundstation.flight.conductor.people import People
from groundstation.flight.conductor.reactions import CANNOT_HOLD, MIN_WAITING_HEIGHT, Demand, Reaction, react
from groundstation.flight.conductor.supervisor import Supervisor
from groundstation.flight.countdown import NOTICE, countdown
from groundstation.planning.geometry.curve import transform_of
from groundstation.planning.live.extension import ExtensiblePath
from groundstation.planning.plan import Plan
from groundstation.planning.timing.landing_site import safest_site
from groundstation.planning.timing.schedule import LEAD, Timing
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.arrays import Array
from swarmbus.events import Action, Code
from swarmbus.layouts import KNOT
from swarmbus.messages import (
    CommitReply,
    DescentRoute,
    FlightState,
    OrderKind,
    PathUpdate,
    PeoplePositions,
    Reference,
    Status,
)

# Seconds for which the countdown starts again whenever the first revision is not committed in time. After that the
# flight is given up, with no motor started.
LAUNCH_TIMEOUT = 3.0
# The most knots by which a reaction is put off so that its handshake has time. The scheduler keeps the history for 8.
MAX_DELAY_KNOTS = 7
# Seconds of path that the swarm may fly to land clear of dropouts and people. At the usual 1 m/s that is wider than
# most formations, and a low battery lasts far longer.
MAX_DETOUR = 6.0


@dataclass(frozen=True)
class _Draft:
    reaction: Reaction
    path: ActivePath
    timing: Timing
    deadline: float  # the t by which it must be committed


class FlightConductor:
    def __init__(
        self,
        plan: Plan,
        path: ExtensiblePath,
        nodes: dict[str, list[int]],
        now: float,
        *,
        last_revision: int = 0,
        identity_known: bool = False,
    ) -> None:
        """`last_revision` is the number of the last revision in an earlier flight of this connection."""
        mission = self._mission = plan.mission
        self.supervisor, self.handshake = Supervisor(mission, nodes, now), Handshake(list(nodes))
        self.path_updates, self._people = PathUpdates(plan), People(mission, now)
        self.reaction, self.last_revision = Reaction.FOLLOWING_PATH, last_revision
        self._countdown = countdown(len(mission.vehicles), airborne=mission.airborne, identity_known=identity_known)
        self._launched_at, self._is_finishing = now, False
        self._landing_site: float | None = None
        self._descent_routes: dict[int, DescentRoute] = {}
        self.is_urgent = False  # a step now, ahead of its time, would act on an order or a path update sooner
        self._start_countdown(ActivePath.of(plan, path), now)

    def _start_countdown(self, path: ActivePath, now: float) -> None:
        self.origin = now + self._countdown
        self._first = self._propose(path, path.scheduler.opening(-self._countdown), now, now + NOTICE / 2)

    @property
    def _current(self) -> Revision:
        """What the nodes fly, or will fly first."""
        return self.handshake.committed or self._first

    @property
    def end(self) -> float:
        """The bus time at which the current revision has landed every vehicle."""
        timing = self._current.timing
        return self.origin + (timing.first + len(timing.raw)) * KNOT

    def receive_status(self, status: Status, now: float) -> None:
        self.supervisor.receive_status(status, now)
        self.handshake.acknowledge(status.node, max(status.acknowledged, status.held))

    def receive_commit_reply(self, reply: CommitReply) -> None:
        before = self._current.path
        self.handshake.receive_reply(reply)
        if (path := self._current.path) is not before:
            curve = path.geometry.curve
            self.path_updates.note_commit(path)
            self.supervisor.set_last_goal(transform_of(curve.at(curve.duration)))

    def receive_people(self, positions: PeoplePositions) -> None:
        self._people.receive(positions)

    def order(self, kind: OrderKind, now: float) -> None:
        before = self.supervisor.swarm_flags, self._is_finishing
        if kind == "finish":
            self._is_finishing = True
            self.supervisor.order("proceed", now - self.origin)
        elif kind != "pause" or not self._is_finishing:  # once a script has finished, nothing would end its hold
            self.supervisor.order(kind, now - self.origin)
        self.is_urgent |= before != (self.supervisor.swarm_flags, self._is_finishing)

    def lose_station(self, now: float) -> None:
        self.supervisor.raise_for_swarm(Code.STATION_LOST, now - self.origin)

    def offer(self, update: PathUpdate) -> None:
        self.path_updates.offer(update)

    def certify_update(self, now: float) -> None:
        """This can take tenths of a second, so it is no part of `step`, which needs a `now` that is fresh."""
        self.path_updates.certify(self._current.path, self._current.timing, now - self.origin)
        self.is_urgent = True

    def step(self, now: float) -> Reference:
        """Return the reference to publish. Call it at least every KNOT seconds."""
        t, supervisor, handshake = now - self.origin, self.supervisor, self.handshake
        if self._people:
            self._check_people(now, t)
        supervisor.check(now, t)
        handshake.withdraw_if_late(now)
        if self._current.timing.lapsed(t) and not supervisor.are_all_silent:  # else no node is known to be landing
            supervisor.raise_for_swarm(Code.REFERENCE_STALE, t)
        if handshake.proposed is None:
            self.is_urgent = False
            if handshake.committed:
                self._revise(handshake.committed, now)
            elif now < self._launched_at + LAUNCH_TIMEOUT:
                self._start_countdown(self._first.path, now)
        if supervisor.dropouts.at_risk or self._descent_routes:
            self._choose_descent_routes(t)
        return replace(
            (handshake.proposed or self._current).message,
            down=supervisor.down,
            fenced=supervisor.fenced,
            descent_routes=self._descent_routes,
            committed=handshake.committed.message.revision if handshake.committed else -1,
        )

    def state(self, now: float) -> FlightState:
        """Describe what the committed revision does, which is not always what the supervisor asks for."""
        t, supervisor, path, timing = now - self.origin, self.supervisor, self._current.path, self._current.timing
        progress = min(max(path.scheduler.progress(timing, t) / path.geometry.curve.duration, 0.0), 1.0)
        rate, aborted = 1.0 if timing.lapsed(t) else timing.rate, supervisor.action >= Action.LAND
        if rate == 0 and supervisor.action < Action.STOP:
            action = Action.HOLD
        elif aborted or timing.aborted(t):
            action = max(supervisor.action, Action.LAND)
        else:
            action = Action.SLOW if rate < 1 else Action.NOTE
        paused = supervisor.held_by_script and action == Action.HOLD
        goal_status = None  # which tells a console that the flight follows its mission
        if path.geometry.waits_at_end:
            goal_status = self.path_updates.goal_status(path, timing, t, finishing=self._is_finishing, paused=paused)
        return FlightState(
            stamp=now,
            t=t,
            action=action.name.lower(),
            rate=rate,
            progress=progress,
            held_by_operator=supervisor.held_by_operator and action == Action.HOLD,
            events=list(supervisor.events),
            goal_status=goal_status,
            aborted=aborted,
        )

    def _revise(self, current: Revision, now: float) -> None:
        """Propose the next revision, if anything has to change and there is time to commit it."""
        t, updates, demand = now - self.origin, self.path_updates, self._demand(current.timing, now)
        draft = None
        if demand.land:
            updates.refuse("the swarm is landing")
        elif path := updates.ready_path(current.path, current.timing, t):
            draft = self._draft(current, path, demand, t)
            if draft.deadline < t + self.handshake.window:
                draft = None
                updates.note_late()
        draft = draft or self._draft(current, current.path, demand, t)
        self.reaction = draft.reaction
        if demand.operator_hold and draft.reaction in CANNOT_HOLD:
            self.supervisor.raise_for_swarm(Code.HOLD_TOO_LATE, t)
        if draft.timing is not current.timing and draft.deadline > t:
            self._propose(draft.path, draft.timing, now, self.origin + draft.deadline)

    def _draft(self, current: Revision, path: ActivePath, demand: Demand, t: float) -> _Draft:
        """React as soon as possible, but late enough to leave the handshake its window."""
        window, timing = self.handshake.window, current.timing
        for knots in range(MAX_DELAY_KNOTS + 1):
            later = t + knots * KNOT
            reaction, revised = react(self.reaction, demand, path.scheduler, timing, later)
            if revised is timing and path is current.path:
                return _Draft(reaction, path, timing, np.inf)
            deadline = commit_deadline(current, path, revised, t, self._mission.safety.delta, window)
            would_lapse = timing.lapsed(later + KNOT) and not timing.lapsed(t)
            if deadline >= t + window - 1e-9 or would_lapse:
                break
        return _Draft(reaction, path, revised, deadline)

    def _propose(self, path: ActivePath, timing: Timing, now: float, deadline: float) -> Revision:
        self.last_revision += 1
        revision = Revision(path, timing, path.message(timing, self.last_revision, self.origin))
        self.handshake.propose(revision, now, deadline)
        return revision

    def _demand(self, timing: Timing, now: float) -> Demand:
        supervisor, t = self.supervisor, now - self.origin
        is_emergency = supervisor.action >= Action.LAND
        # Only the operator can hold an emergency landing. The supervisor refuses that if a fault caused the landing.
        hold = (supervisor.held_by_operator if is_emergency else supervisor.rate == 0) and not timing.lapsed(t)
        return Demand(
            dropout=supervisor.dropouts.must_wait,
            land=is_emergency or self._is_finishing or timing.aborted(t),
            hold=hold,
            operator_hold=hold and supervisor.held_by_operator,
            rate=supervisor.rate,
            flying=self._flying(),
            choose_landing_site=self._choose_landing_site,
        )

    def _check_people(self, now: float, t: float) -> None:
        scheduler, path = self._current.path.scheduler, self._current.path.geometry
        s, ahead = scheduler.progress(self._current.timing, t), 0.0 if self._is_finishing else scheduler.horizon
        is_landing = self._is_finishing or (not path.waits_at_end and s >= path.curve.duration)
        vertical = (s < path.transit_start or is_landing) and not path.airborne
        in_the_way = self._people.in_the_way(path, s, ahead, now, vertical=vertical)
        self.supervisor.wait_for_people(in_the_way, self._people.unseen(now), t)

    def _choose_landing_site(self, t: float) -> float | None:
        """The site is chosen once, and only if there are dropouts or people to keep clear of."""
        areas, people = self.supervisor.dropouts.blocked_areas, self._people
        if self._landing_site is None and (areas or people) and self._has_taken_off(t):
            path, timing, now = self._current.path, self._current.timing, self.origin + t
            sites = path.scheduler.sites_near(timing, t, MAX_DETOUR)
            if people:
                sites = people.reachable(path.geometry, path.scheduler.hold_position(timing, t), sites, now)
            self._landing_site = safest_site(path.geometry, sites, areas + people.blocked_areas(now), self._flying())
        return self._landing_site

    def _choose_descent_routes(self, t: float) -> None:
        """Each route is chosen once, for the swarm as it will move when it brakes for that vehicle."""
        dropouts, path, timing = self.supervisor.dropouts, self._current.path, self._current.timing
        routes = {index: self._descent_routes[index] for index in dropouts.at_risk if index in self._descent_routes}
        if new := [index for index in dropouts.at_risk if index not in routes]:
            leaving = t if dropouts.must_wait else t + POSE_TIMEOUT - AT_RISK_AGE - KNOT / 2
            braking = leaving + 2 * KNOT  # one knot until the next step, and one for the handshake
            if self.reaction is not Reaction.LANDING_AT_ONCE and braking + LEAD < timing.end:
                timing = path.scheduler.revise(timing, braking, 0.0, grant=emergency_descent.PREVIEW_TIMES[-1])
            others = self._flying()
            others[dropouts.at_risk] = False
            routes |= emergency_descent.choose_descent_routes(
                self._mission,
                path.positions(timing, leaving + emergency_descent.PREVIEW_TIMES),
                path.geometry.floor_landing_z - self._mission.floor,
                new,
                others,
                len(dropouts.at_risk),
            )
        self._descent_routes = routes

    def _has_taken_off(self, t: float) -> bool:
        path = self._current.path
        s = path.scheduler.progress(self._current.timing, t)
        return s >= path.geometry.transit_start or bool((path.geometry.heights(s) >= MIN_WAITING_HEIGHT).all())

    def _flying(self) -> Array:
        flying = np.ones(len(self._mission.vehicles), bool)
        if gone := [*self.supervisor.down, *(area.vehicle for area in self.supervisor.dropouts.blocked_areas)]:
            flying[gone] = False
        return flying


def compile_conductor(plan: Plan) -> None:
    """Run every kernel once, so that none is compiled or loaded while vehicles are in the air."""
    mission = plan.mission
    path = ExtensiblePath.of(plan, mission.nominal_positions)
    FlightConductor(plan, path, {"spare": list(range(len(mission.vehicles)))}, 0.0).step(0.0)
    hover = np.tile(mission.starts[0], (len(emergency_descent.PREVIEW_TIMES), 1))
    emergency_descent.choose_descent_route(mission, hover, np.zeros((len(hover), 0, 3)), 0.0)
    plan.positions(np.zeros(1))
