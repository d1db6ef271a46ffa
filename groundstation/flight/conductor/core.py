"""The conductor's core: it turns the certified path into leader references, and extends them only while every
node confirms the last, as a railway extends a train's authority. It owns no socket, thread or clock.
"""

import numpy as np
from msgspec.structs import replace

from groundstation.flight.conductor import emergency_descent
from groundstation.flight.conductor.dropouts import AT_RISK
from groundstation.flight.conductor.path_updates import ActivePath, PathUpdates
from groundstation.flight.conductor.people import People
from groundstation.flight.conductor.supervisor import Supervisor
from groundstation.planning.geometry.curve import pose_of
from groundstation.planning.live.extension import OpenPath
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.landing_site import safest_site
from groundstation.planning.timing.schedule import LEAD, Scheduler, Timing
from onboard.maths import reference, turning
from onboard.takeoff import spool_time
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.arrays import Array
from swarmbus.events import Action, Code
from swarmbus.layouts import KNOT, TAKEOFF_COLUMNS
from swarmbus.messages import (
    TOO_LATE,
    DescentRoute,
    FlightState,
    OrderKind,
    PathUpdate,
    PeoplePositions,
    Reference,
    Status,
    TakeoffPositions,
)

NOTICE = 0.7  # s from the first reference to the first thrust
MOST_STRAYS = 6  # with more at once, or with no others, refuges are not chosen one by one
CONFIRM_TIMEOUT = 0.25  # s, after which all go back to the reference that the unconfirming node is known to hold
HOVER_HEIGHT = 0.15  # m to which an operator's hold takes a descent back
LEAST_HOLD_HEIGHT = 0.03  # m: a hold that would come lower is too late
LEAST_WAITING_HEIGHT = 0.3  # m: lower, the swarm lands rather than wait for a vehicle that comes down alone
DETOUR = 6.0  # s of path that the swarm may fly to land clear of wrecks
ENDLESS = 1e11  # s: the end of the transit, while goals may yet come


def countdown(fleet_size: int, *, airborne: bool) -> float:
    """Seconds from the first reference to take-off. In the air there is no roll call."""
    return NOTICE + spool_time(1 if airborne else fleet_size)


def takeoff_positions_of(path: FlightPath) -> TakeoffPositions:
    return TakeoffPositions(
        {
            index: (x, y, z, rest)
            for index, (x, y, z, rest) in enumerate(path.formation_weights[:, TAKEOFF_COLUMNS].tolist())
        }
    )


class Conductor:
    def __init__(self, plan: Plan, path: FlightPath, nodes: dict[str, list[int]], now: float) -> None:
        self.supervisor = Supervisor(plan.mission, nodes, now)
        wait = countdown(len(path.formation_weights), airborne=path.airborne)
        self.origin, self._mission = now + wait, plan.mission
        self._refuges: dict[int, DescentRoute] = {}
        self._voyage = ActivePath.of(plan, OpenPath.of(plan.mission, path) if plan.is_open else path)
        self._helm, self._finishing, self._bystanders = PathUpdates(plan), False, People(plan.mission, now)
        self._held = dict.fromkeys(nodes, -1)
        self._revisions = 0
        self._confirmed: tuple[ActivePath, Timing, Reference] | None = None
        self._taken = self._voyage  # the last that every node confirmed
        self._offered_at = now
        self._too_late_to_hold = self._too_low_to_wait = False
        self._site: float | None = None  # chosen to be clear of wrecks
        self._timing, self._reference = self._offer(self._scheduler.opening(-wait), now)

    @property
    def _path(self) -> FlightPath:
        return self._voyage.path

    @property
    def _scheduler(self) -> Scheduler:
        return self._voyage.scheduler

    @property
    def _is_confirmed(self) -> bool:
        return all(held == self._reference.revision for held in self._held.values())

    @property
    def is_urgent(self) -> bool:
        """Whether a step now, ahead of its time, would get a course on its way."""
        return self._is_confirmed and (self._helm.is_untried or self._voyage is not self._taken)

    def hear(self, status: Status, now: float) -> None:
        self.supervisor.hear(status, now)
        if status.node in self._held:
            self._held[status.node] = status.held

    def order(self, kind: OrderKind, now: float) -> None:
        if kind == "pause" and (self._finishing or not self._path.is_open):
            return  # no script is there to end it
        if kind == "finish" and self._path.is_open:
            self._finishing = True
            self.supervisor.order("proceed", now - self.origin)
        else:
            self.supervisor.order(kind, now - self.origin)

    def offer(self, course: PathUpdate) -> None:
        self._helm.offer(course)

    def see(self, others: PeoplePositions) -> None:
        self._bystanders.hear(others)

    def lose_station(self, now: float) -> None:
        self.supervisor.raise_for_swarm(Code.STATION_LOST, now - self.origin)

    def step(self, now: float) -> Reference:
        """The reference to broadcast; call at least every KNOT seconds."""
        t, supervisor = now - self.origin, self.supervisor
        if self._bystanders:
            self._look_out(now, t)
        supervisor.check(now, t)
        if self._is_confirmed:
            self._confirmed = self._voyage, self._timing, self._reference
            self._note_voyage()
            # A silent node flies what it holds, so to stay in step with it nothing may change.
            if not supervisor.silent and (timing := self._revised(t)) is not self._timing:
                self._timing, self._reference = self._offer(timing, now)
        elif self._confirmed and now - self._offered_at > CONFIRM_TIMEOUT:
            if self._voyage is not self._taken:
                self._helm.refuse(TOO_LATE)
            self._voyage, self._timing, self._reference = self._confirmed
        if self._is_landing(t) and self._voyage is self._taken:
            self._helm.refuse("the swarm is landing")
        if self._timing.lapsed(t) and len(supervisor.silent) < len(self._held):  # else nobody is known to be landing
            supervisor.raise_for_swarm(Code.REFERENCE_STALE, t)
        if supervisor.dropouts.at_risk or self._refuges:
            self._find_refuges(t)
        if supervisor.down or self._refuges:
            return replace(
                self._reference, down=supervisor.down, fenced=supervisor.fenced, descent_routes=self._refuges
            )
        return self._reference

    @property
    def end(self) -> float:
        """The bus time at which the current reference has everyone down."""
        return self.origin + (self._timing.first + len(self._timing.raw)) * KNOT

    def state(self, now: float) -> FlightState:
        """What the references do, which is not always what the supervisor asks."""
        t, supervisor, timing = now - self.origin, self.supervisor, self._timing
        progress = min(max(self._scheduler.progress(timing, t) / self._path.curve.duration, 0.0), 1.0)
        rate = 1.0 if timing.lapsed(t) else timing.rate
        if rate == 0 and supervisor.action < Action.STOP:
            action = Action.HOLD
        elif timing.aborted(t) or supervisor.action >= Action.LAND:
            action = max(supervisor.action, Action.LAND)
        else:
            action = Action.SLOW if rate < 1 else Action.NOTE
        held = supervisor.held_by_operator and action == Action.HOLD
        goal_status = None
        if self._path.is_open:
            goal_status = self._helm.goal_status(self._taken, timing, t, holding=rate == 0, finishing=self._finishing)
            goal_status = replace(goal_status, paused=supervisor.held_by_script and action == Action.HOLD)
        return FlightState(now, t, action.name.lower(), rate, progress, held, list(supervisor.events), goal_status)

    def _is_landing(self, t: float) -> bool:
        return self._finishing or self.supervisor.action >= Action.LAND or self._timing.aborted(t)

    def _note_voyage(self) -> None:
        """Every node holds a reference on this one."""
        if self._taken is not self._voyage:
            self._taken, curve = self._voyage, self._path.curve
            self._helm.settle(self._taken)
            self.supervisor.bound_for(pose_of(curve.at(curve.duration)))

    def _look_out(self, now: float, t: float) -> None:
        path, horizon, s = self._path, self._scheduler.horizon, self._scheduler.progress(self._timing, t)
        lands = self._finishing or (not path.is_open and s >= path.curve.duration)
        climbing = (s < path.transit_start or lands) and not path.airborne
        in_the_way = self._bystanders.in_the_way(path, s, 0.0 if self._finishing else horizon, now, climbing=climbing)
        self.supervisor.wait_for(in_the_way, self._bystanders.unseen(now), t)

    def _revised(self, t: float) -> Timing:
        """The timing that does what the supervisor asks, as far as it can; the current one if nothing is to change."""
        supervisor, timing = self.supervisor, self._timing
        if supervisor.dropouts.waiting and (held := self._wait(t)):
            return held
        is_calm_landing = self._finishing and supervisor.action < Action.LAND and not timing.lapsed(t)
        if is_calm_landing and supervisor.rate == 0 and (held := self._hold(t)):
            return held
        if self._is_landing(t) or self._too_low_to_wait:
            return self._land(t)
        self._voyage = self._helm.steered(self._voyage, timing, t, holding=timing.rate == 0)
        if supervisor.rate == 0 and (held := self._hold(t)):
            return held
        rate = supervisor.rate or 1.0  # a landing that cannot be held goes on
        if timing.final and (rate == timing.rate or t + LEAD >= timing.end):
            return timing
        return self._scheduler.revise(timing, t, rate)

    def _hold(self, t: float) -> Timing | None:
        """None if it is too late."""
        by_operator = self.supervisor.held_by_operator
        if not self._too_late_to_hold and t + LEAD < self._timing.end:
            held = self._scheduler.revise(self._timing, t, 0.0, hover=HOVER_HEIGHT if by_operator else 0.0)
            if not held.descending(t) or self._lowest(held, t) >= LEAST_HOLD_HEIGHT:
                return held
        if by_operator:
            self._too_late_to_hold = True
            self.supervisor.raise_for_swarm(Code.HOLD_TOO_LATE, t)
        return None

    def _wait(self, t: float) -> Timing | None:
        """None if the swarm is too low; and from then on, since braking a climb may still carry it higher."""
        if not self._too_low_to_wait and t + LEAD < self._timing.end:
            held = self._scheduler.revise(self._timing, t, 0.0)
            if self._path.airborne or self._lowest(held, t) >= LEAST_WAITING_HEIGHT:
                return held
        self._too_low_to_wait = True
        return None

    def _land(self, t: float) -> Timing:
        timing, scheduler, blocked_areas = self._timing, self._scheduler, self.supervisor.dropouts.blocked_areas
        free = not (self._path.airborne or self._too_low_to_wait or timing.descending(t))
        if free and self._site is None and (blocked_areas or self._bystanders) and self._has_taken_off(t):
            sites, now = scheduler.sites_near(timing, t, DETOUR), self.origin + t
            if self._bystanders:
                sites = self._bystanders.reachable(self._path, scheduler.resting_place(timing, t), sites, now)
            self._site = safest_site(self._path, sites, blocked_areas + self._bystanders.as_wrecks(now), self._flying())
        if free and self._site is not None and not (timing.final and timing.site == self._site):
            return scheduler.abort(timing, t, self._site)
        return timing if timing.final or timing.lapsed(t) else scheduler.abort(timing, t)

    def _find_refuges(self, t: float) -> None:
        """Each is chosen once, for the swarm as it will move once it has heard and brakes."""
        at_risk, mission = self.supervisor.dropouts.at_risk, self._mission
        self._refuges = {index: self._refuges[index] for index in at_risk if index in self._refuges}
        if not (new := [index for index in at_risk if index not in self._refuges]):
            return
        timing = self._timing
        leaving = t if self.supervisor.dropouts.waiting else t + POSE_TIMEOUT - AT_RISK - KNOT / 2
        if not self._too_low_to_wait and leaving + KNOT + LEAD < timing.end:
            timing = self._scheduler.revise(
                timing, leaving + KNOT, 0.0, grant=emergency_descent.STEPS * emergency_descent.STEP
            )
        positions = self._positions(timing, leaving + emergency_descent.STEP * np.arange(emergency_descent.STEPS))
        legs, others = self._path.floor_landing_z - mission.floor, self._flying()
        others[at_risk] = False
        if len(at_risk) > MOST_STRAYS or (len(new) > 1 and not others.any()):
            self._refuges |= zip(
                new, emergency_descent.common_descent_routes(mission, positions[-1, new], legs[new]), strict=True
            )
            return
        avoided = positions[:, others]
        for index in new:
            self._refuges[index], way = emergency_descent.choose_descent_route(
                mission, positions[:, index], avoided, legs[index]
            )
            avoided = np.concatenate([avoided, way[:, None]], axis=1)

    def _positions(self, timing: Timing, times: Array) -> Array:
        (start, points), curve, frame = self._scheduler.control_points(timing), self._path.curve, reference.new_frame()
        formation_weights, pieces = (
            self._path.weights_with_landing_z(timing.landing_z),
            np.ascontiguousarray(curve.pieces),
        )
        positions = np.empty((len(times), len(formation_weights), 3))
        for t, out in zip(times.tolist(), positions, strict=True):
            reference.evaluate(curve.breaks, pieces, points, t - start, frame)
            reference.positions(frame, formation_weights, out)
        return positions

    def _has_taken_off(self, t: float) -> bool:
        s = self._scheduler.progress(self._timing, t)
        return s >= self._path.transit_start or bool((self._path.heights(s) >= LEAST_WAITING_HEIGHT).all())

    def _flying(self) -> Array:
        flying = np.ones(len(self._path.formation_weights), bool)
        flying[[*self.supervisor.down, *(vehicle for vehicle, *_ in self.supervisor.dropouts.blocked_areas)]] = False
        return flying

    def _lowest(self, held: Timing, t: float) -> float:
        return float(self._scheduler.least_heights(held, t)[self._flying()].min(initial=np.inf))

    def _offer(self, timing: Timing, now: float) -> tuple[Timing, Reference]:
        start, points = self._scheduler.control_points(timing)
        breaks = self._path.curve.breaks
        span = float(points[:, 0].min()), float(points[:, 0].max())
        low, high = breaks.searchsorted(span, "right").tolist()
        first = min(max(low - 1, 0), len(breaks) - 2)
        last = min(max(high, first + 1), len(breaks) - 1)
        self._revisions, self._offered_at = self._revisions + 1, now
        return timing, Reference(
            revision=self._revisions,
            origin=self.origin,
            breaks=breaks[first : last + 1].tobytes(),
            pieces=self._voyage.pieces[first:last].tobytes(),
            start=start,
            timing=points.tobytes(),
            authority=timing.authority,
            abort=timing.abort,
            transit=(self._path.transit_start, ENDLESS if self._path.is_open else self._path.curve.duration),
            landing_z=timing.landing_z.tobytes(),
            turns=turning.within(self._path.turns, *span),
        )


def compile_conductor(plan: Plan) -> None:
    """Run every kernel once, so that none is compiled or loaded with vehicles in the air."""
    mission = plan.mission
    Conductor(plan, plan.nominal_path[0], {"spare": list(range(len(mission.vehicles)))}, 0.0).step(0.0)
    hover = np.tile(mission.starts[0], (emergency_descent.STEPS, 1))
    emergency_descent.choose_descent_route(mission, hover, np.zeros((emergency_descent.STEPS, 0, 3)), 0.0)
    plan.positions(np.zeros(1))
