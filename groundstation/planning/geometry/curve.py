"""A plan's path: a piecewise quintic in its own time s, with 13 channels: a pose, and the take-off share."""

import math
from dataclasses import dataclass

import numpy as np

from onboard.maths.reference import BSPLINE_TO_POWERS
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, CHANNELS, DEGREE, SHIFT, WEIGHTS

_POWERS = np.arange(DEGREE + 1)
_TO_BEZIER = np.array([[math.comb(k, m) / math.comb(DEGREE, m) for m in _POWERS] for k in _POWERS])


@dataclass(frozen=True)
class Curve:
    breaks: Array
    pieces: Array  # [piece, power, channel], in the time since the piece's break

    @classmethod
    def from_control_points(cls, points: Array, spacing: float) -> "Curve":
        """The uniform quintic B-spline, whose snap is continuous."""
        windows = np.lib.stride_tricks.sliding_window_view(points, DEGREE + 1, axis=0)
        # Relative to a middle point, so that rounding far from the origin does not reach the derivatives.
        pieces = np.einsum("mj,pcj->pmc", BSPLINE_TO_POWERS, windows - windows[:, :, 2:3])
        pieces[:, 0] += windows[:, :, 2]
        return cls(spacing * np.arange(len(pieces) + 1), pieces / spacing ** _POWERS[:, None])

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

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


def channels(pose: Array, take_off_share: float = 0.0) -> Array:
    return np.append(pose.ravel(), take_off_share)


def make_pose(center: Array | tuple[float, ...], q: Array) -> Array:
    return np.vstack([center, q.T])


def to_vehicles(values: Array, places: Array) -> Array:
    """From [..., channel] to [..., vehicle, 3]. `places` are coefficients, optionally with take-off offsets."""
    points = places[:, WEIGHTS] @ values[..., : CHANNELS - 1].reshape(*values.shape[:-1], 4, 3)
    return points if places.shape[1] == ANCHORS else points + values[..., -1, None, None] * places[:, SHIFT]
