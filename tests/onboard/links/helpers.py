"""Commands and slot tables for the tests of the links."""

import functools

import numpy as np
from msgspec.structs import replace

from groundstation.settings import control_settings
from onboard.links.radio.address import Address
from onboard.links.radio.slot_table import Slot, SlotTable
from onboard.records import COMMAND, Drive
from tests.support import mission


def command(drive, **values):
    record = np.zeros(1, COMMAND)[0]
    record["drive"] = drive
    for name, value in values.items():
        record[name] = value
    return record


IDLE = command(Drive.OFF)
HALF_THRUST = command(Drive.RATES, thrust=0.24, rates=(0.1, 0.2, 0.3))


@functools.cache
def _control():
    return control_settings(mission())


def slot_table(ids, broadcast_scope="all", inline=True, channels=(80,), **control):
    """A table for vehicles whose addresses end in these bytes."""
    addresses = [Address("0", channels[k % len(channels)], 2, bytes([k, 0, 0, 0, n])) for k, n in enumerate(ids)]
    return SlotTable(
        addresses, [broadcast_scope] * len(ids), replace(_control(), **control), inline=inline, can_broadcast=False
    )


def each(kind, *indices):
    """One slot of this kind for each of these vehicles."""
    return [Slot(kind, (index,)) for index in indices]
