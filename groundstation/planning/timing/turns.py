"""When the noses turn. `onboard.maths.turning` gives the meaning of a turn."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve
from groundstation.planning.proof.passing import next_pass
from onboard.maths.turning import STEEPEST, headings_at
from swarmbus.arrays import Array
from swarmbus.messages import HeadingTurn

RATE = math.radians(60)  # a second, at most
SHORTEST = 1.0  # s
_PASSING, _EARLY = 0.02, 0.6  # m within which a goal counts as passed, and s by which that may be before it is reached


def turn_to(
    turns: tuple[HeadingTurn, ...], own: Sequence[float], heading: float, start: float, end: float
) -> tuple[HeadingTurn, ...]:
    """With one more, the short way, which ends at `end` or as soon after as RATE allows."""
    angles = (heading - headings_at(turns, np.array(own), math.inf)[0] + math.pi) % math.tau - math.pi
    if (widest := float(np.abs(angles).max())) < 1e-6:
        return turns
    end = max(end, start + max(SHORTEST, STEEPEST * widest / RATE))
    return (*turns, HeadingTurn(start, end, float(angles[0]) if turns else heading))


def with_time_to_turn(mission: Mission, poses: list[Array]) -> Mission:
    """Each goal's hold is longer by what its turn may still need on arrival."""
    goals, turns, own = [], tuple[HeadingTurn, ...](), [vehicle.heading for vehicle in mission.vehicles]
    for goal, (start, end) in zip(mission.goals, itertools.pairwise(poses), strict=True):
        if goal.heading_deg is not None:
            before, turns = turns, turn_to(turns, own, math.radians(goal.heading_deg), 0.0, 0.0)
            quickest = np.linalg.norm(mission.coefficients @ (end - start), axis=1).max() / mission.limits.speed
            if turns != before and turns[-1].end > quickest:
                goal = goal.model_copy(update={"hold": goal.hold + turns[-1].end - quickest + _EARLY})
        goals.append(goal)
    return mission.changed(goals=goals)


def planned_turns(mission: Mission, poses: list[Array], transit: Curve) -> tuple[HeadingTurn, ...]:
    """In the transit's own time. Each runs from leaving one goal to reaching the next."""
    if all(goal.heading_deg is None for goal in mission.goals):
        return ()
    turns, own, left = tuple[HeadingTurn, ...](), [vehicle.heading for vehicle in mission.vehicles], 0.0
    for goal, held, pose in zip(mission.goals, with_time_to_turn(mission, poses).goals, poses[1:], strict=True):
        reached = next_pass(transit, pose, mission.coefficients, _PASSING, min(left, transit.duration)) or left
        if goal.heading_deg is not None:
            turns = turn_to(turns, own, math.radians(goal.heading_deg), left, reached)
        left = reached + held.hold
    return turns
