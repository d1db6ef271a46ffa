"""Take a goal in flight: plan a leg to it, and have the conductor commit that leg. It owns no socket or thread."""

import math
from typing import Any, Protocol

import numpy as np

from firmware_params.user_files.validation import validate
from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.curve import Curve, transform_of
from groundstation.planning.geometry.goals import goal_transform, mission_transforms
from groundstation.planning.live.legs import Leg, LegPlanner, LegRoute
from groundstation.planning.plan import Plan
from groundstation.planning.timing.time_parameterization import SPACING
from swarmbus.errors import NoSafePlan
from swarmbus.messages import TOO_LATE, GoalStatus, PathUpdate

# Seconds of path between where the swarm is and where it leaves its current leg. The first allows for the planning and
# the handshake on a free computer. Each later one is tried if the one before came too late, and the last waits for the
# end of the leg.
LEADS = (0.35, 0.6, 1.0, 2.0, 4.0, math.inf)


class ConductorClient(Protocol):
    """The replanner's connection to the conductor. Both methods raise FlightEnded once the swarm is landing."""

    def goal_status(self) -> GoalStatus:
        """The status as it is at this moment."""

    def offer(self, update: PathUpdate) -> GoalStatus:
        """Returns when the update has been committed or refused."""


def parse_goal(keys: dict[str, Any]) -> GoalEntry:
    """NumPy's arrays and numbers are accepted in place of lists and floats. Raises InputError."""
    given = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in keys.items()}
    return validate(GoalEntry, {key: value for key, value in given.items() if value is not None}, "the goal")


class Replanner:
    def __init__(self, plan: Plan) -> None:
        self._mission, self._legs = plan.mission, LegPlanner(plan.mission, plan.topology)
        self._leg = self._legs.resting(mission_transforms(plan.mission)[0])
        self._committed = self._offered = 0  # the numbers of the last update that was committed, and that was offered

    def load_kernels(self) -> None:
        """Plan one leg and discard it, so that the first real goal is as quick as the others."""
        self._legs.join(self._leg, 1, self._legs.route_to(self._leg, 1, self._leg.end))

    @property
    def curve(self) -> Curve:
        """The leg to the last goal that was taken."""
        return self._leg.curve

    def take_goal(self, goal: GoalEntry, conductor: ConductorClient) -> None:
        """Raises NoSafePlan, and then the flight goes on as it was."""
        transform = goal_transform(self._mission, goal)
        heading = None if goal.heading_deg is None else math.radians(goal.heading_deg)
        found: tuple[Leg, LegRoute] | None = None
        for lead in LEADS:
            status = conductor.goal_status()
            from_hold = bool(status.hold_channels)
            leg = self._legs.resting(transform_of(np.array(status.hold_channels))) if from_hold else self._leg
            if found is None or found[0] is not leg:
                found = leg, self._legs.route_to(leg, self._first_free_piece(leg, status, lead), transform)
                status = status if from_hold else conductor.goal_status()  # the search may have taken seconds
            piece, new = self._legs.join(leg, self._first_free_piece(leg, status, lead), found[1])
            at_end = piece == len(leg.curve.pieces)
            join_s = status.hold_s if from_hold else math.nan if at_end else status.start + piece * SPACING
            self._offered += 1
            pieces = new.curve.pieces.tobytes()
            answer = conductor.offer(PathUpdate(self._offered, self._committed, join_s, from_hold, pieces, heading))
            if answer.update == self._offered:
                self._leg, self._committed = new, answer.update
                return
            if answer.reason != TOO_LATE:
                break
        raise NoSafePlan(f"{self._mission.source}: the goal was not taken: {answer.reason}.")

    def _first_free_piece(self, leg: Leg, status: GoalStatus, lead: float) -> int:
        end = len(leg.curve.pieces)
        if leg is not self._leg or self._committed == 0:
            return end
        return math.ceil(min(max((status.s + lead - status.start) / SPACING, 0), end))
