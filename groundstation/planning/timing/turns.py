"""Plans when the vehicles change their heading. `onboard.maths.turning` defines what a turn means."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve
from groundstation.planning.proof.passing import next_pass
from onboard.maths.turning import PEAK_TO_MEAN_RATE, headings_at
from swarmbus.arrays import Array
from swarmbus.messages import HeadingTurn

MAX_TURN_RATE = math.radians(60)  # rad/s. A quadrotor has little torque about its vertical axis.
MIN_TURN_TIME = 1.0  # s that a turn takes at least, so that a small turn is not abrupt
_PASS_DISTANCE = 0.02  # m within which a goal counts as passed. That is twice what the planner allows.
_PASS_LEAD = 0.6  # s by which a goal may count as passed before the swarm has come to rest at it


def turn_to(
    turns: tuple[HeadingTurn, ...], own: Sequence[float], heading: float, start: float, end: float
) -> tuple[HeadingTurn, ...]:
    """Return `turns` with one more, which goes the short way to `heading` from the vehicles' `own` first headings.

    It ends at `end`, or as soon after that as `MAX_TURN_RATE` allows.
    """
    angles = (heading - headings_at(turns, np.array(own), math.inf)[0] + math.pi) % math.tau - math.pi
    if (widest := float(np.abs(angles).max())) < 1e-6:
        return turns
    end = max(end, start + max(MIN_TURN_TIME, PEAK_TO_MEAN_RATE * widest / MAX_TURN_RATE))
    return (*turns, HeadingTurn(start, end, float(angles[0]) if turns else heading))


def with_time_to_turn(mission: Mission, transforms: list[Array]) -> Mission:
    """Return the mission with each goal's hold made longer by the time that its turn may still need on arrival."""
    goals, turns, own = [], tuple[HeadingTurn, ...](), [vehicle.heading for vehicle in mission.vehicles]
    for goal, (start, end) in zip(mission.goals, itertools.pairwise(transforms), strict=True):
        if goal.heading_deg is not None:
            before, turns = turns, turn_to(turns, own, math.radians(goal.heading_deg), 0.0, 0.0)
            quickest = np.linalg.norm(mission.coefficients @ (end - start), axis=1).max() / mission.limits.speed
            if turns != before and turns[-1].end > quickest:
                goal = goal.model_copy(update={"hold": goal.hold + turns[-1].end - quickest + _PASS_LEAD})
        goals.append(goal)
    return mission.changed(goals=goals)


def planned_turns(mission: Mission, transforms: list[Array], transit: Curve) -> tuple[HeadingTurn, ...]:
    """Return the turns in the transit's own time. Each runs from leaving one goal to reaching the next."""
    if all(goal.heading_deg is None for goal in mission.goals):
        return ()
    turns, own, left = tuple[HeadingTurn, ...](), [vehicle.heading for vehicle in mission.vehicles], 0.0
    for goal, held, transform in zip(
        mission.goals, with_time_to_turn(mission, transforms).goals, transforms[1:], strict=True
    ):
        reached = (
            next_pass(transit, transform, mission.coefficients, _PASS_DISTANCE, min(left, transit.duration)) or left
        )
        if goal.heading_deg is not None:
            turns = turn_to(turns, own, math.radians(goal.heading_deg), left, reached)
        left = reached + held.hold
    return turns
