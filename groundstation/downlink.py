"""Share a vehicle's downlink between our own telemetry and the logging that its fleet file asks for.

A vehicle can send a packet only as an acknowledgement, so it sends at most one for each setpoint. Our telemetry comes
first. If the fleet's topics do not fit into the rest, the fastest of them are slowed down.
"""

import math
from typing import NamedTuple

from groundstation.mission.mission import Vehicle
from swarmbus.messages import LogBlock

TELEMETRY_PERIOD = 0.05  # s, of the block that the watchdogs read
# The share of the acknowledgements that this block may take. At the lowest loop rate of 18 Hz, that still gives the
# watchdogs a reading every 0.08 s.
TELEMETRY_SHARE = 0.7
TOTAL_SHARE = 0.85  # that all blocks together may take. The rest is a margin for packets that are lost
VARIABLES_PER_BLOCK = 6  # of four bytes each, which is all that fits into a packet
MAX_BLOCKS = 15  # for the fleet's topics. The firmware has 16, and our telemetry takes one
LONGEST_PERIOD = 2.5  # s. The firmware keeps a period in one byte, in hundredths of a second
HIGHEST_FREQUENCY = 100.0  # Hz, which follows from that unit
_SLOWING = 0.95  # the factor by which each try lowers the highest frequency, so that at most 5 % is given away


class Downlink(NamedTuple):
    """What one vehicle is to send."""

    telemetry_period: float
    blocks: list[LogBlock]
    notes: list[str]  # how that falls short of what the fleet file asks


def _period(seconds: float) -> float:
    """Round a period up to hundredths of a second, which is the firmware's unit."""
    return min(max(math.ceil(100 * seconds - 1e-6), 1) / 100, LONGEST_PERIOD)


def downlink(vehicle: Vehicle, rate: float) -> Downlink:
    """`rate` is that of the setpoints, in Hz."""
    telemetry_period = _period(max(TELEMETRY_PERIOD, 1 / (TELEMETRY_SHARE * rate)))
    spare = TOTAL_SHARE * rate - 1 / telemetry_period  # packets a second
    asked = [
        (topic, topic.variables[start : start + VARIABLES_PER_BLOCK])
        for topic in vehicle.logging
        for start in range(0, len(topic.variables), VARIABLES_PER_BLOCK)
    ]
    most = min(MAX_BLOCKS, math.floor(spare * LONGEST_PERIOD))
    kept, notes = asked[:most], []
    if left_out := list(dict.fromkeys(topic.name for topic, _ in asked[most:])):
        notes.append(f"there is no room to log all of {', '.join(left_out)}")

    def periods(fastest: float) -> list[float]:
        return [_period(1 / min(topic.frequency, fastest)) for topic, _ in kept]

    fastest = HIGHEST_FREQUENCY
    while sum(1 / period for period in periods(fastest)) > spare + 1e-9 and fastest > 1 / LONGEST_PERIOD:
        fastest *= _SLOWING
    slowed = {
        f"{topic.name} at {1 / period:.3g} Hz, not {topic.frequency:g}": None
        for (topic, _), period in zip(kept, periods(fastest), strict=True)
        if period > _period(1 / topic.frequency)
    }
    if slowed:
        notes.append(f"its link has room to log {'; '.join(slowed)}")
    blocks = [
        LogBlock(f"firmware/{topic.name}", period, names)
        for (topic, names), period in zip(kept, periods(fastest), strict=True)
    ]
    return Downlink(telemetry_period, blocks, notes)
