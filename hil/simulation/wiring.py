"""What joins flight code and world in lockstep: the link's stand-in, and the scoring against the references."""

import math

from hil.world.link import send
from hil.world.vehicle_state import FULL_SCALE, Packet
from onboard.links.radio.slot_table import PacketKind
from onboard.maths.compiled import Record, kernel, record_type
from onboard.maths.reference import derivative, evaluate
from onboard.maths.vectors import GRAVITY, add_scaled, norm, quaternion, rotate, store, sub, vector
from onboard.records import Drive
from swarmbus.arrays import Array
from swarmbus.layouts import IN_FORMATION, MOTORS_OFF, Mode

FREE_AIR = 0.3  # m
WRONG = 0.07  # m: more than any marker offset, and half the way to any other vehicle
PACKED_POSE = -1  # beside the kinds of a scheduler's turns
_NOTHING = (0.0, 0.0, 0.0, 0.0, 0.0)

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
def _send_pose(
    vehicle_state: Record,
    link: Record,
    c: Record,
    now: float,
    chance: float,
    heard: bool,
    with_attitude: bool,
    packed: bool,
) -> None:
    x, y, z = vector(c.external_position)
    if packed:  # in millimetres
        x, y, z = round(1e3 * x) / 1e3, round(1e3 * y) / 1e3, round(1e3 * z) / 1e3
    kind = Packet.POSE.value if with_attitude and abs(c.external_attitude[3]) <= 1.1 else Packet.POSITION.value
    send(vehicle_state, link, now, chance, heard, kind, (x, y, z, *quaternion(c.external_attitude)))


@kernel
def _send_setpoint(
    vehicle_state: Record, link: Record, c: Record, max_thrust: float, now: float, chance: float, heard: bool
) -> None:
    counts = min(FULL_SCALE * c.thrust / max_thrust, FULL_SCALE)
    if c.drive == Drive.RATES:
        send(vehicle_state, link, now, chance, heard, Packet.RATE.value, (counts, *vector(c.rates), 0.0))
    elif c.drive == Drive.LEVEL:
        send(vehicle_state, link, now, chance, heard, Packet.ANGLE.value, (counts, c.angles[0], c.angles[1], 0.0, 0.0))
    elif c.drive == Drive.WRENCH:
        send(vehicle_state, link, now, chance, heard, Packet.TORQUE.value, (c.thrust, *vector(c.torque), 0.0))
    elif c.drive == Drive.FULL_STATE:
        state = (*vector(c.position), *vector(c.velocity), *vector(c.acceleration), c.heading, *vector(c.rates))
        send(vehicle_state, link, now, chance, heard, Packet.FULL_STATE.value, state)
    else:
        send(vehicle_state, link, now, chance, heard, Packet.ZERO.value, _NOTHING)


@kernel
def deliver(
    commands: Array,
    vehicles: Array,
    vehicle_states: Array,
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
        c, vehicle_state = commands[k], vehicle_states[addressed[k]]
        if c.tracked:
            _send_pose(vehicle_state, link, c, now, chances[k, 1], False, with_attitude, False)
        if c.drive == Drive.STOP:
            send(vehicle_state, link, now, chances[k, 2], False, Packet.EMERGENCY.value, _NOTHING)
        _send_setpoint(vehicle_state, link, c, vehicles[k].max_thrust, now, chances[k, 0], False)
        if keep_alive and c.drive != Drive.STOP:
            send(vehicle_state, link, now, chances[k, 2], False, Packet.KEEP_ALIVE.value, _NOTHING)


@kernel
def deliver_turns(
    commands: Array,
    vehicles: Array,
    vehicle_states: Array,
    addressed: Array,
    links: Array,
    turns: Array,
    with_attitude: bool,
) -> None:
    """The same over radios. A row of `turns` is a packet that was heard: vehicle, time, kind and a draw."""
    link = links[0]
    for turn in turns:
        k, now, kind, chance = int(turn[0]), turn[1], int(turn[2]), turn[3]
        vehicle_state = vehicle_states[addressed[k]]
        if kind == PacketKind.SETPOINT:
            _send_setpoint(vehicle_state, link, commands[k], vehicles[k].max_thrust, now, chance, True)
        elif kind in (PacketKind.POSE.value, PACKED_POSE):
            _send_pose(vehicle_state, link, commands[k], now, chance, True, with_attitude, kind == PACKED_POSE)
        elif kind == PacketKind.KEEP_ALIVE:
            send(vehicle_state, link, now, chance, True, Packet.KEEP_ALIVE.value, _NOTHING)
        elif kind == PacketKind.STOP:
            send(vehicle_state, link, now, chance, True, Packet.EMERGENCY.value, _NOTHING)
        elif kind == PacketKind.ZERO:
            send(vehicle_state, link, now, chance, True, Packet.ZERO.value, _NOTHING)


@kernel
def count_wrong(poses: Array, truth: Array) -> int:
    """The vehicles that are said to be where they are not, or that are reported while they are hidden."""
    count = 0
    for k in range(len(poses)):
        count += not math.isnan(poses[k, 0]) and not norm(sub(vector(poses[k]), vector(truth[k]))) < WRONG
    return count


@kernel
def score(
    vehicle_states: Array,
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
    for k in range(len(vehicle_states)):
        vehicle_state, vehicle, own = vehicle_states[k], vehicles[k], scores[k]
        position, reference = vector(vehicle_state.position), derivative(frame, vehicle.formation_weights, 0)
        store(truth[k], (*position, *reference))
        error = sub(position, reference)
        deviation, own.highest_reference = norm(error), max(own.highest_reference, reference[2])
        if (
            vehicle.state.mode not in MOTORS_OFF or now - vehicle_state.powered_until < 1.0
        ):  # by then it has stopped rising
            own.stray, own.above = max(own.stray, deviation), max(own.above, position[2] - own.highest_reference)
            own.aside = max(own.aside, math.sqrt(error[0] ** 2 + error[1] ** 2) * (not vehicle_state.on_floor))
        never_flew = own.ticks == 0 and not vehicle_state.on_floor
        if vehicle.state.mode in IN_FORMATION or never_flew:
            own.worst = max(own.worst, deviation)
        if vehicle.state.mode == Mode.FLYING:
            own.total, own.ticks = own.total + deviation, own.ticks + 1
            own.predicted = max(own.predicted, vehicle.watch.predicted)
            if position[2] > vehicle_state.rest_height + FREE_AIR:
                tilting = rotate(
                    quaternion(vehicle_state.attitude), (vehicle_state.rates[1], -vehicle_state.rates[0], 0.0)
                )
                x, y, _ = add_scaled(tilting, derivative(frame, vehicle.formation_weights, 3), -1.0 / GRAVITY)
                own.rate_squares += x * x + y * y
                own.rate_ticks += 1
