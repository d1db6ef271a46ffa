"""Builds the graph of positions that A* may give a formation.

The graph is a lattice on the floor plan, with extra lanes through the narrow passages, repeated at a few heights.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from groundstation.planning.geometry.proximity import clearances
from groundstation.planning.geometry.solids import (
    BALL,
    BOTTOM,
    DISC,
    HIGH_XY,
    LOW_XY,
    OBSTACLES,
    OBSTACLES_AND_WALLS,
    TOP,
    nearest,
)
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.deadline import check_deadline
from swarmbus.arrays import Array

MAX_PASSAGES = 24  # that get a lane. Each lane adds states to the search.
_MAX_CANDIDATES = 4000  # gaps between pairs of solids that are examined, which bounds the time in a crowded room
_DETOUR_WEIGHT = 0.02  # m of width for each metre of detour, so that gaps are ranked mainly by their width
_FREE_SHARE = 0.49  # of its width that a gap's middle must be from every solid: just under half
_ASKEW_DEG = 30  # to each side, within which a better direction through a passage is looked for
_ASKEW_STEP_DEG = 1.5  # between the directions that are tried
_MIN_GAIN = 0.01  # m of clearance that a better direction must gain
_MIN_CLEAR_SHARE = 0.35  # of the gap's width that a better direction must keep clear, or it is no passage
_MIN_ROW_LENGTH = 300  # m. Divided by the number of locations, it gives the finest step of the lattice.
_LANE_STEPS = 60  # to each side of a passage, so that a long formation can line up before it
_LINK_RADIUS = 1.45  # steps: just over √2, so that diagonal neighbours are linked
_MAX_OPENINGS = 100  # obstacles above and below which a level is looked for, which bounds the time
_LEVEL_SHARES = (0.5, 0.75, 0.25, 0.62, 0.38)  # of the room's height, in the order in which they fill spare levels
_MIN_LEVEL_GAP = 0.02  # m. Levels that are closer would add states but no new routes.


@dataclass(frozen=True)
class Passage:
    """A gap between two solids."""

    middle: Array  # x, y, z
    heading: float  # the direction through it, in [0, π)
    width: float
    height: float


@dataclass(frozen=True)
class Roadmap:
    """Each location of the floor plan at each level is a position. The first two locations are the start and goal."""

    locations: Array
    first_link: Array  # links[first_link[k] : first_link[k + 1]] are the neighbours of location k
    links: Array
    levels: Array
    step: float


def _grown(solids: Array) -> tuple[Array, Array]:
    """Return the horizontal radius by which each solid's box is grown, and the z of its bottom and top."""
    return solids[:, DISC] + solids[:, BALL], np.column_stack(
        [solids[:, BOTTOM] - solids[:, BALL], solids[:, TOP] + solids[:, BALL]]
    )


def _beside(solids: Array, point: Array) -> Array:
    """Return the distance from a point of the floor plan to each solid's box, before that is grown."""
    return np.linalg.norm(point - np.clip(point, solids[:, LOW_XY], solids[:, HIGH_XY]), axis=1)


def free_heights(space: ConfigurationSpace, point: Array) -> list[tuple[float, float]]:
    """Return the ranges of z above a point of the floor plan in which a vehicle fits between obstacles."""
    radii, heights = _grown(space.solids[OBSTACLES])
    beside = _beside(space.solids[OBSTACLES], point)
    ranges, bottom = [], space.low[2]
    for low, high in [*sorted(heights[beside <= radii + 1e-9].tolist()), [space.high[2]] * 2]:
        if min(low, space.high[2]) - bottom > 2 * space.clearance:
            ranges.append((bottom, min(low, space.high[2])))
        bottom = max(bottom, high)
    return ranges


def find_passages(
    space: ConfigurationSpace, widest: float, start: Array, goal: Array, deadline: float = math.inf
) -> list[Passage]:
    """Return the gaps that one vehicle fits and that are narrower than `widest`, with the least detour first."""
    solids = space.solids[OBSTACLES_AND_WALLS]
    radii, heights = _grown(solids)
    a, b = np.triu_indices(len(solids), 1)
    inner_low = np.maximum(solids[a, LOW_XY], solids[b, LOW_XY])
    inner_high = np.minimum(solids[a, HIGH_XY], solids[b, HIGH_XY])
    across = np.maximum(inner_low - inner_high, 0) * np.sign(solids[b, LOW_XY] - solids[a, LOW_XY])
    span = np.linalg.norm(across, axis=1)
    width = span - radii[a] - radii[b]
    bottom, top = np.maximum(heights[a, 0], heights[b, 0]), np.minimum(heights[a, 1], heights[b, 1])
    fits = np.flatnonzero((width > 2 * space.clearance) & (width < widest) & (top > bottom))

    inner = np.clip([inner_low[fits], inner_high[fits]], space.low[:2], space.high[:2]).mean(axis=0)
    directions = across[fits] / span[fits, None]
    points = inner + directions * (radii[a[fits]] - radii[b[fits]])[:, None] / 2

    check_deadline(deadline)

    def detour(point: Array) -> Array:
        return np.linalg.norm(point[..., :2] - start[:2], axis=-1) + np.linalg.norm(point[..., :2] - goal[:2], axis=-1)

    def level_with(height: float) -> Array:
        return solids[(heights[:, 0] < height + 1e-9) & (heights[:, 1] > height - 1e-9)]

    found: list[Passage] = []
    middles, reaches = np.zeros((0, 3)), np.zeros(0)
    rows = np.argsort(width[fits] + _DETOUR_WEIGHT * detour(points), kind="stable")[:_MAX_CANDIDATES]
    # Most gaps in a row of pillars hold a third pillar. One that is as tall as the room does so at every height.
    tall = solids[(solids[:, BOTTOM] <= space.low[2]) & (solids[:, TOP] >= space.high[2])]
    free = clearances(np.column_stack([points[rows], np.full(len(rows), space.low[2])]), tall, widest)
    for row in rows[free >= _FREE_SHARE * width[fits[rows]]]:
        check_deadline(deadline)
        k = fits[row]
        for low, high in free_heights(space, points[row]):
            middle = np.array([*points[row], (low + high) / 2])
            known = (np.linalg.norm(middles - middle, axis=1) < reaches).any()
            if (
                known
                or low >= top[k]
                or high <= bottom[k]
                or nearest(level_with(middle[2]), middle[None])[0] < _FREE_SHARE * width[k]
            ):
                continue
            found.append(
                Passage(middle, math.atan2(directions[row, 0], -directions[row, 1]) % math.pi, width[k], high - low)
            )
            middles, reaches = np.vstack([middles, middle]), np.append(reaches, width[k] / 2)
    found.sort(key=lambda passage: float(detour(passage.middle)))
    return [_straighten(level_with(passage.middle[2]), passage, deadline) for passage in found[:MAX_PASSAGES]]


def _straighten(solids: Array, passage: Passage, deadline: float) -> Passage:
    """Turn a passage to the direction that stays clearest. In a row of pillars, the closest two may stand askew."""
    check_deadline(deadline)
    reach = nearest(solids, passage.middle[None])[0] + 2 * passage.width  # No solid beyond it can be the nearest.
    solids = solids[_beside(solids, passage.middle[:2]) - _grown(solids)[0] <= reach]

    def clearance(heading: float) -> float:
        along = np.linspace(-2, 2, 41)[:, None] * passage.width * [math.cos(heading), math.sin(heading), 0]
        return nearest(solids, passage.middle + along)[0]

    best = max(passage.heading + np.radians(np.arange(-_ASKEW_DEG, _ASKEW_DEG + 1, _ASKEW_STEP_DEG)), key=clearance)
    if clearance(best) < clearance(passage.heading) + _MIN_GAIN or clearance(best) < _MIN_CLEAR_SHARE * passage.width:
        return passage
    return Passage(passage.middle, best % math.pi, 2 * clearance(best), passage.height)


def build_roadmap(
    space: ConfigurationSpace, start: Array, goal: Array, passages: list[Passage], max_locations: int, max_levels: int
) -> Roadmap:
    """Return a roadmap with about `max_locations` in its lattice, and at most `max_levels` heights."""
    size = (space.high - space.low)[:2]
    step = max(math.sqrt(size.prod() / max_locations), size.max() / max_locations * 4, _MIN_ROW_LENGTH / max_locations)

    def ticks(low: float, high: float, through: float) -> Array:
        return through + step * np.arange(math.ceil((low - through) / step), math.floor((high - through) / step) + 1)

    lattice = np.stack(np.meshgrid(*(ticks(space.low[k], space.high[k], start[k]) for k in (0, 1))), -1).reshape(-1, 2)
    reach = min(float(np.linalg.norm(size)), _LANE_STEPS * step)
    along = step * np.arange(-int(reach / step), int(reach / step) + 1)[:, None]
    lanes = [p.middle[:2] + along * [math.cos(p.heading), math.sin(p.heading)] for p in passages]
    others = np.vstack([lattice, *lanes])
    locations = np.vstack(
        [start[:2], goal[:2], others[((others > space.low[:2]) & (others < space.high[:2])).all(axis=1)]]
    )

    pairs = KDTree(locations).query_pairs(_LINK_RADIUS * step, output_type="ndarray")
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    first_link = np.searchsorted(pairs[:, 0], np.arange(len(locations) + 1))
    levels = _levels(space, start, goal, passages, max_levels)
    return Roadmap(locations, first_link, np.ascontiguousarray(pairs[:, 1]), levels, step)


def _levels(space: ConfigurationSpace, start: Array, goal: Array, passages: list[Passage], most: int) -> Array:
    """Choose the heights: those of both ends, then the middles of openings by least detour, then an even spread."""
    centres = np.clip(
        (space.solids[OBSTACLES, LOW_XY] + space.solids[OBSTACLES, HIGH_XY]) / 2, space.low[:2], space.high[:2]
    )
    detours = np.linalg.norm(centres - start[:2], axis=1) + np.linalg.norm(centres - goal[:2], axis=1)
    wanted = [passage.middle[2] for passage in passages]
    wanted += [
        (low + high) / 2
        for point in centres[np.argsort(detours)][:_MAX_OPENINGS]
        for low, high in free_heights(space, point)
    ]
    wanted += [space.low[2] + share * (space.high[2] - space.low[2]) for share in _LEVEL_SHARES]
    levels = list({float(start[2]), float(goal[2])})
    for level in wanted:
        if len(levels) < most and min(abs(level - other) for other in levels) > _MIN_LEVEL_GAP:
            levels.append(level)
    return np.sort(levels)
