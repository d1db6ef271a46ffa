"""Where a `radio://` uri is on the air."""

import re
from collections.abc import Iterable
from typing import NamedTuple

RATES = ("250K", "1M", "2M")  # by the number that a dongle is told
HIGHEST_CHANNEL = 100  # of a Crazyradio 2.0, which has no 250K either
_URI = re.compile(r"radio://([^/]+)/(\d+)/(250K|1M|2M)(?:/([0-9A-Fa-f]{1,10}))?(?:\?.*)?")


class Address(NamedTuple):
    dongle: str  # an index, a serial number or *
    channel: int
    rate: int
    pipe: bytes

    @property
    def band(self) -> tuple[int, int]:
        """All that share it hear the same broadcasts."""
        return self.channel, self.rate

    @property
    def packed_id(self) -> int:
        """By which a vehicle picks its own out of a broadcast of poses."""
        return self.pipe[-1]

    @property
    def uri(self) -> str:
        return f"radio://{self.dongle}/{self.channel}/{RATES[self.rate]}/{self.pipe.hex().upper()}"


NOWHERE = Address("", 0, 2, bytes(5))  # for a link that is no radio's


def parse_address(uri: str) -> Address | None:
    if not (match := _URI.fullmatch(uri)):
        return None
    dongle, channel, rate, pipe = match.groups()
    dongle = str(int(dongle)) if is_index(dongle) else dongle.upper()
    return Address(dongle, int(channel), RATES.index(rate), bytes.fromhex((pipe or "E7" * 5).zfill(10)))


def is_index(dongle: str) -> bool:
    return dongle.isdecimal() and len(dongle) < 10


def suit_inline(addresses: Iterable[Address]) -> bool:
    """Asked for 1M in inline mode, the dongle's firmware (5.1 to 5.4) sends at 2M."""
    return all(address.rate != 1 for address in addresses)
