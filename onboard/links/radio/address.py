"""Parse a `radio://` uri into the dongle, channel, data rate and address that it names."""

import re
from collections.abc import Iterable
from typing import NamedTuple

RATES = ("250K", "1M", "2M")  # The index of a data rate is the number by which a dongle knows it.
HIGHEST_CHANNEL = 100  # of a Crazyradio 2.0, whose hardware has no 250K either
SERIAL_LENGTH = 10  # characters of a dongle's serial number. A shorter number is an index, as it is for cflib.
_DEFAULT_PIPE = "E7E7E7E7E7"  # the address with which a Crazyflie is shipped
_URI = re.compile(r"radio://([^/]+)/(\d+)/(250K|1M|2M)(?:/([0-9A-Fa-f]{1,10}))?(?:\?.*)?")


class Address(NamedTuple):
    """Where a vehicle is on the air, and which dongle reaches it."""

    dongle: str  # an index, a serial number, or * for one that is yet to be assigned
    channel: int
    rate: int  # an index into RATES
    pipe: bytes  # the vehicle's five-byte radio address, which the radio chip's manual calls a pipe

    @property
    def band(self) -> tuple[int, int]:
        """The channel and the data rate. All vehicles that share them receive the same broadcasts."""
        return self.channel, self.rate

    @property
    def packed_id(self) -> int:
        """The number by which the vehicle finds its own pose in a broadcast of several."""
        return self.pipe[-1]

    @property
    def uri(self) -> str:
        return f"radio://{self.dongle}/{self.channel}/{RATES[self.rate]}/{self.pipe.hex().upper()}"


NO_ADDRESS = Address("", 0, RATES.index("2M"), bytes(5))  # It stands in for the address of a `udp://` or `usb://` link.


def parse_address(uri: str) -> Address | None:
    """Returns None unless this is a valid `radio://` uri."""
    if not (match := _URI.fullmatch(uri)):
        return None
    dongle, channel, rate, pipe = match.groups()
    dongle = str(int(dongle)) if is_index(dongle) else dongle.upper()
    return Address(dongle, int(channel), RATES.index(rate), bytes.fromhex((pipe or _DEFAULT_PIPE).zfill(10)))


def is_index(dongle: str) -> bool:
    """Whether a uri names its dongle by its position on USB, and not by its serial number."""
    return dongle.isdecimal() and len(dongle) < SERIAL_LENGTH


def suit_inline(addresses: Iterable[Address]) -> bool:
    """Whether inline mode can reach them all. Dongle firmware 5.1 to 5.4 sends at 2M when that mode asks for 1M."""
    return all(RATES[address.rate] != "1M" for address in addresses)
