"""Turns a polyline of affine transforms into a curve in time.

The corners are rounded, the path is timed close to the limits by a forward and a backward pass, and the samples are
smoothed into a quintic B-spline, whose snap is continuous.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import LONG_HOLD, Curve, batches, runs, spline_pieces, to_vehicles
from groundstation.planning.proof.certificate import MAX_TILT, MIN_THRUST, Certificate, max_planned_thrust
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.layouts import DEGREE

SPACING = 0.1  # s between control points, and so the length of an ordinary piece. Less makes plans and messages larger.
MAX_DURATION = 7200.0  # s from one stop to the next. A leg is sampled whole, so this bounds the memory.
MAX_TRANSIT = 1e6  # s in all, which is more than the most goals take with the longest legs and holds
MAX_PIECES = 100_000  # With more, a saved plan could be too large to read.
LONG_CRUISE = 20.0  # s. A longer straight line at constant speed is stored as one piece, so that plans stay small.
# The jerk that is allowed for each metre of δ, in 1/s³. In the simulated lab, tracking error grows with jerk and hardly
# with speed.
JERK_PER_DELTA = 36.0
MAX_JERK = 12.0  # m/s³ however large δ is. At hover this is a body rate of 1.2 rad/s.
_TURNING_SHARE = 0.85  # of the acceleration limit that a turn may use. The rest lets the speed change within the turn.
_STRAIGHT = 1e-11  # m. A smaller second difference of control points is only rounding.
_MIN_CLIMB = 0.1  # m/s² of thrust beyond hovering. With less, a vehicle could hardly accelerate upwards.
_OVERSHOOT = 1.005  # times the excess by which a limit is lowered, so that the next attempt does not just miss
_TRACE_TIME = 0.02  # s at full speed between the points at which the path is timed: five for each piece
_MIN_TRACE_STEP = 0.005  # m between those points, so that a very slow flight does not need too many
_MAX_LINE_POINTS = 20_000  # on one straight side, which bounds the memory


@dataclass(frozen=True)
class MotionLimits:
    """The limits that every vehicle's reference keeps, in m/s, m/s² and m/s³."""

    speed: float
    acceleration: float
    jerk: float

    @classmethod
    def of(cls, mission: Mission) -> "MotionLimits":
        """Return the mission's limits, lowered to what its weakest airframe and its δ allow."""
        weakest = int(max_planned_thrust(mission).argmin())
        climb = float(max_planned_thrust(mission)[weakest]) - GRAVITY
        if climb < _MIN_CLIMB:
            vehicle = mission.vehicles[weakest]
            raise NoSafePlan(
                f"{mission.source}: {vehicle.name} weighs {vehicle.airframe.mass:g} kg, which leaves {climb:.2f} m/s² "
                f"of thrust to plan with, under the limit of {_MIN_CLIMB:g}. Lighten it, or correct its airframe "
                "profile."
            )
        acceleration = min(mission.limits.acceleration, climb, GRAVITY * math.sin(MAX_TILT), GRAVITY - MIN_THRUST)
        return cls(mission.limits.speed, acceleration, min(MAX_JERK, JERK_PER_DELTA * mission.safety.delta))

    def lowered_for(self, certificate: Certificate) -> "MotionLimits":
        """Return these limits with the acceleration lowered by as much as a curve exceeded its worst limit."""
        excess = max(finding.value / finding.limit for finding in certificate.failures.values())
        return replace(self, acceleration=self.acceleration / (_OVERSHOOT * excess))


@dataclass
class Corner:
    """A vertex of the polyline, and how it is flown."""

    channels: Array
    blend_distance: float = 0.0  # m along each side at which its rounding starts. At zero the swarm stops at it.
    speed_share: float = 1.0  # of the speed that the turn allows
    hold: float = 0.0  # s
    is_goal: bool = False


def max_displacement(displacements: Array, formation_weights: Array) -> Array:
    """Return the furthest that any vehicle moves for each change of the channels. Limits are kept in this measure."""
    if displacements.ndim > 1 and len(parts := list(batches(len(displacements), len(formation_weights)))) > 1:
        return np.concatenate([max_displacement(displacements[part], formation_weights) for part in parts])
    moves = to_vehicles(displacements, formation_weights)
    return np.sqrt(np.einsum("...c,...c->...", moves, moves).max(axis=-1))


def corner_arc(before: Array, corner: Corner, after: Array, formation_weights: Array, count: int) -> Array:
    """Return `count` points along the parabola that replaces a corner."""
    sides = np.array([before, after]) - corner.channels
    sides *= corner.blend_distance / np.maximum(max_displacement(sides, formation_weights), 1e-12)[:, None]
    share = np.linspace(0, 1, count)[:, None]
    return corner.channels + (1 - share) ** 2 * sides[0] + share**2 * sides[1]


def smoothing_window(limits: MotionLimits) -> Array:
    """Return the weights of the moving average that spreads a step of acceleration enough to keep the jerk limit."""
    window = np.convolve(np.ones(max(2, round(limits.acceleration / limits.jerk / SPACING))), np.ones(2))
    return window / window.sum()


def smoothed(samples: Array, window: Array) -> Array:
    """Return the moving average of the samples. It is written out because scipy.signal takes a second to import."""
    relative, count = samples - samples[0], len(samples) - len(window) + 1
    return np.asarray(samples[0] + sum(weight * relative[k : k + count] for k, weight in enumerate(window)))


def timed_curve(
    corners: list[Corner],
    formation_weights: Array,
    limits: MotionLimits,
    source: str,
    *,
    long_cruise: float = LONG_CRUISE,
) -> tuple[Curve, Array]:
    """Return the curve through the corners, from rest to rest, and the time at which it passes each corner.

    `formation_weights` must include those of every vehicle on the formation's convex hull.
    """
    window = smoothing_window(limits)
    pieces, spans, times = [], [], [0.0]  # A span is a piece's length, in units of SPACING.
    first = elapsed = total = 0
    for last in range(1, len(corners)):
        if corners[last].blend_distance > 0 and last < len(corners) - 1:
            continue
        timed = time_leg(corners[first : last + 1], formation_weights, limits)
        assert timed is not None, "from rest it is never too fast"
        samples, passing = timed
        smooth = smoothed(np.pad(samples, ((len(window) - 2,) * 2, (0, 0)), mode="edge"), window)
        times += list(elapsed * SPACING + passing + (len(window) + DEGREE - 2) * SPACING / 2)
        start, end = (np.tile(corners[k].channels, (DEGREE, 1)) for k in (first, last))
        for own_pieces, own_spans in _leg(np.vstack([start, smooth, end]), long_cruise), _hold(corners[last]):
            pieces.append(own_pieces)
            spans.append(own_spans)
            elapsed, total = elapsed + int(own_spans.sum()), total + len(own_spans)
        _check_size(source, total, elapsed * SPACING, corners[last])
        first = last
    return Curve(SPACING * np.cumsum(np.concatenate([[0], *spans])), np.concatenate(pieces)), np.array(times)


def _leg(points: Array, long_cruise: float) -> tuple[Array, Array]:
    """Return the pieces of the spline on these control points, with each long cruise as one piece, and their spans."""
    unbent = np.abs(np.diff(points, 2, axis=0)).max(axis=1) <= _STRAIGHT
    cruises = runs(np.asarray(np.lib.stride_tricks.sliding_window_view(unbent, DEGREE - 1).all(axis=1)))
    cruises = cruises[SPACING * (cruises[:, 1] - cruises[:, 0]) > long_cruise]
    kept = np.ones(len(points) - DEGREE, bool)
    for first, beyond in cruises:
        kept[first + 1 : beyond] = False
    starts = np.flatnonzero(kept)
    pieces = spline_pieces(points, SPACING, starts)
    for first, beyond in cruises:
        piece = pieces[starts.searchsorted(first)]
        piece[1], piece[2:] = (points[beyond + 2] - piece[0]) / (SPACING * (beyond - first)), 0.0
    return pieces, np.diff(starts, append=len(kept))


def _hold(corner: Corner) -> tuple[Array, Array]:
    count = math.ceil(corner.hold / SPACING - 1e-9)
    spans = np.array([count]) if corner.hold > LONG_HOLD else np.ones(count, int)
    pieces = np.zeros((len(spans), DEGREE + 1, len(corner.channels)))
    pieces[:, 0] = corner.channels
    return pieces, spans


def _check_size(source: str, pieces: int, duration: float, stop: Corner) -> None:
    where = f"{source}: by its stop at {stop.channels[:3].round(2).tolist()} the flight"
    if pieces > MAX_PIECES:
        raise InputError(
            f"{where} turns or changes speed for so long that its path has {pieces:,} pieces, past the limit of "
            f"{MAX_PIECES:,}. Raise `limits`, or split the goals between missions."
        )
    if duration > MAX_TRANSIT:
        raise InputError(
            f"{where} takes {duration:,.0f} s, past the limit of {MAX_TRANSIT:,.0f} s. Raise `limits`, or split the "
            "goals between missions."
        )


def _check_leg(duration: float) -> None:
    if not duration <= MAX_DURATION:
        raise NoSafePlan(
            f"The flight would take {duration:.0f} s or more without a stop, past the limit of {MAX_DURATION:.0f} s. "
            "Raise `limits`."
        )


def time_leg(
    corners: list[Corner], formation_weights: Array, limits: MotionLimits, speed: float = 0.0
) -> tuple[Array, Array] | None:
    """Time the quickest motion through the corners, from `speed` to a stop.

    Returns samples that are SPACING apart and the time at which each corner after the first is passed, or None if the
    swarm could not slow down in time.
    """
    # Refuse a leg that is far too long before tracing it. Rounding a corner saves no more than its blend distance.
    sides = max_displacement(np.diff([corner.channels for corner in corners], axis=0), formation_weights)
    _check_leg((sides.sum() - sum(corner.blend_distance for corner in corners[1:-1])) / limits.speed)
    path, shares, corner_indices = _trace(corners, formation_weights, limits)
    steps = np.diff(path, axis=0)
    lengths = np.maximum(max_displacement(steps, formation_weights), 1e-12)
    if lengths.sum() < 1e-6:
        return path[[0, -1]], np.zeros(len(corner_indices))
    curvatures = max_displacement(np.diff(steps / lengths[:, None], axis=0), formation_weights) / (
        (lengths[1:] + lengths[:-1]) / 2
    )
    curvatures = np.pad(curvatures, 1)
    squared_speeds = shares**2 * np.minimum(
        limits.speed**2, _TURNING_SHARE * limits.acceleration / np.maximum(curvatures, 1e-12)
    )
    squared_speeds[[0, -1]] = speed**2, 0.0
    for direction in (slice(None), slice(None, None, -1)):
        limited = squared_speeds[direction]
        along = lengths[direction].tolist()
        curvature = curvatures[direction].tolist()
        for k, step in enumerate(along):
            spare = max(limits.acceleration - max(curvature[k], curvature[k + 1]) * limited[k], 0.0)
            limited[k + 1] = min(limited[k + 1], limited[k] + 2 * spare * step)

    if squared_speeds[0] < 0.999 * speed**2:
        return None
    speeds = np.sqrt(squared_speeds)
    times = np.append(0.0, np.cumsum(2 * lengths / (speeds[1:] + speeds[:-1])))
    _check_leg(times[-1])
    clock = np.minimum(SPACING * np.arange(math.ceil(times[-1] / SPACING) + 1), times[-1])
    k = np.minimum(np.searchsorted(times, clock, side="right"), len(lengths)) - 1
    since = clock - times[k]
    travelled = since * (speeds[k] + (speeds[k + 1] - speeds[k]) * since / (2 * np.diff(times)[k]))
    return path[k] + (travelled / lengths[k])[:, None] * steps[k], times[corner_indices]


def _trace(corners: list[Corner], formation_weights: Array, limits: MotionLimits) -> tuple[Array, Array, list[int]]:
    """Return close points along the rounded polyline, the share of speed at each, and the index of the point that is
    nearest to each corner after the first.
    """
    step = max(_TRACE_TIME * limits.speed, _MIN_TRACE_STEP)
    path, shares, corner_indices = [corners[0].channels], [1.0], []
    for k, corner in enumerate(corners[1:], 1):
        arc = corner.channels[None]
        if k < len(corners) - 1:
            count = 2 * max(4, math.ceil(corner.blend_distance / step)) + 1
            arc = corner_arc(corners[k - 1].channels, corner, corners[k + 1].channels, formation_weights, count)
        straight = float(max_displacement(arc[0] - path[-1], formation_weights))
        line = np.linspace(path[-1], arc[0], min(_MAX_LINE_POINTS, max(2, math.ceil(straight / step))) + 1)[1:]
        path += [*line, *arc[1:]]
        shares += [1.0] * (len(line) - 1) + [corner.speed_share] * len(arc)
        corner_indices.append(len(path) - 1 - len(arc) // 2)
    return np.array(path), np.array(shares), corner_indices
