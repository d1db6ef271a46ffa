"""The order in which a dongle serves its vehicles in each tick, and how long that takes.

The order never changes, so each vehicle's wait is known, and its controller allows for it.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from onboard.links.radio.address import Address
from swarmbus.messages import ControlSettings, Reach

# The firmware's stop watchdog allows 1 s. Nothing acknowledges a broadcast, but it costs little to send more.
KEEP_ALIVE_PERIOD, BROADCAST_KEEP_ALIVE_PERIOD = 0.12, 0.06
PACKED_POSES, PACKED_POSITIONS = 2, 4  # in one packet
INLINE_CAPACITY, PLAIN_CAPACITY = 1000.0, 300.0  # packets a second to changing addresses, as published
_LONGER_ON_AIR = (0.0023, 0.00033, 0.0)  # s than at 2M, for a full packet and a full acknowledgement


class PacketKind(IntEnum):
    SETPOINT = 0
    POSE = 1
    KEEP_ALIVE = 2
    STOP = 3
    ZERO = 4  # a setpoint without thrust: a landed vehicle ignores a stop for up to 3 s
    ARM = 5
    REQUEST = 6  # cflib's
    POLL = 7  # an empty packet, for its acknowledgement
    HELLO = 8  # switches safelink on or off


class Slot(NamedTuple):
    """One packet. A lane is a vehicle's place on its dongle."""

    kind: PacketKind
    lanes: tuple[int, ...]
    broadcast: bool = False


@dataclass(frozen=True)
class SlotTiming:
    exchange: float  # s
    control: float  # s for each setting that changes between two packets; none in inline mode
    slowness: float = 1.0  # measured, against the two above

    @classmethod
    def of(cls, inline: bool, capacity: float | None = None) -> "SlotTiming":
        if inline:
            return cls(1 / (capacity or INLINE_CAPACITY), 0.0)
        return cls(0.25 / (capacity or PLAIN_CAPACITY), 0.75 / (capacity or PLAIN_CAPACITY))

    def seconds(self, before: Address, after: Address) -> float:
        changes = (before.pipe != after.pipe) + (before.channel != after.channel) + (before.rate != after.rate)
        return self.slowness * (self.exchange + _LONGER_ON_AIR[after.rate] + changes * self.control)


class Wait(NamedTuple):
    setpoint: float  # s from the tick until it is on the air
    pose_lead: float  # s by which its external pose goes first


class SlotTable:
    def __init__(
        self,
        addresses: Sequence[Address],
        reaches: Sequence[Reach],
        control: ControlSettings,
        *,
        inline: bool,
        shouts: bool,
        position_only: Collection[int] = (),
    ) -> None:
        """`reaches` is what the lab lets be broadcast, and `shouts` whether a plain dongle can broadcast a stop."""
        self.addresses, self.inline, self._watchdog = list(addresses), inline, control.stop_watchdog
        self.order = sorted(range(len(addresses)), key=lambda lane: addresses[lane].band)
        self._turned = {k for k in self.order if control.send_orientation and k not in position_only}
        self.turns: list[Slot] = []
        self.stops: list[Slot] = []  # the broadcasts, one for each band
        self.keep_alives: list[Slot] = []
        self.kept_alive_alone: set[int] = set()
        for _, members in itertools.groupby(self.order, lambda lane: addresses[lane].band):
            lanes = tuple(members)
            allowed = {reaches[lane] for lane in lanes}
            streams = inline and allowed == {"all"} and len(lanes) > 1
            if "none" not in allowed and (inline or shouts):
                self.stops.append(Slot(PacketKind.STOP, lanes, True))
            if streams:
                self.keep_alives.append(Slot(PacketKind.KEEP_ALIVE, lanes, True))
            else:
                self.kept_alive_alone.update(lanes)
            self._add_turns(lanes, control, streams)

    def _add_turns(self, lanes: tuple[int, ...], control: ControlSettings, streams: bool) -> None:
        """A setpoint follows each broadcast, since the firmware queues only five packets."""
        if control.output != "full_state":
            self.turns += [Slot(PacketKind.SETPOINT, (lane,)) for lane in lanes]
            return
        ids = Counter(self.addresses[lane].packed_id for lane in lanes)
        packed = [lane for lane in lanes if streams and ids[self.addresses[lane].packed_id] == 1]
        poses = []
        for turned, size in ((True, PACKED_POSES), (False, PACKED_POSITIONS)):
            alike = [lane for lane in packed if (lane in self._turned) == turned]
            poses += [Slot(PacketKind.POSE, tuple(alike[k : k + size]), True) for k in range(0, len(alike), size)]
        for pose in poses + [Slot(PacketKind.POSE, (lane,)) for lane in lanes if lane not in packed]:
            self.turns += [pose, *(Slot(PacketKind.SETPOINT, (lane,)) for lane in pose.lanes)]

    def _costs(self, lanes: list[int], timing: SlotTiming) -> list[float]:
        addresses = [self.addresses[lane] for lane in lanes]
        return list(map(timing.seconds, addresses[-1:] + addresses[:-1], addresses))

    def capacity(self, timing: SlotTiming) -> float:
        """Packets a second, to each vehicle in turn. It is what preflight measures."""
        return len(self.order) / sum(self._costs(self.order, timing))

    def round_time(self, timing: SlotTiming) -> float:
        return sum(self._costs([turn.lanes[0] for turn in self.turns], timing))

    def _repeat_cost(self, lane: int, timing: SlotTiming) -> float:
        return timing.seconds(self.addresses[lane], self.addresses[lane]) * self._watchdog

    def keep_alive_share(self, timing: SlotTiming) -> float:
        """Of the dongle's time."""
        alone = sum(self._repeat_cost(lane, timing) for lane in self.kept_alive_alone)
        together = sum(self._repeat_cost(turn.lanes[0], timing) for turn in self.keep_alives)
        return alone / KEEP_ALIVE_PERIOD + together / BROADCAST_KEEP_ALIVE_PERIOD

    def waits(self, timing: SlotTiming, rate: float) -> list[Wait]:
        """For each lane, on average."""
        elapsed, posed, waits = 0.0, dict[int, float](), dict[int, Wait]()
        for turn, cost in zip(self.turns, self._costs([turn.lanes[0] for turn in self.turns], timing), strict=True):
            elapsed += cost
            if turn.kind == PacketKind.POSE:
                posed |= dict.fromkeys(turn.lanes, elapsed)
                continue
            (lane,) = turn.lanes
            waits[lane] = Wait(elapsed, elapsed - posed.get(lane, elapsed))
            if lane in self.kept_alive_alone:
                elapsed += self._repeat_cost(lane, timing) * min(1.0, 1 / (rate * KEEP_ALIVE_PERIOD))
        return [waits[lane] for lane in range(len(waits))]
