"""Put a mission on the bench, start the bench, and inject the faults that affect the ground station."""

import contextlib
import math
import select
import signal
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from groundstation.flight.deployment import Deployment, deploy
from groundstation.flight.radio_assignment import assign_radios, with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.flight.result import FlightResult
from groundstation.flight.session.core import START_TIME, SessionCore
from groundstation.flight.session.real_time import RealTimeRunner, open_session
from groundstation.flight.session.session import Session
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission, listed
from groundstation.mission.schema import Network
from groundstation.planning.plan import Plan
from groundstation.settings import with_markers_that_can_fly
from hil.bench.mocap_servers import udp_socket, unused_udp_port
from hil.bench.node import BenchNodeExtras
from hil.bench.outages import Outage
from hil.bench.server import BenchJob, BenchReport, Hardware
from hil.world.faults import on_dongles, operator_orders
from swarmbus.bus import LOOPBACK, free_ports
from swarmbus.errors import InputError, Refused

MAX_VEHICLES = 200  # More would not run in real time on one computer, and may need more sockets than it allows
REPORT_TIME = 10.0  # wall seconds for the bench to answer. Unless it hangs, it needs some milliseconds


class RunningBench:
    """The bench's process. Its `deployment` leads to no hardware, except for the uris of the `real` vehicles.

    Only the nodes that the session starts itself can be given virtual dongles, and those nodes cannot reach real ones.
    So with `real` vehicles, a `network` or `over_udp`, the virtual vehicles are on udp://.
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
        mocap_address = {
            "type": hardware.mocap,
            "hostname": LOOPBACK,
            "port": mocap_port,
            "interface": None,
            "file": None,
        }

        def on_the_bench(source: Mission, keep: Sequence[str]) -> Mission:
            vehicles = [
                vehicle.model_copy(update={"uri": own.uri, "twin_uri": uri} if vehicle.name in keep else {"uri": uri})
                for vehicle, own, uri in zip(source.vehicles, in_the_lab.vehicles, uris, strict=True)
            ]
            there = source.changed(
                control=mission.control,
                vehicles=vehicles,
                mocap=source.mocap.model_copy(update=mocap_address),
                network=network or Network(),
            )
            return with_markers_that_can_fly(there)

        deployment = deploy(on_the_bench(mission, real), time_scale)
        losses = [fault for fault in hardware.faults if fault.kind == "ground-loss"]
        outages = [
            Outage(node.name, node.endpoint.inbox, loss.start, loss.end)
            for loss in losses
            for node in deployment.local_nodes
            if set(loss.vehicles) & set(node.vehicles)
        ]
        if outages:
            deployment = replace(deployment, conductor_module="hil.bench.conductor", conductor_extras=outages)
        if outages or not over_udp:
            extras = BenchNodeExtras(None if over_udp else usb_port, time_scale, outages)
            deployment = replace(deployment, node_module=self.node_module, node_extras=extras)
        self.deployment: Deployment = deployment
        descriptors, world = (
            [bound.fileno() for bound in sockets],
            on_the_bench(truly or mission, ()).model_dump(mode="json"),
        )
        job = BenchJob(world, self.deployment.flight_info, hardware, descriptors, unused_udp_port())
        self._subprocesses = subprocesses
        self._process = subprocesses.start("bench", self.server_module, job, answers=True, sockets=descriptors)
        for bound in sockets:
            bound.close()
        self._orders = operator_orders(hardware.faults)
        self._freezes = [loss for loss in losses if not loss.vehicles]

    def wait_until_ready(self) -> None:
        output = self._process.stdout
        assert output is not None
        if not select.select([output], [], [], START_TIME)[0]:
            raise Refused(f"The bench did not start within {START_TIME:g} s. Unload this computer.")
        if not output.read(1):
            self._process.wait(5)
            raise Refused(f"Before take-off {self._subprocesses.describe_exit('bench')}")

    def inject_faults(self, runner: RealTimeRunner, core: SessionCore) -> None:
        """From now on, give the operator's orders and freeze the conductor at the faults' times in the first flight."""
        origin, is_frozen = math.inf, False

        def inject() -> None:
            nonlocal origin, is_frozen
            if core.flight and core.flight.launch.flight_number == 0 and (state := core.flight.recorder.state):
                origin = state.stamp - state.t
            t = runner.now() - origin
            while self._orders and self._orders[0][0] <= t:
                core.order(self._orders.popleft()[1], runner.now())
            if (should_freeze := any(outage.acts_at(t) for outage in self._freezes)) != is_frozen:
                is_frozen = should_freeze
                self._subprocesses.processes["conductor"].send_signal(signal.SIGSTOP if is_frozen else signal.SIGCONT)

        if self._orders or self._freezes:
            runner.each_step = inject

    def report(self) -> BenchReport | None:
        """What the bench has seen since the last report. It is None if the bench has died or hangs."""
        output = self._process.stdout
        assert output is not None
        self._process.send_signal(signal.SIGUSR1)
        if not select.select([output], [], [], REPORT_TIME)[0]:
            return None
        data = output.read(int.from_bytes(output.read(4)))
        return msgspec.msgpack.decode(data, type=BenchReport) if data else None


@dataclass(frozen=True)
class BenchSession:
    """A connected session on a bench of its own, for tests and benchmarks that act in the middle of a flight."""

    session: Session
    bench: RunningBench
    subprocesses: Subprocesses

    def fly(self, each_pass: Callable[[float], None] = lambda t: None, log: LogWriter | None = None) -> FlightResult:
        """`each_pass` is called many times a second, with the flight's t."""
        flight = self.session.start_flight(self.session.prepare(), log)
        while not flight.is_over:
            each_pass(flight.t)
            flight.pass_time()
        return flight.measured_result()


@contextlib.contextmanager
def connect_to_bench(plan: Plan, bench: RunningBench, subprocesses: Subprocesses) -> Iterator[BenchSession]:
    bench.wait_until_ready()
    with open_session(plan, bench.deployment, subprocesses) as (session, runner):
        bench.inject_faults(runner, session.core)
        session.connect()
        yield BenchSession(session, bench, subprocesses)


@contextlib.contextmanager
def open_bench_session(plan: Plan, hardware: Hardware, time_scale: float = 1.0) -> Iterator[BenchSession]:
    with Subprocesses() as subprocesses:
        bench = RunningBench(plan.mission, hardware, subprocesses, time_scale=time_scale)
        with connect_to_bench(plan, bench, subprocesses) as opened:
            yield opened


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
