"""Which dongle carries which vehicle."""

import itertools
import math
from collections.abc import Iterator

from groundstation.mission.mission import Mission, listed
from onboard.links.radio.address import HIGHEST_CHANNEL, Address, is_index, parse_address

ON_A_DONGLE = {"crazyradio2": 17, "pa": 6}  # vehicles that are given a uri
APART = 2  # channels nearer than this overlap at 2M


def radio_addresses(mission: Mission) -> dict[int, Address]:
    return {index: address for index, v in enumerate(mission.vehicles) if (address := parse_address(v.uri))}


def _with_addresses(mission: Mission, addresses: dict[int, Address], *warnings: str) -> Mission:
    vehicles = [
        vehicle.model_copy(update={"uri": addresses[index].uri}) if index in addresses else vehicle
        for index, vehicle in enumerate(mission.vehicles)
    ]
    return mission.changed(vehicles=vehicles, warnings=[*mission.warnings, *warnings])


def assign_radios(mission: Mission) -> Mission:
    """Give every radio uri a definite dongle."""
    addresses, spread = radio_addresses(mission), mission.control.radios
    channels = list(dict.fromkeys(address.channel for address in addresses.values()))
    for rank, index in enumerate(sorted(addresses, key=lambda index: channels.index(addresses[index].channel))):
        address = addresses[index]
        if spread:
            addresses[index] = address._replace(dongle=str(rank * min(spread, len(addresses)) // len(addresses)))
        elif address.dongle == "*":
            addresses[index] = address._replace(dongle=str(channels.index(address.channel)))
    return _with_addresses(mission, addresses)


def _free_channels(addresses: dict[int, Address]) -> Iterator[int]:
    """Endless: past 51 dongles they must share."""
    every = range(0, HIGHEST_CHANNEL + 1, APART)
    taken = {address.channel for address in addresses.values()}
    return itertools.cycle([c for c in every if all(abs(c - other) >= APART for other in taken)] or every)


def _invent_uris(mission: Mission) -> Mission:
    addresses, control = radio_addresses(mission), mission.control
    nameless = [index for index, vehicle in enumerate(mission.vehicles) if not vehicle.uri]
    count = min(control.radios or math.ceil(len(nameless) / ON_A_DONGLE[control.dongle]), len(nameless))
    numbered = [int(address.dongle) for address in addresses.values() if is_index(address.dongle)]
    first = max(*numbered, len({address.channel for address in addresses.values()}) - 1, -1) + 1
    channels = list(itertools.islice(_free_channels(addresses), count))
    for rank, index in enumerate(nameless):
        number = rank * count // len(nameless)
        addresses[index] = Address(str(first + number), channels[number], 2, (0xE7E7E70001 + index).to_bytes(5))
    return _with_addresses(mission, addresses)


def _within_reach(mission: Mission) -> Mission:
    """Older fleets use settings that only a PA has. A rehearsal goes on, and says what the lab must change."""
    addresses = radio_addresses(mission)
    if mission.control.dongle == "pa":
        return mission
    if any(address.rate == 0 for address in addresses.values()):
        warning = "a Crazyradio 2.0 cannot use 250K, so this is rehearsed on a PA. Set the vehicles and uris to 2M"
        control = mission.control.model_copy(update={"dongle": "pa"})
        return mission.changed(control=control, warnings=[*mission.warnings, warning])
    beyond = sorted({address.channel for address in addresses.values() if address.channel > HIGHEST_CHANNEL})
    if not beyond:
        return mission
    moves = dict(zip(beyond, _free_channels(addresses), strict=False))
    warning = (
        f"a Crazyradio 2.0 cannot use a channel above {HIGHEST_CHANNEL}, so this is rehearsed with "
        f"{listed([f'{old} moved to {new}' for old, new in moves.items()])}. Before a real flight, change the "
        "channel on those vehicles with cfclient, and in the fleet file"
    )
    moved = {index: a._replace(channel=moves[a.channel]) for index, a in addresses.items() if a.channel in moves}
    return _with_addresses(mission, moved, warning)


def with_simulated_radios(mission: Mission) -> Mission:
    """As it is flown on simulated or virtual radios: every vehicle has a uri, on a definite dongle."""
    mission = _within_reach(assign_radios(_invent_uris(mission)))
    return mission.changed(control=mission.control.model_copy(update={"radios": None}))  # the uris now say it
