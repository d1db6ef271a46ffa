"""Say why a mission has no plan, and what would help."""

import math
import time

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.route import STAGES, NoRoute, find_route
from groundstation.planning.solids import solid_name
from groundstation.planning.space import Space
from swarmbus.compiled import Array
from swarmbus.errors import NoSafePlan

ADVICE_TIME = 10.0  # s after which no further δ is tried
_LEAST_DELTA = 0.005


def or_delta(fitting: float) -> str:
    return f", or lower safety.delta to {math.floor(fitting * 1000) / 1000:g} m" if fitting >= _LEAST_DELTA else ""


def check_pose(mission: Mission, space: Space, pose: Array, label: str, remedy: str) -> None:
    """Refuse a formation that is unsafe even at rest."""
    safety, points = mission.safety, mission.coefficients @ pose
    distance, vehicle, solid = space.least_clearance(pose)
    if distance < space.clearance - 1e-9:
        where = f"{distance:.3f} m from" if distance > 0 else "inside or beyond"
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[vehicle]} at {points[vehicle].round(3).tolist()}, {where} "
            f"{solid_name(mission, solid)}; it must keep radius + delta = {space.clearance:g} m. "
            f"{remedy}{or_delta(distance - safety.radius)}."
        )
    distance, row = space.least_separation(pose)
    if distance < space.separation - 1e-9:
        first, second = sorted(space.pairs[row])
        offset = points[second] - points[first]
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[first]} and {mission.names[second]} "
            f"{np.hypot(*offset[:2]):.3f} m apart sideways and {abs(offset[2]):.3f} m vertically; they need "
            f"{space.keep_out[3] + space.separation:g} m sideways or {space.keep_out[5] + space.separation:g} m "
            f"vertically. Spread them out{or_delta(distance / 2)}."
        )


def check_apart_below(mission: Mission, space: Space, pose: Array, label: str) -> None:
    """Refuse a formation whose vehicles would meet on the way straight down."""
    from_above = pose * [1, 1, 0]
    distance, row = space.least_separation(from_above)
    if distance < space.separation - 1e-9:
        first, second = (mission.names[index] for index in sorted(space.pairs[row]))
        raise NoSafePlan(
            f"{mission.source}: {label} has {first} and {second} {distance + space.keep_out[3]:.3f} m apart on the "
            f"floor; they need {space.keep_out[3] + space.separation:g} m. Spread them out{or_delta(distance / 2)}."
        )


def explain_no_route(mission: Mission, number: int, start: Array, goal: Array, failure: NoRoute) -> str:
    space = Space.of(mission)
    verdict = (
        f"none exists at this resolution ({failure.step:.2f} m, with the shapes derived from this formation)"
        if failure.exhausted
        else "the search gave up at its limit of size or time, so one may exist"
    )
    obstacle = "the vehicles cannot keep apart while changing shape"
    for pose in np.linspace(failure.nearest, goal, 400):
        distance, vehicle, solid = space.least_clearance(pose)
        if distance < space.clearance:
            obstacle = f"{solid_name(mission, solid)} blocks {mission.names[vehicle]}"
            break
    fitting = _fitting_delta(mission, space, start, goal)
    remedy = "Widen the way there, or add a goal that shows the way"
    return (
        f"{mission.source}: no safe way to goals[{number}]: {verdict}. The formation got as far as "
        f"{failure.nearest[0].round(2).tolist()}, where {obstacle}. "
        + (f"It fits with safety.delta = {fitting:g} m, against {mission.safety.delta:g} m now. " if fitting else "")
        + f"{remedy}."
    )


def _fitting_delta(mission: Mission, space: Space, start: Array, goal: Array) -> float | None:
    """The largest δ tried, by bisection from the least, for which a route was found."""
    deadline = time.monotonic() + ADVICE_TIME
    fitting, too_large, trial = None, mission.safety.delta, max(_LEAST_DELTA, round(mission.safety.delta / 10, 3))
    for _ in range(5):
        if trial >= too_large or trial == fitting or time.monotonic() > deadline:
            break
        change = trial - mission.safety.delta
        try:
            find_route(space.padded(change, 2 * change), start, goal, deadline, STAGES[2:3])
            fitting = trial
        except NoRoute:
            too_large = trial
        trial = round(((fitting or too_large) + too_large) / 2, 3)
    return fitting
