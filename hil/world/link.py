"""Packets on their way to a vehicle and back: late, jittery and sometimes lost."""

import math

from hil.world.craft import ARRIVAL, FIRST_VALUE, IS_LOCKED, KIND, LIFT, QUEUE, REPORTS, TILT, VOLTS, State
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, body_z, clip, quaternion
from swarmbus.arrays import Array

LATE = 0.025  # s by which a frame or packet is now and then held up
LOSSY_LOSS, LOSSY_DELAY = 0.3, 0.05  # of the fault `lossy`, each way


@kernel
def delay(link: Record, loss: float, latency: float, chance: float) -> float:
    """One packet's time on the way, from a uniform draw; infinite if it is lost. Jitter leaves the mean as it is."""
    if chance < loss:
        return math.inf
    chance = (chance - loss) / (1.0 - loss)
    if chance < link.late:
        return latency + LATE
    jitter = min(link.jitter, latency)
    return latency - jitter - jitter * math.log((1.0 - chance) / (1.0 - link.late))


@kernel
def draw_delay(links: Array, loss: float, latency: float, chance: float) -> float:
    return delay(links[0], loss, latency, chance)


@kernel
def one_way(craft: Record, link: Record, chance: float, heard: bool) -> float:
    """`heard` is for a packet whose fate on the air a radio's model has already drawn."""
    loss = 0.0 if heard else max(link.loss, LOSSY_LOSS * craft.lossy)
    return delay(link, loss, craft.link_latency + LOSSY_DELAY * craft.lossy, chance)


@kernel
def post(craft: Record, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    """Packets arrive in the order posted, so a late one holds up those behind it."""
    if arrival < math.inf and craft.posted - craft.delivered < QUEUE:
        slot = craft.queue[craft.posted % QUEUE]
        slot[ARRIVAL], slot[KIND] = arrival, kind
        for k in range(len(values)):
            slot[FIRST_VALUE + k] = values[k]
        craft.posted += 1


@kernel
def post_to(crafts: Array, index: int, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    post(crafts[index], arrival, kind, values)


@kernel
def send(
    craft: Record, link: Record, now: float, chance: float, heard: bool, kind: int, values: tuple[float, ...]
) -> None:
    if not craft.unreachable:
        post(craft, now + one_way(craft, link, chance, heard), kind, values)


@kernel
def report(crafts: Array, addressed: Array, links: Array, now: float, chances: Array, readings: Array) -> None:
    """Bring `readings` up to date with the telemetry that has arrived from each address, and send the next."""
    for address in range(len(addressed)):
        craft, reading = crafts[addressed[address]], readings[address]
        for slot in craft.reports:
            if reading.stamp < slot[ARRIVAL] <= now:
                reading.stamp, reading.battery, reading.locked = slot[ARRIVAL], slot[VOLTS], slot[IS_LOCKED] != 0
                reading.lift, reading.tilt = slot[LIFT], slot[TILT]
        if not craft.unreachable:
            slot = craft.reports[craft.reported % REPORTS]
            slot[ARRIVAL] = now + craft.reply_wait + one_way(craft, links[0], chances[address, 0], False)
            slot[VOLTS], slot[IS_LOCKED], slot[LIFT] = (
                craft.volts,
                craft.state >= State.CRASHED,
                craft.felt[2] / GRAVITY,
            )
            slot[TILT] = math.acos(clip(body_z(quaternion(craft.believed_attitude))[2], -1.0, 1.0))
            craft.reported += 1
