"""The conductor's core: it turns the certified path into leader references, and extends them only while every
node confirms the last, as a railway extends a train's authority. It owns no socket, thread or clock.
"""

import numpy as np
from msgspec.structs import replace

from groundstation.flight.supervisor import Supervisor
from groundstation.planning.plan import Plan
from groundstation.planning.schedule import LEAD, Flightpath, Scheduler, Timing
from onboard.vehicle import SPOOL_TIME
from swarmbus.events import Action, Code
from swarmbus.layouts import DEGREE, KNOT
from swarmbus.messages import FlightState, OrderKind, Reference, Stands, Status

COUNTDOWN = SPOOL_TIME + 0.7  # s from the first reference to take-off
CONFIRM_TIMEOUT = 0.25  # s, after which all go back to the reference that the unconfirming node is known to hold


def stands_of(path: Flightpath) -> Stands:
    return Stands({index: (x, y, z, rest) for index, (x, y, z, rest) in enumerate(path.places[:, 4:].tolist())})


class Conductor:
    def __init__(self, plan: Plan, path: Flightpath, nodes: dict[str, list[int]], now: float) -> None:
        self.supervisor = Supervisor(plan.mission, nodes, now)
        self.origin = now + COUNTDOWN
        self._path, self._scheduler = path, Scheduler(path)
        self._pieces = path.curve.pieces.copy()  # with (d, Q) turned into the leaders' anchors
        poses = self._pieces[:, :, :12].reshape(-1, DEGREE + 1, 4, 3)
        self._pieces[:, :, :12] = (plan.topology.anchors @ poses).reshape(-1, DEGREE + 1, 12)
        self._held = dict.fromkeys(nodes, -1)
        self._revisions = 0
        self._confirmed: tuple[Timing, Reference] | None = None
        self._offered_at = now
        self._timing, self._reference = self._offer(self._scheduler.opening(-COUNTDOWN), now)

    def hear(self, status: Status, now: float) -> None:
        self.supervisor.hear(status, now)
        if status.node in self._held:
            self._held[status.node] = status.held

    def order(self, kind: OrderKind, now: float) -> None:
        self.supervisor.order(kind, now - self.origin)

    def step(self, now: float) -> Reference:
        """The reference to broadcast; call at least every KNOT seconds."""
        t, supervisor = now - self.origin, self.supervisor
        supervisor.check(now, t)
        if all(held == self._reference.revision for held in self._held.values()):
            self._confirmed = self._timing, self._reference
            # A silent node flies what it holds, so to stay in step with it nothing may change.
            if not self._timing.final and not supervisor.silent and t + LEAD < self._timing.authority:
                rate = None if supervisor.action >= Action.LAND else supervisor.rate
                self._timing, self._reference = self._offer(self._scheduler.revise(self._timing, t, rate), now)
        elif self._confirmed and now - self._offered_at > CONFIRM_TIMEOUT:
            self._timing, self._reference = self._confirmed
        if t + LEAD >= self._timing.authority:
            supervisor.raise_for_swarm(Code.REFERENCE_STALE, t)
        if supervisor.down:
            return replace(self._reference, down=supervisor.down, fenced=supervisor.fenced)
        return self._reference

    @property
    def end(self) -> float:
        """The bus time at which the current reference has everyone on the floor."""
        return self.origin + (self._timing.first + len(self._timing.raw)) * KNOT

    def state(self, now: float) -> FlightState:
        t, supervisor = now - self.origin, self.supervisor
        start, points = self._scheduler.control_points(self._timing)
        s = points[min(max(round((t - start) / KNOT) + 2, 0), len(points) - 1), 0]
        progress = min(max(float(s) / self._path.curve.duration, 0.0), 1.0)
        action, events = supervisor.action.name.lower(), list(supervisor.events)
        return FlightState(now, t, action, supervisor.rate, progress, supervisor.held_by_operator, events)

    def _offer(self, timing: Timing, now: float) -> tuple[Timing, Reference]:
        start, points = self._scheduler.control_points(timing)
        breaks = self._path.curve.breaks
        low, high = np.searchsorted(breaks, (points[:, 0].min(), points[:, 0].max()), side="right")
        first = min(max(low - 1, 0), len(breaks) - 2)
        last = min(max(high, first + 1), len(breaks) - 1)
        self._revisions, self._offered_at = self._revisions + 1, now
        return timing, Reference(
            revision=self._revisions,
            origin=self.origin,
            breaks=breaks[first : last + 1].tobytes(),
            pieces=self._pieces[first:last].tobytes(),
            start=start,
            timing=points.tobytes(),
            authority=timing.authority,
            abort=timing.abort,
            transit=(self._path.transit_start, self._path.curve.duration),
        )
