"""Find a polyline of poses between two poses, in stages of growing effort."""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.geometry.space import Space
from groundstation.planning.search.astar import SearchResult, search
from groundstation.planning.search.deadline import OutOfTime, keep
from groundstation.planning.search.roadmap import Passage, build_roadmap, find_passages
from groundstation.planning.search.sampling_route import Gliding
from groundstation.planning.search.shapes import Library, Opening
from groundstation.planning.search.shorten import length, shorten, skip_corners
from swarmbus.arrays import Array

MAX_EXPANSIONS = 4_000_000  # for one search; fewer for large fleets and crowded rooms
MAX_GLIDING = 2_000_000  # in the unit of `Glider.effort`, which is about two microseconds
SECOND_OPINION = 100_000  # in the same unit, for a shorter way than a route that doubles back
GLIDING_PAD = 0.003  # m; a glided route keeps more wherever there is room
DOUBLES_BACK = 1.5  # a route this much longer than its own way pulled tight goes somewhere to turn or reshape
WORTH_FOLDING = 1.35  # a rigid route this much longer than the straight line may have a short cut


@dataclass(frozen=True)
class SearchStage:
    folds: int  # 0: turns and blends alone; 1: shapes for the passages found; 2: shapes along every direction too
    pad: float  # m kept beyond the certified distances, which rounding the corners then uses
    places: int
    levels: int
    gliding: float  # the share of MAX_GLIDING that may be spent by the end of it, if the lattice has no route


STAGES = (
    SearchStage(0, 0.04, 2500, 5, 0.0),
    SearchStage(1, 0.03, 1500, 5, 0.0),
    SearchStage(1, 0.004, 2500, 6, 0.4),
    SearchStage(2, 0.004, 4000, 8, 1.0),
)


@dataclass(frozen=True)
class Route:
    poses: list[Array]
    space: Space  # with the padding that the poses keep


class NoRoute(Exception):
    def __init__(self, nearest: Array, exhausted: bool, step: float) -> None:
        self.nearest = nearest  # the pose that came closest to the goal
        self.exhausted = exhausted  # else the search gave up
        self.step = step


def find_route(
    space: Space,
    start: Array,
    goal: Array,
    deadline: float,
    stages: tuple[SearchStage, ...] = STAGES,
    *,
    taut: bool = True,
) -> Route:
    """It returns soon after `deadline`, on the monotonic clock, with the best that it has. Unless `taut`, the corners
    stay on the lattice."""
    best: Route | None = None
    failure = NoRoute(start, False, 0.0)
    gliding = Gliding(_padded(space, start, goal, GLIDING_PAD), start, goal, deadline)
    try:
        for stage in stages:
            padded = _padded(space, start, goal, stage.pad)
            if padded.move_is_free(start, goal):
                return Route([start, goal], padded)
            to_beat = math.inf if best is None else 0.9 * length(space, best.poses)
            result, step = _attempt(padded, start, goal, stage, to_beat, deadline)
            failure = NoRoute(result.poses[-1], result.exhausted, step)
            if result.found:
                poses = (shorten if taut else skip_corners)(padded, result.poses, deadline)
                best = Route(poses, padded) if length(space, poses) < to_beat else best
            if taut and (stage.gliding if best is None else stage.folds and _doubles_back(best)):
                glided = gliding.find(stage.gliding * MAX_GLIDING if best is None else gliding.spent + SECOND_OPINION)
                if glided and (best is None or length(space, glided) < 0.9 * length(space, best.poses)):
                    best = Route(glided, gliding.space)
            if best and (stage.folds or length(space, best.poses) < WORTH_FOLDING * space.distance(start, goal)):
                return best
    except OutOfTime:
        failure.exhausted = False
    if best is None:
        if (jammed := gliding.foremost()) is not None:
            failure.nearest = jammed
        raise failure
    return best


def _doubles_back(route: Route) -> bool:
    """Against the change of shape that the ends ask for, along the centre's own way with its detours left out."""
    space, (start, *_, goal) = route.space, route.poses
    ball = space.for_one_ball(space.clearance)
    way = length(ball, skip_corners(ball, route.poses))
    reshaping = space.distance(start, np.vstack([start[0], goal[1:]]))
    return length(space, route.poses) > DOUBLES_BACK * math.hypot(way, reshaping)


def _padded(space: Space, start: Array, goal: Array, pad: float) -> Space:
    """Pad by no more than the two ends themselves have to spare."""
    clearance = min(space.least_clearance(pose)[0] for pose in (start, goal)) - space.clearance
    separation = min(space.least_separation(pose)[0] for pose in (start, goal)) - space.separation
    return space.padded(min(pad, 0.8 * clearance) - 1e-9, min(pad / 2, 0.5 * separation) - 1e-9)


def _attempt(
    space: Space, start: Array, goal: Array, stage: SearchStage, to_beat: float, deadline: float
) -> tuple[SearchResult, float]:
    keep(deadline)
    diameter = max(float(np.linalg.norm(np.ptp(space.coefficients @ pose, axis=0))) for pose in (start, goal))
    spare_width = 4 * math.sqrt((space.high - space.low)[:2].prod() / stage.places)  # wider, the lattice finds it
    passages = find_passages(space, diameter + 2 * space.clearance + spare_width, start[0], goal[0], deadline)
    library = _library(space, start, goal, passages, stage.folds, deadline)
    roadmap = build_roadmap(space, start[0], goal[0], passages, stage.places, stage.levels)
    effort = 1 + len(space.coefficients) / 60 + len(space.solids) / 60
    budget = int(MAX_EXPANSIONS / effort / (1 if math.isinf(to_beat) else 8))
    return search(library, roadmap, start[0], goal[0], budget, to_beat / 0.9, deadline), roadmap.step


def _library(space: Space, start: Array, goal: Array, passages: list[Passage], folds: int, deadline: float) -> Library:
    first, last = start[1:].T, goal[1:].T
    library = Library(space, first, last, deadline)
    if len(space.coefficients) == 1:
        return library
    library.add_blend(first, last)
    library.add_turns(first)
    if not folds:
        return library

    travel = math.atan2(goal[0, 1] - start[0, 1], goal[0, 0] - start[0, 0]) % math.pi
    if _is_mirrored(space, first, last):
        more = [k * math.pi / 8 for k in range(8)] if folds > 1 else [0.0, math.pi / 2]
        library.add_mirrors(first, last, [travel, *more])
    bases = [first] if folds == 1 or np.allclose(first, last) else [first, last]
    for opening in _openings(space, start, passages, travel, folds):
        for base in bases:
            library.add_folds(base, opening)
    return library


def _is_mirrored(space: Space, first: Array, last: Array) -> bool:
    """Whether the two shapes wind opposite ways, in space or as seen from above."""
    centred = space.coefficients[:, 1:] - space.coefficients[:, 1:].mean(axis=0)
    overlap = (centred @ first.T).T @ (centred @ last.T)
    return bool(np.linalg.det(overlap[:2, :2]) < -1e-9 or np.linalg.det(overlap) < -1e-9)


def _openings(space: Space, start: Array, passages: list[Passage], travel: float, folds: int) -> list[Opening]:
    """What each passage leaves; then single file and flat along the same headings, for constrictions not recognised."""
    spare = 2 * space.clearance + 0.004
    headroom = space.high[2] - space.low[2] - spare
    fitted: list[Opening] = []
    for passage in passages:
        opening = Opening(passage.heading, max(0.0, passage.width - spare), max(0.0, passage.height - spare))
        if not any(_serves(other, opening) for other in fitted):
            fitted.append(opening)
    fitted = fitted[: 5 * folds]
    headings = list(dict.fromkeys(round(opening.heading, 6) for opening in fitted))[:3] or [travel]
    size = float(np.ptp(space.coefficients @ start, axis=0)[:2].max())
    general = [Opening(heading, 0.0, 0.0) for heading in headings]
    general += [Opening(opening.heading, 0.0, opening.height) for opening in fitted[:2]]
    general += [Opening(headings[0], math.inf, 0.0)]
    if folds > 1:
        everywhere = [*headings, travel, *(k * math.pi / 4 for k in range(4))]
        general += [Opening(heading, share * size, headroom) for share in (0.5, 0.0, 0.25) for heading in everywhere]
    return fitted + general


def _serves(known: Opening, other: Opening) -> bool:
    aligned = abs(math.remainder(known.heading - other.heading, math.pi)) < 0.01
    return aligned and 0.85 * other.width <= known.width <= other.width and known.height <= other.height
