"""Who leads, who listens to whom, and with what weights."""

import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from groundstation.mission.mission import Mission
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan

FLAT = 0.05  # m, and share of the formation's radius: thinner than both, a direction is no dimension
MAX_ALPHA = 5.0  # for leaders that the user names
_TIE = 1e-9
_MAX_SIMPLICES = 200_000


@dataclass(frozen=True)
class Topology:
    """`anchors @ pose` are the four broadcast anchors: the leaders' references, then the image under Q of each
    direction in which the formation is flat. `alpha @ anchors @ pose` is every r_ia, exactly, even if the
    formation is only nearly flat. The first n + 1 columns of `alpha` are the paper's H.
    """

    dimension: int
    leaders: list[int]
    boundary: list[int]
    weights: dict[int, dict[int, float]]
    alpha: Array
    anchors: Array
    span: Array  # orthonormal rows: the formation's own n directions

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
        """The ∞-norm of L⁻¹: the most by which the graph magnifies a steady error."""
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
        index: dict(zip(leaders, alpha[index].tolist(), strict=False)) if index in boundary else _enclose(points, index)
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
    """The hull's corners, and every point on it."""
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
            f"{mission.source}: leaders {', '.join(names)} span too little of the formation: a follower would weigh "
            f"one by {largest:.3g}, past the limit of {MAX_ALPHA:g}. {remedy}"
        )
    return leaders


def _enclose(points: Array, index: int) -> dict[int, float]:
    """The enclosing simplex within the least distance; among equals, the one with the largest least weight."""
    offsets = points - points[index]
    distances = np.linalg.norm(offsets, axis=1)
    order = np.argsort(distances, kind="stable")[1:]
    size = points.shape[1] + 1
    on_a_face: dict[int, float] = {}
    known = 0
    for count in [*(np.flatnonzero(np.diff(distances[order]) > _TIE) + 1), len(order)]:
        near = _worth_trying(offsets, order[:count]) if count >= size else order[:0]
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
                on_a_face = on_a_face or found  # the centre of an octahedron is strictly inside no simplex
        known = count
    return on_a_face


def _worth_trying(offsets: Array, near: Array) -> Array:
    """Of many candidates: none while they do not surround the origin, and only their hull's corners if too many."""
    if len(near) <= 12 or offsets.shape[1] == 1:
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
