"""The heading of a vehicle whose firmware is sent positions alone.

Its gyro's heading drifts, and shows only in level acceleration. So it is rocked by a few millimetres just after
lift-off, and then every ten seconds, and the way that it really moves gives the error. Stock firmware cannot be told
that error. Instead, all that it is sent is turned by it, about the vehicle, so that its world agrees with its gyro.
"""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import GRAVITY, ZERO, Vector, add, add_scaled, clip, dot, scale, store, sub, vector, wrap
from onboard.outputs import to_heading
from onboard.watchdog import bit, is_seen
from swarmbus.events import Code

# Well above the position loop's own swing, which gusts excite, and below the attitude loop's limit.
SWAY, FREQUENCY, CYCLES = 0.004, 2.0, 3  # m, Hz
LENGTH, OMEGA, STEP = CYCLES / FREQUENCY, 2 * math.pi * FREQUENCY, 0.01
FULL_ANSWER = -((SWAY * OMEGA) ** 2) * LENGTH * 3 / 16
LEAD = 0.01  # s by which the body is ahead of it, on the rates that are fed forward
AGAIN, AGAIN_SOON = 8.5, 0.5  # s between rockings; the latter while the error is large, or unknown
FIRST_HEIGHT, LOWEST = 0.008, 0.15  # m above the ground: for the first, and for any other
LEAST_ANSWER, MOST_ANSWER = 0.5, 3.5  # of the sway, outside which what was seen was no answer to it
LONGEST_GAP = 0.08  # s between its poses
GAIN = 0.7  # the loop shows an error a quarter larger than it is
SETTLED, HARMFUL = math.radians(10), math.radians(40)  # as shown; at 45 degrees in truth the loop is unstable
UNKNOWN_FOR = 45.0  # s without an answer
# One that faces the wrong way slides off before it can answer, faster than a gust would take it.
SLID, SLIDING, SLIDING_SPEED, LOW = 0.1, 0.04, 0.25, 0.3  # m, m, m/s, m


@kernel
def _sway(age: float) -> float:
    """Even about its middle, so that a steady drift is no part of the answer."""
    window = math.sin(math.pi * age / LENGTH) ** 2 if 0.0 < age < LENGTH else 0.0
    return SWAY * window * math.cos(OMEGA * (age - LENGTH / 2))


@kernel
def _acceleration(age: float) -> float:
    return (_sway(age + STEP) - 2 * _sway(age) + _sway(age - STEP)) / STEP**2


@kernel
def rock(vehicle: Record, command: Record, now: float) -> None:
    """Add to a full state, along the room's x. The node's own feedback takes it for a disturbance."""
    age = now - vehicle.bearing.since
    if 0.0 < age < LENGTH:
        command.position[0] += _sway(age)
        command.velocity[0] += (_sway(age + STEP) - _sway(age - STEP)) / (2 * STEP)
        command.acceleration[0] += _acceleration(age)
        jerk = (_acceleration(age + STEP) - _acceleration(age - STEP)) / (2 * STEP)
        forward, left, _ = to_heading((jerk / GRAVITY, 0.0, 0.0), vehicle.heading)
        store(command.rates, add(vector(command.rates), (-left, forward, 0.0)))


@kernel
def is_rocking(vehicle: Record, now: float) -> bool:
    return now - vehicle.bearing.since < LENGTH + 0.3


@kernel
def listen(vehicle: Record, since: float) -> None:
    """To a pose, `since` seconds after the last. Weighed by the sway's acceleration, slow drifts hardly count."""
    own = vehicle.bearing
    off = sub(vector(vehicle.sight.pose), vector(vehicle.sight.pose_reference))
    age = vehicle.sight.pose_stamp - own.since - vehicle.link_latency + LEAD
    if age > 0.0 and age - since < LENGTH:
        between = sub(scale(add(off, vector(own.last_off)), 0.5), vector(own.first_off))
        store(own.answer, add_scaled(vector(own.answer), between, _acceleration(age - since / 2) * since / FULL_ANSWER))
        own.longest_gap = max(own.longest_gap, since)
    store(own.last_off, off)


@kernel
def place(vehicle: Record, position: Vector) -> Vector:
    """In the firmware's world."""
    own = vehicle.bearing
    if own.error == 0:
        return position
    return add(vector(own.firmwares_pivot), to_heading(sub(position, vector(own.pivot)), own.error))


@kernel
def _conclude(vehicle: Record, now: float, position: Vector) -> None:
    own = vehicle.bearing
    x, y, _ = vector(own.answer)
    own.listening, own.due = 0, now + AGAIN_SOON
    if own.longest_gap < LONGEST_GAP and LEAST_ANSWER < math.hypot(x, y) < MOST_ANSWER:
        own.found, own.known_at, own.answers = math.atan2(y, x), now, own.answers + 1
        own.due = now + (AGAIN if abs(own.found) < SETTLED else AGAIN_SOON)
        store(own.firmwares_pivot, place(vehicle, position))
        store(own.pivot, position)
        own.error = wrap(own.error + GAIN * clip(own.found, -1.5 * HARMFUL, 1.5 * HARMFUL))


@kernel
def _has_slid(error: Vector, drift: Vector) -> bool:
    aside = (error[0], error[1], 0.0)
    distance = math.sqrt(dot(aside, aside))
    return distance > SLID or (distance > SLIDING and dot(aside, drift) > SLIDING_SPEED * distance)


@kernel
def keep(
    vehicle: Record, node: Record, now: float, position: Vector, error: Vector, drift: Vector, landing: bool
) -> int:
    """Each tick in the formation; `error` is from its reference, and `drift` the rate of that. Returns flags."""
    own, height = vehicle.bearing, position[2] - vehicle.state.ground
    if own.listening and vehicle.sight.pose_stamp > own.since + vehicle.link_latency + LENGTH:
        _conclude(vehicle, now, position)
    is_first = own.since == -math.inf
    if is_first:
        own.known_at = now
    if not own.listening and now >= own.due and not landing and height > (FIRST_HEIGHT if is_first else LOWEST):
        own.since, own.listening, own.longest_gap = now, 1, 0.0
        store(own.answer, ZERO)
        store(own.first_off, vector(own.last_off))
    untried = own.answers == 0 and not landing and height < LOW and is_seen(vehicle, node, now)
    wrong = untried and vehicle.sight.seen_since < vehicle.state.mode_since and _has_slid(error, drift)
    lost = abs(own.found) > HARMFUL or (now - own.known_at > UNKNOWN_FOR and not landing and height > LOWEST)
    return bit(Code.HEADING_WRONG) * wrong | bit(Code.HEADING_LOST) * lost
