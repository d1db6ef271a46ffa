"""Which process runs where, on which ports, and what each is told."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

from groundstation.flight.flight_registry import FlightInfo, Footprint, NodeInfo
from groundstation.flight.radio_assignment import assign_radios
from groundstation.flight.radio_budget import Budget, radio_budget
from groundstation.mission.mission import Mission
from groundstation.mission.schema import READABLE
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
from swarmbus.bus import LOOPBACK, endpoint_at, free_endpoints, is_loopback
from swarmbus.errors import InputError
from swarmbus.messages import ControlSettings, RadioReport, Setup


@dataclass(frozen=True)
class Deployment:
    mission: Mission  # with its radios assigned
    flight_info: FlightInfo
    budget: Budget
    local_nodes: list[NodeInfo]
    node_module: str = "onboard"  # what a local node runs, and what that is told beside its endpoint and keys
    node_extras: tuple[object, ...] = ()

    def measured(self, radios: list[RadioReport]) -> "Deployment":
        return replace(self, budget=radio_budget(self.mission, radios))

    def with_bodies(self, names: list[str]) -> "Deployment":
        """The mocap streams these by name, whatever markers the fleet file gives them."""
        mission = self.mission.with_bodies(names)
        return replace(self, mission=mission, budget=radio_budget(mission))

    @property
    def control(self) -> ControlSettings:
        return control_settings(self.mission, self.budget.rate)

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
        if mocap.type not in READABLE:
            raise InputError(
                f"{self.mission.source}: `mocap.type` is {mocap.type}, which cannot be read directly. Switch on that "
                "system's VRPN stream, and set `mocap: {type: vrpn, hostname: ...}`."
            )
        wants_cloud = any(each.layout for each in tracked_markers(self.mission))
        return BridgeJob(
            flight_info=self.flight_info,
            source=Source(mocap.type, mocap.hostname, mocap.port, mocap.interface, wants_cloud),
            bodies=[mocap.bodies.get(name, name) for name in self.mission.names],
            y_up=mocap.up == "y",
            metres_per_unit=0.001 if mocap.units == "mm" else 1.0,
            latency=mocap.latency,
            correction=pose_correction(self.mission),
            markers=tracked_markers(self.mission),
            others=[mocap.bodies.get(other.name, other.name) for other in self.mission.watched],
        )


def deploy(mission: Mission, time_scale: float = 1.0) -> Deployment:
    """One node for each radio, one for all other vehicles on this host, and those that `network.nodes` names."""
    mission = assign_radios(mission)
    network, names, budget = mission.network, mission.names, radio_budget(mission)
    for host in [network.host, *(node.host for node in network.nodes)]:
        if not is_loopback(host) and (not network.keys or is_loopback(network.host)):
            raise InputError(
                f"{mission.source}: network has {host}, which is not loopback. Set `network.host` to this computer's "
                "address, and `network.keys` to a folder made by `affineswarm keys FOLDER`."
            )
    remote = [
        NodeInfo(f"{node.host}:{node.port}", endpoint_at(node.host, node.port), indices)
        for node in network.nodes
        if (indices := [names.index(name) for name in node.vehicles if name in names])
    ]
    left = set(range(len(names))) - {index for node in remote for index in node.vehicles}
    groups = {radio.name: radio.vehicles for radio in budget.radios if left.issuperset(radio.vehicles)}
    if others := sorted(left.difference(*groups.values())):
        groups["this host"] = others

    host = LOOPBACK if network.host == "localhost" else network.host
    endpoints = free_endpoints(2 + len(groups), host)
    if network.port:
        endpoints = [endpoint_at(host, network.port + 2 * k) for k in range(len(endpoints))]
    local = [
        NodeInfo(name, endpoint, members)
        for (name, members), endpoint in zip(groups.items(), endpoints[2:], strict=True)
    ]
    flight_info = FlightInfo(
        flight=f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}",
        mission=Path(mission.source).stem,
        vehicles=names,
        nodes=local + remote,
        conductor=endpoints[0],
        mocap=endpoints[1],
        delta=mission.safety.delta,
        room=Footprint(mission.room.min[:2], mission.room.max[:2], 0.0),
        obstacles=[
            Footprint((solid[LOW_X], solid[LOW_Y]), (solid[HIGH_X], solid[HIGH_Y]), solid[DISC] + solid[BALL])
            for solid in room_solids(mission)[OBSTACLES].tolist()
            if solid[BOTTOM] - solid[BALL] < mission.starts[:, 2].max() + 0.5  # a lintel would hide its door
        ],
        keys=network.keys or "",
        time_scale=time_scale,
    )
    return Deployment(mission, flight_info, budget, local)
