"""Path updates in flight. The conductor certifies each one itself, whoever planned it."""

import math

import numpy as np

from groundstation.flight.conductor.active_path import ActivePath
from groundstation.planning.geometry.curve import Curve
from groundstation.planning.plan import Plan
from groundstation.planning.timing.schedule import LEAD, Timing
from groundstation.planning.timing.time_parameterization import SPACING
from swarmbus.arrays import read_floats
from swarmbus.errors import NoSafePlan
from swarmbus.internal_errors import MalformedMessage
from swarmbus.layouts import CHANNELS, DEGREE
from swarmbus.messages import TOO_LATE, GoalStatus, PathUpdate

# Seconds of path from now until a leg that starts from rest may begin. The handshake needs about this long. It is
# doubled each time that the leg turns out to be late, as it does if certifying is slow.
START_DELAY = 0.15
MAX_TRIES = 4  # so the last try allows 1.2 s
_MAX_COEFFICIENT = 1e12  # far beyond any real path, and small enough that no later sum overflows
_SAME_S = 1e-9  # s of path within which two values count as equal


class PathUpdates:
    """One update is pending at a time, from its arrival until it is committed or refused."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.pending: PathUpdate | None = None
        self._certified: ActivePath | None = None
        self._tries = 0
        self._newest_number, self._refusal = 0, (0, "")

    def offer(self, update: PathUpdate) -> None:
        """The session repeats an update until it sees the outcome, so repeats are ignored."""
        if update.number > self._newest_number and self.pending is None:
            self.pending, self._newest_number, self._certified, self._tries = update, update.number, None, 0

    def refuse(self, reason: str) -> None:
        if self.pending:
            self._refusal, self.pending, self._certified = (self.pending.number, reason), None, None

    def note_commit(self, path: ActivePath) -> None:
        if self.pending and path.update == self.pending.number:
            self.pending = self._certified = None

    @property
    def needs_certifying(self) -> bool:
        return self.pending is not None and self._certified is None

    def certify(self, path: ActivePath, timing: Timing, t: float) -> None:
        """Join the pending update to the committed path and prove it safe, or refuse it. This may be slow."""
        update, scheduler, end = self.pending, path.scheduler, path.geometry.curve.duration
        if update is None:
            return
        start = latest = max(end, scheduler.exact_progress(timing, t + LEAD) + START_DELAY * 2**self._tries)
        if not math.isnan(update.join_s):
            start = update.join_s
        if not self._can_join(path, timing, t, start):
            self.refuse(TOO_LATE)
            return
        try:
            pieces = read_floats(update.pieces, -1, DEGREE + 1, CHANNELS)
            if not (len(pieces) and np.abs(pieces).max() < _MAX_COEFFICIENT and start <= latest):
                raise MalformedMessage("its pieces are not finite, or they start beyond the path")
            extended = path.extensible.without_past(scheduler.exact_progress(timing, t)).extended(
                self._plan.mission,
                start,
                Curve(SPACING * np.arange(len(pieces) + 1), pieces),
                update.heading,
                from_hold=update.from_hold,
            )
        except (NoSafePlan, MalformedMessage) as refusal:
            self.refuse(str(refusal))
            return
        self._certified = ActivePath.of(self._plan, extended, update.number, start)

    def ready_path(self, path: ActivePath, timing: Timing, t: float) -> ActivePath | None:
        """The committed path with the pending update joined to it, if that can be proposed at t."""
        if self.pending is None or self._certified is None:
            return None
        if not self._can_join(path, timing, t, self._certified.update_start):
            self.note_late()
            return None
        still_braking = self.pending.from_hold and not path.scheduler.is_at_rest(timing, t)
        return None if still_braking else self._certified

    def note_late(self) -> None:
        """No time is left to commit the certified path. A leg that starts from rest can simply start later."""
        self._certified, self._tries = None, self._tries + 1
        if self.pending and (not math.isnan(self.pending.join_s) or self._tries >= MAX_TRIES):
            self.refuse(TOO_LATE)

    def _can_join(self, path: ActivePath, timing: Timing, t: float, start: float) -> bool:
        assert self.pending is not None
        if self.pending.from_hold:
            return timing.rate == 0 and abs(path.scheduler.hold_position(timing, t) - start) < _SAME_S
        return self.pending.after == path.update and path.scheduler.exact_progress(timing, t + LEAD) <= start

    def goal_status(self, path: ActivePath, timing: Timing, t: float, *, finishing: bool, paused: bool) -> GoalStatus:
        """Report the goal's status on the path that is committed."""
        geometry, scheduler = path.geometry, path.scheduler
        s, hold_s, channels = scheduler.exact_progress(timing, t), math.nan, []
        arrived = s >= max([geometry.curve.duration, *(turn.end for turn in geometry.turns)])
        if timing.rate == 0 and not timing.lapsed(t):
            stop = scheduler.hold_position(timing, t)
            if geometry.transit_start < stop < geometry.curve.duration:
                hold_s, channels = stop, geometry.curve.at(stop).tolist()
        return GoalStatus(
            path.update, path.update_start, s, arrived, finishing, hold_s, channels, *self._refusal, paused
        )
