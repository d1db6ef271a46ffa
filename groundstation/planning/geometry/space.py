"""The formation's configuration space, with quick collision tests of single affine transforms and straight moves.

The search uses these tests. Only the certificate decides whether a plan is safe.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import (
    HIGH_X,
    box_is_beyond,
    distance_to,
    extent,
    keep_out,
    nearest,
    room_solids,
)
from onboard.maths.compiled import kernel
from onboard.maths.vectors import ZERO, Vector, add, add_scaled, clip, dot, sub, vector
from swarmbus.arrays import Array

_ALL_PAIRS = 110  # Up to this many vehicles every pair is tested. Beyond it that would be too slow.
_NEAREST = 24  # neighbours with which each vehicle of a larger formation is tested: two rings of a square grid
_MAX_CUTS = 16  # of a segment. One that is still undecided then counts as blocked.
_MIN_CUT = 0.1  # of the interval that each cut removes at least, so that the interval always shrinks


@kernel
def segment_is_clear(solid: Array, start: Vector, end: Vector, required: float) -> bool:
    """Whether a whole segment keeps `required` from a solid.

    The distance along a segment is a convex function, so its tangents at two points bound it between them.
    """
    step = sub(end, start)
    left, right = 0.0, 1.0
    at_left, normal = distance_to(solid, start)
    left_slope = dot(normal, step)
    if at_left < required or at_left + min(left_slope, 0.0) >= required:
        return at_left >= required
    at_right, normal = distance_to(solid, end)
    right_slope = dot(normal, step)
    for _ in range(_MAX_CUTS):
        if min(at_left, at_right) < required or right_slope <= 0:
            return min(at_left, at_right) >= required
        cross = (at_right - at_left + left_slope * left - right_slope * right) / (left_slope - right_slope)
        if at_left + left_slope * (cross - left) >= required:
            return True
        cross = clip(cross, left + _MIN_CUT * (right - left), right - _MIN_CUT * (right - left))
        value, normal = distance_to(solid, add_scaled(start, step, cross))
        if dot(normal, step) < 0:
            left, at_left, left_slope = cross, value, dot(normal, step)
        else:
            right, at_right, right_slope = cross, value, dot(normal, step)
    return False


@kernel
def _spanning(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector]:
    return (min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])), (max(c[0], d[0]), max(c[1], d[1]), max(c[2], d[2]))


@kernel
def move_is_clear(solids: Array, starts: Array, origin: Vector, ends: Array, target: Vector, required: float) -> bool:
    """Whether every straight line from origin + starts[i] to target + ends[i] keeps `required` from every solid."""
    (start_low, start_high), (end_low, end_high) = extent(starts), extent(ends)
    all_low, all_high = _spanning(
        add(start_low, origin), add(end_low, target), add(start_high, origin), add(end_high, target)
    )
    for k in range(len(solids)):
        solid = solids[k]
        if box_is_beyond(solid, all_low, all_high, required):
            continue
        for i in range(len(starts)):
            start = add(origin, (starts[i, 0], starts[i, 1], starts[i, 2]))
            end = add(target, (ends[i, 0], ends[i, 1], ends[i, 2]))
            low, high = _spanning(start, end, start, end)
            if not box_is_beyond(solid, low, high, required) and not segment_is_clear(solid, start, end, required):
                return False
    return True


@kernel
def _apply(rows: Array, offset: Vector) -> Vector:
    first = add_scaled(ZERO, vector(rows[0]), offset[0])
    return add_scaled(add_scaled(first, vector(rows[1]), offset[1]), vector(rows[2]), offset[2])


@kernel
def _blend_is_separated(offsets: Array, start_rows: Array, end_rows: Array, solid: Array, required: float) -> bool:
    for k in range(len(offsets)):
        offset = (offsets[k, 0], offsets[k, 1], offsets[k, 2])
        start, end = _apply(start_rows, offset), _apply(end_rows, offset)
        x, y = end[0] - start[0], end[1] - start[1]
        closest = clip(-(start[0] * x + start[1] * y) / max(x * x + y * y, 1e-18), 0.0, 1.0)
        if math.hypot(start[0] + closest * x, start[1] + closest * y) >= solid[HIGH_X] + required:
            continue  # The pair stays apart even as seen from above.
        if not segment_is_clear(solid, start, end, required):
            return False
    return True


@dataclass(frozen=True)
class ConfigurationSpace:
    """A formation in a room, with the distances that it must keep."""

    coefficients: Array
    pairs: Array  # one pair of vehicles for each distinct offset
    solids: Array
    keep_out: Array
    clearance: float  # m from a vehicle's centre to any solid
    separation: float  # m from a pair's offset to the keep-out spheroid
    low: Array  # the room's low corner
    high: Array

    @classmethod
    def of(cls, mission: Mission) -> "ConfigurationSpace":
        safety = mission.safety
        low, high = np.array([*mission.room.min[:2], mission.floor]), np.array(mission.room.max)
        distances = safety.radius + safety.delta, 2 * safety.delta
        pairs = _distinct_pairs(mission.starts)
        return cls(mission.coefficients, pairs, room_solids(mission), keep_out(safety), *distances, low, high)

    def for_one_ball(self, radius: float) -> "ConfigurationSpace":
        """Return the space of a single ball of this radius in the same room."""
        return replace(self, coefficients=np.array([[1.0, 0, 0, 0]]), pairs=self.pairs[:0], clearance=radius)

    def padded(self, clearance: float, separation: float) -> "ConfigurationSpace":
        """Return the space in which these further distances are kept."""
        return replace(self, clearance=self.clearance + clearance, separation=self.separation + separation)

    @functools.cached_property
    def offsets(self) -> Array:
        """The offset between the two vehicles of each pair, in the undeformed formation."""
        return np.ascontiguousarray(self.coefficients[self.pairs[:, 1], 1:] - self.coefficients[self.pairs[:, 0], 1:])

    @functools.cached_property
    def metric(self) -> Array:
        """|metric @ (a - b)| is the vehicles' root-mean-square distance between the affine transforms a and b."""
        values, vectors = np.linalg.eigh(self.coefficients.T @ self.coefficients / len(self.coefficients))
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

    def distance(self, start: Array, end: Array) -> float:
        return float(np.linalg.norm(self.metric @ (end - start)))

    def least_clearance(self, transform: Array) -> tuple[float, int, int]:
        """Return the least distance from a vehicle to a solid, and the indices of both."""
        return nearest(self.solids, self.coefficients @ transform)

    def least_separation(self, transform: Array) -> tuple[float, int]:
        """Return the least distance of a pair from the keep-out spheroid, and that pair's row of `pairs`."""
        return nearest(self.keep_out[None], self.offsets @ transform[1:])[:2]

    def blend_is_separated(self, start_q: Array, end_q: Array) -> bool:
        """Whether all vehicles stay apart while Q changes linearly from one matrix to another."""
        rows = np.ascontiguousarray(start_q.T), np.ascontiguousarray(end_q.T)
        return _blend_is_separated(self.offsets, *rows, self.keep_out, self.separation)

    def move_is_free(self, start: Array, end: Array) -> bool:
        """Whether the straight move between two affine transforms keeps both clearance and separation."""
        starts, ends = self.coefficients @ start, self.coefficients @ end
        clear = move_is_clear(self.solids, starts, ZERO, ends, ZERO, self.clearance)
        return clear and self.blend_is_separated(start[1:].T, end[1:].T)


def _distinct_pairs(points: Array) -> Array:
    """Return one pair of vehicles for each distinct offset. A grid has few of those, however large it is.

    The nearest pairs come first, since they fail soonest.
    """
    if len(points) <= _ALL_PAIRS:
        pairs = np.column_stack(np.triu_indices(len(points), 1))
    else:
        near = KDTree(points).query(points, k=_NEAREST + 1)[1]
        # These outermost few are paired with every vehicle.
        outermost = np.unique([points.argmin(axis=0), points.argmax(axis=0)])
        outer_pairs = np.array(
            [sorted((outer, other)) for outer in outermost for other in range(len(points)) if other != outer]
        )
        neighbours = np.column_stack([np.repeat(near[:, 0], _NEAREST), near[:, 1:].ravel()])
        pairs = np.vstack([neighbours, np.unique(outer_pairs, axis=0)])
    offsets = points[pairs[:, 1]] - points[pairs[:, 0]]
    offsets *= np.where(offsets @ [1.0, 1e-3, 1e-6] < 0, -1, 1)[:, None]
    distinct = np.unique(offsets.round(9) + 0.0, axis=0, return_index=True)[1]
    return pairs[distinct[np.argsort(np.linalg.norm(offsets[distinct], axis=1), kind="stable")]]
