"""Timings: how flight time maps to the path's own time, always ending in a way down.

The conductor chooses a raw progress and a raw descent, which may change speed at once. A fixed moving average turns
them into the timing's control points, so the swarm brakes gently, and comes to rest exactly where they did.
"""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.timing.flightpath import FlightPath
from onboard.maths.reference import BSPLINE_TO_POWERS
from swarmbus.arrays import Array
from swarmbus.layouts import CHANNELS, DEGREE, KNOT

AUTHORITY = 1.0  # s of flight granted ahead; a node that hears no more starts to brake this long after
LEAD = 0.05  # s that a change needs to reach every node
DESCENT_SPEED = 0.5  # m/s
BRAKING = 1.5  # m/s² at most, on top of the path's own acceleration
MAX_REFERENCE_BYTES = 3 << 20  # which leaves room, in the largest message of the bus, for detours and the rest
_PIECE_BYTES, _KNOT_BYTES = 8 * (1 + (DEGREE + 1) * CHANNELS), 8 * 2
_REACH = 3  # knots to each side over which a control point acts
_EASING = 4  # knots over which braking sets in


@dataclass(frozen=True)
class Timing:
    first: int  # the knot of raw[0]
    raw: Array  # progress and descent
    landing_z: Array  # each vehicle's z at the end of the way down
    authority: float = math.inf  # t from which it brakes and lands for want of an extension; infinite if it is final
    abort: float = math.inf  # t from which it has left the plan's own schedule for good
    rate: float = 1.0  # at which it runs until its authority ends; a way down runs at 1

    @property
    def final(self) -> bool:
        return math.isinf(self.authority)

    @property
    def site(self) -> float:
        """The s at which it comes down."""
        return float(self.raw[-1, 0])

    @property
    def end(self) -> float:
        """The t at which all are down."""
        return (self.first + len(self.raw) - _REACH) * KNOT

    def lapsed(self, t: float) -> bool:
        """Whether it is too late to extend it."""
        return t + LEAD >= self.authority

    def aborted(self, t: float) -> bool:
        """Whether the mission is given up, as against only what would happen without an extension."""
        return self.abort < self.authority or self.lapsed(t)

    def descending(self, t: float) -> bool:
        """Whether the descent has begun as far as a revision at t is concerned. It fixes `site` and `landing_z`."""
        return bool(self.raw[: _fixed_until(t) - self.first, 1].any())


@dataclass(frozen=True)
class _Draft:
    """The start of a timing, before its way down. Lists, since they are short and NumPy's overhead would dominate."""

    first: int
    progress: list[float]
    descent: list[float]

    @property
    def until(self) -> float:
        """The t up to which nothing that is appended has any effect."""
        return (self.first + len(self.progress) - _REACH) * KNOT

    def travel(self, values: list[float]) -> None:
        self.progress.extend(values)
        self.descent.extend(self.descent[-1:] * len(values))

    def sink(self, shares: list[float]) -> None:
        self.descent.extend(shares)
        self.progress.extend(self.progress[-1:] * len(shares))

    def wait(self, knots: int) -> None:
        self.travel(self.progress[-1:] * knots)


class Scheduler:
    def __init__(self, path: FlightPath) -> None:
        self.path, self._sites = path, path.sites.tolist()
        self._descent_speed = min(DESCENT_SPEED, path.speed_limit)
        self._braking = min(BRAKING, path.acceleration_limit)
        self._braking_knots = math.ceil(max(path.speed, self._descent_speed) / self._braking / KNOT - 1e-6)
        window = np.convolve(np.ones(self._braking_knots), np.ones(_EASING))
        self._window = window / window.sum()
        self._delay = (len(window) - 1) * KNOT / 2
        self._settling = len(window) + DEGREE - 1  # knots after which the real motion has followed the raw to rest
        # With raw progress here, s has passed the path's end at any speed.
        self._arrival = math.inf if path.is_open else path.curve.duration + self._delay + _REACH * KNOT
        # Deep inside a hold s may jump, and nothing moves. So a way down need not sit through one.
        curve, edge = path.curve, (self._settling + 1) * KNOT
        holds = np.flatnonzero(curve.still & (np.diff(curve.breaks) > 2 * edge + KNOT))
        self._idle = [(float(curve.breaks[k]) + edge, float(curve.breaks[k + 1]) - edge) for k in holds]
        self._idle += [(curve.duration + edge, math.inf)] * path.is_open

    @property
    def horizon(self) -> float:
        """Seconds of path that the swarm may still fly after a hold is called for, or its references end."""
        return AUTHORITY + self._settling * KNOT

    def opening(self, t: float) -> Timing:
        """The first timing, on which s = t."""
        first = math.floor(t / KNOT) - len(self._window) - DEGREE
        progress = KNOT * np.arange(first, _fixed_until(t)) + self._delay
        return self.revise(Timing(first, np.column_stack([progress, 0 * progress]), self.path.landing_z(0.0)), t, 1.0)

    def as_planned(self, since: float = -AUTHORITY) -> Timing:
        """From a t before the path's end until all are down."""
        return self.revise(self.opening(since), since, 1.0, grant=self._arrival + AUTHORITY - since)

    def reference_bytes(self, s: Array) -> Array:
        """About how large a reference is at each s, since it holds the whole of its way down."""
        return np.maximum(self._bytes_leaving_at(s, 0.0), self._bytes_leaving_at(s, self.horizon))

    def _bytes_leaving_at(self, s: Array, later: float) -> Array:
        path, around = self.path, self.horizon
        sites, descents = s, np.zeros(len(s))
        if not path.airborne:
            sites = np.array([self._soonest_site(each + later) for each in s.tolist()])
            descents = np.array([path.heights(site).max() for site in sites]) / self._descent_speed
        first, last = path.curve.breaks.searchsorted([np.minimum(s, sites) - around, np.maximum(s, sites) + around])
        return (last - first + 1) * _PIECE_BYTES + (np.abs(s - sites) + descents + 3 * around) / KNOT * _KNOT_BYTES

    def revise(
        self, timing: Timing, t: float, rate: float | None, grant: float = AUTHORITY, *, hover: float = 0.0
    ) -> Timing:
        """The same as `timing` until t + LEAD. Then it goes on at `rate` for `grant` seconds, or with None aborts.

        An abort can be held, and any other rate carries it on. A descent that is held too low to keep every vehicle
        `hover` metres up turns round.
        """
        aborted = timing.aborted(t)
        if rate is None or (aborted and rate > 0):
            return self.abort(timing, t)
        draft = self._kept(timing, t)
        granted = math.floor((t + grant) / KNOT + 1e-9) + _REACH - draft.first  # the length that the draft may reach
        if rate == 0:
            if hover and any(draft.descent):
                self._rise(draft, hover, granted)
            draft.wait(granted - len(draft.progress))
        elif draft.descent[-1] == 1 and timing.final:
            return timing
        else:
            arrived = any(draft.descent) or self._cruise(draft, rate, granted)
            if arrived and self._descend(draft, rate, granted if rate < 1 else None):
                return self._finish(draft, math.inf, math.inf, rate)
        authority = draft.until
        self._way_down(draft, timing.site if aborted else None)
        return self._finish(draft, authority, timing.abort if aborted else authority, rate)

    def abort(self, timing: Timing, t: float, site: float | None = None) -> Timing:
        """Land for good: at one of `sites_near`, or where an abort was already bound, or at the nearest site."""
        draft, aborted = self._kept(timing, t), timing.aborted(t)
        since = timing.abort if aborted else draft.until
        self._way_down(draft, timing.site if aborted and site is None else site)
        return self._finish(draft, math.inf, since, 1.0)

    def sites_near(self, timing: Timing, t: float, within: float) -> Array:
        """The nearest site, and then those up to `within` seconds of path away, a knot apart and soonest first."""
        draft, sites = self._kept(timing, t), self.path.sites
        stop, knots = draft.progress[-1], round(within / KNOT)
        stop = min(stop, self.path.curve.duration) if self.path.is_open else stop
        trials = np.clip(stop + KNOT * np.arange(-knots, knots + 1), 0.0, self.path.curve.duration)
        near = np.unique(np.clip(trials[:, None], sites[:, 0], sites[:, 1]))
        near = near[np.abs(near - stop) <= within + 1e-9]
        pauses = np.where(near < stop, self._pause(draft.progress, -1.0), self._pause(draft.progress, 1.0))
        return np.append(self._nearest_site(draft), near[np.argsort(np.abs(near - stop) + KNOT * pauses)])

    def least_heights(self, held: Timing, t: float) -> Array:
        """How low each vehicle is from t until it hovers, on a timing at rate 0."""
        granted = held.raw[: round(held.authority / KNOT) + _REACH - held.first]
        raw = np.vstack([granted, np.tile(granted[-1], (self._settling, 1))])
        ahead = _from(t, *self.control_points(Timing(held.first, raw, held.landing_z)))
        return np.minimum(self.path.heights(ahead[0, 0]), self.path.heights(raw[-1, 0])) * (1 - ahead[:, 1].max())

    def progress(self, timing: Timing, t: float) -> float:
        """The s at t, to within a knot."""
        return float(_from(t, *self.control_points(timing))[0, 0])

    def exact_progress(self, timing: Timing, t: float) -> float:
        start, points = self.control_points(timing)
        within = min(max(t - start, 0.0) / KNOT, len(points) - DEGREE - 1e-9)
        span = math.floor(within)
        return float((within - span) ** np.arange(DEGREE + 1) @ BSPLINE_TO_POWERS @ points[span : span + DEGREE + 1, 0])

    def resting_place(self, timing: Timing, t: float) -> float:
        """The s at which a hold from t on would end."""
        return self._kept(timing, t).progress[-1]

    def is_at_rest(self, timing: Timing, t: float) -> bool:
        """By the time that a revision at t takes effect."""
        return _knots_at_rest(self._kept(timing, t).progress, self._settling) == self._settling

    def control_points(self, timing: Timing) -> tuple[float, Array]:
        """The t at which the spline starts, and its control points."""
        points = np.empty((len(timing.raw) - len(self._window) + 1, 2))
        for column in range(2):
            points[:, column] = np.correlate(timing.raw[:, column], self._window)  # the window is symmetric
        return (timing.first + len(self._window) - 1 + _REACH - 1) * KNOT, points

    def _kept(self, timing: Timing, t: float) -> _Draft:
        """What a revision at t can no longer change, less what has ceased to matter."""
        first = max(timing.first, math.floor(t / KNOT) - len(self._window) - 2 * DEGREE)
        start, stop = first - timing.first, _fixed_until(t) - timing.first
        draft = _Draft(first, *timing.raw[min(start, len(timing.raw) - 1) : stop].T.tolist())
        draft.wait(stop - start - len(draft.progress))  # beyond its end a timing stands still
        return draft

    def _cruise(self, draft: _Draft, rate: float, granted: int) -> bool:
        """Go on along the path. True if that reaches the point at which the planned descent begins."""
        if draft.progress[-1] >= self._arrival:
            return True
        ahead = [draft.progress[-1] + rate * KNOT * k for k in range(1, granted - len(draft.progress) + 1)]
        arrival = next((k for k, s in enumerate(ahead, 1) if s >= self._arrival), None)
        draft.travel(ahead[:arrival])
        return arrival is not None

    def _way_down(self, draft: _Draft, site: float | None) -> None:
        """Brake; move along the path, forward or back, to a certified site; descend."""
        if not any(draft.descent):
            stop = draft.progress[-1]
            site = self._nearest_site(draft) if site is None else site
            halts = [halt for halt in self.path.halts if min(stop, site) <= halt <= max(stop, site) and halt != site]
            for halt in sorted(halts, key=lambda halt: abs(halt - stop)):
                self._move(draft, halt)
                draft.wait(self._settling - _knots_at_rest(draft.progress, self._settling))
            self._move(draft, site)
            draft.wait(self._settling - _knots_at_rest(draft.progress, self._settling))
        self._descend(draft, 1.0, None)

    def _move(self, draft: _Draft, to: float) -> None:
        """At the planned speed, but for the middle of each hold."""
        if (stop := draft.progress[-1]) == to:
            return
        draft.wait(self._pause(draft.progress, to - stop))
        ends = sorted([stop, to, *(s for span in self._idle_between(stop, to) for s in span)], reverse=bool(to < stop))
        for start, end in zip(ends[::2], ends[1::2], strict=True):
            steps = math.ceil(abs(end - start) / KNOT)
            draft.travel([start + (end - start) * k / steps for k in range(int(start == stop), steps)] + [end])

    def _idle_between(self, a: float, b: float) -> list[tuple[float, float]]:
        spans = ((max(low, min(a, b)), min(high, max(a, b))) for low, high in self._idle)
        return [(low, high) for low, high in spans if low < high]

    def _seconds(self, a: float, b: float) -> float:
        """That a way down takes from one s to another."""
        return abs(b - a) - sum(high - low for low, high in self._idle_between(a, b))

    def way_down(self, s: float) -> float:
        """Seconds to the nearest site."""
        return self._seconds(s, self._soonest_site(s))

    def _soonest_site(self, s: float) -> float:
        return min(self._sites_beside(s), key=lambda site: self._seconds(s, site))

    def _sites_beside(self, s: float) -> list[float]:
        """The nearest behind and the nearest ahead, in the order of `sites`."""
        sites = [min(max(s, low), high) for low, high in self._sites]
        nearest = (
            max((site for site in sites if site <= s), default=None),
            min((site for site in sites if site >= s), default=None),
        )
        return [site for site in sites if site in nearest]

    def _nearest_site(self, draft: _Draft) -> float:
        stop = draft.progress[-1]
        sites = self._sites_beside(stop)
        if self.path.airborne or stop in sites:
            return stop
        back, forward = (KNOT * self._pause(draft.progress, way) for way in (-1.0, 1.0))
        return min(sites, key=lambda site: self._seconds(stop, site) + (back if site < stop else forward))

    def _pause(self, values: list[float], way: float) -> int:
        """Knots to wait before moving this way, since braking and setting off at once would double the load."""
        for since in range(len(self._window)):
            if (values[-1 - since] - values[-2 - since]) * way < 0:
                return len(self._window) - since
        return 0

    def _drops(self, draft: _Draft) -> Array:
        return self.path.altitudes(draft.progress[-1]) - self.path.landing_z(draft.progress[-1])

    def _descend(self, draft: _Draft, rate: float, granted: int | None) -> bool:
        """Go down, no further than to a length of `granted`. True if that reaches the surface."""
        if self.path.airborne:
            return True
        share, steps = draft.descent[-1], max(1, math.ceil(self._drops(draft).max() / self._descent_speed / KNOT))
        shares = [share] * (self._pause(draft.descent, 1.0) if any(draft.descent) else 0)
        shares += [share + rate * k / steps for k in range(1, math.ceil((1 - share) * steps / rate - 1e-9))] + [1.0]
        draft.sink(shares if granted is None else shares[: granted - len(draft.descent)])
        return draft.descent[-1] == 1

    def _rise(self, draft: _Draft, height: float, granted: int) -> None:
        """Take the descent back until the lowest vehicle is `height` up, as fast as the braking bound allows."""
        drops, shares, knots = self._drops(draft), draft.descent, self._braking_knots
        target = 1 - height / max(float(drops.min()), height)
        per_speed = KNOT / max(float(drops.max()), height)  # the share in a knot that moves the highest at 1 m/s
        while shares[-1] > target and len(shares) < granted:
            # The moving average accelerates by the step that enters it less the step that leaves it.
            leaving = shares[-knots] - shares[-knots - 1]
            step = min(self._descent_speed * per_speed, self._braking * knots * KNOT * per_speed - leaving)
            draft.sink([max(target, shares[-1] - max(step, 0.0))])

    def _finish(self, draft: _Draft, authority: float, abort: float, rate: float) -> Timing:
        draft.wait(self._settling)
        raw = np.array([draft.progress, draft.descent]).T
        return Timing(draft.first, raw, self.path.landing_z(draft.progress[-1]), authority, abort, rate)


def _fixed_until(t: float) -> int:
    """The first knot that a revision at t may change."""
    return math.ceil((t + LEAD) / KNOT - 1e-9) + _REACH


def _from(t: float, start: float, points: Array) -> Array:
    """The control points from the one nearest to t."""
    return points[min(max(round((t - start) / KNOT) + _REACH - 1, 0), len(points) - 1) :]


def _knots_at_rest(values: list[float], most: int) -> int:
    return next((knots for knots in range(most) if values[-2 - knots] != values[-1]), most)
