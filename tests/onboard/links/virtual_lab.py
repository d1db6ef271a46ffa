"""A node's real links, with their threads, cflib and pyusb, against virtual dongles and Crazyflies on a stepped clock.

The clock advances only while a test is in `wait` or `until`, one tick at a time. A tick ends when the radio threads and
cflib have done their work. So the tests run many times faster than real time, and a busy computer only slows them down.
"""

import contextlib
import errno
import select
import threading
import time
from types import SimpleNamespace
from unittest.mock import patch

import msgspec
import numpy as np
from msgspec.structs import replace

from groundstation.flight.radio_assignment import with_simulated_radios
from groundstation.flight.radio_budget import radio_budget
from groundstation.settings import control_settings, vehicle_setups
from hil.bench import crazyflie as virtual_crazyflie
from hil.bench.crazyradio import CRAZYRADIO_2
from hil.bench.mocap_servers import udp_socket
from hil.bench.radios import VirtualRadios
from hil.bench.tables import LOGGED, PARAMETERS, VariableTable
from hil.bench.usb import BenchUsb, Transfer, UsbDevice, usb_error
from hil.world.conditions import Conditions
from hil.world.vehicle_state import STEP, Packet
from hil.world.world import World
from onboard.links import crazyflie
from onboard.links.cflib_driver import QueueDriver
from onboard.links.fleet import CrazyflieLinks
from onboard.records import COMMAND
from swarmbus.messages import Endpoint, Setup
from tests.support import hop_plan

RADIO = "radio://0/80/2M/E7E7E7E701"
TICK = 0.02  # s
WALL_TIMEOUT = 60.0  # wall seconds for one tick, after which a thread must be hanging


def _without_padding(table):
    types = {name: kind for name, kind in table.types.items() if not name.startswith("unused")}
    return VariableTable(types, len(types), 0)


# The tests of the whole bench read the tables at their real size.
SHORT_TABLES = {"PARAMETERS": _without_padding(PARAMETERS), "LOGGED": _without_padding(LOGGED)}


class SteppedLinkClock:
    """It also counts how often each radio thread has read it since the tick began or that thread last used USB."""

    def __init__(self, scale):
        self.scale = scale  # It only shortens the links' sleeps, which are on the real clock.
        self.time = 0.0
        self.idle_reads = {}

    def now(self):
        if (thread := threading.current_thread()).name == "radio":
            self.idle_reads[thread] = self.idle_reads.get(thread, 0) + 1
        return self.time

    local = now


class InProcessUsb(BenchUsb):
    """The bench's backend, but its transfers are calls into the lab, and take the stepped clock's time."""

    def __init__(self, lab):
        super().__init__(0, 1.0)
        self._lab = lab

    def enumerate_devices(self):
        return msgspec.msgpack.decode(self._lab.radios.transfer(Transfer.LIST, 0, 0, b"", 0.0)[2], type=list[UsbDevice])

    def open_device(self, device):
        unread = []

        def send(transfer, data):
            problem, reply = self._lab.transfer(transfer, device, data)
            if reply is not None:
                unread.append((transfer, problem, reply))

        def receive(transfer, _):
            if (oldest := next((each for each in unread if each[0] == transfer), None)) is None:
                raise usb_error(errno.ETIMEDOUT)
            unread.remove(oldest)
            if oldest[1]:
                raise usb_error(oldest[1])
            return oldest[2]

        return SimpleNamespace(device=device, send=send, receive=receive)

    def close_device(self, _):
        pass


class VirtualLab:
    """`decoded` lists what the firmwares have received. A node's loop is imitated by sending `command` at each tick."""

    def __init__(
        self, uris=(), count=1, protocol=12, version=CRAZYRADIO_2, capacity=None, loss=0.0, physics=False, scale=20.0
    ):
        """The uri `udp` gives a link without a radio. Without `physics`, the world stays as the test sets it."""
        mission = with_simulated_radios(hop_plan().mission)
        self._udp, self._udp_peer = udp_socket(), None
        uris = [f"udp://127.0.0.1:{self._udp.getsockname()[1]}" if uri == "udp" else uri for uri in uris]
        self.uris = uris or [vehicle.uri for vehicle in mission.vehicles[:count]]
        moved = [v.model_copy(update={"uri": uri}) for v, uri in zip(mission.vehicles, self.uris, strict=False)]
        self._mission = mission.changed(vehicles=moved + mission.vehicles[len(moved) :])
        self.world, self._physics = World(mission, 0, Conditions(loss=loss)), physics
        self.world.post, self._post = self._note_and_post, self.world.post
        self.firmwares = [virtual_crazyflie.VirtualCrazyflie(self.world, k, protocol) for k in range(len(self.uris))]
        self.radios = VirtualRadios(self.world, self.uris, self.firmwares, version, capacity)
        self.clock, self.backend = SteppedLinkClock(scale), InProcessUsb(self)
        self.decoded, self.command, self.links = [], None, None
        self.drops_datagram = lambda datagram: False
        self._changed = threading.Condition()  # Its lock also guards the world and the virtual devices.
        self._tick_end = 0.0
        self._busy_until = {}  # by thread, when its transfer will end
        self._drivers = []

    def _note_and_post(self, index, now, kind, values, on_radio):
        self.decoded.append((index, kind, values))
        if self._physics:
            self._post(index, now, kind, values, on_radio)

    def transfer(self, transfer, device, data):
        """Carry out a USB transfer, and wait for the tick in which it ends."""
        thread = threading.current_thread()
        with self._changed:
            problem, done, reply = self.radios.transfer(
                transfer, device.number, device.generation, data, self.clock.time
            )
            self._busy_until[thread] = done
            self._changed.wait_for(lambda: done <= self._tick_end, WALL_TIMEOUT)
            self.clock.time = max(self.clock.time, done)
            self.clock.idle_reads[thread] = 0
            return problem, reply

    def _has_caught_up(self):
        radios_wait = all(
            reads > 2 or self._busy_until.get(thread, 0.0) > self._tick_end or not thread.is_alive()
            for thread, reads in list(self.clock.idle_reads.items())
            if thread.name == "radio"
        )
        return radios_wait and all(driver._closed or driver._unread.empty() for driver in self._drivers)

    def _tick(self):
        with self._changed:
            if self.command is not None:
                self.links.send(np.repeat(np.array([self.command], COMMAND), len(self.uris)), self.clock.time, 0.0)
            self._tick_end += TICK
            self.clock.idle_reads.update(dict.fromkeys(list(self.clock.idle_reads), 0))
            self._changed.notify_all()
        deadline = time.monotonic() + WALL_TIMEOUT
        while True:
            # cflib's UDP driver has threads whose progress cannot be seen, so they get more time.
            while select.select([self._udp], [], [], 0.003 if self._udp_peer else 0.0005)[0]:
                self._serve_udp()
            if self._has_caught_up():
                break
            assert time.monotonic() < deadline, "a thread of the links hangs"
        with self._changed:
            self.clock.time, steps = self._tick_end, round(self._tick_end / STEP)
            if self._physics:
                self.world.advance(steps - self.world.steps)
            self.world.steps = steps
            self.radios.step()
            for packet in self.firmwares[0].telemetry(self.world.now) if self._udp_peer else ():
                self._udp.sendto(packet, self._udp_peer)

    def _serve_udp(self):
        datagram, self._udp_peer = self._udp.recvfrom(64)
        if not self.drops_datagram(datagram) and (reply := self.firmwares[0].receive(datagram, self.world.now)):
            self._udp.sendto(reply, self._udp_peer)

    def wait(self, seconds):
        for _ in range(round(seconds / TICK)):
            self._tick()

    def until(self, condition, seconds=200.0):
        """Return the condition's first true value. The time limit is on the stepped clock."""
        deadline = self.clock.time + seconds
        while not (value := condition()):
            assert self.clock.time < deadline, f"it did not happen within {seconds} s"
            self._tick()
        return value

    def setup(self, reset=False, **changes):
        control, shares = control_settings(self._mission), radio_budget(self._mission).shares()
        vehicles = vehicle_setups(self._mission, hop_plan().topology, control, shares)[: len(self.uris)]
        return Setup("", "", control, [replace(v, **changes) for v in vehicles], "", Endpoint("", ""), 1.0, reset)

    def _new_driver(self, *arguments):
        self._drivers.append(QueueDriver(*arguments))
        return self._drivers[-1]

    @contextlib.contextmanager
    def connecting(self, setup=None):
        """Yield links that have only just begun to connect. The test must take any internal error that it causes."""
        with (
            patch.multiple(virtual_crazyflie, **SHORT_TABLES),
            patch.object(crazyflie, "QueueDriver", self._new_driver),
        ):
            links = self.links = CrazyflieLinks(setup or self.setup(), self.clock, self.backend)
            try:
                yield links
            finally:
                links.close()
                self.until(lambda: links.closed)
                self.command = None
        assert links.take_errors() == []

    @contextlib.contextmanager
    def connected(self, reset=False, **vehicle_changes):
        """Yield links that have settled."""
        setup = self.setup(reset, **vehicle_changes)
        with self.connecting(setup) as links:
            self.until(lambda: links.measured)
            links.begin(setup)
            self.until(lambda: links.settled)
            yield links

    def arrival_of(self, command, index=0):
        """Send a command from now on, and return what the vehicle's firmware makes of it."""
        self.command = command
        self.wait(2 * TICK)
        self.decoded.clear()
        setpoints = (Packet.ZERO, Packet.RATE, Packet.ANGLE)
        return self.until(lambda: [row[1:] for row in list(self.decoded) if row[0] == index and row[1] in setpoints])[
            -1
        ]

    def receivers_of(self, kind):
        """Return the vehicles that have received this kind of packet."""
        return {index for index, received, _ in list(self.decoded) if received == kind}
