"""The path that the conductor flies, and the courses that are offered in place of its end."""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.geometry.curve import Curve
from groundstation.planning.live.extension import OpenPath
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.pace import SPACING
from groundstation.planning.timing.schedule import LEAD, Scheduler, Timing
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import CHANNELS, DEGREE
from swarmbus.messages import TOO_LATE, GoalStatus, PathUpdate


@dataclass(frozen=True)
class ActivePath:
    """A path, with all that is worked out from it once."""

    path: FlightPath
    scheduler: Scheduler
    pieces: Array  # with (d, Q) turned into the leaders' anchors
    extensible: OpenPath | None
    course: int = 0  # the last that it took
    start: float = 0.0  # the s at which that begins

    @classmethod
    def of(cls, plan: Plan, path: FlightPath | OpenPath, course: int = 0, start: float = 0.0) -> "ActivePath":
        extensible, path = (path, path.path) if isinstance(path, OpenPath) else (None, path)
        pieces = path.curve.pieces.copy()
        poses = pieces[:, :, :12].reshape(-1, DEGREE + 1, 4, 3)
        pieces[:, :, :12] = (plan.topology.anchors @ poses).reshape(-1, DEGREE + 1, 12)
        return cls(path, Scheduler(path), pieces, extensible, course, start)


class PathUpdates:
    """A course is taken once every node holds a reference on it. Until it is taken or refused, it is the only one."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.offered: PathUpdate | None = None
        self.is_untried = False
        self._newest, self._refusal = 0, (0, "")

    def offer(self, course: PathUpdate) -> None:
        """Repeats are passed over."""
        if course.number > self._newest and self.offered is None:
            self.offered, self._newest, self.is_untried = course, course.number, True

    def refuse(self, reason: str) -> None:
        if self.offered:
            self._refusal, self.offered, self.is_untried = (self.offered.number, reason), None, False

    def settle(self, confirmed: ActivePath) -> None:
        if self.offered and confirmed.course == self.offered.number:
            self.offered = None

    def steered(self, active_path: ActivePath, timing: Timing, t: float, *, holding: bool) -> ActivePath:
        """With the course on offer, if its moment has come and it is safe."""
        course, scheduler, self.is_untried = self.offered, active_path.scheduler, False
        if course is None or active_path.extensible is None:
            return active_path
        reached = scheduler.exact_progress(timing, t + LEAD)
        start = max(active_path.path.curve.duration, reached) if math.isnan(course.joint) else course.joint
        if course.halted and holding and abs(scheduler.resting_place(timing, t) - start) < 1e-9:
            if not scheduler.is_at_rest(timing, t):
                return active_path
        elif course.halted or reached > start or course.after != active_path.course:
            self.refuse(TOO_LATE)
            return active_path
        try:
            pieces = np.frombuffer(course.pieces, "<f8").reshape(-1, DEGREE + 1, CHANNELS)
            if not (
                len(pieces) and np.abs(pieces).max() < 1e12 and start <= max(active_path.path.curve.duration, reached)
            ):
                raise ValueError("its pieces are not finite, or start beyond the path")
            leg = Curve(SPACING * np.arange(len(pieces) + 1), pieces)
            path = active_path.extensible.extended(self._plan.mission, start, leg, course.heading, halted=course.halted)
        except (NoSafePlan, ValueError) as refusal:
            self.refuse(str(refusal))
            return active_path
        return ActivePath.of(self._plan, path, course.number, start)

    def goal_status(
        self, active_path: ActivePath, timing: Timing, t: float, *, holding: bool, finishing: bool
    ) -> GoalStatus:
        """Of the voyage that every node has confirmed."""
        path, scheduler = active_path.path, active_path.scheduler
        s, halt = scheduler.exact_progress(timing, t), scheduler.resting_place(timing, t)
        arrival = max([path.curve.duration, *(turn.end for turn in path.turns)])
        halts = holding and path.transit_start < halt < path.curve.duration
        halt, pose = (halt, path.curve.at(halt).tolist()) if halts else (math.nan, [])
        return GoalStatus(active_path.course, active_path.start, s, s >= arrival, finishing, halt, pose, *self._refusal)
