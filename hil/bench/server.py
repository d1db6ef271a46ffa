"""The bench process: the lab world in real time, behind virtual Crazyflies, motor drivers and a mocap server."""

import contextlib
import heapq
import itertools
import math
import select
import signal
import socket
import sys
from typing import Any, Literal

import msgspec
import numpy as np

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.parent_watch import exit_after_parent
from groundstation.mission.mission import Mission
from groundstation.mocap.frames import cloud_to_y_up, to_y_up
from hil.bench.arrivals import receive, stamp_arrivals
from hil.bench.crazyflie import NEWEST_PROTOCOL, VirtualCrazyflie, is_echo, is_emergency_stop
from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from hil.bench.mocap_servers import NatNetServer, VrpnServer
from hil.bench.qualisys import QualisysServer
from hil.bench.radios import Radios
from hil.world.cameras import Cameras
from hil.world.collision_checker import CollisionChecker, CollisionReport
from hil.world.conditions import LAB, Conditions
from hil.world.faults import Fault
from hil.world.vehicle_state import FULL_SCALE, STEP, Packet, State
from hil.world.world import World
from onboard.host.process import quiet_collector, run_child
from onboard.maths.vectors import GRAVITY
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.messages import Reference, Telemetry, Wrench


class Hardware(msgspec.Struct, frozen=True):
    """What the virtual lab is like. The defaults are a sound one."""

    seed: int = 0
    mocap: Literal["optitrack", "vrpn", "qualisys"] = "optitrack"
    natnet_version: tuple[int, int] = (4, 1)
    conditions: Conditions = LAB
    protocol: int = NEWEST_PROTOCOL
    switched_off: list[int] = []
    faults: list[Fault] = []
    capacity: float | None = None  # of each dongle, if not what the mission assumes
    dongle_firmware: int | None = None  # as USB gives it, if not the newest of the mission's kind of dongle
    failing_self_test: list[int] = []


class BenchJob(msgspec.Struct, frozen=True):
    mission: dict[str, Any]  # as it truly is, with the bench's own addresses
    flight_info: FlightInfo
    hardware: Hardware
    sockets: list[int]  # inherited and already bound: the mocap's, USB's, then each vehicle's if they are on udp://
    data_port: int  # to which NatNet frames go


class BenchReport(msgspec.Struct, frozen=True):
    """Times are t, except `stop_heard` and `stop_delivered`, which are bus time."""

    verdict: CollisionReport
    powered_until: list[float]
    states: list[str]
    power_cycles: list[int]
    masses: list[float]
    motor_lags: list[float]
    longest_radio_wait: float  # of a transfer, for a dongle that was still busy
    stop_heard: list[float]  # on the air, or at the vehicle's socket
    stop_delivered: list[float]  # after losses and the link's latency
    queue_overflows: int  # each restarts a vehicle
    changed_parameters: dict[str, list[str]]  # since each vehicle was switched on


class Bench:
    def __init__(self, job: BenchJob) -> None:
        mission, hardware = Mission.model_validate(job.mission), job.hardware
        self._mission, self._card, self._hardware = mission, job.flight_info, hardware
        flashed = [
            v.model_copy(update={"airframe": v.airframe.on_protocol(hardware.protocol)}) for v in mission.vehicles
        ]
        truly = mission if mission.control.output == "wrench" else mission.changed(vehicles=flashed)
        self._world = World(truly, hardware.seed, hardware.conditions, tuple(hardware.faults))
        self._cameras, self._addressed = Cameras(self._world), self._world.addressed.tolist()
        self._referee, self._indices = (
            CollisionChecker(mission, self._world),
            {name: k for k, name in enumerate(mission.names)},
        )
        count = len(mission.vehicles)
        self._crazyflies = [VirtualCrazyflie(self._world, index, hardware.protocol) for index in self._addressed]
        for index in hardware.failing_self_test:
            self._crazyflies[index].passes_self_test = False
        self._radios = Radios(
            self._world,
            [vehicle.uri for vehicle in mission.vehicles],
            [None if index in hardware.switched_off else each for index, each in enumerate(self._crazyflies)],
            hardware.dongle_firmware or (CRAZYRADIO_PA if mission.control.dongle == "pa" else CRAZYRADIO_2),
            hardware.capacity or mission.control.radio_capacity,
            self._note_stop,
        )
        listening, self._usb, *self._sockets = (socket.socket(fileno=descriptor) for descriptor in job.sockets)
        self._usb.setblocking(False)
        for vehicle in self._sockets:
            vehicle.setblocking(False)
            stamp_arrivals(vehicle)
        self._peers: list[Any] = [None] * count
        self._named = ~np.append(self._world.in_cloud, self._world.others.in_cloud)
        names = [*mission.names, *(other.name for other in mission.watched)]
        bodies = [mission.mocap.bodies.get(name, name) for name in itertools.compress(names, self._named)]
        self._mocap = (
            NatNetServer(listening, job.data_port, bodies, hardware.natnet_version)
            if hardware.mocap == "optitrack"
            else (VrpnServer if hardware.mocap == "vrpn" else QualisysServer)(listening, bodies)
        )
        self._bus = Bus("bench", "", job.flight_info.keys)
        self._bus.subscribe(
            job.flight_info.conductor.outbox, (Reference,)
        )  # only to learn when t = 0 is, for the faults
        self._drives_motors = mission.control.output == "wrench"
        for node in job.flight_info.nodes if self._drives_motors else ():
            self._bus.subscribe(node.endpoint.outbox, (Wrench,))
        self._inboxes = {index: node.endpoint.inbox for node in job.flight_info.nodes for index in node.vehicles}
        self._order = itertools.count()
        self._coming_back: list[tuple[float, int, int, bytes | Telemetry]] = []
        # Physics runs this far behind the clock, so that it does not compete with a frame on its way to the nodes.
        self._lull = min(0.004, self._world.mocap_latency / 2)
        self._telemetry_due = Every(0.05)
        self._stop_heard, self._stop_delivered = [math.inf] * count, [math.inf] * count
        self._warm_up()
        self._as_found = [dict(crazyflie.parameters) for crazyflie in self._crazyflies]
        self._clock = Clock(job.flight_info.time_scale)
        self._started = self._clock.now() - self._world.now

    def _warm_up(self) -> None:
        self._world.post(0, 0.0, Packet.ZERO, ())
        self._world.advance(1)
        self._world.capture()
        self._world.cloud(np.zeros((len(self._crazyflies), 7)))
        self._world.frame_delay()
        self._world.set_parameters(0, {"stabilizer.estimator": 2})
        self._world.power_cycle(0)
        self._referee.watch()
        for request in (b"\x5d\x06\x01\x07\x00\x00", b"\x5d\x03\x01\x01"):
            self._crazyflies[0].receive(request, 0.0)
        self._crazyflies[0].telemetry(0.0)
        self._crazyflies[0].receive(b"\x5d\x05", 0.0)

    @property
    def _now(self) -> float:
        return self._clock.now() - self._started

    def serve_a_moment(self) -> None:
        queues = (self._cameras.on_the_way, self._coming_back)
        due = min(self._cameras.next_step * STEP + self._lull, *(queue[0][0] for queue in queues if queue), math.inf)
        wait = max(0.0, due - self._now) / self._clock.scale
        ready = select.select([self._usb, self._mocap.socket, *self._sockets], [], [], wait)[0]
        if self._usb in ready:
            self._radios.serve(self._usb, self._started, self._clock)
            if len(ready) == 1 and self._now < due:
                return
        if self._mocap.socket in ready:
            self._mocap.answer()
        for index, vehicle in enumerate(self._sockets):
            if vehicle in ready:
                self._read(index, vehicle)
        for envelope in self._bus.receive():
            if isinstance(envelope.body, Reference):
                self._world.origin = envelope.body.origin - self._started
            elif isinstance(envelope.body, Wrench):
                self._drive(envelope.body)
        while self._coming_back and self._coming_back[0][0] <= self._now:
            self._reply(*heapq.heappop(self._coming_back)[2:])
        self._catch_up()

    def _deaf(self, index: int) -> bool:
        return index in self._hardware.switched_off or bool(
            self._world.vehicle_states["unreachable"][self._addressed[index]]
        )

    def _read(self, index: int, vehicle: socket.socket) -> None:
        with contextlib.suppress(OSError):
            for _ in range(64):
                datagram, waited, self._peers[index] = receive(vehicle)
                sent = self._now - waited * self._clock.scale  # so that a stall of the bench is not one of the link
                if datagram and not self._deaf(index):
                    self._deliver(index, datagram, sent)

    def _note_stop(self, index: int, sent: float, heard: bool) -> None:
        self._stop_heard[index] = min(self._stop_heard[index], max(self._started + sent, self._clock.now()))
        if heard:
            delivered = self._started + sent + float(self._world.vehicle_states["link_latency"][index])
            self._stop_delivered[index] = min(self._stop_delivered[index], delivered)

    def _deliver(self, index: int, datagram: bytes, sent: float) -> None:
        if is_emergency_stop(datagram):
            self._note_stop(index, sent, True)
        if not (reply := self._crazyflies[index].receive(datagram, sent)):
            return
        if is_echo(datagram):
            self._send_back(index, sent + self._world.packet_delay(index), reply)
        else:  # over UDP a lost reply would stall cflib for good, and late ones would only slow connecting
            self._reply(index, reply)

    def _send_back(self, index: int, sent: float, message: bytes | Telemetry) -> None:
        if not self._deaf(index) and (arrival := sent + self._world.packet_delay(index)) < math.inf:
            heapq.heappush(self._coming_back, (arrival, next(self._order), index, message))

    def _reply(self, index: int, message: bytes | Telemetry) -> None:
        if isinstance(message, Telemetry):
            self._bus.send(self._inboxes[index], message)
            return
        with contextlib.suppress(OSError):
            self._sockets[index].sendto(message, self._peers[index])

    def _drive(self, wrench: Wrench) -> None:
        """Stand in for each vehicle's own motor driver."""
        now, world = wrench.stamp - self._started, self._world  # as sent, however late it is read
        for command in wrench.commands:
            index = self._indices.get(command.vehicle)
            if index is None or self._deaf(index):
                continue
            index = self._addressed[index]
            if command.mode == "wrench":
                world.post(index, now, Packet.TORQUE, (command.thrust, *command.torque))
            elif command.mode == "level":
                counts = FULL_SCALE * command.thrust / (4 * self._mission.vehicles[index].airframe.max_thrust)
                world.post(index, now, Packet.ANGLE, (counts, *command.angles))
            else:
                world.post(index, now, Packet.ZERO, ())
                world.post(index, now, Packet.EMERGENCY if command.mode == "stop" else Packet.ARM, (1.0,))
            if command.mode == "stop":
                self._note_stop(index, now, True)

    def _catch_up(self) -> None:
        now, world, cameras = self._now, self._world, self._cameras
        while cameras.next_step * STEP + self._lull <= now:
            world.advance(cameras.next_step - world.steps)
            self._referee.watch()
            cameras.expose()
            self._report_telemetry()
        for frame in cameras.arrived(now)[-world.conditions.mocap_burst - 3 :]:  # after a stall, only the newest
            poses, cloud, mocap = frame.poses[self._named], frame.cloud, self._mission.mocap
            if mocap.up == "y":
                poses, cloud = to_y_up(poses), None if cloud is None else cloud_to_y_up(cloud)
            if mocap.units == "mm":
                poses, cloud = poses * [1e3, 1e3, 1e3, 1, 1, 1, 1], None if cloud is None else 1e3 * cloud
            self._mocap.stream(poses, frame.exposed, frame.sent, cloud)

    def _report_telemetry(self) -> None:
        world = self._world
        if not self._drives_motors:
            self._radios.step()
            for index, crazyflie in enumerate(self._crazyflies if self._sockets else ()):
                for packet in crazyflie.telemetry(world.now):
                    self._send_back(index, world.now, packet)
        elif self._telemetry_due.due(world.now):
            vehicle_states = world.vehicle_states
            columns = (
                vehicle_states["volts"],
                vehicle_states["state"] >= State.CRASHED,
                vehicle_states["felt"][:, 2] / GRAVITY,
            )
            rows = list(zip(*(column[world.addressed].tolist() for column in columns), strict=True))
            for index in self._inboxes:
                self._send_back(index, world.now, Telemetry(self._card.vehicles[index], *rows[index]))

    def report(self) -> BenchReport:
        vehicle_states, verdict = self._world.vehicle_states, self._referee.verdict()
        return BenchReport(
            verdict=verdict,
            powered_until=(np.array(verdict.powered_until) - self._world.origin).tolist(),
            states=[State(state).name.lower() for state in vehicle_states["state"]],
            power_cycles=[crazyflie.power_cycles for crazyflie in self._crazyflies],
            masses=vehicle_states["mass"].tolist(),
            motor_lags=vehicle_states["motor_lag"].tolist(),
            longest_radio_wait=max((usb.radio.longest_wait for usb in self._radios.sockets), default=0.0),
            stop_heard=self._stop_heard,
            stop_delivered=self._stop_delivered,
            queue_overflows=sum(vehicle.queues.overflows for vehicle in self._radios.vehicles),
            changed_parameters={
                name: changed
                for name, crazyflie, found in zip(self._mission.names, self._crazyflies, self._as_found, strict=True)
                if (
                    changed := [
                        k for k, v in crazyflie.parameters.items() if np.float32(v) != np.float32(found.get(k, 0))
                    ]
                )
            },
        )


def serve(job: BenchJob) -> None:
    """Writes one byte when ready, and its report when asked to end."""
    exit_after_parent(job.flight_info)
    bench, ending = Bench(job), list[bool]()
    signal.signal(signal.SIGTERM, lambda *_: ending.append(True))
    quiet_collector()
    sys.stdout.buffer.write(b"\n")
    sys.stdout.flush()
    while not ending:
        bench.serve_a_moment()
    sys.stdout.buffer.write(msgspec.msgpack.encode(bench.report()))
    sys.stdout.flush()


if __name__ == "__main__":
    run_child(BenchJob, serve)
