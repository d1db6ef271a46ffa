"""Decide which dongle carries which vehicle, and write that into the vehicles' uris.

For a simulation or the bench, this also gives a uri to each vehicle that has none.
"""

import itertools
import math
from collections.abc import Iterator

from groundstation.mission.mission import Mission, listed
from onboard.links.radio.address import HIGHEST_CHANNEL, Address, is_index, parse_address

# How many vehicles without a uri share a simulated dongle. Each model carries that many with the `rates` output, at
# 46 Hz and at 37 Hz.
VEHICLES_PER_DONGLE = {"crazyradio2": 17, "pa": 6}
MIN_CHANNEL_GAP = 2  # channels of 1 MHz. At 2 Mbit/s a signal is 2 MHz wide, so closer channels overlap
_FIRST_INVENTED_ADDRESS = 0xE7E7E70001  # the factory's address with a count at its end, as labs number their vehicles


def radio_addresses(mission: Mission) -> dict[int, Address]:
    """The address of each vehicle that has a radio uri, by its index."""
    return {index: address for index, v in enumerate(mission.vehicles) if (address := parse_address(v.uri))}


def _with_addresses(mission: Mission, addresses: dict[int, Address], *warnings: str) -> Mission:
    vehicles = [
        vehicle.model_copy(update={"uri": addresses[index].uri}) if index in addresses else vehicle
        for index, vehicle in enumerate(mission.vehicles)
    ]
    return mission.changed(vehicles=vehicles, warnings=[*mission.warnings, *warnings])


def assign_radios(mission: Mission) -> Mission:
    """Give every radio uri a definite dongle.

    `control.radios` divides the vehicles evenly among that many dongles. Without it, a uri whose dongle is `*` gets
    the dongle of its channel.
    """
    addresses, dongles = radio_addresses(mission), mission.control.radios
    channels = list(dict.fromkeys(address.channel for address in addresses.values()))
    for rank, index in enumerate(sorted(addresses, key=lambda index: channels.index(addresses[index].channel))):
        address = addresses[index]
        if dongles:
            addresses[index] = address._replace(dongle=str(rank * min(dongles, len(addresses)) // len(addresses)))
        elif address.dongle == "*":
            addresses[index] = address._replace(dongle=str(channels.index(address.channel)))
    return _with_addresses(mission, addresses)


def _free_channels(addresses: dict[int, Address]) -> Iterator[int]:
    """The channels that overlap none in use. They repeat endlessly, since more than 51 dongles must share channels."""
    every = range(0, HIGHEST_CHANNEL + 1, MIN_CHANNEL_GAP)
    taken = {address.channel for address in addresses.values()}
    return itertools.cycle([c for c in every if all(abs(c - other) >= MIN_CHANNEL_GAP for other in taken)] or every)


def _invent_uris(mission: Mission) -> Mission:
    """Put the vehicles that have no uri on further dongles, each with a channel of its own."""
    addresses, control = radio_addresses(mission), mission.control
    without_uri = [index for index, vehicle in enumerate(mission.vehicles) if not vehicle.uri]
    count = min(control.radios or math.ceil(len(without_uri) / VEHICLES_PER_DONGLE[control.dongle]), len(without_uri))
    numbered = [int(address.dongle) for address in addresses.values() if is_index(address.dongle)]
    first = max(*numbered, len({address.channel for address in addresses.values()}) - 1, -1) + 1
    channels = list(itertools.islice(_free_channels(addresses), count))
    for rank, index in enumerate(without_uri):
        number = rank * count // len(without_uri)
        addresses[index] = Address(
            str(first + number), channels[number], 2, (_FIRST_INVENTED_ADDRESS + index).to_bytes(5)
        )
    return _with_addresses(mission, addresses)


def _with_supported_settings(mission: Mission) -> Mission:
    """Older fleets use settings that only a Crazyradio PA has. A simulation goes on, and warns of what must change."""
    addresses = radio_addresses(mission)
    if mission.control.dongle == "pa":
        return mission
    if any(address.rate == 0 for address in addresses.values()):
        warning = "a Crazyradio 2.0 cannot use 250K, so this is simulated on a PA. Set the vehicles and uris to 2M"
        control = mission.control.model_copy(update={"dongle": "pa"})
        return mission.changed(control=control, warnings=[*mission.warnings, warning])
    beyond = sorted({address.channel for address in addresses.values() if address.channel > HIGHEST_CHANNEL})
    if not beyond:
        return mission
    moves = dict(zip(beyond, _free_channels(addresses), strict=False))
    warning = (
        f"a Crazyradio 2.0 cannot use a channel above {HIGHEST_CHANNEL}, so this is simulated with "
        f"{listed([f'{old} moved to {new}' for old, new in moves.items()])}. Before a real flight, change the "
        "channel on those vehicles with cfclient, and in the fleet file"
    )
    moved = {index: a._replace(channel=moves[a.channel]) for index, a in addresses.items() if a.channel in moves}
    return _with_addresses(mission, moved, warning)


def with_simulated_radios(mission: Mission) -> Mission:
    """The mission as it is flown on simulated or virtual radios. Every vehicle has a uri, on a definite dongle."""
    mission = _with_supported_settings(assign_radios(_invent_uris(mission)))
    return mission.changed(control=mission.control.model_copy(update={"radios": None}))  # the uris now say it
