"""Round a polyline's corners, time it close to the limits, and smooth it to a curve with continuous snap."""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import LONG_HOLD, Curve, batches, runs, spline_pieces, to_vehicles
from groundstation.planning.proof.certificate import LEAST_THRUST, MAX_TILT, most_thrust
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.layouts import DEGREE

SPACING = 0.1  # s between control points
MAX_DURATION = 7200.0  # s from one stop to the next
MAX_TRANSIT = 1e6  # s in all, which is more than the most goals take with the longest legs and holds
MAX_PIECES = 100_000  # with more, a saved plan could be too large to read
LONG_CRUISE = 20.0  # s beyond which a straight line at constant speed is one piece
JERK_PER_DELTA = 36.0  # 1/s³: the δ budget. In the lab world tracking error grows with jerk, and hardly with speed
MAX_JERK = 12.0  # m/s³
_TURNING_SHARE = 0.85  # of the acceleration; the rest lets speed change within a turn
_STRAIGHT = 1e-11  # m: a second difference of control points that is only rounding


@dataclass(frozen=True)
class Pace:
    speed: float
    acceleration: float
    jerk: float

    @classmethod
    def of(cls, mission: Mission) -> "Pace":
        """The mission's limits, lowered to what its weakest airframe and its δ allow."""
        weakest = int(most_thrust(mission).argmin())
        climb = float(most_thrust(mission)[weakest]) - GRAVITY
        if climb < 0.1:
            vehicle = mission.vehicles[weakest]
            raise NoSafePlan(
                f"{mission.source}: {vehicle.name} weighs {vehicle.airframe.mass:g} kg, which leaves {climb:.2f} m/s² "
                "of thrust to plan with, under the limit of 0.1. Lighten it, or correct its airframe profile."
            )
        acceleration = min(mission.limits.acceleration, climb, GRAVITY * math.sin(MAX_TILT), GRAVITY - LEAST_THRUST)
        return cls(mission.limits.speed, acceleration, min(MAX_JERK, JERK_PER_DELTA * mission.safety.delta))


@dataclass
class Corner:
    """A vertex of the polyline, and how it is flown."""

    channels: Array
    reach: float = 0.0  # how far along each side its rounding starts; at zero the swarm stops on it
    speed_share: float = 1.0  # of what the turn allows
    hold: float = 0.0
    is_goal: bool = False


def fastest(displacements: Array, formation_weights: Array) -> Array:
    """The furthest that any vehicle moves: the measure in which limits are kept."""
    if displacements.ndim > 1 and len(parts := list(batches(len(displacements), len(formation_weights)))) > 1:
        return np.concatenate([fastest(displacements[part], formation_weights) for part in parts])
    moves = to_vehicles(displacements, formation_weights)
    return np.sqrt(np.einsum("...c,...c->...", moves, moves).max(axis=-1))


def rounding(before: Array, corner: Corner, after: Array, formation_weights: Array, count: int) -> Array:
    """Points along the parabola that replaces a corner."""
    sides = np.array([before, after]) - corner.channels
    sides *= corner.reach / np.maximum(fastest(sides, formation_weights), 1e-12)[:, None]
    share = np.linspace(0, 1, count)[:, None]
    return corner.channels + (1 - share) ** 2 * sides[0] + share**2 * sides[1]


def smoothing_window(pace: Pace) -> Array:
    window = np.convolve(np.ones(max(2, round(pace.acceleration / pace.jerk / SPACING))), np.ones(2))
    return window / window.sum()


def smoothed(samples: Array, window: Array) -> Array:
    """Their moving average; by hand, since scipy.signal takes a second to import."""
    relative, count = samples - samples[0], len(samples) - len(window) + 1
    return np.asarray(samples[0] + sum(weight * relative[k : k + count] for k, weight in enumerate(window)))


def timed_curve(
    corners: list[Corner], formation_weights: Array, pace: Pace, source: str, *, long_cruise: float = LONG_CRUISE
) -> tuple[Curve, Array]:
    """The curve, from rest to rest, and the time at which it passes each corner.

    `formation_weights` must include those of the convex hull.
    """
    window = smoothing_window(pace)
    pieces, spans, times = [], [], [0.0]  # a span is a piece's length, in units of SPACING
    first = elapsed = total = 0
    for last in range(1, len(corners)):
        if corners[last].reach > 0 and last < len(corners) - 1:
            continue
        timed = time_leg(corners[first : last + 1], formation_weights, pace)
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
    """The pieces of the spline on these control points, with each long cruise as one; and their spans."""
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
    corners: list[Corner], formation_weights: Array, pace: Pace, speed: float = 0.0
) -> tuple[Array, Array] | None:
    """Samples, SPACING apart, of the quickest motion from `speed` to a stop; and when it passes each later corner.

    None if it could not slow down in time.
    """
    # Before it is traced. Rounding a corner saves no more than its reach.
    sides = fastest(np.diff([corner.channels for corner in corners], axis=0), formation_weights)
    _check_leg((sides.sum() - sum(corner.reach for corner in corners[1:-1])) / pace.speed)
    path, shares, nominal_positions = _trace(corners, formation_weights, pace)
    steps = np.diff(path, axis=0)
    lengths = np.maximum(fastest(steps, formation_weights), 1e-12)
    if lengths.sum() < 1e-6:
        return path[[0, -1]], np.zeros(len(nominal_positions))
    bends = fastest(np.diff(steps / lengths[:, None], axis=0), formation_weights) / ((lengths[1:] + lengths[:-1]) / 2)
    bends = np.pad(bends, 1)
    squares = shares**2 * np.minimum(pace.speed**2, _TURNING_SHARE * pace.acceleration / np.maximum(bends, 1e-12))
    squares[[0, -1]] = speed**2, 0.0
    for way in (slice(None), slice(None, None, -1)):
        limited, along, bent = squares[way], lengths[way].tolist(), bends[way].tolist()
        for k, step in enumerate(along):
            spare = max(pace.acceleration - max(bent[k], bent[k + 1]) * limited[k], 0.0)
            limited[k + 1] = min(limited[k + 1], limited[k] + 2 * spare * step)

    if squares[0] < 0.999 * speed**2:
        return None
    speeds = np.sqrt(squares)
    times = np.append(0.0, np.cumsum(2 * lengths / (speeds[1:] + speeds[:-1])))
    _check_leg(times[-1])
    clock = np.minimum(SPACING * np.arange(math.ceil(times[-1] / SPACING) + 1), times[-1])
    k = np.minimum(np.searchsorted(times, clock, side="right"), len(lengths)) - 1
    since = clock - times[k]
    gone = since * (speeds[k] + (speeds[k + 1] - speeds[k]) * since / (2 * np.diff(times)[k]))
    return path[k] + (gone / lengths[k])[:, None] * steps[k], times[nominal_positions]


def _trace(corners: list[Corner], formation_weights: Array, pace: Pace) -> tuple[Array, Array, list[int]]:
    """Close points along the rounded polyline, the share of speed at each, and the point nearest each later corner."""
    step = max(0.02 * pace.speed, 0.005)
    path, shares, nominal_positions = [corners[0].channels], [1.0], []
    for k, corner in enumerate(corners[1:], 1):
        arc = corner.channels[None]
        if k < len(corners) - 1:
            count = 2 * max(4, math.ceil(corner.reach / step)) + 1
            arc = rounding(corners[k - 1].channels, corner, corners[k + 1].channels, formation_weights, count)
        straight = float(fastest(arc[0] - path[-1], formation_weights))
        line = np.linspace(path[-1], arc[0], min(20_000, max(2, math.ceil(straight / step))) + 1)[1:]
        path += [*line, *arc[1:]]
        shares += [1.0] * (len(line) - 1) + [corner.speed_share] * len(arc)
        nominal_positions.append(len(path) - 1 - len(arc) // 2)
    return np.array(path), np.array(shares), nominal_positions
