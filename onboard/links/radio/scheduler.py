"""Decide which packet a dongle sends next.

A new stop goes first. Next comes the round of the slot table, in which each vehicle gets its newest command. The spare
time between rounds goes to repeats of a stop, lost setpoints, arming, cflib's requests and polls. The dongle itself
repeats nothing, so a silent vehicle costs only its own slot.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from onboard.links.radio.slot_table import BROADCAST_KEEP_ALIVE_PERIOD, KEEP_ALIVE_PERIOD, PacketKind, Slot, SlotTable
from onboard.links.radio.vehicle_queue import VehicleQueue
from onboard.records import COMMAND, Drive
from swarmbus.arrays import Array
from swarmbus.clock import Every

# s after which a command is not worth sending, and the control loop counts as hung. It is nearly two ticks of the
# slowest loop, at 18 Hz.
MAX_COMMAND_AGE = 0.1
STOP_PERIOD = 0.03  # s between repeats of a stop. The firmware's supervisor looks for one every 40 ms.
ARM_PERIOD = 0.25  # s between requests to arm or disarm. The reply to the last has come by then, even at 18 Hz.
POLL_PERIOD = 0.1  # s between packets to an idle vehicle. The firmware deletes its log blocks after 1 s of silence.
SETPOINT_RETRIES = 2  # of a lost setpoint. More would spend the spare time on a vehicle that is in a fade.
SILENT_MISSES = 8  # in a row, after which a vehicle counts as silent. At 35 % loss that is one packet in 4,000.
SILENT_PERIOD = 0.03  # s between spare slots for a silent vehicle, so that it does not take them all
BACKLOG_PAYLOADS = 8  # acknowledgements in a row with telemetry, which suggest that more waits on the vehicle
SKIPPED_MEMORY = 100  # ticks over which `skipped` is averaged, so that one late round does not raise an event

_STOP = int(Drive.STOP)  # A list of plain integers is searched fastest for a plain integer.


class _Tick(NamedTuple):
    number: int
    stamp: float
    commands: Array
    tracked: list[int]


class RadioScheduler:
    """The control loop calls `offer` and `stop_all`. One other thread calls `next_slot`, sends it, and calls `done`."""

    def __init__(self, slot_table: SlotTable, queues: list[VehicleQueue], *, polls: bool = True) -> None:
        """`polls` is False for a link on which replies arrive by themselves, and not on acknowledgements."""
        self.slot_table, self.queues, self._polls = slot_table, queues, polls
        self._tick = _Tick(0, -math.inf, np.zeros(len(queues), COMMAND), [])  # It is replaced whole, and needs no lock.
        self.commands = self._tick.commands  # those that the slot from `next_slot` is to carry
        self._urgent: deque[Slot] = deque()  # new stops
        self._follow_ups: deque[Slot] = deque()  # slots that go straight after the one that was just given out
        self._round_tick = 0  # the number of the tick at which the current round began
        self._round_position = len(slot_table.slots)
        self._spare_position = 0  # in the slot table's order of vehicles
        self._owes_spare_slot = False
        self._all_stopped = False
        self._stop_broadcast_at = -math.inf
        self._keep_alive_due = Every(BROADCAST_KEEP_ALIVE_PERIOD)
        self.skipped = 0.0  # the share of recent ticks that got no round of their own

    def offer(self, commands: Array, stamp: float) -> None:
        """Take a tick's commands, one row for each vehicle, in place of the last. The array is kept, not copied."""
        drives = commands["drive"].tolist()
        if _STOP in drives:
            self._stop([index for index, drive in enumerate(drives) if drive == _STOP], [])
        self._tick = _Tick(self._tick.number + 1, stamp, commands, commands["tracked"].tolist())

    def stop_all(self) -> None:
        """Stop every vehicle for good. The stop is repeated until each queue has `stop_confirmed` or is closed."""
        if not self._all_stopped:
            self._all_stopped = True
            self._stop(self.slot_table.order, self.slot_table.stop_broadcasts)

    def _stop(self, indices: list[int], broadcasts: list[Slot]) -> None:
        new = [index for index in indices if not self.queues[index].stopped]
        for index in new:
            self.queues[index].stopped = True
        self._urgent.extend([Slot(kind, (index,)) for kind in (PacketKind.STOP, PacketKind.ZERO) for index in new])
        self._urgent.extendleft(broadcasts)

    def next_slot(self, now: float) -> Slot | None:
        """Return what to send now, or None if nothing is due."""
        if self._urgent:
            return self._urgent.popleft()
        while self._follow_ups:
            slot = self._follow_ups.popleft()
            if slot.kind != PacketKind.KEEP_ALIVE or self._wants_keep_alive(slot, now):
                return slot
        tick = self._tick
        self.commands = tick.commands
        if self._round_position == len(self.slot_table.slots) and tick.number > self._round_tick:
            # A dongle that has no time between rounds still gets one spare slot, or it could never repeat a stop.
            owed, self._owes_spare_slot = self._owes_spare_slot, False
            if owed and (spare := self._spare_slot(now, overloaded=True)):
                return spare
            self._begin_round(tick)
        if in_round := self._slot_in_round(tick, now):
            return in_round
        return self._follow_ups.popleft() if self._follow_ups else self._spare_slot(now)

    def done(self, slot: Slot, now: float, ack: bytes | None) -> bytes | None:
        """Note that a slot was sent. `ack` is None if it was not acknowledged. Returns what `ack` carried for cflib."""
        if slot.broadcast:
            if slot.kind == PacketKind.STOP:
                self._stop_broadcast_at = now
            return None
        queue = self.queues[slot.indices[0]]
        if slot.kind == PacketKind.STOP:
            queue.stop_sent = now
        return queue.on_exchange(slot.kind, now, ack)

    def _begin_round(self, tick: _Tick) -> None:
        if self._round_tick > 0:
            ticks = tick.number - self._round_tick
            self.skipped += ((ticks - 1) / ticks - self.skipped) * min(1.0, ticks / SKIPPED_MEMORY)
        self._round_tick, self._round_position, self._owes_spare_slot = tick.number, 0, True

    def _wants_keep_alive(self, slot: Slot, now: float) -> bool:
        """Keep-alives go only while commands come, so that the firmware stops the vehicles of a hung control loop."""
        wanted = any(self.queues[index].keeping_alive and not self.queues[index].stopped for index in slot.indices)
        return wanted and now - self._tick.stamp <= MAX_COMMAND_AGE

    def _slot_in_round(self, tick: _Tick, now: float) -> Slot | None:
        slots, keep_alives, queues = self.slot_table.slots, self.slot_table.keep_alive_broadcasts, self.queues
        if not now - tick.stamp <= MAX_COMMAND_AGE:  # This is written so that a NaN counts as too old.
            self._round_position = len(slots)
        while self._round_position < len(slots):
            slot = slots[self._round_position]
            self._round_position += 1
            if self._round_position == len(slots) and keep_alives and self._keep_alive_due.due(now):
                self._follow_ups.extend(each for each in keep_alives if self._wants_keep_alive(each, now))
            due = [k for k in slot.indices if queues[k].last_tick < tick.number and queues[k].takes_commands]
            if slot.kind == PacketKind.POSE:
                if tracked := tuple(index for index in due if tick.tracked[index]):
                    return Slot(PacketKind.POSE, tracked, slot.broadcast)
            elif due:
                self._note_setpoint(due[0], tick, now)
                return slot
        return None

    def _note_setpoint(self, index: int, tick: _Tick, now: float) -> None:
        """Account for a setpoint that is about to be sent, and let the vehicle's keep-alive follow it if one is due."""
        queue = self.queues[index]
        if queue.last_tick > 0:
            queue.setpoints_dropped += tick.number - queue.last_tick - 1
        queue.last_tick, queue.setpoint_sent = tick.number, now
        if now - tick.stamp > queue.oldest_setpoint_age:
            queue.oldest_setpoint_age = now - tick.stamp
        if queue.keeping_alive and index in self.slot_table.kept_alive_by_unicast:
            # Each vehicle's intervals are shifted, which spreads the keep-alives over the ticks.
            interval = math.floor(now / KEEP_ALIVE_PERIOD + index / len(self.queues))
            if interval != queue.keep_alive_interval:
                queue.keep_alive_interval = interval
                self._follow_ups.append(Slot(PacketKind.KEEP_ALIVE, (index,)))

    def _spare_slot(self, now: float, *, overloaded: bool = False) -> Slot | None:
        """Give a slot to the next vehicle that needs one. The vehicles take turns."""
        self._owes_spare_slot = False
        broadcasts, order = self.slot_table.stop_broadcasts, self.slot_table.order
        if self._all_stopped and broadcasts and self._spare_position == 0:
            unconfirmed = any(queue.open and not queue.stop_confirmed for queue in self.queues)
            if unconfirmed and now - self._stop_broadcast_at >= STOP_PERIOD:
                self._follow_ups.extend(broadcasts[1:])
                return broadcasts[0]
        for _ in order:
            index = order[self._spare_position]
            self._spare_position = (self._spare_position + 1) % len(order)
            if (kind := self._spare_packet(index, now, overloaded)) is not None:
                return Slot(kind, (index,))
        self._spare_position = 0
        return None

    def _spare_packet(self, index: int, now: float, overloaded: bool) -> PacketKind | None:
        queue = self.queues[index]
        if not queue.open:
            return None
        if not queue.stopped or queue.stop_confirmed or now - queue.stop_sent < STOP_PERIOD:
            queue.stop_had_last_slot = False
            return self._routine_packet(index, now, overloaded)
        # With many vehicles a stop is always due. But only telemetry can confirm it, and starting the telemetry takes
        # requests. So a vehicle that answers, and has requests waiting, gets every other slot for them.
        has_requests = queue.requests or queue.safelink != queue.wants_safelink
        if queue.stop_had_last_slot and has_requests and not queue.misses:
            queue.stop_had_last_slot = False
            return self._routine_packet(index, now, overloaded)
        queue.stop_had_last_slot = True
        self._follow_ups.append(Slot(PacketKind.ZERO, (index,)))
        return PacketKind.STOP

    def _routine_packet(self, index: int, now: float, overloaded: bool) -> PacketKind | None:
        """Return what a vehicle needs most, apart from a stop."""
        queue = self.queues[index]
        gets_setpoints = now - queue.setpoint_sent < POLL_PERIOD
        if queue.misses >= SILENT_MISSES and (gets_setpoints or now - queue.packet_sent < SILENT_PERIOD):
            return None
        if queue.safelink != queue.wants_safelink:
            return PacketKind.SET_SAFELINK
        if queue.unacknowledged is not None:
            if queue.safelink:  # The radio chip might drop anything new as a repeat.
                return PacketKind.REQUEST if queue.unacknowledged == PacketKind.REQUEST else PacketKind.POLL
            worth_a_retry = queue.misses <= SETPOINT_RETRIES and now - self._tick.stamp <= MAX_COMMAND_AGE
            if (
                queue.unacknowledged == PacketKind.SETPOINT
                and worth_a_retry
                and not overloaded
                and queue.takes_commands
            ):
                return PacketKind.SETPOINT
        disarms = queue.wants_disarming and not self._has_thrust(index)
        if (disarms or queue.wants_arming) and not queue.stopped and now - queue.arming_sent >= ARM_PERIOD:
            queue.arming_sent = now
            return PacketKind.DISARM if disarms else PacketKind.ARM
        if queue.requests:
            return PacketKind.REQUEST
        backlog = queue.payloads_in_a_row >= (BACKLOG_PAYLOADS if gets_setpoints else 1) and not queue.misses
        expects_more = (now < queue.poll_until or backlog) and not (overloaded and gets_setpoints)
        return PacketKind.POLL if self._polls and (expects_more or now - queue.packet_sent >= POLL_PERIOD) else None

    def _has_thrust(self, index: int) -> bool:
        """A vehicle that is commanded to fly is never disarmed, whatever its link asks for, because it would fall."""
        command = self._tick.commands[index]
        return bool(command["drive"] == Drive.FULL_STATE or (command["drive"] != Drive.OFF and command["thrust"] > 0))
