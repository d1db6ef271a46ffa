"""Packets on their way to a vehicle and back: late, jittery and sometimes lost."""

import math

from hil.world.vehicle_state import ARRIVAL, FIRST_VALUE, IS_LOCKED, KIND, LIFT, QUEUE, REPORTS, TILT, VOLTS, State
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
def one_way(vehicle_state: Record, link: Record, chance: float, heard: bool) -> float:
    """`heard` is for a packet whose fate on the air a radio's model has already drawn."""
    loss = 0.0 if heard else max(link.loss, LOSSY_LOSS * vehicle_state.lossy)
    return delay(link, loss, vehicle_state.link_latency + LOSSY_DELAY * vehicle_state.lossy, chance)


@kernel
def post(vehicle_state: Record, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    """Packets arrive in the order posted, so a late one holds up those behind it."""
    if arrival < math.inf and vehicle_state.posted - vehicle_state.delivered < QUEUE:
        slot = vehicle_state.queue[vehicle_state.posted % QUEUE]
        slot[ARRIVAL], slot[KIND] = arrival, kind
        for k in range(len(values)):
            slot[FIRST_VALUE + k] = values[k]
        vehicle_state.posted += 1


@kernel
def post_to(vehicle_states: Array, index: int, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    post(vehicle_states[index], arrival, kind, values)


@kernel
def send(
    vehicle_state: Record, link: Record, now: float, chance: float, heard: bool, kind: int, values: tuple[float, ...]
) -> None:
    if not vehicle_state.unreachable:
        post(vehicle_state, now + one_way(vehicle_state, link, chance, heard), kind, values)


@kernel
def report(vehicle_states: Array, addressed: Array, links: Array, now: float, chances: Array, readings: Array) -> None:
    """Bring `readings` up to date with the telemetry that has arrived from each address, and send the next."""
    for address in range(len(addressed)):
        vehicle_state, reading = vehicle_states[addressed[address]], readings[address]
        for slot in vehicle_state.reports:
            if reading.stamp < slot[ARRIVAL] <= now:
                reading.stamp, reading.battery, reading.locked = slot[ARRIVAL], slot[VOLTS], slot[IS_LOCKED] != 0
                reading.lift, reading.tilt = slot[LIFT], slot[TILT]
        if not vehicle_state.unreachable:
            slot = vehicle_state.reports[vehicle_state.reported % REPORTS]
            slot[ARRIVAL] = (
                now + vehicle_state.reply_wait + one_way(vehicle_state, links[0], chances[address, 0], False)
            )
            slot[VOLTS], slot[IS_LOCKED], slot[LIFT] = (
                vehicle_state.volts,
                vehicle_state.state >= State.CRASHED,
                vehicle_state.felt[2] / GRAVITY,
            )
            slot[TILT] = math.acos(clip(body_z(quaternion(vehicle_state.believed_attitude))[2], -1.0, 1.0))
            vehicle_state.reported += 1
