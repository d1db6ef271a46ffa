"""Builds the communication graph: the leaders, and each follower's neighbours and weights.

The leaders span the largest simplex of the formation. A follower on the boundary follows the leaders. A follower inside
follows the nearest vehicles that enclose it, with its barycentric coordinates as weights.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from groundstation.mission.mission import Mission
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan

# A direction is not a dimension of the formation if the formation is thinner in it than this many metres, and than this
# share of its radius. Errors of measurement then add no dimension.
FLAT = 0.05
MAX_ALPHA = 5.0  # the largest weight for leaders that the user names. A weight magnifies that leader's error.
_TIE = 1e-9  # Values that differ by less count as equal, so that rounding decides nothing.
_MAX_SIMPLICES = 200_000  # that are compared at once. This bounds the time and memory.
_FEW_CANDIDATES = 12  # With no more neighbours than this, every simplex is tried without first building their hull.


@dataclass(frozen=True)
class Topology:
    """The communication graph of a formation. Vehicles are given by their indices.

    `anchors @ transform` gives the four anchors that are broadcast: the leaders' references, then the image under Q of
    each direction in which the formation is flat. `alpha @ anchors @ transform` gives every r_ia exactly, even if the
    formation is only nearly flat. The first n + 1 columns of `alpha` are the paper's H.
    """

    dimension: int
    leaders: list[int]
    boundary: list[int]
    weights: dict[int, dict[int, float]]  # for each follower, the weight of each neighbour
    alpha: Array
    anchors: Array
    span: Array  # Its orthonormal rows are the formation's own n directions.

    @property
    def h_matrix(self) -> Array:
        return self.alpha[:, : self.dimension + 1]

    @property
    def w_matrix(self) -> Array:
        matrix = np.zeros((len(self.alpha),) * 2)
        for follower, weights in self.weights.items():
            matrix[follower, list(weights)] = list(weights.values())
        return matrix

    @property
    def l_matrix(self) -> Array:
        return self.w_matrix - np.eye(len(self.alpha))

    @functools.cached_property
    def spectrum(self) -> Array:
        """The eigenvalues μ of -L."""
        return np.linalg.eigvals(-self.l_matrix)

    @functools.cached_property
    def magnification(self) -> float:
        """The ∞-norm of L⁻¹, which is the most by which the graph magnifies a steady error."""
        return float(np.abs(np.linalg.inv(self.l_matrix)).sum(axis=1).max())


@dataclass(frozen=True)
class _Formation:
    """A mission as a key of the cache, which compares only what the topology depends on."""

    starts: bytes
    center: tuple[float, ...]
    leaders: tuple[int, ...] | None
    mission: Mission = field(compare=False)


def build_topology(mission: Mission) -> Topology:
    """Return the topology of a mission's formation. It is cached, because every flight of a connection needs it."""
    leaders = None if mission.leaders is None else tuple(map(mission.names.index, mission.leaders))
    return _build(_Formation(mission.starts.tobytes(), mission.center, leaders, mission))


@functools.lru_cache(maxsize=8)
def _build(formation: _Formation) -> Topology:
    mission = formation.mission
    offsets = mission.starts - mission.starts.mean(axis=0)
    axes = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
    thinnest = min(FLAT, FLAT * np.linalg.norm(offsets, axis=1).max())
    thick = np.abs(offsets @ axes.T).max(axis=0) > thinnest
    span, flat = axes[thick], axes[~thick]
    points, dimension = offsets @ span.T, len(span)

    corners, boundary = _hull(points)
    leaders = _largest_simplex(points, corners) if mission.leaders is None else _named_leaders(mission, points, corners)
    anchors = np.vstack([mission.coefficients[leaders], np.hstack([np.zeros((len(flat), 1)), flat])])
    alpha = np.linalg.solve(anchors.T, mission.coefficients.T).T
    weights = {
        index: dict(zip(leaders, alpha[index].tolist(), strict=False))
        if index in boundary
        else _enclosing_weights(points, index)
        for index in range(len(points))
        if index not in leaders
    }
    topology = Topology(dimension, leaders, sorted(boundary), weights, alpha, anchors, span)
    if topology.spectrum.real.min() <= _TIE:
        raise NoSafePlan(
            f"{mission.source}: L is not Hurwitz, so some followers are tied to no leader. Move a vehicle."
        )
    return topology


def _hull(points: Array) -> tuple[list[int], set[int]]:
    """Return the corners of the convex hull, and every point on its boundary."""
    if points.shape[1] == 0:
        return [0], {0}
    if points.shape[1] == 1:
        ends = sorted({int(points.argmin()), int(points.argmax())})
        return ends, set(ends)
    hull = ConvexHull(points)
    height = (points @ hull.equations[:, :-1].T + hull.equations[:, -1]).max(axis=1)
    return sorted(hull.vertices.tolist()), set(np.flatnonzero(height > -1e-7 * np.abs(points).max()).tolist())


def _homogeneous(points: Array) -> Array:
    return np.concatenate([np.ones((*points.shape[:-1], 1)), points], axis=-1)


def _largest_simplex(points: Array, corners: list[int]) -> list[int]:
    rows, size = _homogeneous(points), points.shape[1] + 1
    stride = next(k for k in itertools.count(1) if math.comb(len(corners[::k]), size) <= _MAX_SIMPLICES)
    simplices = np.array(list(itertools.combinations(corners[::stride], size)))
    volumes = np.abs(np.linalg.det(rows[simplices]))
    leaders = simplices[np.argmax(volumes >= volumes.max() * (1 - _TIE))].tolist()
    # A vehicle with |α| > 1 would enlarge the simplex by that factor, so swapping ends with every |α| ≤ 1.
    while (alpha := np.abs(np.linalg.solve(rows[leaders].T, rows.T))).max() > 1 + 1e-7:
        slot, better = np.unravel_index(alpha.argmax(), alpha.shape)
        leaders[slot] = int(better)
    return sorted(leaders)


def _named_leaders(mission: Mission, points: Array, corners: list[int]) -> list[int]:
    names = mission.leaders or []
    leaders, rows = [mission.names.index(name) for name in names], _homogeneous(points)
    best = ", ".join(mission.names[index] for index in _largest_simplex(points, corners))
    remedy = f"Name {best}, or remove `leaders`."
    if len(leaders) != rows.shape[1]:
        raise InputError(
            f"{mission.source}: leaders names {len(leaders)} vehicles, but a formation of dimension "
            f"{points.shape[1]} has {rows.shape[1]}. {remedy}"
        )
    degenerate = np.linalg.cond(rows[leaders]) > 1e12
    largest = math.inf if degenerate else np.abs(np.linalg.solve(rows[leaders].T, rows.T)).max()
    if largest > MAX_ALPHA:
        raise InputError(
            f"{mission.source}: leaders {', '.join(names)} span too little of the formation: a follower would give "
            f"one of them a weight of {largest:.3g}, past the limit of {MAX_ALPHA:g}. {remedy}"
        )
    return leaders


def _enclosing_weights(points: Array, index: int) -> dict[int, float]:
    """Return a follower's weights, from the enclosing simplex whose furthest vertex is nearest.

    Among equally near simplices, the one with the largest least weight is taken.
    """
    offsets = points - points[index]
    distances = np.linalg.norm(offsets, axis=1)
    order = np.argsort(distances, kind="stable")[1:]
    size = points.shape[1] + 1
    on_a_face: dict[int, float] = {}
    known = 0
    for count in [*(np.flatnonzero(np.diff(distances[order]) > _TIE) + 1), len(order)]:
        near = _candidates(offsets, order[:count]) if count >= size else order[:0]
        if len(near):
            fresh = np.isin(near, order[known:count])
            simplices = _combinations(len(near), size)
            simplices = near[simplices[fresh[simplices].any(axis=1)]]
            simplices = simplices[np.abs(np.linalg.det(_homogeneous(offsets[simplices]))) > 1e-12]
            weights = np.linalg.inv(_homogeneous(offsets[simplices]))[:, 0]
            least = weights.min(axis=1)
            if len(least) and least.max() > -_TIE:
                best = np.argmax(least >= least.max() - _TIE)
                found = {
                    int(j): float(w) for j, w in sorted(zip(simplices[best], weights[best], strict=True)) if w > _TIE
                }
                if len(found) == size:
                    return found
                on_a_face = on_a_face or found  # The centre of an octahedron is strictly inside no simplex.
        known = count
    return on_a_face


def _candidates(offsets: Array, near: Array) -> Array:
    """Thin out many candidates. Return none while they do not surround the origin, and only the corners of their hull
    if they would make too many simplices.
    """
    if len(near) <= _FEW_CANDIDATES or offsets.shape[1] == 1:
        return near
    try:
        hull = ConvexHull(offsets[near])
    except QhullError:
        return near[:0]
    if hull.equations[:, -1].max() > _TIE:
        return near[:0]
    return near if math.comb(len(near), offsets.shape[1] + 1) <= _MAX_SIMPLICES else near[np.sort(hull.vertices)]


@functools.lru_cache(maxsize=32)
def _combinations(count: int, size: int) -> Array:
    return np.array(list(itertools.combinations(range(count), size)))
