"""Put a mission on the bench, start the bench, and inject the faults that strike the ground station."""

import contextlib
import select
import signal
import socket
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from groundstation.flight.deployment import Deployment, deploy
from groundstation.flight.radio_assignment import assign_radios, with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.flight.result import FlightResult
from groundstation.flight.session.core import Session
from groundstation.flight.session.process_manager import START_TIME
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission, listed
from groundstation.mission.schema import Network
from groundstation.planning.plan import Plan
from groundstation.settings import with_markers_that_can_fly
from hil.bench.mocap_servers import udp_socket, unused_udp_port
from hil.bench.server import BenchJob, BenchReport, Hardware
from hil.world.faults import on_dongles, operator_orders
from swarmbus.bus import LOOPBACK, free_ports
from swarmbus.errors import InputError, Refused

MAX_VEHICLES = 200


class RunningBench:
    """`deployment` is the mission's, with nothing in it that leads to hardware, but for the uris of `real` vehicles.

    Only nodes that it starts itself can be given virtual dongles, and those cannot reach real ones. So with `real`
    vehicles, a `network` or `over_udp`, its vehicles are on udp://.
    """

    server_module, node_module = "hil.bench.server", "hil.bench.node"

    def __init__(
        self,
        mission: Mission,
        hardware: Hardware,
        subprocesses: Subprocesses,
        *,
        real: Sequence[str] = (),
        truly: Mission | None = None,
        time_scale: float = 1.0,
        network: Network | None = None,
        over_udp: bool = False,
    ) -> None:
        if len(mission.vehicles) > MAX_VEHICLES:
            raise InputError(f"{mission.source}: the bench serves at most {MAX_VEHICLES} vehicles. Use `simulate`.")
        if unfit := [
            name for name in real if name not in mission.names or not mission.vehicles[mission.names.index(name)].uri
        ]:
            raise InputError(f"--real {listed(unfit)}: {mission.source} has no such vehicle with a uri. Give it one.")
        over_udp = over_udp or bool(real or network) or mission.control.output == "wrench"
        sockets = [udp_socket() if hardware.mocap == "optitrack" else socket.create_server((LOOPBACK, 0)), udp_socket()]
        sockets += [udp_socket() for _ in mission.vehicles if over_udp]
        mocap_port, usb_port, *ports = (bound.getsockname()[1] for bound in sockets)
        in_the_lab = assign_radios(mission)
        virtual = [v if v.uri.startswith("radio") else v.model_copy(update={"uri": ""}) for v in mission.vehicles]
        mission = with_simulated_radios(mission.changed(vehicles=virtual, network=Network()))
        groups = [radio.vehicles for radio in radio_budget(mission).radios]
        hardware = msgspec.structs.replace(hardware, faults=list(on_dongles(hardware.faults, groups)))
        dongles = {index: f"?radio={number}" for number, group in enumerate(groups) for index in group}
        uris = [f"udp://{LOOPBACK}:{port}{dongles.get(index, '')}" for index, port in enumerate(ports)]
        uris = uris or [vehicle.uri for vehicle in mission.vehicles]
        mocap_port -= hardware.mocap == "qualisys"  # its clients are told the port before the one that they use
        place = {"type": hardware.mocap, "hostname": LOOPBACK, "port": mocap_port, "interface": None, "file": None}

        def moved(source: Mission, keep: Sequence[str]) -> Mission:
            vehicles = [
                vehicle.model_copy(update={"uri": own.uri, "twin_uri": uri} if vehicle.name in keep else {"uri": uri})
                for vehicle, own, uri in zip(source.vehicles, in_the_lab.vehicles, uris, strict=True)
            ]
            there = source.changed(
                control=mission.control,
                vehicles=vehicles,
                mocap=source.mocap.model_copy(update=place),
                network=network or Network(),
            )
            return with_markers_that_can_fly(there)

        self.deployment: Deployment = deploy(moved(mission, real), time_scale)
        if not over_udp:
            self.deployment = replace(self.deployment, node_module=self.node_module, node_extras=(usb_port, time_scale))
        descriptors, world = [bound.fileno() for bound in sockets], moved(truly or mission, ()).model_dump(mode="json")
        job = BenchJob(world, self.deployment.flight_info, hardware, descriptors, unused_udp_port())
        self._children = subprocesses
        self._process = subprocesses.start("bench", self.server_module, job, answers=True, sockets=descriptors)
        for bound in sockets:
            bound.close()
        self._orders = operator_orders(hardware.faults)
        self._outages = [fault for fault in hardware.faults if fault.kind == "ground-loss"]
        self._frozen = False

    def wait_until_ready(self) -> None:
        output = self._process.stdout
        assert output is not None
        if not select.select([output], [], [], START_TIME)[0]:
            raise Refused(f"The bench did not start within {START_TIME:g} s. Unload this computer.")
        if not output.read(1):
            self._process.wait(5)
            raise Refused(f"Before take-off {self._children.last_words('bench')}")

    def inject(self, session: Session) -> None:
        """Call often in flight. A lost ground station is its conductor frozen, so the flight code needs no hook."""
        t = session.t
        while self._orders and self._orders[0][0] <= t:
            session.operator.order(self._orders.popleft()[1])
        if (frozen := any(outage.acts_at(t) for outage in self._outages)) != self._frozen:
            self._frozen = frozen
            self._children.processes["conductor"].send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def finish(self) -> BenchReport | None:
        """End the bench. None if it had died or hung."""
        self._process.terminate()
        try:
            return msgspec.msgpack.decode(self._process.communicate(timeout=10)[0], type=BenchReport)
        except (subprocess.TimeoutExpired, ValueError):
            return None


@dataclass(frozen=True)
class BenchFlight:
    """A connected session on a bench of its own, for tests and benchmarks that act in mid-flight."""

    session: Session
    bench: RunningBench

    def fly(self, each_pass: Callable[[float], None] = lambda t: None, log: LogWriter | None = None) -> FlightResult:
        def act(_: object) -> None:
            self.bench.inject(self.session)
            each_pass(self.session.t)

        return self.session.fly(self.session.preflight(), log, act)


@contextlib.contextmanager
def open_bench_flight(plan: Plan, hardware: Hardware, time_scale: float = 1.0) -> Iterator[BenchFlight]:
    with Subprocesses() as subprocesses:
        bench = RunningBench(plan.mission, hardware, subprocesses, time_scale=time_scale)
        bench.wait_until_ready()
        with Session(plan, bench.deployment, subprocesses) as session:
            session.connect()
            yield BenchFlight(session, bench)


def fixed_network(mission: Mission) -> Network | None:
    """Virtual motor drivers must know in advance where a later flight's node will be."""
    if mission.control.output != "wrench":
        return None
    return Network(port=20_000 + free_ports(1)[0] % 10_000)  # below the range from which free ports are handed out


def bench_mission_file(deployment: Deployment) -> dict[str, Any]:
    """A mission that `fly` takes as it would a real lab's, and whose hardware is a running bench."""
    mission = deployment.mission
    data = mission.model_dump(mode="json", exclude_none=True)
    kept = ("center", "leaders", "room", "obstacles", "goals", "safety", "limits", "mocap", "control", "network")
    vehicles = [
        {"name": v.name, "position": list(v.nominal_position), "altitude": v.start[2], "uri": v.uri}
        | {"airframe": v.profile, "heading_deg": v.heading_deg}
        | ({"markers": [list(point) for point in v.markers]} if v.markers else {})
        for v in mission.vehicles
    ]
    others = [
        {"name": o.name, "position": list(o.nominal_position), "markers": list(map(list, o.markers))}
        for o in mission.others
    ]
    return {"version": 1, "vehicles": vehicles, "others": others} | {key: data[key] for key in kept if key in data}
