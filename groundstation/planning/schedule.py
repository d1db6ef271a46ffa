"""Timings: how flight time maps to the path's own time, always ending on the floor.

The conductor chooses a raw progress, which may change speed at once. A fixed moving average turns that into the
timing's control points, so the swarm brakes gently, and comes to rest exactly where the raw progress did.
"""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.curve import Curve, to_vehicles
from swarmbus.compiled import Array
from swarmbus.layouts import DEGREE, KNOT

AUTHORITY = 1.0  # s of flight granted ahead; a node that hears no more starts to brake this long after
LEAD = 0.05  # s that a change needs to reach every node
DESCENT_SPEED = 0.5  # m/s
BRAKING = 1.5  # m/s² at most, on top of the path's own acceleration
_REACH = 3  # knots to each side over which a control point acts
_EASING = 4  # knots over which braking sets in


@dataclass(frozen=True)
class Flightpath:
    """The certified path from the vehicles' real stands to the last goal."""

    curve: Curve
    places: Array  # for each vehicle: four coefficients, its take-off offset and its resting height
    transit_start: float
    sites: Array  # ranges of s from which a straight descent is certified
    speed: float  # the most that any vehicle reaches
    speed_limit: float
    acceleration_limit: float
    airborne: bool


@dataclass(frozen=True)
class Timing:
    first: int  # the knot of raw[0]
    raw: Array  # progress and descent
    authority: float  # t from which it brakes for want of an extension; infinite if it is final
    abort: float = math.inf  # t from which it has left the plan's own schedule for good

    @property
    def final(self) -> bool:
        return math.isinf(self.authority)


class Scheduler:
    def __init__(self, path: Flightpath) -> None:
        self.path = path
        self._descent_speed = min(DESCENT_SPEED, path.speed_limit)
        braking_time = max(path.speed, self._descent_speed) / min(BRAKING, path.acceleration_limit)
        window = np.convolve(np.ones(math.ceil(braking_time / KNOT - 1e-6)), np.ones(_EASING))
        self._window = window / window.sum()
        self._delay = (len(window) - 1) * KNOT / 2
        # With raw progress here, s has passed the path's end at any speed.
        self._arrival = path.curve.duration + self._delay + _REACH * KNOT

    def opening(self, t: float) -> Timing:
        """The first timing, on which s = t."""
        first = math.floor(t / KNOT) - len(self._window) - DEGREE
        progress = KNOT * np.arange(first, math.ceil((t + LEAD) / KNOT) + _REACH) + self._delay
        return self.revise(Timing(first, np.column_stack([progress, 0 * progress]), t), t, 1.0)

    def as_planned(self) -> Timing:
        return self.revise(self.opening(-AUTHORITY), -AUTHORITY, 1.0, grant=self._arrival + 2 * AUTHORITY)

    def revise(self, timing: Timing, t: float, rate: float | None, grant: float = AUTHORITY) -> Timing:
        """The same as `timing` until t + LEAD. Then it goes on at `rate` for `grant` seconds, or with None aborts."""
        kept = math.ceil((t + LEAD) / KNOT - 1e-9) + _REACH - timing.first
        stale = max(0, math.floor(t / KNOT) - len(self._window) - 2 * DEGREE - timing.first)
        progress, first = timing.raw[stale:kept, 0], timing.first + stale
        if rate is None:
            return self._with_way_down(first, progress, math.inf, (first + len(progress) - _REACH) * KNOT)
        steps = math.floor((t + grant) / KNOT + 1e-9) + _REACH - first - len(progress)
        progress = np.append(progress, progress[-1] + rate * KNOT * np.arange(1, steps + 1))
        if progress[-1] >= self._arrival:
            arrived = progress[: max(kept - stale, int(np.argmax(progress >= self._arrival)))]
            return Timing(first, self._descend(np.append(arrived, progress[len(arrived) :][:1]), 0), math.inf)
        authority = (first + len(progress) - _REACH) * KNOT
        return self._with_way_down(first, progress, authority, authority)

    def control_points(self, timing: Timing) -> tuple[float, Array]:
        """The t at which the spline starts, and its control points."""
        points = np.column_stack([np.convolve(column, self._window, "valid") for column in timing.raw.T])
        return (timing.first + len(self._window) - 1 + _REACH - 1) * KNOT, points

    def _with_way_down(self, first: int, progress: Array, authority: float, abort: float) -> Timing:
        """Brake; move along the path, forward or back, to the nearest certified site; descend."""
        stop, settling = progress[-1], len(self._window) + DEGREE - 1
        if not self.path.airborne:
            sites = np.clip(stop, self.path.sites[:, 0], self.path.sites[:, 1])
            turning_back = len(self._window) * KNOT
            site = sites[np.argmin(np.abs(sites - stop) + turning_back * (sites < stop))]
            pause = np.full(len(self._window) if site < stop else 0, stop)
            steps = math.ceil(abs(site - stop) / KNOT)
            progress = np.concatenate([progress, pause, stop + (site - stop) * np.arange(1, steps + 1) / max(steps, 1)])
        return Timing(first, self._descend(progress, settling), authority, abort)

    def _descend(self, progress: Array, wait: int) -> Array:
        steps = 0
        if not self.path.airborne:
            heights = to_vehicles(self.path.curve.at(progress[-1]), self.path.places)[:, 2] - self.path.places[:, 7]
            steps = max(1, math.ceil(heights.max() / self._descent_speed / KNOT))
        after = wait + steps + len(self._window) + DEGREE - 1
        raw = np.zeros((len(progress) + after, 2))
        raw[:, 0] = progress[-1]
        raw[: len(progress), 0] = progress
        if steps:
            raw[len(progress) + wait :, 1] = np.minimum(np.arange(1, after - wait + 1) / steps, 1.0)
        return raw


def landing_sites(curve: Curve, landable: Array) -> Array:
    """Runs of landable pieces as ranges of s; one that reaches an end of the path goes on beyond it."""
    edges = np.diff(np.concatenate([[0], landable.astype(int), [0]]))
    breaks = np.concatenate([[-math.inf], curve.breaks[1:-1], [math.inf]])
    ends = [[-math.inf, 0.0], [curve.duration, math.inf]]  # the stands and the last goal are checked on their own
    return np.vstack([np.column_stack([breaks[edges > 0], breaks[edges < 0]]), ends])
