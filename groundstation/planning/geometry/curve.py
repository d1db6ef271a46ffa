"""A plan's path: a piecewise quintic in its own time s, with 13 channels: a pose, and the take-off share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard.maths.reference import BSPLINE_TO_POWERS
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, CHANNELS, DEGREE, TAKEOFF_OFFSET, WEIGHTS

LONG_HOLD = 5.0  # s beyond which a hold is one piece, and is cut short in drawings
BATCH = 250_000  # vehicle positions that are worked on at once

_POWERS = np.arange(DEGREE + 1)
_TO_BEZIER = np.array([[math.comb(k, m) / math.comb(DEGREE, m) for m in _POWERS] for k in _POWERS])


@dataclass(frozen=True)
class Curve:
    breaks: Array
    pieces: Array  # [piece, power, channel], in the time since the piece's break

    @classmethod
    def from_control_points(cls, points: Array, spacing: float) -> "Curve":
        """The uniform quintic B-spline, whose snap is continuous."""
        pieces = spline_pieces(points, spacing)
        return cls(spacing * np.arange(len(pieces) + 1), pieces)

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

    @property
    def steady(self) -> Array:
        """For each piece: it is a hold, or a straight line at constant speed."""
        return np.asarray(~self.pieces[:, 2:].any(axis=(1, 2)))

    @property
    def still(self) -> Array:
        return np.asarray(~self.pieces[:, 1:].any(axis=(1, 2)))

    @property
    def idle(self) -> Array:
        """For each piece: the seconds by which it is a longer hold than LONG_HOLD."""
        return np.where(self.still, np.maximum(np.diff(self.breaks) - LONG_HOLD, 0.0), 0.0)

    def spread(self, count: int, start: float, end: float) -> Array:
        """Times from `start` to `end` that are evenly apart, but hurry through long holds so as to miss no move."""
        if not (idle := self.idle).any():
            return np.linspace(start, end, count)
        times = np.concatenate([[min(start, 0.0) - 1], self.breaks, [max(end, self.duration) + 1]])
        hurried = times - np.cumsum(np.concatenate([[0.0, 0.0], idle, [0.0]]))
        first, last = np.interp([start, end], times, hurried)
        return np.asarray(np.interp(np.linspace(first, last, count), hurried, times))

    def piece(self, index: int) -> "Curve":
        return Curve(self.breaks[index : index + 2] - self.breaks[index], self.pieces[index : index + 1])

    def cut_steady(self, times: Array) -> "Curve":
        """The same path with further breaks, which must lie within steady pieces."""
        before = np.searchsorted(self.breaks, times)
        pieces = self.pieces[before - 1]
        pieces[:, 0] = self.at(times)
        return Curve(np.insert(self.breaks, before, times), np.insert(self.pieces, before, pieces, axis=0))

    def then(self, other: "Curve") -> "Curve":
        breaks = np.concatenate([self.breaks, other.breaks[1:] + self.duration])
        return Curve(breaks, np.concatenate([self.pieces, other.pieces]))

    def at(self, s: Array | float, order: int = 0) -> Array:
        """A derivative of every channel: [..., channel]."""
        s = np.clip(s, 0.0, self.duration)
        piece = np.minimum(np.searchsorted(self.breaks, s, side="right"), len(self.pieces)) - 1
        return self.within(piece, s - self.breaks[piece], order)

    def within(self, piece: Array, elapsed: Array, order: int) -> Array:
        factors = np.array([math.perm(power, order) for power in range(DEGREE + 1)])
        powers = factors * np.asarray(elapsed)[..., None] ** np.maximum(_POWERS - order, 0)
        return np.einsum("...m,...mc->...c", powers, self.pieces[piece])

    def bezier(self) -> Array:
        """Each piece's control points, whose convex hull holds it."""
        lengths = np.diff(self.breaks)[:, None, None]
        return np.ascontiguousarray(_TO_BEZIER @ (self.pieces * lengths ** _POWERS[:, None]))


def spline_pieces(points: Array, spacing: float, chosen: Array | slice = slice(None)) -> Array:
    """The chosen pieces of a uniform quintic B-spline."""
    windows = np.lib.stride_tricks.sliding_window_view(points, DEGREE + 1, axis=0)[chosen]
    # Relative to a middle point, so that rounding far from the origin does not reach the derivatives.
    pieces = np.einsum("mj,pcj->pmc", BSPLINE_TO_POWERS, windows - windows[:, :, 2:3])
    pieces[:, 0] += windows[:, :, 2]
    return np.asarray(pieces / spacing ** _POWERS[:, None])


def batches(count: int, each: int) -> Iterator[slice]:
    """Slices of `count` rows of `each` positions, so that memory does not grow with their product."""
    size = max(1, BATCH // each)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def runs(mask: Array) -> Array:
    """A row (first, beyond the last) for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def pose_of(values: Array) -> Array:
    return values[:-1].reshape(4, 3)


def channels(pose: Array, take_off_share: float = 0.0) -> Array:
    return np.append(pose.ravel(), take_off_share)


def make_pose(center: Array | tuple[float, ...], q: Array) -> Array:
    return np.vstack([center, q.T])


def to_vehicles(values: Array, formation_weights: Array) -> Array:
    """From [..., channel] to [..., vehicle, 3]. `formation_weights` may include take-off offsets."""
    points = formation_weights[:, WEIGHTS] @ values[..., : CHANNELS - 1].reshape(*values.shape[:-1], 4, 3)
    return (
        points
        if formation_weights.shape[1] == ANCHORS
        else points + values[..., -1, None, None] * formation_weights[:, TAKEOFF_OFFSET]
    )
