"""Finds a collision-free polyline between two affine transforms, in stages of growing effort.

Each stage runs A* with more shapes and less padding. The later stages also run the sampling search, if A* has found no
route or only one that doubles back.
"""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.astar import SearchResult, search
from groundstation.planning.search.deadline import OutOfTime, check_deadline
from groundstation.planning.search.roadmap import Passage, build_roadmap, find_passages
from groundstation.planning.search.sampling_route import SamplingSearch
from groundstation.planning.search.shapes import Opening, ShapeLibrary
from groundstation.planning.search.shorten import length, shorten, skip_corners
from swarmbus.arrays import Array

MAX_EXPANSIONS = 4_000_000  # in one run of A*, which bounds its time. Large fleets and crowded rooms get fewer.
# The budget of the sampling search, in units of `Steering.effort`, which are about two microseconds each.
MAX_SAMPLING_EFFORT = 2_000_000
IMPROVEMENT_EFFORT = 100_000  # in the same unit, to look for a shorter route than one that doubles back
SAMPLING_PAD = 0.003  # m of padding in the sampling search. Its routes keep more wherever there is room.
# A route this many times longer than its own shortened path makes a detour to turn or to change shape.
DOUBLES_BACK = 1.5
# A rigid route this many times longer than the straight line may have a shortcut through a narrow passage.
WORTH_CONTRACTING = 1.35
_IMPROVEMENT = 0.9  # times the best length so far that a later route must beat, since later stages keep less padding
_CLEARANCE_SHARE = 0.8  # of the clearance that the ends have to spare, which padding may use
_SEPARATION_SHARE = 0.5  # of the separation that the ends have to spare. The rest lets the shape change.
_LATTICE_GAP = 4  # steps of the lattice. It finds a gap with this much width to spare without a lane.
_ITEMS_PER_EFFORT = 60  # vehicles or solids that add as much time to an expansion as its own work takes
_IMPROVING_DIVISOR = 8  # by which the budget is cut when a route is already known
_OPENING_SPARE = 0.004  # m by which a shape is narrower than its opening, so that rounding does not block it
_OPENINGS_PER_LEVEL = 5  # for which shapes are made. Each shape multiplies the states of the search.
_SIMILAR_WIDTH = 0.85  # A shape for an opening of at least this share of another's width serves both.
_SIMILAR_HEADING = 0.01  # rad within which two openings count as parallel


@dataclass(frozen=True)
class SearchStage:
    """How much effort one stage of the search takes."""

    shape_level: int  # 0: only turns and blends; 1: also shapes for the passages; 2: also along every direction
    pad: float  # m kept beyond the certified distances, which rounding the corners then uses
    locations: int  # in the lattice on the floor plan
    levels: int  # heights at most
    sampling_share: float  # of `MAX_SAMPLING_EFFORT` that may be spent by the end of this stage, if A* has no route


# The cheap stages come first, and keep the most padding, so that an easy room is planned fast and flown smoothly.
STAGES = (
    SearchStage(shape_level=0, pad=0.04, locations=2500, levels=5, sampling_share=0.0),
    SearchStage(shape_level=1, pad=0.03, locations=1500, levels=5, sampling_share=0.0),
    SearchStage(shape_level=1, pad=0.004, locations=2500, levels=6, sampling_share=0.4),
    SearchStage(shape_level=2, pad=0.004, locations=4000, levels=8, sampling_share=1.0),
)


@dataclass(frozen=True)
class Route:
    """A collision-free polyline of affine transforms."""

    transforms: list[Array]
    space: ConfigurationSpace  # with the padding that the route keeps


class NoRoute(Exception):
    """The search has failed."""

    def __init__(self, nearest: Array, exhausted: bool, step: float) -> None:
        self.nearest = nearest  # the affine transform that came closest to the goal
        self.exhausted = exhausted  # False if the search gave up before it had tried every state
        self.step = step  # m between the positions of the last lattice


def find_route(
    space: ConfigurationSpace,
    start: Array,
    goal: Array,
    deadline: float,
    stages: tuple[SearchStage, ...] = STAGES,
    *,
    optimize: bool = True,
) -> Route:
    """Return a route between two affine transforms, or raise NoRoute.

    It returns soon after `deadline`, on the monotonic clock, with the best route that it has. Without `optimize`, the
    corners stay on the lattice.
    """
    best: Route | None = None
    failure = NoRoute(start, False, 0.0)
    sampling = SamplingSearch(_padded(space, start, goal, SAMPLING_PAD), start, goal, deadline)
    try:
        for stage in stages:
            padded = _padded(space, start, goal, stage.pad)
            if padded.move_is_free(start, goal):
                return Route([start, goal], padded)
            to_beat = math.inf if best is None else _IMPROVEMENT * length(space, best.transforms)
            result, step = _attempt(padded, start, goal, stage, to_beat, deadline)
            failure = NoRoute(result.transforms[-1], result.exhausted, step)
            if result.found:
                transforms = (shorten if optimize else skip_corners)(padded, result.transforms, deadline)
                best = Route(transforms, padded) if length(space, transforms) < to_beat else best
            if optimize and (stage.sampling_share if best is None else stage.shape_level and _doubles_back(best)):
                sampled = sampling.find(
                    stage.sampling_share * MAX_SAMPLING_EFFORT if best is None else sampling.spent + IMPROVEMENT_EFFORT
                )
                if sampled and (best is None or length(space, sampled) < _IMPROVEMENT * length(space, best.transforms)):
                    best = Route(sampled, sampling.space)
            if best and (
                stage.shape_level or length(space, best.transforms) < WORTH_CONTRACTING * space.distance(start, goal)
            ):
                return best
    except OutOfTime:
        failure.exhausted = False
    if best is None:
        if (stuck := sampling.furthest()) is not None:
            failure.nearest = stuck
        raise failure
    return best


def _doubles_back(route: Route) -> bool:
    """Whether a route is much longer than the change of shape between its ends, combined with the path of its centre
    without detours.
    """
    space, (start, *_, goal) = route.space, route.transforms
    ball = space.for_one_ball(space.clearance)
    centre_length = length(ball, skip_corners(ball, route.transforms))
    reshaping = space.distance(start, np.vstack([start[0], goal[1:]]))
    return length(space, route.transforms) > DOUBLES_BACK * math.hypot(centre_length, reshaping)


def _padded(space: ConfigurationSpace, start: Array, goal: Array, pad: float) -> ConfigurationSpace:
    """Return the space with padding, but with no more than the two ends themselves have to spare."""
    clearance = min(space.least_clearance(transform)[0] for transform in (start, goal)) - space.clearance
    separation = min(space.least_separation(transform)[0] for transform in (start, goal)) - space.separation
    return space.padded(
        min(pad, _CLEARANCE_SHARE * clearance) - 1e-9, min(pad / 2, _SEPARATION_SHARE * separation) - 1e-9
    )


def _attempt(
    space: ConfigurationSpace, start: Array, goal: Array, stage: SearchStage, to_beat: float, deadline: float
) -> tuple[SearchResult, float]:
    """Run A* for one stage. Return its result and the step of its lattice."""
    check_deadline(deadline)
    diameter = max(float(np.linalg.norm(np.ptp(space.coefficients @ transform, axis=0))) for transform in (start, goal))
    spare_width = _LATTICE_GAP * math.sqrt((space.high - space.low)[:2].prod() / stage.locations)
    passages = find_passages(space, diameter + 2 * space.clearance + spare_width, start[0], goal[0], deadline)
    library = _library(space, start, goal, passages, stage.shape_level, deadline)
    roadmap = build_roadmap(space, start[0], goal[0], passages, stage.locations, stage.levels)
    effort = 1 + len(space.coefficients) / _ITEMS_PER_EFFORT + len(space.solids) / _ITEMS_PER_EFFORT
    budget = int(MAX_EXPANSIONS / effort / (1 if math.isinf(to_beat) else _IMPROVING_DIVISOR))
    return search(library, roadmap, start[0], goal[0], budget, to_beat / _IMPROVEMENT, deadline), roadmap.step


def _library(
    space: ConfigurationSpace, start: Array, goal: Array, passages: list[Passage], shape_level: int, deadline: float
) -> ShapeLibrary:
    first, last = start[1:].T, goal[1:].T
    library = ShapeLibrary(space, first, last, deadline)
    if len(space.coefficients) == 1:
        return library
    library.add_blend(first, last)
    library.add_turns(first)
    if not shape_level:
        return library

    travel = math.atan2(goal[0, 1] - start[0, 1], goal[0, 0] - start[0, 0]) % math.pi
    if _is_mirrored(space, first, last):
        more = [k * math.pi / 8 for k in range(8)] if shape_level > 1 else [0.0, math.pi / 2]
        library.add_mirrors(first, last, [travel, *more])
    bases = [first] if shape_level == 1 or np.allclose(first, last) else [first, last]
    for opening in _openings(space, start, passages, travel, shape_level):
        for base in bases:
            library.add_contractions(base, opening)
    return library


def _is_mirrored(space: ConfigurationSpace, first: Array, last: Array) -> bool:
    """Whether the two shapes wind opposite ways, in space or as seen from above."""
    centred = space.coefficients[:, 1:] - space.coefficients[:, 1:].mean(axis=0)
    overlap = (centred @ first.T).T @ (centred @ last.T)
    return bool(np.linalg.det(overlap[:2, :2]) < -1e-9 or np.linalg.det(overlap) < -1e-9)


def _openings(
    space: ConfigurationSpace, start: Array, passages: list[Passage], travel: float, shape_level: int
) -> list[Opening]:
    """Return the openings to make shapes for: first the room that each passage leaves, and then single file and a flat
    shape in the same directions, for narrow places that were not recognised as passages.
    """
    spare = 2 * space.clearance + _OPENING_SPARE
    headroom = space.high[2] - space.low[2] - spare
    fitted: list[Opening] = []
    for passage in passages:
        opening = Opening(passage.heading, max(0.0, passage.width - spare), max(0.0, passage.height - spare))
        if not any(_serves(other, opening) for other in fitted):
            fitted.append(opening)
    fitted = fitted[: _OPENINGS_PER_LEVEL * shape_level]
    headings = list(dict.fromkeys(round(opening.heading, 6) for opening in fitted))[:3] or [travel]
    size = float(np.ptp(space.coefficients @ start, axis=0)[:2].max())
    general = [Opening(heading, 0.0, 0.0) for heading in headings]
    general += [Opening(opening.heading, 0.0, opening.height) for opening in fitted[:2]]
    general += [Opening(headings[0], math.inf, 0.0)]
    if shape_level > 1:
        everywhere = [*headings, travel, *(k * math.pi / 4 for k in range(4))]
        general += [Opening(heading, share * size, headroom) for share in (0.5, 0.0, 0.25) for heading in everywhere]
    return fitted + general


def _serves(known: Opening, other: Opening) -> bool:
    aligned = abs(math.remainder(known.heading - other.heading, math.pi)) < _SIMILAR_HEADING
    return aligned and _SIMILAR_WIDTH * other.width <= known.width <= other.width and known.height <= other.height
