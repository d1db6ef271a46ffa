"""Which process runs on which host and ports, and what each one is told."""

import os
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from groundstation.flight.flight_registry import FlightInfo, Footprint, NodeInfo
from groundstation.flight.radio_assignment import assign_radios
from groundstation.flight.radio_budget import Budget, radio_budget
from groundstation.mission.mission import Mission
from groundstation.mission.schema import READABLE_SYSTEMS
from groundstation.mocap.bridge import BridgeJob
from groundstation.mocap.capture import Source
from groundstation.planning.geometry.solids import (
    BALL,
    BOTTOM,
    DISC,
    HIGH_X,
    HIGH_Y,
    LOW_X,
    LOW_Y,
    OBSTACLES,
    room_solids,
)
from groundstation.planning.topology import Topology
from groundstation.settings import control_settings, pose_correction, tracked_markers, vehicle_setups
from onboard.tuning import Gains
from swarmbus.bus import LOOPBACK, endpoint_at, free_endpoints, is_loopback
from swarmbus.errors import InputError
from swarmbus.messages import ControlSettings, Endpoint, RadioReport, RecordingSettings, Setup

# Metres above the highest vehicle. The console's map leaves out obstacles that begin higher, since the lintel of a door
# would hide the door.
_MAP_HEADROOM = 0.5


@dataclass(frozen=True)
class Deployment:
    mission: Mission  # with a dongle assigned to every radio uri
    flight_info: FlightInfo
    budget: Budget
    local_nodes: list[NodeInfo]
    # The bench runs other modules round the same cores, and gives them these extras beside their usual jobs.
    node_module: str = "onboard"
    conductor_module: str = "groundstation.flight.conductor.process"
    node_extras: object = None
    conductor_extras: object = None
    # Only a simulation changes these.
    recording: RecordingSettings = field(default_factory=RecordingSettings)
    shares_radios: bool = True  # if False, each vehicle has a link of its own, and the radios limit nothing
    paper_gains: Gains | None = None

    def measured(self, radios: list[RadioReport]) -> "Deployment":
        """The deployment with the loop rate and the waits that follow from the dongles as they were measured."""
        return replace(self, budget=radio_budget(self.mission, radios)) if self.shares_radios else self

    def with_bodies(self, names: list[str]) -> "Deployment":
        """The mocap system streams these vehicles by name, whatever markers the fleet file gives them."""
        return replace(self, mission=self.mission.with_bodies(names)).measured([]) if names else self

    @property
    def needs_cloud(self) -> bool:
        """Whether some vehicle or person is to be found among unlabelled markers."""
        return any(each.markers for group in (self.mission.vehicles, self.mission.tracked_others) for each in group)

    @property
    def control(self) -> ControlSettings:
        return control_settings(self.mission, self.budget.rate, self.paper_gains)

    def setups(self, topology: Topology, reset: bool, *, final: bool = True) -> dict[str, Setup]:
        flight_info, vehicles = (
            self.flight_info,
            vehicle_setups(self.mission, topology, self.control, self.budget.shares()),
        )
        return {
            node.name: Setup(
                flight_info.flight,
                node.name,
                self.control,
                [vehicles[index] for index in node.vehicles],
                flight_info.mocap.outbox,
                flight_info.conductor,
                flight_info.time_scale,
                reset,
                final,
                self.recording,
            )
            for node in flight_info.nodes
        }

    def bridge_job(self) -> BridgeJob:
        mocap = self.mission.mocap
        if mocap.type is None or mocap.hostname is None:
            raise InputError(
                f"{self.mission.source}: `mocap` names no system. Add, say, `mocap: {{type: vicon, hostname: "
                "192.168.1.10}`, or use --bench to fly on virtual hardware."
            )
        if mocap.type not in READABLE_SYSTEMS:
            raise InputError(
                f"{self.mission.source}: `mocap.type` is {mocap.type}, which cannot be read directly. Switch on that "
                "system's VRPN stream, and set `mocap: {type: vrpn, hostname: ...}`."
            )
        return BridgeJob(
            flight_info=self.flight_info,
            source=Source(mocap.type, mocap.hostname, mocap.port, mocap.interface, self.needs_cloud),
            bodies=[mocap.bodies.get(name, name) for name in self.mission.names],
            y_up=mocap.up == "y",
            metres_per_unit=0.001 if mocap.units == "mm" else 1.0,
            latency=mocap.latency,
            correction=pose_correction(self.mission),
            markers=tracked_markers(self.mission),
            others=[mocap.bodies.get(other.name, other.name) for other in self.mission.tracked_others],
        )


def deploy(mission: Mission, time_scale: float = 1.0) -> Deployment:
    """Give every process its ports. Raises InputError if another host is named and the bus has no keys."""
    mission = assign_radios(mission)
    network, budget = mission.network, radio_budget(mission)
    for host in [network.host, *(node.host for node in network.nodes)]:
        if not is_loopback(host) and (not network.keys or is_loopback(network.host)):
            raise InputError(
                f"{mission.source}: network has {host}, which is not loopback. Set `network.host` to this computer's "
                "address, and `network.keys` to a folder made by `affineswarm keys FOLDER`."
            )
    groups, remote = assign_nodes(mission, budget)
    host = LOOPBACK if network.host == "localhost" else network.host
    if network.port:
        endpoints = [endpoint_at(host, network.port + 2 * k) for k in range(2 + len(groups))]
    else:
        endpoints = free_endpoints(2 + len(groups), host)
    local = [NodeInfo(name, endpoint, groups[name]) for name, endpoint in zip(groups, endpoints[2:], strict=True)]
    flight_info = describe_flight(mission, local + remote, endpoints[0], endpoints[1], time_scale)
    return Deployment(mission, flight_info, budget, local)


def assign_nodes(mission: Mission, budget: Budget) -> tuple[dict[str, list[int]], list[NodeInfo]]:
    """Return the vehicles of each node on this host, by the node's name, and the nodes that `network.nodes` names.

    This host has a node for each dongle, and one more for all the vehicles that are on no dongle.
    """
    names = mission.names
    remote = [
        NodeInfo(f"{node.host}:{node.port}", endpoint_at(node.host, node.port), indices)
        for node in mission.network.nodes
        if (indices := [names.index(name) for name in node.vehicles if name in names])
    ]
    left = set(range(len(names))) - {index for node in remote for index in node.vehicles}
    groups = {radio.name: radio.vehicles for radio in budget.radios if left.issuperset(radio.vehicles)}
    if others := sorted(left.difference(*groups.values())):
        groups["this host"] = others
    return groups, remote


def describe_flight(
    mission: Mission, nodes: list[NodeInfo], conductor: Endpoint, mocap: Endpoint, time_scale: float
) -> FlightInfo:
    return FlightInfo(
        flight=f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}",
        mission=Path(mission.source).stem,
        vehicles=mission.names,
        nodes=nodes,
        conductor=conductor,
        mocap=mocap,
        delta=mission.safety.delta,
        room=Footprint(mission.room.min[:2], mission.room.max[:2], 0.0),
        obstacles=[
            Footprint((solid[LOW_X], solid[LOW_Y]), (solid[HIGH_X], solid[HIGH_Y]), solid[DISC] + solid[BALL])
            for solid in room_solids(mission)[OBSTACLES].tolist()
            if solid[BOTTOM] - solid[BALL] < mission.initial_positions[:, 2].max() + _MAP_HEADROOM
        ],
        keys=mission.network.keys or "",
        time_scale=time_scale,
    )
