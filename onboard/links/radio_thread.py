"""The thread that takes a scheduler's turns to a dongle, or to a `udp://` or `usb://` link, and the lines through
which cflib shares it.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from cflib.crtp.crtpdriver import CRTPDriver
from cflib.crtp.crtpstack import CRTPPacket

from onboard.links import packets
from onboard.links.radio.address import Address
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, Slot, SlotTable
from onboard.links.radio.vehicle_queue import EMPTY, VehicleQueue
from swarmbus.clock import Clock
from swarmbus.messages import ControlSettings, VehicleSetup

IDLE = 0.01  # s between looks at what has fallen due
REPLY_TIME = 0.5  # s for which a vehicle is polled for the reply to a request
_INBOX = 256  # packets that cflib has yet to read
_TELEMETRY = 0x52  # port and channel


class Port(Protocol):
    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None: ...

    def close(self) -> None: ...


class RadioThread:
    def __init__(
        self,
        port: Port,
        rota: SlotTable,
        vehicles: Sequence[VehicleSetup],
        control: ControlSettings,
        clock: Clock,
        over_radio: bool,
    ) -> None:
        self.port, self.clock, self.over_radio = port, clock, over_radio
        self.scheduler = RadioScheduler(rota, [VehicleQueue(over_radio=over_radio) for _ in vehicles], polls=over_radio)
        self.setpoints = [packets.Setpoints(vehicle.model.max_thrust) for vehicle in vehicles]
        self.listeners: list[Callable[[bytes], None]] = [lambda _: None] * len(vehicles)
        self.watcher: Callable[[Slot, float, bytes | None], None] | None = None  # of each exchange, for a survey
        self.error = ""
        self.wake = threading.Event()
        self._with_attitude, self._closing = control.send_orientation, False
        self._thread = threading.Thread(target=self._run, name="carrier", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        self.wake.set()
        self._thread.join(2 / self.clock.scale)

    def _run(self) -> None:
        while not self._closing:
            try:
                self._take_turn()
            except Exception as error:  # the thread must live on to send a stop
                self.error = f"cannot send: {error!r}"
                time.sleep(0.001)
        with contextlib.suppress(Exception):
            self.port.close()

    def _take_turn(self) -> None:
        scheduler = self.scheduler
        if (turn := scheduler.next_turn(self.clock.now())) is None:
            self.wake.wait(IDLE / self.clock.scale)
            self.wake.clear()
            return
        first, packet = turn.lanes[0], self._packet(turn)
        if packet is None:
            scheduler.lanes[first].unanswered = None  # or it would be tried again and again
            return
        if not turn.broadcast and turn.kind != PacketKind.HELLO:
            packet = scheduler.lanes[first].numbered(packet)
        ack = self.port.exchange(scheduler.rota.addresses[first], packet, turn.broadcast)
        now = self.clock.now()
        reply = scheduler.done(turn, now, ack)
        if watcher := self.watcher:
            watcher(turn, now, None if ack is None else reply or b"")
        if reply:
            self.listeners[first](reply)

    def _packet(self, turn: Slot) -> bytes | None:
        first, commands = turn.lanes[0], self.scheduler.commands
        match turn.kind:
            case PacketKind.SETPOINT:
                return self.setpoints[first].of(commands[first])
            case PacketKind.POSE if turn.broadcast:
                addresses = self.scheduler.rota.addresses
                items = ((addresses[lane].packed_id, commands[lane]) for lane in turn.lanes)
                return packets.packed_poses(items, self._with_attitude)
            case PacketKind.POSE:
                return packets.pose(commands[first], self._with_attitude)
            case PacketKind.ZERO:
                return packets.STOP_SETPOINT
            case PacketKind.REQUEST:
                return self.scheduler.lanes[first].requests[0]
            case PacketKind.POLL:
                return EMPTY
            case PacketKind.HELLO:
                return self.scheduler.lanes[first].hello()
        oldest = min(self.setpoints[lane].protocol for lane in turn.lanes)  # newer firmware knows the older packets
        return {PacketKind.STOP: packets.stop, PacketKind.KEEP_ALIVE: packets.keep_alive, PacketKind.ARM: packets.arm}[
            turn.kind
        ](oldest)


class QueueDriver(CRTPDriver):
    """One lane, as a link driver for cflib."""

    def __init__(self, carrier: RadioThread, index: int) -> None:
        self._carrier, self._lane, self._closed = carrier, carrier.scheduler.lanes[index], False
        self._inbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        carrier.listeners[index] = self._hear

    @property
    def needs_resending(self) -> bool:
        return self._carrier.over_radio and not self._lane.wants_safelink

    def _hear(self, packet: bytes) -> None:
        if packet[0] & 0xF3 != _TELEMETRY and packet[0] >> 4:  # port 0 is the firmware's console
            self._lane.listen_until = 0.0
        if self._inbox.qsize() < _INBOX:
            self._inbox.put(packet)

    def send_packet(self, packet: Any) -> None:
        if not self._closed:
            self._lane.listen_until = self._carrier.clock.now() + REPLY_TIME
            self._lane.request(bytes([packet.header, *packet.data]))
            self._carrier.wake.set()

    def receive_packet(self, wait: float = 0) -> Any:
        try:
            packet = self._inbox.get(timeout=wait if wait >= 0 else 1.0)
        except queue.Empty:
            return None
        return packet and CRTPPacket(packet[0], packet[1:])

    def close(self) -> None:
        self._closed = True
        self._inbox.put(None)
