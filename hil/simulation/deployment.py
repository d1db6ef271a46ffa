"""Deploy a mission in simulation, on the same nodes that `fly` would start."""

from dataclasses import replace

from groundstation.flight.deployment import Deployment, assign_nodes, describe_flight
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import Budget, radio_budget
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from groundstation.settings import DEFAULT_RATE
from hil.simulation.memory_bus import CONDUCTOR, MOCAP
from swarmbus.messages import Endpoint


def dongles_of(mission: Mission) -> list[list[int]]:
    """The vehicles of each simulated dongle."""
    return [radio.vehicles for radio in radio_budget(with_simulated_radios(mission)).radios]


def deploy_in_simulation(plan: Plan, mission: Mission, *, over_radio: bool) -> Deployment:
    """`mission` is the plan's, as the flight code is to be told it. Without `over_radio`, no radio limits the rate."""
    mission = with_simulated_radios(mission)
    budget = radio_budget(mission)
    groups, remote = assign_nodes(mission, budget)
    if plan.paper:  # the paper's law needs its neighbours' errors in the same tick, so one node flies all
        groups, remote = {"this host": list(range(len(mission.vehicles)))}, []
    local = [NodeInfo(name, _endpoint(name), vehicles) for name, vehicles in groups.items()]
    flight_info = describe_flight(mission, local + remote, _endpoint(CONDUCTOR), _endpoint(MOCAP), 1.0)
    deployment = Deployment(mission, flight_info, budget, local, paper_gains=plan.paper.gains if plan.paper else None)
    if over_radio and not plan.paper:
        return deployment
    own_links = Budget([], mission.control.output, mission.control.rate or DEFAULT_RATE)
    return replace(deployment, budget=own_links, shares_radios=False)


def _endpoint(name: str) -> Endpoint:
    return Endpoint(f"memory://{name}/out", f"memory://{name}/in")
