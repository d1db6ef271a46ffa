"""Weighted A* over position and shape.

A move either translates the formation to a neighbouring position of the roadmap, or changes its shape in place.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.geometry.curve import make_transform
from groundstation.planning.geometry.solids import box_is_beyond, distance_to
from groundstation.planning.geometry.space import move_is_clear
from groundstation.planning.search.deadline import is_past
from groundstation.planning.search.roadmap import Roadmap
from groundstation.planning.search.shapes import ShapeLibrary
from onboard.maths.compiled import allocating_kernel, kernel
from onboard.maths.vectors import Vector, add, norm, sub, vector
from swarmbus.arrays import Array

HEURISTIC_WEIGHT = 1.4  # A larger weight is faster but gives longer routes, which shortening then recovers.
SHAPE_DISCOUNT = 0.6  # on a change of shape. It ends up spread along the path, where it costs less than in place.
_SLICES = 80  # into which the budget is cut, because the compiled search cannot look at the clock itself
_FOUND, _EXHAUSTED, _OUT_OF_BUDGET = 0, 1, 2
_MIN_SAVING = 1e-4  # m by which a new path to a state must be cheaper. Costs are kept in single precision.


@dataclass(frozen=True)
class SearchResult:
    transforms: list[Array]  # They lead to the goal if it was found, and otherwise to the state that came nearest.
    found: bool
    exhausted: bool  # Every reachable state was tried.
    expansions: int


@kernel
def _slack(solids: Array, points: Array, box: Array, position: Vector, required: float, enough: float) -> float:
    """Return the clearance beyond what is required, or a negative number in collision. It is exact up to `enough`."""
    least = required + enough
    low, high = add(vector(box[0]), position), add(vector(box[1]), position)
    for k in range(len(solids)):
        solid = solids[k]
        if box_is_beyond(solid, low, high, least):
            continue
        for i in range(len(points)):
            least = min(least, distance_to(solid, add(position, (points[i, 0], points[i, 1], points[i, 2])))[0])
            if least < required:
                return -1.0
    return least - required


@allocating_kernel
def _a_star(
    solids: Array,
    required: float,
    roadmap: tuple[Array, Array, Array, Array],
    shapes: tuple[Array, Array, Array, Array, Array, Array, Array],
    tables: tuple[Array, Array, Array, Array],
    waiting: Array,
    goal: int,
    best: tuple[int, float],
    enough: float,
    budget: int,
    max_cost: float,
) -> tuple[int, int, tuple[int, float], Array]:
    """Expand up to `budget` states. A state's index is (location × levels + level) × shapes + shape.

    `waiting` is the heap of the frontier. `best` is the state that came nearest to the goal, and how near. Returns the
    outcome, the number of expansions, and the new `best` and `waiting`, from which a later call can go on.
    """
    locations, first_link, links, levels = roadmap
    points, boxes, first_blend, blends, blend_costs, blend_reaches, to_goal = shapes
    shape_count, level_count = len(points), len(levels)
    costs, slacks, parents, closed = tables
    goal_location, goal_level = divmod(goal // shape_count, level_count)
    target = (locations[goal_location, 0], locations[goal_location, 1], levels[goal_level])
    frontier = [(waiting[k, 0], int(waiting[k, 1])) for k in range(len(waiting))]
    expansions = 0

    while frontier and expansions < budget:
        state = heapq.heappop(frontier)[1]
        if closed[state]:
            continue
        closed[state] = True
        expansions += 1
        if state == goal:
            return _FOUND, expansions, (state, 0.0), waiting
        position_index, shape = divmod(state, shape_count)
        location, level = divmod(position_index, level_count)
        here = (locations[location, 0], locations[location, 1], levels[level])
        if norm(sub(target, here)) + to_goal[shape] < best[1]:
            best = state, norm(sub(target, here)) + to_goal[shape]

        slides = first_link[location + 1] - first_link[location]
        for move in range(slides + 2 + first_blend[shape + 1] - first_blend[shape]):
            new_location, new_level, new_shape, cost, reach = location, level, shape, 0.0, 0.0
            if move < slides:
                new_location = links[first_link[location] + move]
            elif move < slides + 2:
                new_level += 2 * (move - slides) - 1
            else:
                blend = first_blend[shape] + move - slides - 2
                new_shape, cost, reach = blends[blend], blend_costs[blend], blend_reaches[blend]
            new = (new_location * level_count + new_level) * shape_count + new_shape
            if not 0 <= new_level < level_count or closed[new]:
                continue
            there = (locations[new_location, 0], locations[new_location, 1], levels[new_level])
            slide = norm(sub(there, here))
            cost += costs[state] + slide
            remaining = norm(sub(target, there)) + to_goal[new_shape]
            # Collisions are tested lazily: only for a move that would help, and most moves pass on their slack alone.
            if cost >= costs[new] - _MIN_SAVING or cost + remaining > max_cost:
                continue
            if math.isnan(slacks[new]):
                slacks[new] = _slack(solids, points[new_shape], boxes[new_shape], there, required, enough)
            if slacks[new] < 0:
                closed[new] = True
            elif slacks[state] + slacks[new] > slide + reach or move_is_clear(
                solids, points[shape], here, points[new_shape], there, required
            ):
                costs[new], parents[new] = cost, state
                heapq.heappush(frontier, (cost + HEURISTIC_WEIGHT * remaining, new))
    waiting = np.empty((len(frontier), 2))
    for k in range(len(frontier)):
        waiting[k, 0], waiting[k, 1] = frontier[k]
    return _OUT_OF_BUDGET if len(frontier) else _EXHAUSTED, expansions, best, waiting


def search(
    library: ShapeLibrary, roadmap: Roadmap, start: Array, goal: Array, budget: int, max_cost: float, deadline: float
) -> SearchResult:
    """Search from the position `start` to the position `goal`. Their shapes are the library's first two."""
    space = library.space
    shapes = zip(library.shapes, library.shifts, strict=True)
    points = np.array([space.coefficients @ make_transform(shift, shape) for shape, shift in shapes])
    first_blend, blends = library.links()
    moves = points[blends] - np.repeat(points, np.diff(first_blend), axis=0)

    def rms(displacements: Array) -> Array:
        return SHAPE_DISCOUNT * np.sqrt((displacements**2).sum(axis=2).mean(axis=1))

    def state(location: int, height: float, shape: int) -> int:
        return (location * len(roadmap.levels) + int(np.abs(roadmap.levels - height).argmin())) * len(points) + shape

    boxes = np.stack([points.min(axis=1), points.max(axis=1)], axis=1)
    reaches = np.linalg.norm(moves, axis=2).max(axis=1)
    graph = roadmap.locations, roadmap.first_link, roadmap.links, roadmap.levels
    changes = points, boxes, first_blend, blends, rms(moves), reaches, rms(points - points[1])
    total, first = len(roadmap.locations) * len(roadmap.levels) * len(points), state(0, start[2], 0)
    costs, slacks = np.full(total, np.inf, np.float32), np.full(total, np.nan, np.float32)
    parents, closed = np.full(total, -1, np.int32), np.zeros(total, bool)
    costs[first] = slacks[first] = 0.0
    outcome, expansions, best, waiting = _OUT_OF_BUDGET, 0, (first, math.inf), np.array([[0.0, first]])
    while outcome == _OUT_OF_BUDGET and expansions < budget and not is_past(deadline):
        outcome, more, best, waiting = _a_star(
            space.solids,
            space.clearance,
            graph,
            changes,
            (costs, slacks, parents, closed),
            waiting,
            state(1, goal[2], 1),
            best,
            roadmap.step,
            1 + budget // _SLICES,
            max_cost,
        )
        expansions += more
    transforms, last = [], best[0]
    while last >= 0:
        location, level, shape = np.unravel_index(last, (len(roadmap.locations), len(roadmap.levels), len(points)))
        position = np.append(roadmap.locations[location], roadmap.levels[level])
        transforms.append(make_transform(position + library.shifts[shape], library.shapes[shape]))
        last = parents[last]
    return SearchResult(transforms[::-1], outcome == _FOUND, outcome == _EXHAUSTED, expansions)
