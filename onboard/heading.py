"""Estimate and correct the heading error of a vehicle whose firmware is sent positions without attitudes.

The firmware then integrates its gyro for the heading, which drifts. The error shows only in horizontal acceleration.
So the node excites it: just after lift-off, and then every ten seconds, it moves the setpoint to and fro along x by a
few millimetres. The direction in which the vehicle really moves gives the error.

Stock firmware cannot be told that error. Instead, everything that it is sent is turned by the error, about the
vehicle's position, so that the firmware's axes agree with its gyro.

On the ground, the firmware slowly pulls its heading back to the one at which its estimator was reset, although the
vehicle does not turn. Between two flights that changes the error, and `follow_reversion` allows for it.
"""

import math

from onboard.maths.compiled import kernel
from onboard.maths.vectors import GRAVITY, ZERO, Vector, add, add_scaled, clip, dot, scale, store, sub, vector, wrap
from onboard.outputs import to_heading_axes
from onboard.records import NodeRecord, VehicleCommand, VehicleRecord
from onboard.watchdog import bit, is_tracked
from swarmbus.events import Code

# The excitation is a cosine in a Hann window. Values with no other reason beside them were tuned in simulation.
AMPLITUDE = 0.004  # m: well above the mocap's noise, and a small part of δ
FREQUENCY = 2.0  # Hz: above the resonance of the position loop, which gusts excite, and within the attitude loop's band
CYCLES = 3  # more would average out more noise, but find a wrong heading later
DURATION = CYCLES / FREQUENCY  # s
OMEGA = 2 * math.pi * FREQUENCY  # rad/s
FULL_RESPONSE = -((AMPLITUDE * OMEGA) ** 2) * DURATION * 3 / 16  # m²/s: the integral of position times acceleration
DIFFERENCE_STEP = 0.01  # s: the step of the finite differences, which is short against one cycle
RESPONSE_LEAD = 0.01  # s by which the body is ahead of the excitation, because body rates are fed forward
RING_DOWN = 0.3  # s after an excitation for which the vehicle still moves with it

# When to excite.
PAUSE = 8.5  # s between excitations, which makes one every ten seconds
SHORT_PAUSE = 0.5  # s between them while the error is large or unknown
FIRST_HEIGHT = 0.008  # m above the ground; the first comes at once, before a wrong heading can do harm
MIN_HEIGHT = 0.15  # m above the ground for any other, which is out of ground effect

# What to make of the response.
MIN_RESPONSE = 0.5  # times the excitation; a smaller motion is mostly noise
MAX_RESPONSE = 3.5  # times the excitation; a larger motion was caused by something else
MAX_POSE_GAP = 0.08  # s between poses, a sixth of a cycle; a longer gap would distort the response
CORRECTION_GAIN = 0.7  # below 1, because the closed loop shows an error a quarter larger than it is
SETTLED_ERROR = math.radians(10)  # as shown; a smaller error can wait for PAUSE
DANGEROUS_ERROR = math.radians(40)  # as shown; at a true error of 45° the position loop is unstable
MAX_RESIDUAL = 1.5 * DANGEROUS_ERROR  # the most that one response is believed, in case it was wrong
UNKNOWN_TIMEOUT = 45.0  # s without a valid response; that is four excitations in a row

# The firmware's own behaviour on the ground.
REVERSION_TIME = 10.0  # s: the time constant of its pull, which is a thousandth of the way at each 100 Hz prediction
REVERSION_DELAY = 2.0  # s after the last thrust for which it still counts as flying, and does not pull

# A vehicle that faces the wrong way slides off before its first excitation ends, and faster than a gust would push it.
SLIDE_DISTANCE = 0.1  # m from its reference, at any speed
EARLY_SLIDE_DISTANCE = 0.04  # m from its reference, if it also moves away faster than:
EARLY_SLIDE_SPEED = 0.25  # m/s
MAX_CUT_HEIGHT = 0.3  # m; the check cuts the motors, so it applies only where the fall is short


@kernel
def _displacement(age: float) -> float:
    """The excitation `age` seconds after it began. It is even about its middle, so a steady drift gives no response."""
    window = math.sin(math.pi * age / DURATION) ** 2 if 0.0 < age < DURATION else 0.0
    return AMPLITUDE * window * math.cos(OMEGA * (age - DURATION / 2))


@kernel
def _acceleration(age: float) -> float:
    step = DIFFERENCE_STEP
    return (_displacement(age + step) - 2 * _displacement(age) + _displacement(age - step)) / DIFFERENCE_STEP**2


@kernel
def add_excitation(vehicle: VehicleRecord, command: VehicleCommand, now: float) -> None:
    """Add the excitation to a full-state setpoint, along the room's x. The node's trim takes it for a disturbance."""
    age, step = now - vehicle.heading_estimate.excitation_start, DIFFERENCE_STEP
    if 0.0 < age < DURATION:
        command.position[0] += _displacement(age)
        command.velocity[0] += (_displacement(age + step) - _displacement(age - step)) / (2 * step)
        command.acceleration[0] += _acceleration(age)
        jerk = (_acceleration(age + step) - _acceleration(age - step)) / (2 * step)
        forward, left, _ = to_heading_axes((jerk / GRAVITY, 0.0, 0.0), vehicle.heading)
        store(command.rates, add(vector(command.rates), (-left, forward, 0.0)))


@kernel
def is_excited(vehicle: VehicleRecord, now: float) -> bool:
    """Whether an excitation is moving the vehicle, which must not be taken for an oscillation."""
    return now - vehicle.heading_estimate.excitation_start < DURATION + RING_DOWN


@kernel
def on_pose(vehicle: VehicleRecord, interval: float) -> None:
    """Add the newest pose, which came `interval` seconds after the one before, to the response.

    The deviation is correlated with the excitation's acceleration, so slow drifts hardly count.
    """
    own = vehicle.heading_estimate
    deviation = sub(vector(vehicle.sensed.pose), vector(vehicle.sensed.pose_reference))
    age = vehicle.sensed.pose_stamp - own.excitation_start - vehicle.link_latency + RESPONSE_LEAD
    if age > 0.0 and age - interval < DURATION:
        midway = sub(scale(add(deviation, vector(own.last_deviation)), 0.5), vector(own.first_deviation))
        weight = _acceleration(age - interval / 2) * interval / FULL_RESPONSE
        store(own.response, add_scaled(vector(own.response), midway, weight))
        own.longest_gap = max(own.longest_gap, interval)
    store(own.last_deviation, deviation)


@kernel
def to_firmware_position(vehicle: VehicleRecord, position: Vector) -> Vector:
    """Convert a position from the room's axes to the firmware's."""
    own = vehicle.heading_estimate
    if own.error == 0 and vector(own.pivot) == vector(own.firmware_pivot):
        return position
    return add(vector(own.firmware_pivot), to_heading_axes(sub(position, vector(own.pivot)), own.error))


@kernel
def _add_to_error(vehicle: VehicleRecord, change: float, position: Vector) -> None:
    """Turn the firmware's axes about the vehicle, so that the position which the firmware is sent does not jump."""
    own = vehicle.heading_estimate
    store(own.firmware_pivot, to_firmware_position(vehicle, position))
    store(own.pivot, position)
    own.error, own.turn_offset = wrap(own.error + change), own.turn_offset - change


@kernel
def _apply_response(vehicle: VehicleRecord, now: float, position: Vector) -> None:
    own = vehicle.heading_estimate
    x, y, _ = vector(own.response)
    own.measuring, own.due = False, now + SHORT_PAUSE
    if own.longest_gap < MAX_POSE_GAP and MIN_RESPONSE < math.hypot(x, y) < MAX_RESPONSE:
        own.residual, own.known_at, own.response_count = math.atan2(y, x), now, own.response_count + 1
        own.due = now + (PAUSE if abs(own.residual) < SETTLED_ERROR else SHORT_PAUSE)
        _add_to_error(vehicle, CORRECTION_GAIN * clip(own.residual, -MAX_RESIDUAL, MAX_RESIDUAL), position)


@kernel
def follow_reversion(vehicle: VehicleRecord, now: float, position: Vector) -> None:
    """Allow for the firmware's pull on its heading, up to `now`. The vehicle is tracked, and its motors are off."""
    own = vehicle.heading_estimate
    turn = vehicle.heading + own.turn_offset
    if turn != 0 and now > own.reverted_until:
        # The firmware blends quaternions, so half the turn, h, follows h' = -sin(h) / REVERSION_TIME.
        remaining = 4 * math.atan(math.tan(turn / 4) * math.exp((own.reverted_until - now) / REVERSION_TIME))
        _add_to_error(vehicle, turn - remaining, position)
        own.reverted_until = now


@kernel
def _is_sliding(position_error: Vector, velocity_error: Vector) -> bool:
    sideways = (position_error[0], position_error[1], 0.0)
    distance = math.sqrt(dot(sideways, sideways))
    leaving = dot(sideways, velocity_error) > EARLY_SLIDE_SPEED * distance
    return distance > SLIDE_DISTANCE or (distance > EARLY_SLIDE_DISTANCE and leaving)


@kernel
def update(
    vehicle: VehicleRecord,
    node: NodeRecord,
    now: float,
    position: Vector,
    position_error: Vector,
    velocity_error: Vector,
    landing: bool,
) -> int:
    """Start and finish excitations, at each tick in the formation. Returns the event flags that this raises."""
    own, height = vehicle.heading_estimate, position[2] - vehicle.state.ground_z
    if own.measuring and vehicle.sensed.pose_stamp > own.excitation_start + vehicle.link_latency + DURATION:
        _apply_response(vehicle, now, position)
    is_first = own.excitation_start == -math.inf
    if is_first:
        own.known_at = now
    if not own.measuring and now >= own.due and not landing and height > (FIRST_HEIGHT if is_first else MIN_HEIGHT):
        own.excitation_start, own.measuring, own.longest_gap = now, True, 0.0
        store(own.response, ZERO)
        store(own.first_deviation, vector(own.last_deviation))
    untested = own.response_count == 0 and not landing and height < MAX_CUT_HEIGHT
    always_tracked = is_tracked(vehicle, node, now) and vehicle.sensed.tracked_since < vehicle.state.mode_since
    wrong = untested and always_tracked and _is_sliding(position_error, velocity_error)
    unknown = now - own.known_at > UNKNOWN_TIMEOUT and not landing and height > MIN_HEIGHT
    return bit(Code.HEADING_WRONG) * wrong | bit(Code.HEADING_LOST) * (abs(own.residual) > DANGEROUS_ERROR or unknown)


def assume_firmware_turn(vehicle: VehicleRecord, turn: float, landed_at: float) -> None:
    """When the motors last stopped, the firmware's heading had turned this far since its estimator was reset."""
    own = vehicle.heading_estimate
    own.turn_offset, own.reverted_until = turn - vehicle.heading, landed_at + REVERSION_DELAY


def firmware_turn(vehicle: VehicleRecord) -> float:
    """How far the firmware's heading has turned since its estimator was reset. Whole turns count."""
    return float(vehicle.heading + vehicle.heading_estimate.turn_offset)


def restore_correction(vehicle: VehicleRecord, error: float, pivot: Vector, firmware_pivot: Vector) -> None:
    """Go on with the firmware's axes as an earlier flight left them."""
    own = vehicle.heading_estimate
    own.error, own.pivot[:], own.firmware_pivot[:] = error, pivot, firmware_pivot
