"""The corners of the range of labs in which the swarm must fly, told only its shipped profile."""

import functools
import itertools
from dataclasses import dataclass, replace

from groundstation.mission.load import build_mission
from groundstation.planning.plan import Plan, make_plan
from hil.parallel import Job
from hil.simulation.flight import Options
from hil.world.conditions import Conditions


@dataclass(frozen=True)
class EnvelopeCase:
    latency: float  # s in all, half of it the camera's
    motor_lag: float
    thrust: float  # for weight, against the profile
    loss: float
    mocap_rate: float
    mocap_burst: int

    def job(self, plan: Plan, seed: int) -> Job:
        """Odd seeds change the mass and even ones the thrust scale. In every other pair, frames carry no times."""
        told = plan.mission
        if seed // 2 % 2:
            told = told.changed(mocap=told.mocap.model_copy(update={"type": "vicon"}))
        vehicles = []
        for vehicle in told.vehicles:
            airframe = vehicle.airframe
            values = (
                {"mass": airframe.mass / self.thrust} if seed % 2 else {"max_thrust": airframe.max_thrust * self.thrust}
            )
            values |= {"latency": self.latency, "motor_lag": self.motor_lag}
            vehicles.append(vehicle.model_copy(update={"airframe": airframe.model_copy(update=values)}))
        world = told.changed(vehicles=vehicles, mocap=told.mocap.model_copy(update={"latency": self.latency / 2}))
        conditions = Conditions(  # the vehicles still differ, as calibrated ones do
            mass_spread=0.01,
            lag_range=(0.96, 1.06),
            loss=self.loss,
            mocap_rate=self.mocap_rate,
            mocap_burst=self.mocap_burst,
        )
        return replace(plan, mission=told), Options(seed, conditions, world=world)


CORNERS = [
    EnvelopeCase(latency, lag, thrust, loss, *mocap)
    for latency, lag, thrust, loss, mocap in itertools.product(
        (0.008, 0.045), (0.06, 0.15), (0.8, 1.25), (0.0, 0.1), ((60, 1), (60, 2), (360, 1), (360, 8))
    )
]


@functools.cache
def _hover(output: str) -> Plan:
    data = {
        "version": 1,
        "grid": {"rows": 3, "columns": 3, "spacing": 0.6},
        "altitude": 1,
        "room": {"min": [-3, -3, 0], "max": [3, 3, 2.5]},
        "goals": [{"center": [0, 0, 1], "hold": 10}],
        "control": {"output": output},
    }
    return make_plan(build_mission(data, "hover"))


def hover_job(corner: EnvelopeCase, output: str, seed: int) -> Job:
    """Nine vehicles hover for ten seconds."""
    return corner.job(_hover(output), seed)
