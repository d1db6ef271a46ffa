"""What a dongle sends next: a stop, else the newest command whose turn it is, else what the spare time is good for.

The dongle itself repeats nothing, so a silent vehicle costs its own turn and no more.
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

MAX_AGE = 0.1  # s after which a command is no longer worth sending, and the loop that gave it counts as hung
STOP_PERIOD = 0.03  # s between repeats of a stop
ARM_PERIOD = 0.5
POLL_PERIOD = 0.1  # s; the firmware deletes its log blocks after a second of silence
RETRIES = 2  # of a setpoint
SILENT, SILENT_PERIOD = 8, 0.03  # after so many misses in a row, a lane gets spare time only this often
BACKLOG = 8  # acknowledgements in a row with telemetry, which show that more is waiting


class _Offer(NamedTuple):
    number: int
    stamp: float
    commands: Array
    tracked: list[int]


class RadioScheduler:
    """The control loop calls `offer` and `stop_all`. One other thread calls `next_turn`, and then `done`."""

    def __init__(self, rota: SlotTable, lanes: list[VehicleQueue], *, polls: bool = True) -> None:
        self.rota, self.lanes, self._polls = rota, lanes, polls
        self._offer = _Offer(0, -math.inf, np.zeros(len(lanes), COMMAND), [])  # replaced whole, so it needs no lock
        self.commands = self._offer.commands  # those that the newest turn is to carry
        self._urgent: deque[Slot] = deque()
        self._following: deque[Slot] = deque()
        self._round, self._place, self._spare_place = 0, len(rota.turns), 0
        self._owes_spare = self._all_stopped = False
        self._keep_alive_due, self._stop_shouted = Every(BROADCAST_KEEP_ALIVE_PERIOD), -math.inf
        self.skipped = 0.0  # the share of recent ticks that got no round of their own

    def offer(self, commands: Array, stamp: float) -> None:
        """`commands` has a row for each lane, and is kept."""
        drives = commands["drive"].tolist()
        if Drive.STOP in drives:
            self._stop([lane for lane, drive in enumerate(drives) if drive == Drive.STOP], [])
        self._offer = _Offer(self._offer.number + 1, stamp, commands, commands["tracked"].tolist())

    def stop_all(self) -> None:
        if not self._all_stopped:
            self._all_stopped = True
            self._stop(self.rota.order, self.rota.stops)

    def _stop(self, lanes: list[int], broadcasts: list[Slot]) -> None:
        new = [lane for lane in lanes if not self.lanes[lane].stopped]
        for lane in new:
            self.lanes[lane].stopped = True
        self._urgent.extend(
            [Slot(PacketKind.STOP, (lane,)) for lane in new] + [Slot(PacketKind.ZERO, (lane,)) for lane in new]
        )
        self._urgent.extendleft(broadcasts)

    def next_turn(self, now: float) -> Slot | None:
        if self._urgent:
            return self._urgent.popleft()
        while self._following:
            turn = self._following.popleft()
            if turn.kind != PacketKind.KEEP_ALIVE or self._wants_keep_alive(turn, now):
                return turn
        offer = self._offer
        self.commands = offer.commands
        if self._place == len(self.rota.turns) and offer.number > self._round:
            owed, self._owes_spare = self._owes_spare, False
            if owed and (spare := self._spare(now, in_a_hurry=True)):  # an overloaded dongle must still repeat stops
                return spare
            self._begin_round(offer)
        return self._in_round(offer, now) or (self._following.popleft() if self._following else self._spare(now))

    def done(self, turn: Slot, now: float, ack: bytes | None) -> bytes | None:
        """`ack` is None if there was none. Returns what it carried for cflib."""
        if turn.broadcast:
            if turn.kind == PacketKind.STOP:
                self._stop_shouted = now
            return None
        lane = self.lanes[turn.lanes[0]]
        if turn.kind == PacketKind.STOP:
            lane.stop_sent = now
        return lane.hear(turn.kind, now, ack)

    def _begin_round(self, offer: _Offer) -> None:
        ticks = offer.number - self._round
        self.skipped += ((ticks - 1) / ticks - self.skipped) * min(1.0, ticks / 100) * (self._round > 0)
        self._round, self._place, self._owes_spare = offer.number, 0, True

    def _takes_commands(self, index: int) -> bool:
        lane = self.lanes[index]
        return lane.streaming and lane.safelink is False and not lane.stopped

    def _wants_keep_alive(self, turn: Slot, now: float) -> bool:
        """Only while commands come: a hung control loop must let the firmware's watchdog run out."""
        wanted = any(self.lanes[lane].keeping_alive and not self.lanes[lane].stopped for lane in turn.lanes)
        return wanted and now - self._offer.stamp <= MAX_AGE

    def _in_round(self, offer: _Offer, now: float) -> Slot | None:
        turns = self.rota.turns
        if not now - offer.stamp <= MAX_AGE:
            self._place = len(turns)
        while self._place < len(turns):
            turn = turns[self._place]
            self._place += 1
            if self._place == len(turns) and self.rota.keep_alives and self._keep_alive_due.due(now):
                self._following.extend(each for each in self.rota.keep_alives if self._wants_keep_alive(each, now))
            due = [k for k in turn.lanes if self._takes_commands(k) and self.lanes[k].command < offer.number]
            if turn.kind == PacketKind.POSE:
                if seen := tuple(k for k in due if offer.tracked[k]):
                    return Slot(PacketKind.POSE, seen, turn.broadcast)
            elif due:
                self._feed(due[0], offer, now)
                return turn
        return None

    def _feed(self, index: int, offer: _Offer, now: float) -> None:
        lane = self.lanes[index]
        lane.dropped += (offer.number - lane.command - 1) * (lane.command > 0)
        lane.command, lane.fed, lane.oldest_sent = offer.number, now, max(lane.oldest_sent, now - offer.stamp)
        if lane.keeping_alive and index in self.rota.kept_alive_alone:
            slot = math.floor(now / KEEP_ALIVE_PERIOD + index / len(self.lanes))  # staggered over the ticks
            if slot != lane.keep_alive_slot:
                lane.keep_alive_slot = slot
                self._following.append(Slot(PacketKind.KEEP_ALIVE, (index,)))

    def _spare(self, now: float, *, in_a_hurry: bool = False) -> Slot | None:
        self._owes_spare = False
        unheeded = self._all_stopped and not all(lane.stop_heeded or not lane.open for lane in self.lanes)
        if unheeded and self.rota.stops and now - self._stop_shouted >= STOP_PERIOD and self._spare_place == 0:
            self._following.extend(self.rota.stops[1:])
            return self.rota.stops[0]
        order = self.rota.order
        for _ in order:
            index = order[self._spare_place]
            self._spare_place = (self._spare_place + 1) % len(order)
            if (kind := self._need(index, now, in_a_hurry)) is not None:
                return Slot(kind, (index,))
        self._spare_place = 0
        return None

    def _need(self, index: int, now: float, in_a_hurry: bool) -> PacketKind | None:
        lane = self.lanes[index]
        if not lane.open:
            return None
        if lane.stopped and not lane.stop_heeded and now - lane.stop_sent >= STOP_PERIOD:
            self._following.append(Slot(PacketKind.ZERO, (index,)))
            return PacketKind.STOP
        being_fed = now - lane.fed < POLL_PERIOD
        if lane.misses >= SILENT and (being_fed or now - lane.tried < SILENT_PERIOD):
            return None
        if lane.safelink != lane.wants_safelink:
            return PacketKind.HELLO
        if lane.safelink and lane.unanswered is not None:  # anything else might be taken for a repeat
            return PacketKind.REQUEST if lane.unanswered == PacketKind.REQUEST else PacketKind.POLL
        lost = lane.unanswered == PacketKind.SETPOINT and lane.misses <= RETRIES and now - self._offer.stamp <= MAX_AGE
        if lost and not in_a_hurry and self._takes_commands(index):
            return PacketKind.SETPOINT
        if lane.wants_arming and not lane.stopped and now - lane.arming_sent >= ARM_PERIOD:
            lane.arming_sent = now
            return PacketKind.ARM
        if lane.requests:
            return PacketKind.REQUEST
        has_more = now < lane.listen_until or (lane.streak >= (BACKLOG if being_fed else 1) and not lane.misses)
        has_more &= not (in_a_hurry and being_fed)
        return PacketKind.POLL if self._polls and (has_more or now - lane.tried >= POLL_PERIOD) else None
