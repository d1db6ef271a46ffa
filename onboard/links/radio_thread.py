"""The thread that sends a scheduler's slots through a dongle, or through a `udp://` or `usb://` link.

For each slot it builds the packet from the newest command, exchanges it, and passes what came back to cflib. The
thread survives every exception. After a bug, a `FallbackSender` sends whatever the scheduler fails to send.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from onboard.links import packets
from onboard.links.errors import ErrorCollector, is_link_problem
from onboard.links.fallback import FallbackSender
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind, Slot, SlotTable
from onboard.links.radio.vehicle_queue import VehicleQueue
from onboard.links.transport import Transport
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import ControlSettings, VehicleSetup

IDLE_TIME = 0.01  # s for which the thread sleeps unless it is woken. It is a third of the period of a repeated stop.
ERROR_PAUSE = 0.001  # wall seconds after an exception, so that one that repeats cannot starve the control loop
CLOSE_TIMEOUT = 2.0  # s for the thread to end. Only a USB transfer that hangs takes that long.

_SUPERVISOR_PACKETS = {
    PacketKind.STOP: packets.stop,
    PacketKind.KEEP_ALIVE: packets.keep_alive,
    PacketKind.ARM: packets.arm,
    PacketKind.DISARM: packets.disarm,
}


class RadioThread:
    """It runs from its construction until `close`. Its lists have one entry for each vehicle of the slot table."""

    def __init__(
        self,
        transport: Transport,
        slot_table: SlotTable,
        vehicles: Sequence[VehicleSetup],
        control: ControlSettings,
        clock: Clock,
        errors: ErrorCollector,
        *,
        over_radio: bool,
    ) -> None:
        self._transport, self._addresses = transport, slot_table.addresses
        self.clock, self.errors, self.over_radio = clock, errors, over_radio
        self._queues = [VehicleQueue(over_radio=over_radio) for _ in vehicles]
        self.scheduler = RadioScheduler(slot_table, self._queues, polls=over_radio)
        self.encoders = [packets.SetpointEncoder(vehicle.model.max_thrust) for vehicle in vehicles]
        self.listeners: list[Callable[[bytes], None]] = [lambda _: None] * len(vehicles)  # They get what is received.
        # While a link is measured, this gets the slot, the time and the acknowledgement of each exchange.
        self.observer: Callable[[Slot, float, bytes | None], None] | None = None
        self.problem = ""  # why the transport could not send, for the links' reports
        self._with_attitude = control.send_orientation
        self._fallback = FallbackSender(
            transport, self._addresses, self._queues, self.encoders, self.listeners, control, errors
        )
        self._had_bug = self._closing = False
        # The thread sleeps by acquiring this lock. Releasing a lock wakes it sooner than setting an Event would.
        self._asleep = threading.Lock()
        self._thread = threading.Thread(target=errors.guard(self._run), name="radio", daemon=True)
        self._thread.start()

    def send(self, commands: Array, now: float) -> None:
        """Hand over one tick's commands, which the caller must not change afterwards."""
        self._fallback.newest = commands, now
        try:
            self.scheduler.offer(commands, now)
        except Exception as error:
            self._note(error)
        self.wake()

    def stop(self) -> None:
        """Stop every vehicle, even if the scheduler fails."""
        try:
            self.scheduler.stop_all()
        except Exception as error:
            for queue in self._queues:
                queue.stopped = True
            self._note(error)
        self.wake()

    def wake(self) -> None:
        """Make the thread ask the scheduler now, because there is something new to send."""
        try:  # noqa: SIM105 (contextlib.suppress would double the cost of this call, which every tick makes)
            self._asleep.release()
        except RuntimeError:  # It has been woken already.
            pass

    def close(self) -> None:
        """End the thread, and close the transport."""
        self._closing = True
        self.wake()
        self._thread.join(CLOSE_TIMEOUT / self.clock.scale)

    def _note(self, error: Exception) -> None:
        if is_link_problem(error):
            self.problem = f"cannot send: {error!r}"
        else:
            self._had_bug = True
            self.errors.add(error)

    def _run(self) -> None:
        failed_before = False
        while not self._closing:
            try:
                if slot := self.scheduler.next_slot(self.clock.now()):
                    self._exchange(slot)
                else:
                    if self._had_bug:
                        self._fallback.send_due(self.clock.now())
                    self._asleep.acquire(timeout=IDLE_TIME / self.clock.scale)
                failed_before = False
            except Exception as error:
                self._note(error)
                if failed_before and self._had_bug:  # After a single failure, the scheduler may well go on.
                    self._fallback.send_due(self.clock.now())
                failed_before = True
                time.sleep(ERROR_PAUSE)
        self._fallback.send_stops()  # A stop that came just before `close` may not have had its slot yet.
        with contextlib.suppress(OSError):
            self._transport.close()

    def _exchange(self, slot: Slot) -> None:
        kind, index, broadcast = slot.kind, slot.indices[0], slot.broadcast
        queue = self._queues[index]
        if kind == PacketKind.SETPOINT:
            self._fallback.sent[index] = commands = self.scheduler.commands
            packet = self.encoders[index].encode(commands[index])
        else:
            packet = self._other_packet(slot)
        if packet is None:
            queue.unacknowledged = None  # Otherwise the scheduler would offer the same slot again and again.
            return
        if queue.safelink and not broadcast and kind != PacketKind.SET_SAFELINK:
            packet = queue.with_sequence_bits(packet)
        ack = self._transport.exchange(self._addresses[index], packet, broadcast)
        now = self.clock.now()
        try:
            received = self.scheduler.done(slot, now, ack)
        except Exception:
            self._fallback.pass_on(index, ack)  # The telemetry must go on, or the vehicle would count as lost.
            raise
        if observer := self.observer:
            observer(slot, now, None if ack is None else received or b"")
        if received:
            self.listeners[index](received)

    def _other_packet(self, slot: Slot) -> bytes | None:
        """Build the packet of any slot but a setpoint's. Returns None if there is nothing valid to send."""
        first, commands = slot.indices[0], self.scheduler.commands
        match slot.kind:
            case PacketKind.POSE if slot.broadcast:
                items = ((self._addresses[index].packed_id, commands[index]) for index in slot.indices)
                return packets.packed_poses(items, self._with_attitude)
            case PacketKind.POSE:
                return packets.pose(commands[first], self._with_attitude)
            case PacketKind.ZERO:
                return packets.STOP_SETPOINT
            case PacketKind.REQUEST:
                return self._queues[first].requests[0]
            case PacketKind.POLL:
                return packets.POLL
            case PacketKind.SET_SAFELINK:
                return self._queues[first].safelink_request()
        oldest = min(self.encoders[index].protocol for index in slot.indices)  # Newer firmware knows the older packets.
        return _SUPERVISOR_PACKETS[slot.kind](oldest)
