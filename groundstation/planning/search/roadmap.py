"""Where the search may put a formation: a lattice on the floor plan, lanes through its narrow passages, and heights."""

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
from groundstation.planning.geometry.space import Space
from groundstation.planning.search.deadline import keep
from swarmbus.arrays import Array

MAX_PASSAGES = 24
_MAX_CANDIDATES = 4000


@dataclass(frozen=True)
class Passage:
    """A gap between two solids."""

    middle: Array  # x, y, z
    heading: float  # of the way through, in [0, π)
    width: float
    height: float


@dataclass(frozen=True)
class Roadmap:
    """Each place at each level is a position. The first place is the start's, and the second the goal's."""

    places: Array
    first_link: Array  # links[first_link[k] : first_link[k + 1]] are the neighbours of place k
    links: Array
    levels: Array
    step: float


def _grown(solids: Array) -> tuple[Array, Array]:
    return solids[:, DISC] + solids[:, BALL], np.column_stack(
        [solids[:, BOTTOM] - solids[:, BALL], solids[:, TOP] + solids[:, BALL]]
    )


def _beside(solids: Array, spot: Array) -> Array:
    """From a spot of the floor plan to each solid's box, before that is grown."""
    return np.linalg.norm(spot - np.clip(spot, solids[:, LOW_XY], solids[:, HIGH_XY]), axis=1)


def free_heights(space: Space, spot: Array) -> list[tuple[float, float]]:
    """The ranges of z above a spot of the floor plan in which a vehicle fits between obstacles."""
    radii, heights = _grown(space.solids[OBSTACLES])
    beside = _beside(space.solids[OBSTACLES], spot)
    ranges, bottom = [], space.low[2]
    for low, high in [*sorted(heights[beside <= radii + 1e-9].tolist()), [space.high[2]] * 2]:
        if min(low, space.high[2]) - bottom > 2 * space.clearance:
            ranges.append((bottom, min(low, space.high[2])))
        bottom = max(bottom, high)
    return ranges


def find_passages(space: Space, widest: float, start: Array, goal: Array, deadline: float = math.inf) -> list[Passage]:
    """Gaps that one vehicle fits and that are narrower than `widest`; those nearest the direct way come first."""
    solids = space.solids[OBSTACLES_AND_WALLS]
    radii, heights = _grown(solids)
    a, b = np.triu_indices(len(solids), 1)
    inner_low, inner_high = (
        np.maximum(solids[a, LOW_XY], solids[b, LOW_XY]),
        np.minimum(solids[a, HIGH_XY], solids[b, HIGH_XY]),
    )
    across = np.maximum(inner_low - inner_high, 0) * np.sign(solids[b, LOW_XY] - solids[a, LOW_XY])
    span = np.linalg.norm(across, axis=1)
    width = span - radii[a] - radii[b]
    bottom, top = np.maximum(heights[a, 0], heights[b, 0]), np.minimum(heights[a, 1], heights[b, 1])
    fits = np.flatnonzero((width > 2 * space.clearance) & (width < widest) & (top > bottom))

    inner = np.clip([inner_low[fits], inner_high[fits]], space.low[:2], space.high[:2]).mean(axis=0)
    directions = across[fits] / span[fits, None]
    spots = inner + directions * (radii[a[fits]] - radii[b[fits]])[:, None] / 2

    keep(deadline)

    def detour(spot: Array) -> Array:
        return np.linalg.norm(spot[..., :2] - start[:2], axis=-1) + np.linalg.norm(spot[..., :2] - goal[:2], axis=-1)

    def level_with(height: float) -> Array:
        return solids[(heights[:, 0] < height + 1e-9) & (heights[:, 1] > height - 1e-9)]

    found: list[Passage] = []
    middles, reaches = np.zeros((0, 3)), np.zeros(0)
    rows = np.argsort(width[fits] + 0.02 * detour(spots), kind="stable")[:_MAX_CANDIDATES]
    # Most gaps in a row of pillars hold a third pillar. One that is as tall as the room does so at every height.
    tall = solids[(solids[:, BOTTOM] <= space.low[2]) & (solids[:, TOP] >= space.high[2])]
    free = clearances(np.column_stack([spots[rows], np.full(len(rows), space.low[2])]), tall, widest)
    for row in rows[free >= 0.49 * width[fits[rows]]]:
        keep(deadline)
        k = fits[row]
        for low, high in free_heights(space, spots[row]):
            middle = np.array([*spots[row], (low + high) / 2])
            known = (np.linalg.norm(middles - middle, axis=1) < reaches).any()
            if (
                known
                or low >= top[k]
                or high <= bottom[k]
                or nearest(level_with(middle[2]), middle[None])[0] < 0.49 * width[k]
            ):
                continue
            found.append(
                Passage(middle, math.atan2(directions[row, 0], -directions[row, 1]) % math.pi, width[k], high - low)
            )
            middles, reaches = np.vstack([middles, middle]), np.append(reaches, width[k] / 2)
    found.sort(key=lambda passage: float(detour(passage.middle)))
    return [_straighten(level_with(passage.middle[2]), passage, deadline) for passage in found[:MAX_PASSAGES]]


def _straighten(solids: Array, passage: Passage, deadline: float) -> Passage:
    """Where walls are rows of pillars, the closest two may stand askew; find the line that stays clearest."""
    keep(deadline)
    reach = nearest(solids, passage.middle[None])[0] + 2 * passage.width  # no solid beyond it can be the nearest
    solids = solids[_beside(solids, passage.middle[:2]) - _grown(solids)[0] <= reach]

    def clearance(heading: float) -> float:
        along = np.linspace(-2, 2, 41)[:, None] * passage.width * [math.cos(heading), math.sin(heading), 0]
        return nearest(solids, passage.middle + along)[0]

    best = max(passage.heading + np.radians(np.arange(-30, 31, 1.5)), key=clearance)
    if clearance(best) < clearance(passage.heading) + 0.01 or clearance(best) < 0.35 * passage.width:
        return passage
    return Passage(passage.middle, best % math.pi, 2 * clearance(best), passage.height)


def build_roadmap(
    space: Space, start: Array, goal: Array, passages: list[Passage], most_places: int, most_levels: int
) -> Roadmap:
    size = (space.high - space.low)[:2]
    step = max(math.sqrt(size.prod() / most_places), size.max() / most_places * 4, 300 / most_places)

    def ticks(low: float, high: float, through: float) -> Array:
        return through + step * np.arange(math.ceil((low - through) / step), math.floor((high - through) / step) + 1)

    lattice = np.stack(np.meshgrid(*(ticks(space.low[k], space.high[k], start[k]) for k in (0, 1))), -1).reshape(-1, 2)
    reach = min(float(np.linalg.norm(size)), 60 * step)
    along = step * np.arange(-int(reach / step), int(reach / step) + 1)[:, None]
    lanes = [p.middle[:2] + along * [math.cos(p.heading), math.sin(p.heading)] for p in passages]
    others = np.vstack([lattice, *lanes])
    places = np.vstack(
        [start[:2], goal[:2], others[((others > space.low[:2]) & (others < space.high[:2])).all(axis=1)]]
    )

    pairs = KDTree(places).query_pairs(1.45 * step, output_type="ndarray")
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    first_link = np.searchsorted(pairs[:, 0], np.arange(len(places) + 1))
    levels = _levels(space, start, goal, passages, most_levels)
    return Roadmap(places, first_link, np.ascontiguousarray(pairs[:, 1]), levels, step)


def _levels(space: Space, start: Array, goal: Array, passages: list[Passage], most: int) -> Array:
    """The two ends' heights, then the middles of openings, nearest the direct way first, then an even spread."""
    centres = np.clip(
        (space.solids[OBSTACLES, LOW_XY] + space.solids[OBSTACLES, HIGH_XY]) / 2, space.low[:2], space.high[:2]
    )
    detours = np.linalg.norm(centres - start[:2], axis=1) + np.linalg.norm(centres - goal[:2], axis=1)
    wanted = [passage.middle[2] for passage in passages]
    wanted += [
        (low + high) / 2 for spot in centres[np.argsort(detours)][:100] for low, high in free_heights(space, spot)
    ]
    wanted += [space.low[2] + share * (space.high[2] - space.low[2]) for share in (0.5, 0.75, 0.25, 0.62, 0.38)]
    levels = list({float(start[2]), float(goal[2])})
    for level in wanted:
        if len(levels) < most and min(abs(level - other) for other in levels) > 0.02:
            levels.append(level)
    return np.sort(levels)
