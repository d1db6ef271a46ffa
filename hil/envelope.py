"""The envelope: the range of labs in which a swarm must fly when it is told only its shipped airframe profile.

`CORNERS` has every combination of the extremes. Each corner makes a simulated flight whose world differs from the
mission in that way. The extremes are requirements, and were not tuned.
"""

import functools
import itertools
from dataclasses import dataclass, replace

from groundstation.mission.load import build_mission
from groundstation.planning.plan import Plan, make_plan
from hil.parallel import Job
from hil.simulation.flight import Options
from hil.world.conditions import Conditions

_LATENCIES = (0.008, 0.045)  # s
_MOTOR_LAGS = (0.06, 0.15)  # s
_THRUST_RATIOS = (0.8, 1.25)
_PACKET_LOSSES = (0.0, 0.1)
_MOCAP_STREAMS = ((60, 1), (60, 2), (360, 1), (360, 8))  # each a rate in Hz, and the frames that arrive together
# The vehicles still differ as much as calibrated ones do. The usual spread would put some of them outside the envelope.
_MASS_SPREAD = 0.01
_LAG_RANGE = (0.96, 1.06)  # times the corner's motor lag


@dataclass(frozen=True)
class EnvelopeCase:
    """What one lab is really like."""

    latency: float  # s round the whole control loop. Half of it is the mocap system's
    motor_lag: float  # s
    thrust_ratio: float  # the ratio of thrust to weight, as a multiple of the profile's
    loss: float  # the share of packets that is lost, each way
    mocap_rate: float  # Hz
    mocap_burst: int  # the number of frames that arrive together

    def job(self, plan: Plan, seed: int) -> Job:
        """Return the flight of this plan in this lab.

        Odd seeds reach the thrust ratio by changing the mass, and even seeds by changing the motors' thrust. In every
        second pair of seeds, the mocap system does not say when a frame was exposed.
        """
        mission = plan.mission
        if seed // 2 % 2:
            mission = mission.changed(mocap=mission.mocap.model_copy(update={"type": "vicon"}))
        vehicles = []
        for vehicle in mission.vehicles:
            airframe, values = vehicle.airframe, {"latency": self.latency, "motor_lag": self.motor_lag}
            if seed % 2:
                values["mass"] = airframe.mass / self.thrust_ratio
            else:
                values["max_thrust"] = airframe.max_thrust * self.thrust_ratio
            vehicles.append(vehicle.model_copy(update={"airframe": airframe.model_copy(update=values)}))
        world = mission.changed(vehicles=vehicles, mocap=mission.mocap.model_copy(update={"latency": self.latency / 2}))
        conditions = Conditions(
            mass_spread=_MASS_SPREAD,
            lag_range=_LAG_RANGE,
            loss=self.loss,
            mocap_rate=self.mocap_rate,
            mocap_burst=self.mocap_burst,
        )
        return replace(plan, mission=mission), Options(seed, conditions, world=world)


CORNERS = [
    EnvelopeCase(latency, lag, thrust_ratio, loss, *stream)
    for latency, lag, thrust_ratio, loss, stream in itertools.product(
        _LATENCIES, _MOTOR_LAGS, _THRUST_RATIOS, _PACKET_LOSSES, _MOCAP_STREAMS
    )
]


@functools.cache
def _hover_plan(output: str) -> Plan:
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
    """Return a flight in which nine vehicles hover for ten seconds, which shows whether they oscillate."""
    return corner.job(_hover_plan(output), seed)
