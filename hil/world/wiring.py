"""What joins flight code and world in lockstep: the link's stand-in, and the scoring against the references."""

import math

from hil.world.craft import FULL_SCALE, Packet
from hil.world.firmware import post
from onboard.records import Drive
from swarmbus.compiled import Array, Record, kernel
from swarmbus.layouts import Mode
from swarmbus.reference import derivative, evaluate
from swarmbus.vectors import norm, store, sub, vector

MAX_COUNTS = 60000.0  # at which the firmware caps a thrust command


@kernel
def _arrival(craft: Record, now: float) -> float:
    """On a shared radio a packet waits for its vehicle's next free turn."""
    if craft.radio_turn > 0:
        waited = max(math.ceil((now - craft.last_turn) / craft.radio_turn), 1)
        now = craft.last_turn = craft.last_turn + waited * craft.radio_turn
    return now + craft.link_latency


@kernel
def deliver(
    commands: Array,
    vehicles: Array,
    crafts: Array,
    now: float,
    chances: Array,
    loss: float,
    unreachable: Array,
    keep_alive: bool,
) -> None:
    """Send each command to its vehicle's firmware, late, and unless it is lost."""
    for k in range(len(commands)):
        if unreachable[k] or chances[k] < loss:
            continue
        c, craft = commands[k], crafts[k]
        counts = min(FULL_SCALE * c.thrust / vehicles[k].max_thrust, MAX_COUNTS)
        if c.tracked:
            post(craft, _arrival(craft, now), Packet.POSITION.value, vector(c.external_position))
        arrival = _arrival(craft, now)
        if c.drive == Drive.RATES:
            post(craft, arrival, Packet.RATE.value, (counts, c.rates[0], c.rates[1], c.rates[2]))
        elif c.drive == Drive.LEVEL:
            post(craft, arrival, Packet.ANGLE.value, (counts, c.angles[0], c.angles[1], 0.0))
        elif c.drive == Drive.WRENCH:
            post(craft, arrival, Packet.TORQUE.value, (c.thrust, c.torque[0], c.torque[1], c.torque[2]))
        elif c.drive == Drive.FULL_STATE:
            state = (*vector(c.position), *vector(c.velocity), *vector(c.acceleration), c.heading, *vector(c.rates))
            post(craft, arrival, Packet.FULL_STATE.value, state)
        else:
            post(craft, arrival, Packet.ZERO.value, (0.0,))
            if c.drive == Drive.STOP:
                post(craft, arrival, Packet.EMERGENCY.value, (0.0,))
        if keep_alive:
            post(craft, _arrival(craft, now), Packet.KEEP_ALIVE.value, (0.0,))


@kernel
def score(
    crafts: Array,
    vehicles: Array,
    path: tuple[Array, Array, Array],
    elapsed: float,
    frame: Array,
    totals: Array,
    truth: Array,
) -> None:
    """Update `totals`: worst deviation, their sum and count, worst predicted. Fill `truth`: position, reference."""
    evaluate(path[0], path[1], path[2], elapsed, frame)
    for k in range(len(crafts)):
        position, reference = vector(crafts[k].position), derivative(frame, vehicles[k].place, 0)
        store(truth[k], (*position, *reference))
        if vehicles[k].mode == Mode.FLYING:
            deviation = norm(sub(position, reference))
            totals[k, 0], totals[k, 1], totals[k, 2] = (
                max(totals[k, 0], deviation),
                totals[k, 1] + deviation,
                totals[k, 2] + 1,
            )
            totals[k, 3] = max(totals[k, 3], vehicles[k].predicted)
