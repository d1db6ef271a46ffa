"""The links between the nodes and the vehicles, which delay packets by varying times and sometimes lose them.

One uniform random number, called `chance`, decides both whether a packet is lost and how long it takes.
"""

import math

from hil.world.vehicle_state import (
    ARRIVAL,
    FIRST_VALUE,
    IS_LOCKED,
    KIND,
    LIFT,
    QUEUE_LENGTH,
    TELEMETRY_SLOTS,
    TILT,
    VOLTS,
    State,
    VehicleState,
)
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import CompiledRecord, Records
from onboard.maths.vectors import GRAVITY, body_z, clip, quaternion
from swarmbus.arrays import Array

LATE_DELAY = 0.025  # s by which a frame or a packet is now and then held up. This is assumed, as a scheduling stall.
# The fault `lossy` is defined by these two values, which apply each way.
LOSSY_LOSS = 0.3  # the fraction of packets that is lost
LOSSY_DELAY = 0.05  # s of extra latency


class LinkConditions(CompiledRecord):
    """The part of `Conditions` that describes a link, for compiled code."""

    loss: float  # the fraction of packets that is lost
    jitter: float  # s RMS in the delay
    late: float  # the fraction of packets that is held up by LATE_DELAY


@kernel
def _delay(link: LinkConditions, loss: float, latency: float, chance: float) -> float:
    """Return one packet's delay, or infinity if it is lost. The jitter is exponential, and keeps the mean latency."""
    if chance < loss:
        return math.inf
    chance = (chance - loss) / (1.0 - loss)
    if chance < link.late:
        return latency + LATE_DELAY
    jitter = min(link.jitter, latency)
    return latency - jitter - jitter * math.log((1.0 - chance) / (1.0 - link.late))


@kernel
def draw_delay(links: Records[LinkConditions], loss: float, latency: float, chance: float) -> float:
    """Return one packet's delay, or infinity if it is lost. This takes an array, which Python passes more quickly."""
    return _delay(links[0], loss, latency, chance)


@kernel
def _vehicle_delay(vehicle: VehicleState, link: LinkConditions, chance: float, received: bool) -> float:
    loss = 0.0 if received else max(link.loss, LOSSY_LOSS * vehicle.lossy)
    return _delay(link, loss, vehicle.link_latency + LOSSY_DELAY * vehicle.lossy, chance)


@kernel
def _post(vehicle: VehicleState, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    if arrival < math.inf and vehicle.posted - vehicle.delivered < QUEUE_LENGTH:
        packet = vehicle.queue[vehicle.posted % QUEUE_LENGTH]
        packet[ARRIVAL], packet[KIND] = arrival, kind
        for k in range(len(values)):
            packet[FIRST_VALUE + k] = values[k]
        vehicle.posted += 1


@kernel
def post_to(vehicles: Records[VehicleState], index: int, arrival: float, kind: int, values: tuple[float, ...]) -> None:
    """Queue a packet that arrives at the given time. Packets keep their order, so a late one holds up the next."""
    _post(vehicles[index], arrival, kind, values)


@kernel
def send(
    vehicle: VehicleState,
    link: LinkConditions,
    now: float,
    chance: float,
    received: bool,
    kind: int,
    values: tuple[float, ...],
) -> None:
    """Send a packet to a vehicle. `received` says that a radio model has already decided that it is not lost."""
    if not vehicle.unreachable:
        _post(vehicle, now + _vehicle_delay(vehicle, link, chance, received), kind, values)


@kernel
def report(
    vehicles: Records[VehicleState],
    addressed: Array,
    links: Records[LinkConditions],
    now: float,
    chances: Array,
    readings: Array,
) -> None:
    """Copy the newest telemetry that has arrived from each address into `readings`, and send the next telemetry.

    `readings` has the layout `swarmbus.layouts.READING`. `addressed` gives the vehicle that answers at each address.
    """
    for address in range(len(addressed)):
        vehicle, reading = vehicles[int(addressed[address])], readings[address]
        for row in vehicle.telemetry:
            if reading.stamp < row[ARRIVAL] <= now:
                reading.stamp, reading.battery, reading.locked = row[ARRIVAL], row[VOLTS], row[IS_LOCKED] != 0
                reading.lift, reading.tilt = row[LIFT], row[TILT]
        if not vehicle.unreachable:
            row = vehicle.telemetry[vehicle.telemetry_sent % TELEMETRY_SLOTS]
            row[ARRIVAL] = now + vehicle.reply_wait + _vehicle_delay(vehicle, links[0], chances[address, 0], False)
            row[VOLTS] = vehicle.volts
            row[IS_LOCKED] = vehicle.state >= State.CRASHED
            row[LIFT] = vehicle.specific_force[2] / GRAVITY
            row[TILT] = math.acos(clip(body_z(quaternion(vehicle.estimated_attitude))[2], -1.0, 1.0))
            vehicle.telemetry_sent += 1
