"""Timings. A timing maps the flight time t to the path time s, and always ends in a landing.

A timing has two raw sequences, with a value for each knot: the progress along the path, and the share of the descent
that is done. Their speed may change abruptly. A fixed moving average turns them into the control points of a spline.
So the swarm brakes gently, and comes to rest exactly where the raw sequences did.
"""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.timing.flightpath import FlightPath
from onboard.maths.reference import BSPLINE_TO_POWERS
from swarmbus.arrays import Array
from swarmbus.layouts import CHANNELS, DEGREE, KNOT

# Seconds of flight that a revision allows before it brakes and lands. It lets the swarm fly through a network stall of
# half a second, and bounds how far it flies without the conductor.
AUTHORITY = 1.0
LEAD = 0.05  # s for which a revision at t stays equal to the old one, so that it can reach the nodes first
DESCENT_SPEED = 0.5  # m/s. A quadrotor that descends much faster flies into its own downwash
BRAKING = 1.5  # m/s² at most, on top of the path's own acceleration. That is a tilt of about 9°
MAX_REFERENCE_BYTES = 3 << 20  # three quarters of the bus's largest message, which leaves room for detours
_PIECE_BYTES = 8 * (1 + (DEGREE + 1) * CHANNELS)
_KNOT_BYTES = 8 * 2
_SUPPORT = 3  # knots to each side over which a control point of a quintic B-spline acts
_ROUNDING = 1e-9  # by which a raw value may differ when it is computed again from another knot
_EASING = 4  # knots over which braking builds up, which keeps its jerk below 4 m/s³


@dataclass(frozen=True)
class Timing:
    """`raw` is [knot, 2], with the progress and the descent."""

    first: int  # the number of the knot of raw[0]
    raw: Array
    landing_z: Array  # each vehicle's z when it has landed
    authority: float = math.inf  # the t from which it brakes and lands unless extended; infinite if it is final
    abort: float = math.inf  # the t from which it has left the plan's own schedule for good
    rate: float = 1.0  # of s against t, until its authority ends. An emergency landing runs at 1

    @property
    def final(self) -> bool:
        """Whether its landing is meant, so that it needs no extension."""
        return math.isinf(self.authority)

    @property
    def site(self) -> float:
        """The s at which it lands."""
        return float(self.raw[-1, 0])

    @property
    def end(self) -> float:
        """The t at which all vehicles have landed."""
        return (self.first + len(self.raw) - _SUPPORT) * KNOT

    def lapsed(self, t: float) -> bool:
        """Whether it is too late to extend it."""
        return t + LEAD >= self.authority

    def aborted(self, t: float) -> bool:
        """Whether the mission has been given up. The landing that would follow a missing extension does not count."""
        return self.abort < self.authority or self.lapsed(t)

    def descending(self, t: float) -> bool:
        """Whether it is too late, at t, to revise the start of the descent. Then `site` and `landing_z` are fixed."""
        return bool(self.raw[: _fixed_until(t) - self.first, 1].any())


@dataclass(frozen=True)
class _Draft:
    """A timing that is being built. It uses lists, since they are short and NumPy's overhead would dominate."""

    first: int
    progress: list[float]
    descent: list[float]

    @property
    def until(self) -> float:
        """The t before which appending more values has no effect."""
        return (self.first + len(self.progress) - _SUPPORT) * KNOT

    def travel(self, values: list[float]) -> None:
        self.progress.extend(values)
        self.descent.extend(self.descent[-1:] * len(values))

    def descend(self, shares: list[float]) -> None:
        self.descent.extend(shares)
        self.progress.extend(self.progress[-1:] * len(shares))

    def wait(self, knots: int) -> None:
        self.travel(self.progress[-1:] * knots)


class Scheduler:
    """Builds and revises the timings of one path."""

    def __init__(self, path: FlightPath) -> None:
        self.path, self._sites = path, path.sites.tolist()
        self._descent_speed = min(DESCENT_SPEED, path.speed_limit)
        self._braking = min(BRAKING, path.acceleration_limit)
        self._braking_knots = math.ceil(max(path.speed, self._descent_speed) / self._braking / KNOT - 1e-6)
        window = np.convolve(np.ones(self._braking_knots), np.ones(_EASING))
        self._window = window / window.sum()
        self._delay = (len(window) - 1) * KNOT / 2
        self._settling = len(window) + DEGREE - 1  # the knots that the swarm takes to follow the raw values to rest
        # When the raw progress is here, s has passed the path's end at any speed.
        self._arrival = math.inf if path.waits_at_end else path.curve.duration + self._delay + _SUPPORT * KNOT
        # Deep inside a hold s may jump, and nothing moves. So an emergency landing skips the hold.
        curve, edge = path.curve, (self._settling + 1) * KNOT
        holds = np.flatnonzero(curve.still & (np.diff(curve.breaks) > 2 * edge + KNOT))
        self._idle = [(float(curve.breaks[k]) + edge, float(curve.breaks[k + 1]) - edge) for k in holds]
        self._idle += [(curve.duration + edge, math.inf)] * path.waits_at_end
        self._last_points: tuple[Timing, tuple[float, Array]] | None = None

    @property
    def horizon(self) -> float:
        """The seconds of path that the swarm may still fly after a hold is asked for, or after the last extension."""
        return AUTHORITY + self._settling * KNOT

    def opening(self, t: float) -> Timing:
        """The first timing, on which s = t."""
        first = math.floor(t / KNOT) - len(self._window) - DEGREE
        progress = KNOT * np.arange(first, _fixed_until(t)) + self._delay
        return self.revise(Timing(first, np.column_stack([progress, 0 * progress]), self.path.landing_z(0.0)), t, 1.0)

    def as_planned(self, since: float = -AUTHORITY) -> Timing:
        """The timing of an undisturbed flight, from a t before the path's end until all vehicles have landed."""
        return self.revise(self.opening(since), since, 1.0, grant=self._arrival + AUTHORITY - since)

    def reference_bytes(self, s: Array) -> Array:
        """About how large a reference message is at each s. It contains the whole path to its landing site."""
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
        """A timing that equals `timing` until t + LEAD, and then runs at `rate` for `grant` seconds. None aborts.

        An aborted timing can be held with a rate of 0, and any other rate continues its landing. If a descent is held
        with some vehicle less than `hover` metres up, the swarm climbs back to that height.
        """
        aborted = timing.aborted(t)
        if rate is None or (aborted and rate > 0):
            return self.abort(timing, t)
        draft = self._kept(timing, t)
        granted = math.floor((t + grant) / KNOT + 1e-9) + _SUPPORT - draft.first  # the length that the draft may have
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
        self._append_landing(draft, timing.site if aborted else None)
        return self._finish(draft, authority, timing.abort if aborted else authority, rate)

    def abort(self, timing: Timing, t: float, site: float | None = None) -> Timing:
        """A final timing that lands at `site`. By default that is the site of an earlier abort, or the nearest."""
        draft, aborted = self._kept(timing, t), timing.aborted(t)
        since = timing.abort if aborted else draft.until
        self._append_landing(draft, timing.site if aborted and site is None else site)
        return self._finish(draft, math.inf, since, 1.0)

    def sites_near(self, timing: Timing, t: float, within: float) -> Array:
        """The nearest site, and then those within so many seconds of path, a knot apart and the soonest first."""
        draft, sites = self._kept(timing, t), self.path.sites
        stop, knots = draft.progress[-1], round(within / KNOT)
        stop = min(stop, self.path.curve.duration) if self.path.waits_at_end else stop
        trials = np.clip(stop + KNOT * np.arange(-knots, knots + 1), 0.0, self.path.curve.duration)
        near = np.unique(np.clip(trials[:, None], sites[:, 0], sites[:, 1]))
        near = near[np.abs(near - stop) <= within + 1e-9]
        pauses = np.where(near < stop, self._pause(draft.progress, -1.0), self._pause(draft.progress, 1.0))
        return np.append(self._nearest_site(draft), near[np.argsort(np.abs(near - stop) + KNOT * pauses)])

    def least_heights(self, held: Timing, t: float) -> Array:
        """The least height of each vehicle from t until it hovers, on a timing with a rate of 0."""
        granted = held.raw[: round(held.authority / KNOT) + _SUPPORT - held.first]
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

    def hold_position(self, timing: Timing, t: float) -> float:
        """The s at which a hold that starts at t would bring the swarm to rest."""
        return self._kept(timing, t).progress[-1]

    def is_at_rest(self, timing: Timing, t: float) -> bool:
        """Whether the swarm is at rest by the time that a revision at t takes effect."""
        return _knots_at_rest(self._kept(timing, t).progress, self._settling) == self._settling

    def control_points(self, timing: Timing) -> tuple[float, Array]:
        """The t at which the spline starts, and its control points."""
        if self._last_points and self._last_points[0] is timing:  # each step asks several times
            return self._last_points[1]
        points = np.empty((len(timing.raw) - len(self._window) + 1, 2))
        for column in range(2):
            points[:, column] = np.correlate(timing.raw[:, column], self._window)  # the window is symmetric
        self._last_points = timing, ((timing.first + len(self._window) - 1 + _SUPPORT - 1) * KNOT, points)
        return self._last_points[1]

    def _kept(self, timing: Timing, t: float) -> _Draft:
        """The part of a timing that a revision at t cannot change, without the past that no longer matters."""
        first = max(timing.first, math.floor(t / KNOT) - len(self._window) - 2 * DEGREE)
        start, stop = first - timing.first, _fixed_until(t) - timing.first
        draft = _Draft(first, *timing.raw[min(start, len(timing.raw) - 1) : stop].T.tolist())
        draft.wait(stop - start - len(draft.progress))  # beyond its end a timing stands still
        return draft

    def _cruise(self, draft: _Draft, rate: float, granted: int) -> bool:
        """Go on along the path. Returns whether that reaches the point at which the planned descent begins."""
        if draft.progress[-1] >= self._arrival:
            return True
        ahead = [draft.progress[-1] + rate * KNOT * k for k in range(1, granted - len(draft.progress) + 1)]
        arrival = next((k for k, s in enumerate(ahead, 1) if s >= self._arrival), None)
        draft.travel(ahead[:arrival])
        return arrival is not None

    def _append_landing(self, draft: _Draft, site: float | None) -> None:
        """Brake, move forward or back along the path to a landing site, and descend."""
        if not any(draft.descent):
            stop = draft.progress[-1]
            site = self._nearest_site(draft) if site is None else site
            corners = [s for s in self.path.stops if min(stop, site) <= s <= max(stop, site) and s != site]
            for corner in sorted(corners, key=lambda s: abs(s - stop)):
                self._move(draft, corner)
                draft.wait(self._settling - _knots_at_rest(draft.progress, self._settling))
            self._move(draft, site)
            draft.wait(self._settling - _knots_at_rest(draft.progress, self._settling))
        self._descend(draft, 1.0, None)

    def _move(self, draft: _Draft, to: float) -> None:
        """Move at the planned speed, and skip the middle of each hold."""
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
        """The time that an emergency landing takes from one s to another."""
        return abs(b - a) - sum(high - low for low, high in self._idle_between(a, b))

    def time_to_site(self, s: float) -> float:
        """The seconds from s to the nearest landing site."""
        return self._seconds(s, self._soonest_site(s))

    def _soonest_site(self, s: float) -> float:
        return min(self._sites_beside(s), key=lambda site: self._seconds(s, site))

    def _sites_beside(self, s: float) -> list[float]:
        """The nearest site behind s and the nearest ahead of it, in the order of `sites`."""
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
        back, forward = (KNOT * self._pause(draft.progress, sign) for sign in (-1.0, 1.0))
        return min(sites, key=lambda site: self._seconds(stop, site) + (back if site < stop else forward))

    def _pause(self, values: list[float], direction: float) -> int:
        """The knots to wait before moving in this direction. To brake and reverse at once would double the load."""
        for since in range(len(self._window)):
            if (values[-1 - since] - values[-2 - since]) * direction < 0:
                return len(self._window) - since
        return 0

    def _drops(self, draft: _Draft) -> Array:
        return self.path.altitudes(draft.progress[-1]) - self.path.landing_z(draft.progress[-1])

    def _descend(self, draft: _Draft, rate: float, granted: int | None) -> bool:
        """Descend, until the draft has at most the length `granted`. Returns whether that reaches the surface."""
        if self.path.airborne:
            return True
        share, steps = draft.descent[-1], max(1, math.ceil(self._drops(draft).max() / self._descent_speed / KNOT))
        shares = [share] * (self._pause(draft.descent, 1.0) if any(draft.descent) else 0)
        shares += [share + rate * k / steps for k in range(1, math.ceil((1 - share) * steps / rate - 1e-9))] + [1.0]
        draft.descend(shares if granted is None else shares[: granted - len(draft.descent)])
        return draft.descent[-1] == 1

    def _rise(self, draft: _Draft, height: float, granted: int) -> None:
        """Climb back until the lowest vehicle is `height` up, as fast as the braking bound allows."""
        drops, shares, knots = self._drops(draft), draft.descent, self._braking_knots
        target = 1 - height / max(float(drops.min()), height)
        per_speed = KNOT / max(float(drops.max()), height)  # the share of the descent in a knot at 1 m/s
        while shares[-1] > target and len(shares) < granted:
            # The moving average accelerates by the step that enters it minus the step that leaves it.
            leaving = shares[-knots] - shares[-knots - 1]
            step = min(self._descent_speed * per_speed, self._braking * knots * KNOT * per_speed - leaving)
            draft.descend([max(target, shares[-1] - max(step, 0.0))])

    def _finish(self, draft: _Draft, authority: float, abort: float, rate: float) -> Timing:
        draft.wait(self._settling)
        raw = np.array([draft.progress, draft.descent]).T
        return Timing(draft.first, raw, self.path.landing_z(draft.progress[-1]), authority, abort, rate)


def first_difference(old: Timing, new: Timing) -> float:
    """The t before which a timing and its revision give the same references, on the same path."""
    before, after = old.raw[max(new.first - old.first, 0) :], new.raw[max(old.first - new.first, 0) :]
    shared = min(len(before), len(after))
    differs = np.append((np.abs(before[:shared] - after[:shared]) > _ROUNDING).any(axis=1), True)
    return (max(old.first, new.first) + int(differs.argmax()) - _SUPPORT) * KNOT


def _fixed_until(t: float) -> int:
    """The first knot that a revision at t may change."""
    return math.ceil((t + LEAD) / KNOT - 1e-9) + _SUPPORT


def _from(t: float, start: float, points: Array) -> Array:
    """The control points from the one that is nearest to t onwards."""
    return points[min(max(round((t - start) / KNOT) + _SUPPORT - 1, 0), len(points) - 1) :]


def _knots_at_rest(values: list[float], most: int) -> int:
    return next((knots for knots in range(most) if values[-2 - knots] != values[-1]), most)
