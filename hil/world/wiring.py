"""What joins flight code and world in lockstep: the link's stand-in, and the scoring against the references."""

from hil.world.craft import FULL_SCALE, Packet
from hil.world.firmware import post
from onboard.records import Drive
from swarmbus.compiled import Array, kernel
from swarmbus.layouts import Mode
from swarmbus.reference import derivative, evaluate
from swarmbus.vectors import norm, store, sub, vector

MAX_COUNTS = 60000.0  # at which the firmware caps a thrust command


@kernel
def deliver(
    commands: Array, vehicles: Array, crafts: Array, now: float, chances: Array, loss: float, unreachable: Array, watchdog: bool
) -> None:
    """Send each command to its vehicle's firmware, late, and unless it is lost."""
    for k in range(len(commands)):
        if unreachable[k] or chances[k] < loss:
            continue
        c, craft = commands[k], crafts[k]
        arrival, counts = now + craft.link_latency, min(FULL_SCALE * c.thrust / vehicles[k].max_thrust, MAX_COUNTS)
        if watchdog:
            post(craft, arrival, Packet.KEEP_ALIVE.value, (0.0,))
        if c.tracked:
            post(craft, arrival, Packet.POSITION.value, vector(c.external_position))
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


@kernel
def score(
    crafts: Array, vehicles: Array, path: tuple[Array, Array, Array], elapsed: float, frame: Array, totals: Array, truth: Array
) -> None:
    """Add to each vehicle's worst deviation, sum of deviations and count; fill `truth` with position and reference."""
    evaluate(path[0], path[1], path[2], elapsed, frame)
    for k in range(len(crafts)):
        position, reference = vector(crafts[k].position), derivative(frame, vehicles[k].place, 0)
        store(truth[k], (*position, *reference))
        if vehicles[k].mode == Mode.FLYING:
            deviation = norm(sub(position, reference))
            totals[k, 0], totals[k, 1], totals[k, 2] = max(totals[k, 0], deviation), totals[k, 1] + deviation, totals[k, 2] + 1
