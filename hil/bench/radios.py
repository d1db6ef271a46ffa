"""The bench's dongles and the air between them and the vehicles, behind the socket that stands for USB."""

import contextlib
import errno
import re
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from hil.bench.crazyflie import VirtualCrazyflie, is_emergency_stop
from hil.bench.crazyradio import RadioFrame, Stall, VirtualCrazyradio
from hil.bench.crtp_queues import CrtpQueues
from hil.bench.nrf51 import Nrf51
from hil.bench.usb import ANSWER, REQUEST, Plugged, Transfer
from hil.world.faults import Fault
from hil.world.world import World
from swarmbus.clock import Clock

EVERYONE = bytes.fromhex("FFE7E7E7E7")
MOST_DONGLES = 64
_URI = re.compile(r"radio://(\w+)/(\d+)/(250K|1M|2M)/(\w{10})")


@dataclass
class _Vehicle:
    index: int  # of its uri
    vehicle_state: int
    address: bytes
    firmware: VirtualCrazyflie
    queues: CrtpQueues
    chip: Nrf51


@dataclass
class _Socket:
    """Of USB."""

    radio: VirtualCrazyradio
    serial: str
    vehicles: list[int]
    plugging: int = 0
    plugged: bool = True
    failures: int = 0  # of transfers, still to come


class Radios:
    def __init__(
        self,
        world: World,
        uris: Sequence[str],
        firmwares: Sequence[VirtualCrazyflie | None],
        version: int,
        capacity: float | None,
        on_stop: Callable[[int, float, bool], None] = lambda index, now, heard: None,
    ) -> None:
        """A vehicle without a firmware is switched off. `on_stop` is told of each stop on the air."""
        self._world, self._on_stop = world, on_stop
        self._bands: dict[tuple[int, int], dict[bytes, _Vehicle]] = {}
        self.vehicles: list[_Vehicle] = []
        users: dict[str, list[int]] = {}
        for index, (uri, firmware) in enumerate(zip(uris, firmwares, strict=True)):
            if match := _URI.fullmatch(uri):
                users.setdefault(match[1], []).append(index)
                if firmware:
                    band = int(match[2]), ("250K", "1M", "2M").index(match[3])
                    self._add(index, firmware, band, bytes.fromhex(match[4]))
        serials = [name for name in users if len(name) >= 10 or not name.isdigit()]
        count = min(max((int(name) + 1 for name in users if name not in serials), default=0), MOST_DONGLES)
        self.sockets = [
            _Socket(VirtualCrazyradio(version, capacity, self._transmit), serial, users.get(name, []))
            for name, serial in [(str(k), f"BE7C4{k:05X}") for k in range(count)] + [(each, each) for each in serials]
        ]
        self._errors_to_come = [fault for fault in world.faults if fault.kind == "usb-error"]
        self._unpluggings: list[Fault] = [fault for fault in world.faults if fault.kind == "unplug"]

    def _add(self, index: int, firmware: VirtualCrazyflie, band: tuple[int, int], address: bytes) -> None:
        world, vehicle_state = self._world, int(self._world.addressed[index])
        firmware.on_radio, firmware.radio_id = True, address[-1]
        queues = CrtpQueues(firmware, lambda: sum(world.packet_delay(vehicle_state, heard=True) for _ in range(2)))
        self.vehicles.append(_Vehicle(index, vehicle_state, address, firmware, queues, Nrf51(queues)))
        self._bands.setdefault(band, {})[address] = self.vehicles[-1]

    def _transmit(self, frame: RadioFrame, now: float) -> bytes | None:
        listeners, is_lost = self._bands.get((frame.channel, frame.rate), {}), self._world.is_lost
        if not frame.payload:
            return None
        stop = is_emergency_stop(frame.payload)
        if frame.address == EVERYONE:
            for each in listeners.values():
                if heard := not is_lost(each.vehicle_state):
                    each.chip.hear_broadcast(frame.payload, now)
                if stop:
                    self._on_stop(each.index, now, heard)
            return None
        if (vehicle := listeners.get(frame.address)) is None:
            return None
        ack = vehicle.chip.hear(frame.payload, now) if (heard := not is_lost(vehicle.vehicle_state)) else None
        if stop:
            self._on_stop(vehicle.index, now, heard)
        return None if is_lost(vehicle.vehicle_state) else ack

    def step(self) -> None:
        """At each step of the world: faults, and telemetry."""
        world, now = self._world, self._world.now
        for vehicle in self.vehicles:
            for packet in vehicle.firmware.telemetry(now):
                vehicle.queues.log(packet, now, now + world.packet_delay(vehicle.vehicle_state, heard=True))
        for fault in [fault for fault in self._errors_to_come if now - world.origin >= fault.start]:
            self._errors_to_come.remove(fault)
            for each in self.sockets:
                each.failures += bool(set(each.vehicles) & set(fault.vehicles))
        if self._unpluggings:
            pulled = {k for fault in self._unpluggings if fault.acts_at(now - world.origin) for k in fault.vehicles}
            for each in self.sockets:
                self.plug(each, not pulled.intersection(each.vehicles))

    @staticmethod
    def plug(usb: _Socket, plugged: bool) -> None:
        if plugged and not usb.plugged:
            usb.plugging += 1
            usb.radio.power_up()
        usb.plugged = plugged

    def serve(self, bound: socket.socket, started: float, clock: Clock) -> None:
        """One transfer. `started` is the bus time at which the world's was zero."""
        with contextlib.suppress(OSError, struct.error, IndexError):
            datagram, host = bound.recvfrom(256)
            transfer, number, plugging, sent = REQUEST.unpack_from(datagram)
            problem, done, data = self._carry_out(transfer, number, plugging, datagram[REQUEST.size :], sent - started)
            if data is not None:
                period = self.sockets[number].radio.exchange_time if transfer != Transfer.LIST else 0.0
                bound.sendto(ANSWER.pack(transfer, problem, done + started, clock.now(), period) + data, host)

    def _carry_out(
        self, transfer: int, number: int, plugging: int, data: bytes, now: float
    ) -> tuple[int, float, bytes | None]:
        if transfer == Transfer.LIST:
            found = [Plugged(k, s.plugging, s.radio.version, s.serial) for k, s in enumerate(self.sockets) if s.plugged]
            return 0, now, msgspec.msgpack.encode(found)
        usb = self.sockets[number]
        if not usb.plugged or plugging != usb.plugging:
            return errno.ENODEV, now, b""
        if usb.failures:
            usb.failures -= 1
            return errno.EIO, now, b""
        if transfer == Transfer.BULK:
            return 0, *usb.radio.write(data, now)
        try:
            request, value = struct.unpack_from("<BH", data)
            return 0, usb.radio.control(request, value, data[3:], now), b""
        except Stall:
            return errno.EPIPE, now, b""
