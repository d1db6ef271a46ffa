"""Explains why a mission has no route: what blocks the formation, and which δ would fit."""

import time

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import solid_name
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.proof.at_rest import MIN_DELTA
from groundstation.planning.search.route import STAGES, NoRoute, find_route
from swarmbus.arrays import Array

ADVICE_TIME = 10.0  # s after which no further δ is tried, so that a refusal comes within about a minute
_DELTA_TRIALS = 5  # searches at most, which finds δ to about a sixteenth of the mission's
_BLOCKER_SAMPLES = 400  # on the straight line to the goal, among which the first collision is looked for


def explain_no_route(mission: Mission, number: int, start: Array, goal: Array, failure: NoRoute) -> str:
    """Return the message for a search to the goal with this `number` that has failed."""
    space = ConfigurationSpace.of(mission)
    verdict = (
        f"none exists at this resolution ({failure.step:.2f} m, with the shapes derived from this formation)"
        if failure.exhausted
        else "the search gave up at its limit of size or time, so one may exist"
    )
    obstacle = "the vehicles cannot keep apart while changing shape"
    for transform in np.linspace(failure.nearest, goal, _BLOCKER_SAMPLES):
        distance, vehicle, solid = space.least_clearance(transform)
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


def _fitting_delta(mission: Mission, space: ConfigurationSpace, start: Array, goal: Array) -> float | None:
    """Return the largest δ for which a route was found, by bisection from a tenth of the mission's, or None."""
    deadline = time.monotonic() + ADVICE_TIME
    fitting, too_large, trial = None, mission.safety.delta, max(MIN_DELTA, round(mission.safety.delta / 10, 3))
    for _ in range(_DELTA_TRIALS):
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
