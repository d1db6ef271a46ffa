"""The way that a lone vehicle would take from anywhere in the room, which tells a formation where to push."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from groundstation.planning.geometry.solids import BALL, DISC, HIGH_X, LOW_X, box_is_beyond, gap
from groundstation.planning.geometry.space import Space, segment_is_clear
from groundstation.planning.search.deadline import keep
from onboard.maths.compiled import kernel
from onboard.maths.vectors import clip, norm, sub, vector
from swarmbus.arrays import Array

FINEST, MOST_COLUMNS, LEVEL_STEP, MOST_LEVELS = 0.16, 12_000, 0.35, 7
ROOMY = 0.4  # m of spare clearance beyond which a place is no better
_LENIENCE = 0.03  # of a cell, by which the way may be too narrow: its nodes only come near the middle of a gap
_SHUNNED, _FINE = 0.6, 20.0  # m round a jam, and what a metre there costs more each time
ORIGIN, CELL, COUNT = range(3)
_LOOK_AHEAD = 3  # cells
_NEIGHBOURS = np.array([(0, 0, 1), (0, 1, 0), (1, -1, 0), (1, 0, 0), (1, 1, 0)])


class Flow(NamedTuple):
    cells: Array  # for each, the point to make for and the cost to go, which is infinite where there is no way
    grid: Array  # rows ORIGIN, CELL and COUNT


NO_FLOW = Flow(np.full((1, 4), np.inf), np.ones((3, 3)))


class Guide:
    """A grid in which each cell's node has moved away from the solids near it, so that it finds gaps of any width."""

    def __init__(self, space: Space, low: Array, high: Array, deadline: float) -> None:
        extent = high - low
        step = max(FINEST, math.sqrt(extent[:2].prod() / MOST_COLUMNS), extent[:2].max() / 1000)
        counts = np.ceil(extent / [step, step, max(LEVEL_STEP, extent[2] / MOST_LEVELS)]).astype(int)
        self._origin, self._size, self._counts = low, extent / counts, counts
        indices = np.indices(counts.tolist()).reshape(3, -1).T
        self._nodes = np.ascontiguousarray(low + (indices + 0.5) * self._size)
        required, spare = space.clearance - _LENIENCE * FINEST, np.empty(len(indices))
        slices = np.arange(len(indices)).reshape(counts[0], -1)
        reach = required + ROOMY + 2 * step + space.solids[:, DISC] + space.solids[:, BALL]
        near = []
        for x, cells in zip(self._nodes[slices[:, 0], 0], slices, strict=True):
            keep(deadline)
            near.append(space.solids[(space.solids[:, LOW_X] - reach < x) & (x < space.solids[:, HIGH_X] + reach)])
            part = slice(cells[0], cells[-1] + 1)
            _settle(near[-1], self._nodes[part], self._size / 2, required, spare[part])

        links = []
        for solids, cells in zip(near, slices, strict=True):
            keep(deadline)
            cells = cells[spare[cells] >= 0]
            others = indices[cells, None] + _NEIGHBOURS
            rows, columns = np.nonzero(((others >= 0) & (others < counts)).all(axis=2))
            pairs = np.column_stack([cells[rows], np.ravel_multi_index(others[rows, columns].T, counts)])
            is_open = spare[pairs[:, 1]] >= 0
            _close_blocked(solids, self._nodes, spare, pairs, required, is_open)
            links.append(pairs[is_open])
        self._links = np.vstack(links).T
        self._lengths = np.linalg.norm(self._nodes[self._links[0]] - self._nodes[self._links[1]], axis=1) + 1e-6
        self._tolls = 1 + 2 * (1 - np.maximum(spare, 0) / ROOMY) ** 2
        self._fines = np.zeros(len(spare))

    def flow(self, points: Array) -> Flow:
        """Towards the nearest of these points."""
        costs, count = self._lengths * (self._tolls + self._fines)[self._links].mean(axis=0), len(self._nodes)
        graph = coo_array((costs, tuple(self._links)), shape=(count, count)).tocsr()
        sources = np.unique(self._cells(points))
        to_go, following, _ = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
        aims = np.arange(count)
        following = np.where(following < 0, aims, following)
        if self._fines.any():  # they choose the way, but are no measure of progress along it
            to_go = np.where(np.isfinite(to_go), self._unfined(following), np.inf)
        for _ in range(_LOOK_AHEAD):
            aims = following[aims]
        return Flow(np.column_stack([self._nodes[aims], to_go]), np.array([self._origin, self._size, self._counts]))

    def costs(self, flow: Flow, points: Array) -> Array:
        return flow.cells[self._cells(points), 3]

    def heading(self, flow: Flow, points: Array, distance: float) -> float | None:
        """Of the flow, about `distance` on from the foremost of these points."""
        table = flow.cells
        cell = min(self._cells(points), key=lambda cell: table[cell, 3])
        for _ in range(int(distance / (_LOOK_AHEAD * self._size[0]))):
            cell = self._cells(table[cell, :3])
        x, y, _ = table[cell, :3] - self._nodes[cell]
        return math.atan2(y, x) if x or y else None

    def shun(self, spot: Array) -> None:
        """Make later flows go round a place where the formation jams, if there is another way."""
        self._fines[np.linalg.norm(self._nodes - spot, axis=1) < _SHUNNED + self._size[0]] += _FINE

    def _unfined(self, following: Array) -> Array:
        """The cost to go from each node, summed along the way in jumps that double."""
        costs = np.linalg.norm(self._nodes[following] - self._nodes, axis=1) * self._tolls
        while costs[following].any():
            costs, following = costs + costs[following], following[following]
        return costs

    def _cells(self, points: Array) -> Array:
        indices = ((points - self._origin) / self._size).astype(int)
        return np.ravel_multi_index(np.moveaxis(indices, -1, 0), self._counts, mode="clip")


@kernel
def _settle(solids: Array, nodes: Array, half: Array, required: float, spare: Array) -> None:
    """Step each node away from its nearest solid, within its cell and ever less far, and keep its best place."""
    for k in range(len(nodes)):
        middle = point = vector(nodes[k])
        spare[k], share = -math.inf, 1.0
        for _ in range(14):
            least, away = required + ROOMY, (0.0, 0.0, 0.0)
            for row in range(len(solids)):
                solid = solids[row]
                if not box_is_beyond(solid, point, point, least):
                    distance, normal = gap(solid, point)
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
            share *= 0.75


@kernel
def _close_blocked(solids: Array, nodes: Array, spare: Array, pairs: Array, required: float, is_open: Array) -> None:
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
