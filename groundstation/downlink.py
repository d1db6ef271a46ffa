"""What each vehicle may log. Telemetry rides on acknowledgements, so it has at most one packet for each setpoint."""

import math
from typing import NamedTuple

from groundstation.mission.mission import Vehicle
from swarmbus.messages import LogBlock

TELEMETRY_PERIOD = 0.05  # s, of the block that the watchdogs read
OWN_SHARE, WHOLE_SHARE = 0.7, 0.85  # of the setpoints' rate: for that block, and for all
BLOCK, MOST_BLOCKS = 6, 15  # variables of four bytes in a packet; and the firmware's 16 blocks, less our own
SLOWEST = 2.5  # s, near the firmware's longest period


class Downlink(NamedTuple):
    telemetry_period: float
    blocks: list[LogBlock]
    notes: list[str]  # how that falls short of what the fleet file asks


def _period(seconds: float) -> float:
    """The firmware counts in hundredths."""
    return min(max(math.ceil(100 * seconds - 1e-6), 1) / 100, SLOWEST)


def downlink(vehicle: Vehicle, rate: float) -> Downlink:
    own = _period(max(TELEMETRY_PERIOD, 1 / (OWN_SHARE * rate)))
    spare = WHOLE_SHARE * rate - 1 / own
    asked = [
        (topic, topic.variables[start : start + BLOCK])
        for topic in vehicle.logging
        for start in range(0, len(topic.variables), BLOCK)
    ]
    most = min(MOST_BLOCKS, math.floor(spare * SLOWEST))
    kept, notes = asked[:most], []
    if left_out := list(dict.fromkeys(topic.name for topic, _ in asked[most:])):
        notes.append(f"there is no room to log all of {', '.join(left_out)}")

    def periods(fastest: float) -> list[float]:
        return [_period(1 / min(topic.frequency, fastest)) for topic, _ in kept]

    fastest = 100.0  # the quickest topics give way first
    while sum(1 / period for period in periods(fastest)) > spare + 1e-9 and fastest > 1 / SLOWEST:
        fastest *= 0.95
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
    return Downlink(own, blocks, notes)
