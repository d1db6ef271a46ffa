"""The plan of one flight of a connection. The session and the conductor each compute it from the same inputs."""

import numpy as np

from groundstation.mission.next_flight import from_positions, with_take_off_height
from groundstation.planning.plan import Plan, make_open_plan
from swarmbus.messages import InitialState


def plan_flight(first_plan: Plan, state: InitialState) -> Plan:
    """The connection's plan, changed to climb from where the vehicles stand and to the height that was asked for.

    Raises NoSafePlan or InputError.
    """
    mission = first_plan.mission
    if state.positions:
        mission = from_positions(mission, np.array(state.positions), np.array(state.headings))
    if state.height is not None:
        mission = with_take_off_height(mission, state.height)
    return first_plan if mission is first_plan.mission else make_open_plan(mission)
