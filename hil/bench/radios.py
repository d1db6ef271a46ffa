"""The bench's dongles, and the air between them and the vehicles.

The dongles are reached through one socket, which stands for USB; `hil.bench.usb` is its other end. The simulated world
decides which packets are lost, and when a dongle fails or is unplugged.
"""

import contextlib
import errno
import re
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from hil.bench.crazyflie import VirtualCrazyflie, is_emergency_stop
from hil.bench.crazyradio import RadioFrame, UsbStall, VirtualCrazyradio
from hil.bench.crtp_queues import CrtpQueues
from hil.bench.nrf51 import Nrf51
from hil.bench.usb import REPLY_HEADER, REQUEST_HEADER, Transfer, UsbDevice
from hil.world.faults import Fault
from hil.world.world import World
from swarmbus.clock import Clock

BROADCAST = bytes.fromhex("FFE7E7E7E7")  # the address that every Crazyflie listens to, beside its own
MAX_DONGLES = 64  # that are named by index. It keeps a uri with a huge index from making that many dongles.
_SERIAL_LENGTH = 10  # characters. A shorter number in a uri is an index.
_MAX_REQUEST = 256  # bytes. A transfer has at most 64, after its header.
_RATES = ("250K", "1M", "2M")
_URI = re.compile(r"radio://(\w+)/(\d+)/(250K|1M|2M)/(\w{10})")


@dataclass
class _RadioVehicle:
    index: int  # of its uri
    world_index: int  # of the body that this uri reaches. It differs from `index` if a fault has crossed two uris.
    firmware: VirtualCrazyflie
    queues: CrtpQueues
    chip: Nrf51


@dataclass
class UsbPort:
    """A USB port with its dongle."""

    radio: VirtualCrazyradio
    serial: str
    vehicles: list[int]  # whose uris name this dongle
    generation: int = 0  # how often the dongle has been plugged in again
    plugged: bool = True
    failures: int = 0  # transfers that are still to fail

    def plug(self, plugged: bool) -> None:
        """Plug the dongle in, or pull it out."""
        if plugged and not self.plugged:
            self.generation += 1
            self.radio.power_up()
        self.plugged = plugged


class VirtualRadios:
    """One dongle for each that the uris name, and a radio chip for each vehicle that has a `radio://` uri."""

    def __init__(
        self,
        world: World,
        uris: Sequence[str],
        firmwares: Sequence[VirtualCrazyflie | None],
        version: int,
        capacity: float | None,
        on_stop: Callable[[int, float, bool], None] = lambda index, now, received: None,
    ) -> None:
        """A vehicle whose firmware is None is switched off. `on_stop` is called for each stop on the air."""
        self._world, self._on_stop = world, on_stop
        self._bands: dict[tuple[int, int], dict[bytes, _RadioVehicle]] = {}  # by channel and rate, then by address
        self.vehicles: list[_RadioVehicle] = []
        by_dongle: dict[str, list[int]] = {}
        for index, (uri, firmware) in enumerate(zip(uris, firmwares, strict=True)):
            if match := _URI.fullmatch(uri):
                by_dongle.setdefault(match[1], []).append(index)
                if firmware:
                    self._add(index, firmware, (int(match[2]), _RATES.index(match[3])), bytes.fromhex(match[4]))
        named = [name for name in by_dongle if len(name) >= _SERIAL_LENGTH or not name.isdigit()]
        count = min(max((int(name) + 1 for name in by_dongle if name not in named), default=0), MAX_DONGLES)
        serials = {str(number): f"BE7C4{number:05X}" for number in range(count)} | {name: name for name in named}
        self.ports = [
            UsbPort(VirtualCrazyradio(version, capacity, self._transmit), serial, by_dongle.get(name, []))
            for name, serial in serials.items()
        ]
        self._errors_to_come = [fault for fault in world.faults if fault.kind == "usb-error"]
        self._unpluggings: list[Fault] = [fault for fault in world.faults if fault.kind == "unplug"]

    def _add(self, index: int, firmware: VirtualCrazyflie, band: tuple[int, int], address: bytes) -> None:
        world, world_index = self._world, int(self._world.addressed[index])
        firmware.on_radio, firmware.radio_id = True, address[-1]
        queues = CrtpQueues(firmware, lambda: sum(world.packet_delay(world_index, received=True) for _ in range(2)))
        self.vehicles.append(_RadioVehicle(index, world_index, firmware, queues, Nrf51(queues)))
        self._bands.setdefault(band, {})[address] = self.vehicles[-1]

    def _transmit(self, frame: RadioFrame, now: float) -> bytes | None:
        """Carry a frame to the vehicles, and return the payload of the acknowledgement. Either may be lost."""
        listeners, is_lost = self._bands.get((frame.channel, frame.rate), {}), self._world.is_lost
        if not frame.payload:
            return None
        is_stop = is_emergency_stop(frame.payload)
        if frame.address == BROADCAST:
            for listener in listeners.values():
                if received := not is_lost(listener.world_index):
                    listener.chip.receive_broadcast(frame.payload, now)
                if is_stop:
                    self._on_stop(listener.index, now, received)
            return None
        if (vehicle := listeners.get(frame.address)) is None:
            return None
        received = not is_lost(vehicle.world_index)
        ack = vehicle.chip.receive(frame.payload, now) if received else None
        if is_stop:
            self._on_stop(vehicle.index, now, received)
        return None if is_lost(vehicle.world_index) else ack

    def step(self) -> None:
        """Queue the telemetry and inject the faults that are due. Call it whenever the world has advanced."""
        world, now = self._world, self._world.now
        for vehicle in self.vehicles:
            for packet in vehicle.firmware.telemetry(now):
                vehicle.queues.log(packet, now, now + world.packet_delay(vehicle.world_index, received=True))
        for fault in [fault for fault in self._errors_to_come if now - world.origin >= fault.start]:
            self._errors_to_come.remove(fault)
            for port in self.ports:
                port.failures += bool(set(port.vehicles) & set(fault.vehicles))
        if self._unpluggings:
            pulled = {k for fault in self._unpluggings if fault.acts_at(now - world.origin) for k in fault.vehicles}
            for port in self.ports:
                port.plug(not pulled.intersection(port.vehicles))

    def serve(self, bound: socket.socket, started: float, clock: Clock) -> None:
        """Answer one transfer from the socket. `started` is the bus time at which the world's time was zero."""
        with contextlib.suppress(OSError, struct.error, IndexError):
            datagram, host = bound.recvfrom(_MAX_REQUEST)
            transfer, number, generation, sent = REQUEST_HEADER.unpack_from(datagram)
            problem, done, data = self.transfer(
                transfer, number, generation, datagram[REQUEST_HEADER.size :], sent - started
            )
            if data is not None:
                period = self.ports[number].radio.exchange_time if transfer != Transfer.LIST else 0.0
                bound.sendto(REPLY_HEADER.pack(transfer, problem, done + started, clock.now(), period) + data, host)

    def transfer(
        self, transfer: int, number: int, generation: int, data: bytes, now: float
    ) -> tuple[int, float, bytes | None]:
        """Carry out a transfer. Returns its errno, the world's time at which it is done, and its reply, if any."""
        if transfer == Transfer.LIST:
            found = [
                UsbDevice(k, port.generation, port.radio.version, port.serial)
                for k, port in enumerate(self.ports)
                if port.plugged
            ]
            return 0, now, msgspec.msgpack.encode(found)
        port = self.ports[number]
        if not port.plugged or generation != port.generation:
            return errno.ENODEV, now, b""
        if port.failures:
            port.failures -= 1
            return errno.EIO, now, b""
        if transfer == Transfer.BULK:
            return 0, *port.radio.write(data, now)
        try:
            request, value = struct.unpack_from("<BH", data)
            return 0, port.radio.control(request, value, data[3:], now), b""
        except UsbStall:
            return errno.EPIPE, now, b""
