"""The bench process, which runs the simulated world in real time behind virtual devices.

The devices are Crazyflies on dongles or on UDP, motor drivers, and a mocap server. One loop waits for their sockets,
answers them, and advances the world to the clock. When the process is asked to end, it reports what really happened.
"""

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
from hil.bench.radios import VirtualRadios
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

# s by which the physics runs behind the clock, unless half the mocap's latency is less. The bench then does not compete
# for a processor with the nodes just when a frame is on its way to them.
PHYSICS_LAG = 0.004
DRIVER_TELEMETRY_PERIOD = 0.05  # s. A virtual motor driver reports as often as a Crazyflie does.
MAX_DATAGRAMS = 64  # that are read from one vehicle's socket in one pass, so that a flood cannot stop the world
EXTRA_FRAMES = 3  # that are sent beyond one burst after a stall of the bench. Older frames would only be stale.


class Hardware(msgspec.Struct, frozen=True):
    """What the virtual lab is like. With the defaults, nothing in it is broken."""

    seed: int = 0
    mocap: Literal["optitrack", "vrpn", "qualisys"] = "optitrack"
    natnet_version: tuple[int, int] = (4, 1)
    conditions: Conditions = LAB
    protocol: int = NEWEST_PROTOCOL
    switched_off: list[int] = []  # indices of vehicles, as in `failing_self_test`
    faults: list[Fault] = []
    capacity: float | None = None  # packets a second of each dongle. None means what the mission assumes.
    dongle_firmware: int | None = None  # as in USB's bcdDevice. None means the newest for the mission's dongle.
    failing_self_test: list[int] = []


class BenchJob(msgspec.Struct, frozen=True):
    """What the bench process is started with."""

    mission: dict[str, Any]  # as the lab really is, and with the bench's own addresses
    flight_info: FlightInfo
    hardware: Hardware
    sockets: list[int]  # inherited and already bound: the mocap's, USB's, then each vehicle's if they are on udp://
    data_port: int  # the port to which NatNet frames are sent


class BenchReport(msgspec.Struct, frozen=True):
    """What really happened. Times are flight time t, except `stop_on_air` and `stop_delivered`, which are bus time."""

    verdict: CollisionReport
    powered_until: list[float]
    states: list[str]
    power_cycles: list[int]
    masses: list[float]
    motor_lags: list[float]
    longest_radio_wait: float  # s that a transfer waited for a dongle that was still busy
    stop_on_air: list[float]  # when each vehicle's first stop was on the air, or at its socket
    stop_delivered: list[float]  # when it reached the firmware, after losses and the link's latency
    queue_overflows: int  # Each one restarts a vehicle.
    changed_parameters: dict[str, list[str]]  # by vehicle, those that differ from when the bench started


class Bench:
    """The world and its devices. A vehicle's index is that of its uri, unless it comes from `_addressed`."""

    def __init__(self, job: BenchJob) -> None:
        mission, hardware = Mission.model_validate(job.mission), job.hardware
        self._mission, self._flight_info, self._hardware = mission, job.flight_info, hardware
        flashed = [
            v.model_copy(update={"airframe": v.airframe.on_protocol(hardware.protocol)}) for v in mission.vehicles
        ]
        real_mission = mission if mission.control.output == "wrench" else mission.changed(vehicles=flashed)
        self._world = World(real_mission, hardware.seed, hardware.conditions, tuple(hardware.faults))
        self._cameras, self._addressed = Cameras(self._world), self._world.addressed.tolist()
        self._collision_checker = CollisionChecker(mission, self._world)
        self._is_origin_final = False
        self._indices = {name: index for index, name in enumerate(mission.names)}
        count = len(mission.vehicles)
        self._crazyflies = [VirtualCrazyflie(self._world, index, hardware.protocol) for index in self._addressed]
        for index in hardware.failing_self_test:
            self._crazyflies[index].passes_self_test = False
        self._radios = VirtualRadios(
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
        self._is_rigid_body = ~np.append(self._world.in_cloud, self._world.others.in_cloud)
        names = [*mission.names, *(other.name for other in mission.tracked_others)]
        bodies = [mission.mocap.bodies.get(name, name) for name in itertools.compress(names, self._is_rigid_body)]
        self._mocap = (
            NatNetServer(listening, job.data_port, bodies, hardware.natnet_version)
            if hardware.mocap == "optitrack"
            else (VrpnServer if hardware.mocap == "vrpn" else QualisysServer)(listening, bodies)
        )
        self._bus = Bus("bench", "", job.flight_info.keys)
        # The bench reads the references only to learn when t = 0 is, which the faults are timed from.
        self._bus.subscribe(job.flight_info.conductor.outbox, (Reference,))
        self._has_motor_drivers = mission.control.output == "wrench"
        for node in job.flight_info.nodes if self._has_motor_drivers else ():
            self._bus.subscribe(node.endpoint.outbox, (Wrench,))
        self._inboxes = {index: node.endpoint.inbox for node in job.flight_info.nodes for index in node.vehicles}
        self._sequence = itertools.count()
        # A heap of what is on its way to the nodes: its arrival, a number that keeps the order, and its vehicle.
        self._downlink: list[tuple[float, int, int, bytes | Telemetry]] = []
        self._physics_lag = min(PHYSICS_LAG, self._world.mocap_latency / 2)
        self._telemetry_due = Every(DRIVER_TELEMETRY_PERIOD)
        self._stop_on_air, self._stop_delivered = [math.inf] * count, [math.inf] * count
        self._precompile()
        self._first_parameters = [dict(crazyflie.parameters) for crazyflie in self._crazyflies]
        self._clock = Clock(job.flight_info.time_scale)
        self._started = self._clock.now() - self._world.now

    def _precompile(self) -> None:
        """Run each compiled function once, because loading one later would stall the world in mid-flight."""
        self._world.post(0, 0.0, Packet.ZERO, ())
        self._world.advance(1)
        self._world.capture()
        self._world.cloud(np.zeros((len(self._crazyflies), 7)))
        self._world.frame_delay()
        self._world.set_parameters(0, {"stabilizer.estimator": 2})
        self._world.power_cycle(0)
        self._collision_checker.check()
        for request in (b"\x5d\x06\x01\x07\x00\x00", b"\x5d\x03\x01\x01"):  # Create a log block, and start it.
            self._crazyflies[0].receive(request, 0.0)
        self._crazyflies[0].telemetry(0.0)
        self._crazyflies[0].receive(b"\x5d\x05", 0.0)  # Delete it again.

    @property
    def _now(self) -> float:
        return self._clock.now() - self._started

    def serve_once(self) -> None:
        """Wait until a socket is ready or something falls due, and serve it."""
        queues = (self._cameras.on_the_way, self._downlink)
        due = min(
            self._cameras.next_step * STEP + self._physics_lag, *(queue[0][0] for queue in queues if queue), math.inf
        )
        wait = max(0.0, due - self._now) / self._clock.scale
        ready = select.select([self._usb, self._mocap.socket, *self._sockets], [], [], wait)[0]
        if self._usb in ready:
            self._radios.serve(self._usb, self._started, self._clock)
            if len(ready) == 1 and self._now < due:  # The node's next transfer follows at once, so skip the rest.
                return
        if self._mocap.socket in ready:
            self._mocap.answer()
        for index, vehicle in enumerate(self._sockets):
            if vehicle in ready:
                self._read(index, vehicle)
        for envelope in self._bus.receive():
            if isinstance(envelope.body, Reference) and not self._is_origin_final:
                # The times of faults count from the first flight's take-off, which is fixed once it is committed.
                self._world.origin = envelope.body.origin - self._started
                self._is_origin_final = envelope.body.committed >= 0
            elif isinstance(envelope.body, Wrench):
                self._drive_motors(envelope.body)
        while self._downlink and self._downlink[0][0] <= self._now:
            self._reply(*heapq.heappop(self._downlink)[2:])
        self._catch_up()

    def _is_unreachable(self, index: int) -> bool:
        return index in self._hardware.switched_off or bool(
            self._world.vehicle_states["unreachable"][self._addressed[index]]
        )

    def _read(self, index: int, vehicle: socket.socket) -> None:
        with contextlib.suppress(OSError):
            for _ in range(MAX_DATAGRAMS):
                datagram, waited, self._peers[index] = receive(vehicle)
                sent = self._now - waited * self._clock.scale  # A stall of the bench must not delay the link.
                if datagram and not self._is_unreachable(index):
                    self._deliver(index, datagram, sent)

    def _note_stop(self, index: int, sent: float, received: bool) -> None:
        self._stop_on_air[index] = min(self._stop_on_air[index], max(self._started + sent, self._clock.now()))
        if received:
            delivered = self._started + sent + float(self._world.vehicle_states["link_latency"][index])
            self._stop_delivered[index] = min(self._stop_delivered[index], delivered)

    def _deliver(self, index: int, datagram: bytes, sent: float) -> None:
        if is_emergency_stop(datagram):
            self._note_stop(index, sent, True)
        if not (reply := self._crazyflies[index].receive(datagram, sent)):
            return
        if is_echo(datagram):
            self._send_back(index, sent + self._world.packet_delay(index), reply)
        else:  # Over UDP a lost reply would stall cflib for good, and a late one would only slow connecting.
            self._reply(index, reply)

    def _send_back(self, index: int, sent: float, message: bytes | Telemetry) -> None:
        """Send a message to the node with the link's delay and loss."""
        if not self._is_unreachable(index) and (arrival := sent + self._world.packet_delay(index)) < math.inf:
            heapq.heappush(self._downlink, (arrival, next(self._sequence), index, message))

    def _reply(self, index: int, message: bytes | Telemetry) -> None:
        if isinstance(message, Telemetry):
            self._bus.send(self._inboxes[index], message)
            return
        with contextlib.suppress(OSError):
            self._sockets[index].sendto(message, self._peers[index])

    def _drive_motors(self, wrench: Wrench) -> None:
        """Stand in for each vehicle's own motor driver."""
        now, world = wrench.stamp - self._started, self._world  # It counts as sent then, however late it is read.
        for command in wrench.commands:
            index = self._indices.get(command.vehicle)
            if index is None or self._is_unreachable(index):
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
        """Advance the world to the clock, frame by frame, and stream the frames that have arrived."""
        now, world, cameras = self._now, self._world, self._cameras
        while cameras.next_step * STEP + self._physics_lag <= now:
            world.advance(cameras.next_step - world.steps)
            self._collision_checker.check()
            cameras.expose()
            self._report_telemetry()
        for frame in cameras.arrived(now)[-world.conditions.mocap_burst - EXTRA_FRAMES :]:
            poses, cloud, mocap = frame.poses[self._is_rigid_body], frame.cloud, self._mission.mocap
            if mocap.up == "y":
                poses, cloud = to_y_up(poses), None if cloud is None else cloud_to_y_up(cloud)
            if mocap.units == "mm":
                poses, cloud = poses * [1e3, 1e3, 1e3, 1, 1, 1, 1], None if cloud is None else 1e3 * cloud
            self._mocap.stream(poses, frame.exposed, frame.sent, cloud)

    def _report_telemetry(self) -> None:
        world = self._world
        if not self._has_motor_drivers:
            self._radios.step()
            for index, crazyflie in enumerate(self._crazyflies if self._sockets else ()):
                for packet in crazyflie.telemetry(world.now):
                    self._send_back(index, world.now, packet)
        elif self._telemetry_due.due(world.now):
            vehicle_states = world.vehicle_states
            columns = (
                vehicle_states["volts"],
                vehicle_states["state"] >= State.CRASHED,
                vehicle_states["specific_force"][:, 2] / GRAVITY,
            )
            rows = list(zip(*(column[world.addressed].tolist() for column in columns), strict=True))
            for index in self._inboxes:
                self._send_back(index, world.now, Telemetry(self._flight_info.vehicles[index], *rows[index]))

    def report(self) -> BenchReport:
        """Return the state of the bench. Contacts and touchdown speeds are those since the last report."""
        vehicle_states, verdict = self._world.vehicle_states, self._collision_checker.report()
        self._collision_checker, vehicle_states["touchdown_speed"] = CollisionChecker(self._mission, self._world), 0.0
        return BenchReport(
            verdict=verdict,
            powered_until=(np.array(verdict.powered_until) - self._world.origin).tolist(),
            states=[State(state).name.lower() for state in vehicle_states["state"]],
            power_cycles=[crazyflie.power_cycles for crazyflie in self._crazyflies],
            masses=vehicle_states["mass"].tolist(),
            motor_lags=vehicle_states["motor_lag"].tolist(),
            longest_radio_wait=max((port.radio.longest_wait for port in self._radios.ports), default=0.0),
            stop_on_air=self._stop_on_air,
            stop_delivered=self._stop_delivered,
            queue_overflows=sum(vehicle.queues.overflows for vehicle in self._radios.vehicles),
            changed_parameters={
                name: changed
                for index, name in enumerate(self._mission.names)
                if (changed := self._changed_parameters(index))
            },
        )

    def _changed_parameters(self, index: int) -> list[str]:
        first, current = self._first_parameters[index], self._crazyflies[index].parameters
        return [name for name, value in current.items() if np.float32(value) != np.float32(first.get(name, 0))]


def serve(job: BenchJob) -> None:
    """Run the bench until it is killed.

    It writes one byte to standard output when it is ready. After each SIGUSR1, it writes the length of a report in four
    bytes, and then that report.
    """
    exit_after_parent(job.flight_info)
    bench, requests = Bench(job), list[bool]()
    signal.signal(signal.SIGUSR1, lambda *_: requests.append(True))
    quiet_collector()
    sys.stdout.buffer.write(b"\n")
    sys.stdout.flush()
    while True:
        bench.serve_once()
        if requests and requests.pop():
            report = msgspec.msgpack.encode(bench.report())
            sys.stdout.buffer.write(len(report).to_bytes(4) + report)
            sys.stdout.flush()


if __name__ == "__main__":
    run_child(BenchJob, serve)
