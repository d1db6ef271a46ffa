"""Take a goal in flight: plan a leg to it, and have the conductor take that. It owns no socket, thread or clock."""

import math
from typing import Any, Protocol

import numpy as np

from firmware_params.user_files.validation import validate
from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.curve import Curve, pose_of
from groundstation.planning.geometry.goals import goal_pose, mission_poses
from groundstation.planning.live.legs import Leg, Legs, Way
from groundstation.planning.plan import Plan
from groundstation.planning.timing.pace import SPACING
from swarmbus.errors import NoSafePlan
from swarmbus.messages import TOO_LATE, GoalStatus, PathUpdate

# Seconds of path between where the swarm is and where it leaves its leg. Each is tried if the last came too late.
LEADS = (0.25, 0.5, 1.0, 2.0, 4.0, math.inf)


class Bridge(Protocol):
    """The way to the conductor. Both raise SwarmError once the swarm is landing."""

    def goal_status(self) -> GoalStatus:
        """As of now."""

    def offer(self, course: PathUpdate) -> GoalStatus:
        """Once the course has been taken or refused."""


def parse_goal(keys: dict[str, Any]) -> GoalEntry:
    """NumPy's arrays and numbers are as good as lists. Raises InputError."""
    given = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in keys.items()}
    return validate(GoalEntry, {key: value for key, value in given.items() if value is not None}, "the goal")


class Replanner:
    def __init__(self, plan: Plan) -> None:
        self._mission, self._legs = plan.mission, Legs(plan.mission, plan.topology)
        start = mission_poses(plan.mission)[0]
        self._leg, self._course, self._offers = self._legs.resting(start), 0, 0
        self._legs.join(self._leg, 1, self._legs.find_way(self._leg, 1, start))  # loads its kernels before the flight

    @property
    def curve(self) -> Curve:
        """Of the last goal that was taken."""
        return self._leg.curve

    def steer(self, goal: GoalEntry, bridge: Bridge) -> None:
        """Raises NoSafePlan, and the flight goes on as it was."""
        pose, heading = (
            goal_pose(self._mission, goal),
            None if goal.heading_deg is None else math.radians(goal.heading_deg),
        )
        found: tuple[Leg, Way] | None = None
        for lead in LEADS:
            goal_status = bridge.goal_status()
            halted = bool(goal_status.halt_pose)
            leg = self._legs.resting(pose_of(np.array(goal_status.halt_pose))) if halted else self._leg
            if found is None or found[0] is not leg:
                found = leg, self._legs.find_way(leg, self._piece(leg, goal_status, lead), pose)
                goal_status = goal_status if halted else bridge.goal_status()  # the search may have taken seconds
            piece, new = self._legs.join(leg, self._piece(leg, goal_status, lead), found[1])
            at_end = piece == len(leg.curve.pieces)
            joint = goal_status.halt if halted else math.nan if at_end else goal_status.start + piece * SPACING
            self._offers += 1
            answer = bridge.offer(
                PathUpdate(self._offers, self._course, joint, halted, new.curve.pieces.tobytes(), heading)
            )
            if answer.course == self._offers:
                self._leg, self._course = new, answer.course
                return
            if answer.reason != TOO_LATE:
                break
        raise NoSafePlan(f"{self._mission.source}: the goal was not taken: {answer.reason}.")

    def _piece(self, leg: Leg, goal_status: GoalStatus, lead: float) -> int:
        end = len(leg.curve.pieces)
        if leg is not self._leg or self._course == 0:
            return end
        return math.ceil(min(max((goal_status.s + lead - goal_status.start) / SPACING, 0), end))
