"""The path of a plan, which is a piecewise quintic polynomial in path time s.

It has 13 channels: the 12 numbers of an affine transform, and the share of each vehicle's take-off offset that still
applies.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onboard.maths.reference import BSPLINE_TO_POWERS
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, CHANNELS, DEGREE, TAKEOFF_OFFSET, WEIGHTS

LONG_HOLD = 5.0  # s. A longer hold is stored as one piece, so that plans stay small, and is cut short in drawings.
BATCH = 250_000  # vehicle positions that are worked on at once, which is 6 MB for each array

_POWERS = np.arange(DEGREE + 1)
_TO_BEZIER = np.array([[math.comb(k, m) / math.comb(DEGREE, m) for m in _POWERS] for k in _POWERS])


@dataclass(frozen=True)
class Curve:
    """A piecewise quintic. Piece k runs from `breaks[k]` to `breaks[k + 1]`."""

    breaks: Array
    pieces: Array  # [piece, power, channel], in the time since the piece's break

    @classmethod
    def from_control_points(cls, points: Array, spacing: float) -> "Curve":
        """Return the uniform quintic B-spline on these points. Its snap is continuous."""
        pieces = spline_pieces(points, spacing)
        return cls(spacing * np.arange(len(pieces) + 1), pieces)

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

    @property
    def steady(self) -> Array:
        """For each piece, whether it is a hold or a straight line at constant speed."""
        return np.asarray(~self.pieces[:, 2:].any(axis=(1, 2)))

    @property
    def still(self) -> Array:
        """For each piece, whether it is a hold."""
        return np.asarray(~self.pieces[:, 1:].any(axis=(1, 2)))

    @property
    def idle(self) -> Array:
        """For each piece, the seconds by which it is a longer hold than LONG_HOLD."""
        return np.where(self.still, np.maximum(np.diff(self.breaks) - LONG_HOLD, 0.0), 0.0)

    def spread(self, count: int, start: float, end: float) -> Array:
        """Return `count` evenly spaced times from `start` to `end`, with long holds shortened so that no move is
        missed.
        """
        if not (idle := self.idle).any():
            return np.linspace(start, end, count)
        times = np.concatenate([[min(start, 0.0) - 1], self.breaks, [max(end, self.duration) + 1]])
        hurried = times - np.cumsum(np.concatenate([[0.0, 0.0], idle, [0.0]]))
        first, last = np.interp([start, end], times, hurried)
        return np.asarray(np.interp(np.linspace(first, last, count), hurried, times))

    def piece(self, index: int) -> "Curve":
        """Return one piece as a curve that starts at s = 0."""
        return Curve(self.breaks[index : index + 2] - self.breaks[index], self.pieces[index : index + 1])

    def cut_steady(self, times: Array) -> "Curve":
        """Return the same path with further breaks, which must lie within steady pieces."""
        before = np.searchsorted(self.breaks, times)
        pieces = self.pieces[before - 1]
        pieces[:, 0] = self.at(times)
        return Curve(np.insert(self.breaks, before, times), np.insert(self.pieces, before, pieces, axis=0))

    def then(self, other: "Curve") -> "Curve":
        """Return this curve followed by another."""
        breaks = np.concatenate([self.breaks, other.breaks[1:] + self.duration])
        return Curve(breaks, np.concatenate([self.pieces, other.pieces]))

    def at(self, s: Array | float, order: int = 0) -> Array:
        """Return the derivative of this `order` of every channel at s, as an array [..., channel]."""
        s = np.clip(s, 0.0, self.duration)
        piece = np.minimum(np.searchsorted(self.breaks, s, side="right"), len(self.pieces)) - 1
        return self.within(piece, s - self.breaks[piece], order)

    def within(self, piece: Array, elapsed: Array, order: int) -> Array:
        """As `at`, for the time `elapsed` since the start of a given piece."""
        factors = np.array([math.perm(power, order) for power in range(DEGREE + 1)])
        powers = factors * np.asarray(elapsed)[..., None] ** np.maximum(_POWERS - order, 0)
        return np.einsum("...m,...mc->...c", powers, self.pieces[piece])

    def bezier(self) -> Array:
        """Return each piece's Bézier control points, whose convex hull contains the piece."""
        lengths = np.diff(self.breaks)[:, None, None]
        return np.ascontiguousarray(_TO_BEZIER @ (self.pieces * lengths ** _POWERS[:, None]))


def spline_pieces(points: Array, spacing: float, chosen: Array | slice = slice(None)) -> Array:
    """Return the polynomial coefficients of the chosen pieces of a uniform quintic B-spline."""
    windows = np.lib.stride_tricks.sliding_window_view(points, DEGREE + 1, axis=0)[chosen]
    # Work relative to a middle point, so that rounding far from the origin does not reach the derivatives.
    pieces = np.einsum("mj,pcj->pmc", BSPLINE_TO_POWERS, windows - windows[:, :, 2:3])
    pieces[:, 0] += windows[:, :, 2]
    return np.asarray(pieces / spacing ** _POWERS[:, None])


def batches(count: int, each: int) -> Iterator[slice]:
    """Split `count` rows of `each` positions into slices, so that memory does not grow with their product."""
    size = max(1, BATCH // each)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def runs(mask: Array) -> Array:
    """Return a row (first index, index after the last) for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def transform_of(values: Array) -> Array:
    """Return the affine transform that a curve's channels hold."""
    return values[:-1].reshape(4, 3)


def channels(transform: Array, take_off_share: float = 0.0) -> Array:
    """Return a curve's channels for an affine transform."""
    return np.append(transform.ravel(), take_off_share)


def make_transform(center: Array | tuple[float, ...], q: Array) -> Array:
    """Return the affine transform with the centre d and the matrix Q."""
    return np.vstack([center, q.T])


def to_vehicles(values: Array, formation_weights: Array) -> Array:
    """Turn channels [..., channel] into vectors [..., vehicle, 3]. `formation_weights` may hold take-off offsets."""
    points = formation_weights[:, WEIGHTS] @ values[..., : CHANNELS - 1].reshape(*values.shape[:-1], 4, 3)
    return (
        points
        if formation_weights.shape[1] == ANCHORS
        else points + values[..., -1, None, None] * formation_weights[:, TAKEOFF_OFFSET]
    )
