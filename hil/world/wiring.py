"""What joins flight code and world in lockstep: the link's stand-in, and the scoring against the references."""

import math

from hil.world.craft import FULL_SCALE, Packet
from hil.world.link import send
from onboard.maths.compiled import kernel, record_type
from onboard.maths.reference import derivative, evaluate
from onboard.maths.vectors import GRAVITY, add_scaled, norm, quaternion, rotate, store, sub, vector
from onboard.records import Drive
from swarmbus.arrays import Array
from swarmbus.layouts import IN_FORMATION, MOTORS_OFF, Mode

FREE_AIR = 0.3  # m

SCORE = record_type(
    worst="f8",  # deviation, from its first thrust for as long as it is in the formation
    total="f8",  # of deviations in flight
    ticks="f8",
    predicted="f8",  # the watchdog's worst
    # Whatever became of it, for as long as its motors turned:
    stray="f8",  # the furthest from its reference
    aside="f8",  # the same, as seen from above
    above="f8",  # the highest, over the highest that its reference has been
    highest_reference="f8",
    rate_squares="f8",  # of roll and pitch rates in free air, less those that its reference asks for
    rate_ticks="f8",
)


@kernel
def deliver(
    commands: Array,
    vehicles: Array,
    crafts: Array,
    addressed: Array,
    links: Array,
    now: float,
    chances: Array,
    with_attitude: bool,
    keep_alive: bool,
) -> None:
    """Send each command to the firmware that answers to its vehicle's address. `chances` has three draws for each."""
    link = links[0]
    for k in range(len(commands)):
        c, craft, chance = commands[k], crafts[addressed[k]], chances[k, 0]
        counts = min(FULL_SCALE * c.thrust / vehicles[k].max_thrust, FULL_SCALE)
        if c.tracked:
            kind = Packet.POSE.value if with_attitude else Packet.POSITION.value
            send(
                craft, link, now, chances[k, 1], kind, (*vector(c.external_position), *quaternion(c.external_attitude))
            )
        if c.drive == Drive.RATES:
            send(craft, link, now, chance, Packet.RATE.value, (counts, *vector(c.rates), 0.0))
        elif c.drive == Drive.LEVEL:
            send(craft, link, now, chance, Packet.ANGLE.value, (counts, c.angles[0], c.angles[1], 0.0, 0.0))
        elif c.drive == Drive.WRENCH:
            send(craft, link, now, chance, Packet.TORQUE.value, (c.thrust, *vector(c.torque), 0.0))
        elif c.drive == Drive.FULL_STATE:
            state = (*vector(c.position), *vector(c.velocity), *vector(c.acceleration), c.heading, *vector(c.rates))
            send(craft, link, now, chance, Packet.FULL_STATE.value, state)
        else:
            if c.drive == Drive.STOP:
                send(craft, link, now, chances[k, 2], Packet.EMERGENCY.value, (0.0, 0.0, 0.0, 0.0, 0.0))
            send(craft, link, now, chance, Packet.ZERO.value, (0.0, 0.0, 0.0, 0.0, 0.0))
        if keep_alive and c.drive != Drive.STOP:
            send(craft, link, now, chances[k, 2], Packet.KEEP_ALIVE.value, (0.0, 0.0, 0.0, 0.0, 0.0))


@kernel
def score(
    crafts: Array,
    vehicles: Array,
    breaks: Array,
    pieces: Array,
    timing: Array,
    elapsed: float,
    now: float,
    frame: Array,
    scores: Array,
    truth: Array,
) -> None:
    """Update `scores`, and fill `truth` with positions and references."""
    evaluate(breaks, pieces, timing, elapsed, frame)
    for k in range(len(crafts)):
        craft, vehicle, own = crafts[k], vehicles[k], scores[k]
        position, reference = vector(craft.position), derivative(frame, vehicle.place, 0)
        store(truth[k], (*position, *reference))
        error = sub(position, reference)
        deviation, own.highest_reference = norm(error), max(own.highest_reference, reference[2])
        if vehicle.state.mode not in MOTORS_OFF or now - craft.powered_until < 1.0:  # by then it has stopped rising
            own.stray, own.above = max(own.stray, deviation), max(own.above, position[2] - own.highest_reference)
            own.aside = max(own.aside, math.sqrt(error[0] ** 2 + error[1] ** 2) * (not craft.on_floor))
        never_flew = own.ticks == 0 and not craft.on_floor
        if vehicle.state.mode in IN_FORMATION or never_flew:
            own.worst = max(own.worst, deviation)
        if vehicle.state.mode == Mode.FLYING:
            own.total, own.ticks = own.total + deviation, own.ticks + 1
            own.predicted = max(own.predicted, vehicle.watch.predicted)
            if position[2] > craft.rest_height + FREE_AIR:
                tilting = rotate(quaternion(craft.attitude), (craft.rates[1], -craft.rates[0], 0.0))
                x, y, _ = add_scaled(tilting, derivative(frame, vehicle.place, 3), -1.0 / GRAVITY)
                own.rate_squares += x * x + y * y
                own.rate_ticks += 1
