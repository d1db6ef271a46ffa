"""A navigation function for a single vehicle, which tells the sampling search in which direction to steer.

Dijkstra's algorithm on a grid gives each cell its cost to go, and a point to head for.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from groundstation.planning.geometry.solids import BALL, DISC, HIGH_X, LOW_X, box_is_beyond, distance_to
from groundstation.planning.geometry.space import ConfigurationSpace, segment_is_clear
from groundstation.planning.search.deadline import check_deadline
from onboard.maths.compiled import kernel
from onboard.maths.vectors import clip, norm, sub, vector
from swarmbus.arrays import Array

ORIGIN, CELL, COUNT = range(3)  # the rows of `NavigationField.grid`
# Each link is listed from one end only.
_NEIGHBOURS = np.array([(0, 0, 1), (0, 1, 0), (1, -1, 0), (1, 0, 0), (1, 1, 0)])
MIN_CELL_WIDTH = 0.16  # m: the least width of a cell, which is about the clearance that a vehicle keeps by default
MAX_COLUMNS = 12_000  # cells in the floor plan, which bounds the time. A larger room gets wider cells.
_MAX_CELLS_ALONG = 1000  # the longer side of the floor plan, which bounds the time for a long, thin room
LEVEL_STEP = 0.35  # m: the least height of a cell. Rooms vary less with height, so it exceeds the width.
MAX_LEVELS = 7  # cells above one another, which bounds the time
AMPLE_CLEARANCE = 0.4  # m of spare clearance beyond which a cell is no cheaper
_NARROW_COST = 2  # what a metre without spare clearance costs extra. It draws paths to the middle of openings.
_WIDTH_TOLERANCE = 0.03  # of a cell by which a passage may be too narrow, since nodes only come near its middle
_PENALTY_RADIUS = 0.6  # m round a point at which the formation is stuck, which covers an ordinary door
_PENALTY = 20.0  # what a metre costs extra there each time, so that even a long detour becomes cheaper
_LOOK_AHEAD = 3  # cells to the point to head for, which smooths the grid's few directions
_SETTLING_STEPS = 14  # in which a node moves away from the solids. The last is about a hundredth of a cell.
_SETTLING_DECAY = 0.75  # by which each of those steps is shorter, so that a node settles between two walls


class NavigationField(NamedTuple):
    """The navigation function towards one set of points."""

    cells: Array  # for each cell, the point to head for and the cost to go, which is infinite if there is no path
    grid: Array  # rows ORIGIN, CELL and COUNT


NO_FIELD = NavigationField(np.full((1, 4), np.inf), np.ones((3, 3)))


class NavigationGrid:
    """A grid in which each cell's node has moved away from the solids near it, so that it finds gaps of any width."""

    def __init__(self, space: ConfigurationSpace, low: Array, high: Array, deadline: float) -> None:
        extent = high - low
        step = max(MIN_CELL_WIDTH, math.sqrt(extent[:2].prod() / MAX_COLUMNS), extent[:2].max() / _MAX_CELLS_ALONG)
        counts = np.ceil(extent / [step, step, max(LEVEL_STEP, extent[2] / MAX_LEVELS)]).astype(int)
        self._origin, self._size, self._counts = low, extent / counts, counts
        indices = np.indices(counts.tolist()).reshape(3, -1).T
        self._nodes = np.ascontiguousarray(low + (indices + 0.5) * self._size)
        required, spare = space.clearance - _WIDTH_TOLERANCE * MIN_CELL_WIDTH, np.empty(len(indices))
        slices = np.arange(len(indices)).reshape(counts[0], -1)
        reach = required + AMPLE_CLEARANCE + 2 * step + space.solids[:, DISC] + space.solids[:, BALL]
        near = []
        for x, cells in zip(self._nodes[slices[:, 0], 0], slices, strict=True):
            check_deadline(deadline)
            near.append(space.solids[(space.solids[:, LOW_X] - reach < x) & (x < space.solids[:, HIGH_X] + reach)])
            part = slice(cells[0], cells[-1] + 1)
            _settle(near[-1], self._nodes[part], self._size / 2, required, spare[part])

        links = []
        for solids, cells in zip(near, slices, strict=True):
            check_deadline(deadline)
            cells = cells[spare[cells] >= 0]
            others = indices[cells, None] + _NEIGHBOURS
            rows, columns = np.nonzero(((others >= 0) & (others < counts)).all(axis=2))
            pairs = np.column_stack([cells[rows], np.ravel_multi_index(others[rows, columns].T, counts)])
            is_open = spare[pairs[:, 1]] >= 0
            _close_blocked(solids, self._nodes, spare, pairs, required, is_open)
            links.append(pairs[is_open])
        self._links = np.vstack(links).T
        self._lengths = np.linalg.norm(self._nodes[self._links[0]] - self._nodes[self._links[1]], axis=1) + 1e-6
        self._cost_factors = 1 + _NARROW_COST * (1 - np.maximum(spare, 0) / AMPLE_CLEARANCE) ** 2
        self._penalties = np.zeros(len(spare))

    def field(self, points: Array) -> NavigationField:
        """Return the field that leads to the nearest of these points."""
        costs = self._lengths * (self._cost_factors + self._penalties)[self._links].mean(axis=0)
        count = len(self._nodes)
        graph = coo_array((costs, tuple(self._links)), shape=(count, count)).tocsr()
        sources = np.unique(self._cells(points))
        to_go, following, _ = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
        aims = np.arange(count)
        following = np.where(following < 0, aims, following)
        if self._penalties.any():  # Penalties choose the path, but are no measure of progress along it.
            to_go = np.where(np.isfinite(to_go), self._without_penalties(following), np.inf)
        for _ in range(_LOOK_AHEAD):
            aims = following[aims]
        return NavigationField(
            np.column_stack([self._nodes[aims], to_go]), np.array([self._origin, self._size, self._counts])
        )

    def costs(self, field: NavigationField, points: Array) -> Array:
        """Return the cost to go from each point."""
        return field.cells[self._cells(points), 3]

    def heading(self, field: NavigationField, points: Array, distance: float) -> float | None:
        """Return the field's horizontal direction about `distance` beyond the point that has the least cost to go."""
        table = field.cells
        cell = min(self._cells(points), key=lambda cell: table[cell, 3])
        for _ in range(int(distance / (_LOOK_AHEAD * self._size[0]))):
            cell = self._cells(table[cell, :3])
        x, y, _ = table[cell, :3] - self._nodes[cell]
        return math.atan2(y, x) if x or y else None

    def penalize(self, point: Array) -> None:
        """Make later fields go round a point at which the formation is stuck, if there is another path."""
        self._penalties[np.linalg.norm(self._nodes - point, axis=1) < _PENALTY_RADIUS + self._size[0]] += _PENALTY

    def _without_penalties(self, following: Array) -> Array:
        """Return the cost to go from each node without penalties. It is summed along the path in jumps that double."""
        costs = np.linalg.norm(self._nodes[following] - self._nodes, axis=1) * self._cost_factors
        while costs[following].any():
            costs, following = costs + costs[following], following[following]
        return costs

    def _cells(self, points: Array) -> Array:
        indices = ((points - self._origin) / self._size).astype(int)
        return np.ravel_multi_index(np.moveaxis(indices, -1, 0), self._counts, mode="clip")


@kernel
def _settle(solids: Array, nodes: Array, half: Array, required: float, spare: Array) -> None:
    """Step each node away from its nearest solid, within its cell and ever less far, and keep its best position."""
    for k in range(len(nodes)):
        middle = point = vector(nodes[k])
        spare[k], share = -math.inf, 1.0
        for _ in range(_SETTLING_STEPS):
            least, away = required + AMPLE_CLEARANCE, (0.0, 0.0, 0.0)
            for row in range(len(solids)):
                solid = solids[row]
                if not box_is_beyond(solid, point, point, least):
                    distance, normal = distance_to(solid, point)
                    if distance < least:
                        least, away = distance, normal
            if least - required > spare[k]:
                spare[k] = least - required
                nodes[k, 0], nodes[k, 1], nodes[k, 2] = point
            if least - required > half[0] or least <= 0:
                break
            point = (
                middle[0] + clip(point[0] - middle[0] + share * half[0] * away[0], -half[0], half[0]),
                middle[1] + clip(point[1] - middle[1] + share * half[1] * away[1], -half[1], half[1]),
                middle[2] + clip(point[2] - middle[2] + share * half[2] * away[2], -half[2], half[2]),
            )
            share *= _SETTLING_DECAY


@kernel
def _close_blocked(solids: Array, nodes: Array, spare: Array, pairs: Array, required: float, is_open: Array) -> None:
    """Clear `is_open` for each link between two nodes that passes too close to a solid."""
    for k in range(len(pairs)):
        start, end = vector(nodes[pairs[k, 0]]), vector(nodes[pairs[k, 1]])
        length = norm(sub(end, start))
        if is_open[k] and spare[pairs[k, 0]] + spare[pairs[k, 1]] < length:
            for row in range(len(solids)):
                solid = solids[row]
                near = not box_is_beyond(solid, start, start, required + length)
                if near and not segment_is_clear(solid, start, end, required):
                    is_open[k] = False
                    break
