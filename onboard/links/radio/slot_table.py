"""The order in which a dongle serves its vehicles in each tick, and how long that takes.

A slot is one packet, and a round is one pass through the table. The order never changes, so each vehicle's wait for its
slot is known, and its controller allows for it. Vehicles are given by their index among those of the dongle.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from onboard.links.radio.address import Address
from swarmbus.messages import BroadcastScope, ControlSettings

KEEP_ALIVE_PERIOD = 0.12  # s. The firmware's stop watchdog allows 1 s, so seven in a row may be lost.
BROADCAST_KEEP_ALIVE_PERIOD = 0.06  # s. Nothing acknowledges a broadcast, but it costs little to send more of them.
POSES_PER_PACKET = 2  # as many as fit
POSITIONS_PER_PACKET = 4  # as many as fit
INLINE_CAPACITY = 1000.0  # packets a second in inline mode. It is the low end of what Bitcraze has published.
PLAIN_CAPACITY = 300.0  # packets a second to changing addresses without inline mode, as published
ADDRESS_CHANGE_SHARE = 0.75  # of such a packet's time. The published times are 2.5 ms for it and 0.7 ms for the packet.
# s by which a full packet and a full acknowledgement are longer on the air than at 2M, by the index of the data rate.
_EXTRA_AIR_TIME = {0: 0.0023, 1: 0.00033, 2: 0.0}


class PacketKind(IntEnum):
    SETPOINT = 0
    POSE = 1
    KEEP_ALIVE = 2
    STOP = 3
    ZERO = 4  # a setpoint without thrust. It follows a stop, which a landed vehicle ignores for up to 3 s.
    ARM = 5
    REQUEST = 6  # a packet of cflib's
    POLL = 7  # an empty packet, which is sent for what its acknowledgement carries
    SET_SAFELINK = 8
    DISARM = 9


class Slot(NamedTuple):
    """One packet, and the vehicles that it is for. Only a broadcast is for more than one."""

    kind: PacketKind
    indices: tuple[int, ...]
    broadcast: bool = False


@dataclass(frozen=True)
class SlotTiming:
    """How long a dongle takes for a packet."""

    exchange: float  # s for the packet and its acknowledgement
    control: float  # s for each setting that changes between two packets. It is zero in inline mode.
    slowness: float = 1.0  # the measured time over the time that the two fields above give

    @classmethod
    def of(cls, inline: bool, capacity: float | None = None) -> "SlotTiming":
        """Return the timing of a dongle that sends `capacity` packets a second, or else the published number."""
        if inline:
            return cls(1 / (capacity or INLINE_CAPACITY), 0.0)
        capacity = capacity or PLAIN_CAPACITY
        return cls((1 - ADDRESS_CHANGE_SHARE) / capacity, ADDRESS_CHANGE_SHARE / capacity)

    def seconds(self, before: Address, after: Address) -> float:
        """Return the time for a packet to `after`, when the last packet went to `before`."""
        changes = (before.pipe != after.pipe) + (before.channel != after.channel) + (before.rate != after.rate)
        return self.slowness * (self.exchange + _EXTRA_AIR_TIME[after.rate] + changes * self.control)


class SlotWait(NamedTuple):
    """How long one vehicle's packets wait for their slots."""

    setpoint: float  # s from the tick until its setpoint is on the air
    pose_lead: float  # s by which its external pose goes before its setpoint


class SlotTable:
    """The `slots` of one round, and the broadcasts that the dongle may use."""

    def __init__(
        self,
        addresses: Sequence[Address],
        broadcast_scopes: Sequence[BroadcastScope],
        control: ControlSettings,
        *,
        inline: bool,
        can_broadcast: bool,
        position_only: Collection[int] = (),
    ) -> None:
        """`broadcast_scopes` says for each vehicle what the lab allows to be broadcast.

        `can_broadcast` is whether the dongle can broadcast a stop even without inline mode. The vehicles in
        `position_only` have no measured attitude.
        """
        self.addresses, self.inline = list(addresses), inline
        self._stop_watchdog = control.stop_watchdog
        self.order = sorted(range(len(addresses)), key=lambda index: addresses[index].band)
        self._with_attitude = {index for index in self.order if control.send_orientation and index not in position_only}
        self.slots: list[Slot] = []
        self.stop_broadcasts: list[Slot] = []  # at most one for each band
        self.keep_alive_broadcasts: list[Slot] = []
        self.kept_alive_by_unicast: set[int] = set()
        for _, members in itertools.groupby(self.order, lambda index: addresses[index].band):
            indices = tuple(members)
            allowed = {broadcast_scopes[index] for index in indices}
            broadcasts_all = inline and allowed == {"all"} and len(indices) > 1
            if "none" not in allowed and (inline or can_broadcast):
                self.stop_broadcasts.append(Slot(PacketKind.STOP, indices, True))
            if broadcasts_all:
                self.keep_alive_broadcasts.append(Slot(PacketKind.KEEP_ALIVE, indices, True))
            else:
                self.kept_alive_by_unicast.update(indices)
            self._add_slots(indices, control, broadcasts_all)

    def _add_slots(self, indices: tuple[int, ...], control: ControlSettings, broadcasts_poses: bool) -> None:
        """Add one band's slots. Setpoints follow each broadcast of poses, because the firmware queues only five."""
        if control.output != "full_state":
            self.slots += [Slot(PacketKind.SETPOINT, (index,)) for index in indices]
            return
        id_counts = Counter(self.addresses[index].packed_id for index in indices)
        packed = [index for index in indices if broadcasts_poses and id_counts[self.addresses[index].packed_id] == 1]
        poses = []
        for with_attitude, size in ((True, POSES_PER_PACKET), (False, POSITIONS_PER_PACKET)):
            alike = [index for index in packed if (index in self._with_attitude) == with_attitude]
            poses += [Slot(PacketKind.POSE, tuple(alike[k : k + size]), True) for k in range(0, len(alike), size)]
        for pose in poses + [Slot(PacketKind.POSE, (index,)) for index in indices if index not in packed]:
            self.slots += [pose, *(Slot(PacketKind.SETPOINT, (index,)) for index in pose.indices)]

    def _durations(self, indices: list[int], timing: SlotTiming) -> list[float]:
        """Return the time of each packet, when one goes to each of these vehicles again and again."""
        addresses = [self.addresses[index] for index in indices]
        return list(map(timing.seconds, addresses[-1:] + addresses[:-1], addresses))

    def _slot_durations(self, timing: SlotTiming) -> list[float]:
        return self._durations([slot.indices[0] for slot in self.slots], timing)

    def capacity(self, timing: SlotTiming) -> float:
        """Return the packets a second when they go to each vehicle in turn, which is what preflight measures."""
        return len(self.order) / sum(self._durations(self.order, timing))

    def round_time(self, timing: SlotTiming) -> float:
        """Return the seconds that one round takes, without keep-alives."""
        return sum(self._slot_durations(timing))

    def _keep_alive_time(self, index: int, timing: SlotTiming) -> float:
        """A keep-alive follows its vehicle's setpoint, so it needs no change of address."""
        return timing.seconds(self.addresses[index], self.addresses[index]) if self._stop_watchdog else 0.0

    def keep_alive_share(self, timing: SlotTiming) -> float:
        """Return the share of the dongle's time that keep-alives take."""
        unicast = sum(self._keep_alive_time(index, timing) for index in self.kept_alive_by_unicast)
        broadcast = sum(self._keep_alive_time(slot.indices[0], timing) for slot in self.keep_alive_broadcasts)
        return unicast / KEEP_ALIVE_PERIOD + broadcast / BROADCAST_KEEP_ALIVE_PERIOD

    def waits(self, timing: SlotTiming, rate: float) -> list[SlotWait]:
        """Return each vehicle's mean wait, when the control loop runs at `rate`."""
        elapsed, pose_times, waits = 0.0, dict[int, float](), dict[int, SlotWait]()
        for slot, duration in zip(self.slots, self._slot_durations(timing), strict=True):
            elapsed += duration
            if slot.kind == PacketKind.POSE:
                pose_times |= dict.fromkeys(slot.indices, elapsed)
                continue
            (index,) = slot.indices
            waits[index] = SlotWait(elapsed, elapsed - pose_times.get(index, elapsed))
            if index in self.kept_alive_by_unicast:
                elapsed += self._keep_alive_time(index, timing) * min(1.0, 1 / (rate * KEEP_ALIVE_PERIOD))
        return [waits[index] for index in range(len(waits))]
