"""How many packets the dongles carry, and the loop rate and each vehicle's wait that follow from that."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from groundstation.flight.radio_assignment import MIN_CHANNEL_GAP, radio_addresses
from groundstation.mission.mission import Mission
from groundstation.settings import DEFAULT_RATE, LinkShare, control_settings
from onboard.links.radio.address import Address, suit_inline
from onboard.links.radio.slot_table import INLINE_CAPACITY, SlotTable, SlotTiming
from swarmbus.messages import BroadcastScope, RadioReport

# The share of a dongle's time that a flight plans to use. The rest is for repeats, and for a computer that slows down.
PLANNED_LOAD = 0.8
ACCEPTED_LOAD = (
    0.9  # the share above which preflight refuses. The margin is for a dongle that measures slower than stated
)
# Hz: the lowest loop rate at which each output still tracks well. The values were found in simulation.
MIN_LOOP_RATE = {"rates": 30.0, "full_state": 18.0, "wrench": 80.0}
_VIRTUAL_RADIO = re.compile(r"udp://.*\?radio=(\d+)")  # a virtual vehicle of `affineswarm bench`


@dataclass(frozen=True)
class Radio:
    """One dongle and its vehicles."""

    name: str
    vehicles: list[int]
    slot_table: SlotTable
    broadcast_scopes: list[BroadcastScope]  # for each vehicle, which packets may be broadcast on its channel
    timing: SlotTiming
    capacity: float  # the packets a second that can be relied on
    overlaps: list[str]  # the dongles whose channels are so close that their packets collide
    model: str = ""  # if it has been measured
    is_virtual: bool = False  # it is a dongle of `affineswarm bench`, which has a budget but makes no packet wait

    def load(self, rate: float) -> float:
        """The share of its capacity that it uses at this loop rate."""
        busy = rate * self.slot_table.round_time(self.timing) + self.slot_table.keep_alive_share(self.timing)
        return busy * self.slot_table.capacity(self.timing) / self.capacity

    def rate_at(self, load: float) -> int:
        """The highest loop rate, in whole Hz, that uses at most this share of its capacity."""
        return math.floor((load - self.load(0)) / (self.load(1) - self.load(0)) + 1e-6)


@dataclass(frozen=True)
class Budget:
    """All the dongles of a flight, and the loop rate that they carry."""

    radios: list[Radio]
    output: str
    rate: float  # of the control loop, with one command a tick

    def shares(self) -> dict[int, LinkShare]:
        """Each vehicle's share of its dongle, by its index. A vehicle that has a link of its own is left out."""
        return {
            index: LinkShare(radio.name, broadcast_scope, *wait)
            for radio in self.radios
            if not radio.is_virtual
            for index, broadcast_scope, wait in zip(
                radio.vehicles, radio.broadcast_scopes, radio.slot_table.waits(radio.timing, self.rate), strict=True
            )
        }

    def line(self, radio: Radio) -> str:
        """The load of one dongle, in words for the operator."""
        return (
            f"{radio.name}: {len(radio.vehicles)} vehicles at {self.rate:g} Hz need "
            f"{radio.load(self.rate) * radio.capacity:.0f} of the {radio.capacity:.0f} packets/s that it carries"
            + (f" ({radio.model})" if radio.model else "")
        )

    def overload(self, radio: Radio) -> str | None:
        """Why this dongle cannot carry its vehicles, with the remedies. It is None if it can."""
        if (load := radio.load(self.rate)) <= ACCEPTED_LOAD + 1e-6:
            return None
        count, fastest = len(radio.vehicles), radio.rate_at(ACCEPTED_LOAD)
        remedies = []
        if fastest >= MIN_LOOP_RATE[self.output]:
            remedies.append(f"lower `control.rate` to {fastest} Hz or remove it")
        if not radio.slot_table.inline:
            remedies.append("use a Crazyradio 2.0 with firmware 5.1 or later, at 2M")
        if radio.overlaps:
            remedies.append(f"move it {MIN_CHANNEL_GAP} or more channels from {', '.join(radio.overlaps)}")
        if count > 1:
            radios = math.ceil(count / max(1, math.floor(count * ACCEPTED_LOAD / load)))
            remedies.append(f"spread them over {radios} radios (`control.radios` or --radios)")
        return (
            f"{radio.name} needs {load * radio.capacity:.0f} packets/s for {count} vehicles at {self.rate:g} Hz, and "
            f"may use {ACCEPTED_LOAD * radio.capacity:.0f} of the {radio.capacity:.0f} that it carries: "
            f"{', or '.join(remedies or ['replace the dongle'])}"
        )


def _addresses_by_dongle(mission: Mission) -> dict[str, dict[int, Address]]:
    """For each dongle's name, the address of each of its vehicles. The `wrench` output uses no dongle."""
    hosts = {name: f" on {node.host}" for node in mission.network.nodes for name in node.vehicles}
    addresses, groups = radio_addresses(mission), dict[str, dict[int, Address]]()
    for index, vehicle in enumerate(mission.vehicles if mission.control.output != "wrench" else ()):
        if virtual := _VIRTUAL_RADIO.fullmatch(vehicle.uri):
            channel = -MIN_CHANNEL_GAP * (1 + int(virtual[1]))  # a negative channel overlaps no real one
            addresses[index] = Address(virtual[1], channel, 2, index.to_bytes(5))
        if address := addresses.get(index):
            name = f"{'virtual ' if virtual else ''}radio {address.dongle}{hosts.get(vehicle.name, '')}"
            groups.setdefault(name, {})[index] = address
    return groups


def _radio(mission: Mission, name: str, groups: dict[str, dict[int, Address]], report: RadioReport | None) -> Radio:
    """A stated capacity, or a channel near that of another dongle, can only lower the capacity that was measured."""
    control, members = mission.control, groups[name]
    own = {address.channel for address in members.values()}
    others = {other: {a.channel for a in group.values()} for other, group in groups.items() if other != name}
    overlaps = [
        other for other, theirs in others.items() if any(abs(a - b) < MIN_CHANNEL_GAP for a in own for b in theirs)
    ]
    # On a channel with two dongles, one's keep-alives would hide that the other's node had died.
    shared = set().union(*others.values())
    broadcast_scopes: list[BroadcastScope] = [
        "none" if not control.broadcast else "stop" if address.channel in shared else "all"
        for address in members.values()
    ]
    inline = report.inline if report else control.dongle == "crazyradio2" and suit_inline(members.values())
    single = [row for row, index in enumerate(members) if mission.vehicles[index].tracking == "single"]
    slot_table = SlotTable(
        list(members.values()),
        broadcast_scopes,
        control_settings(mission),
        inline=inline,
        can_broadcast=False,
        position_only=single,
    )
    stated = SlotTiming.of(inline, control.radio_capacity)
    timing, limits = stated, []
    if report and report.capacity > 0:  # the capacity is NaN until it has been measured
        timing = SlotTiming.of(inline)
        timing = replace(timing, slowness=slot_table.capacity(timing) / report.capacity)
        limits += [slot_table.capacity(stated)] if control.radio_capacity else []
    if overlaps:
        limits.append(slot_table.capacity(SlotTiming.of(True, INLINE_CAPACITY)) / (1 + len(overlaps)))
    capacity, model = min([slot_table.capacity(timing), *limits]), report.model if report else ""
    return Radio(
        name, list(members), slot_table, broadcast_scopes, timing, capacity, overlaps, model, is_virtual=min(own) < 0
    )


def radio_budget(mission: Mission, measured: Sequence[RadioReport] = ()) -> Budget:
    """The mission's dongles must be assigned. Unless `control.rate` is set, the rate is the highest that they carry."""
    control, groups, reports = (
        mission.control,
        _addresses_by_dongle(mission),
        {report.name: report for report in measured},
    )
    radios = [_radio(mission, name, groups, reports.get(name)) for name in groups]
    fastest = min([DEFAULT_RATE, *(radio.rate_at(PLANNED_LOAD) for radio in radios)])
    return Budget(radios, control.output, control.rate or max(MIN_LOOP_RATE[control.output], fastest))
