"""A model of the firmware's PID and Mellinger controllers.

Each returns the thrust and the efforts about the roll, pitch and yaw axes, all in counts. The model keeps the quirks of
the real controllers, because the flight code has to cope with them.
"""

import math

from hil.world.vehicle_state import STEP, Packet, VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add_scaled,
    body_z,
    clip,
    conjugate,
    cross,
    dot,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    vector,
    wrap,
)
from swarmbus.arrays import Array

_DEGREES = 180.0 / math.pi  # in one radian
# These limits are the firmware's. The first two have a value each for roll, pitch and yaw.
_ANGLE_INTEGRAL_LIMITS = (20.0, 20.0, 360.0)  # degrees times seconds
_RATE_INTEGRAL_LIMITS = (33.3, 33.3, 166.7)  # degrees
_MAX_PID_EFFORT = 32767.0  # counts
_MAX_MELLINGER_EFFORT = 32000.0  # counts


@kernel
def _gains(table: Array, row: int) -> tuple[float, float, float, float]:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@kernel
def _pid_step(
    gains: Array, integrals: Array, axis: int, integral_limit: float, setpoint: float, error: float, change: float
) -> float:
    """Run one PID loop, in degrees. The derivative acts on the `change` of the measurement since the last step."""
    kp, ki, kd, kff = _gains(gains, axis)
    integrals[axis] = clip(integrals[axis] + error * STEP, -integral_limit, integral_limit)
    return kp * error + ki * integrals[axis] - kd * change / STEP + kff * setpoint


@kernel
def _reset_pid(vehicle: VehicleState) -> None:
    for memory in (vehicle.rate_integral, vehicle.angle_integral, vehicle.last_rates):
        store(memory, ZERO)
    store(vehicle.last_angles, vector(vehicle.estimated_angles))


@kernel
def _angle_loop(vehicle: VehicleState, axis: int, setpoint: float) -> float:
    """Return the rate, in degrees per second, that turns the vehicle towards an angle in radians."""
    angle, limit = vehicle.estimated_angles[axis], _ANGLE_INTEGRAL_LIMITS[axis]
    error = wrap(setpoint - angle) * _DEGREES
    change = wrap(angle - vehicle.last_angles[axis]) * _DEGREES
    vehicle.last_angles[axis] = angle
    return _pid_step(vehicle.angle_pid, vehicle.angle_integral, axis, limit, setpoint * _DEGREES, error, change)


@kernel
def _pid_effort(vehicle: VehicleState, axis: int, setpoint: float, is_rate: bool) -> float:
    """Return the effort about one axis, for a setpoint that is either a rate or an angle."""
    rate = setpoint * _DEGREES if is_rate else _angle_loop(vehicle, axis, setpoint)
    gyro, limit = vehicle.gyro[axis] * _DEGREES, _RATE_INTEGRAL_LIMITS[axis]
    change = gyro - vehicle.last_rates[axis]
    vehicle.last_rates[axis] = gyro
    counts = _pid_step(vehicle.rate_pid, vehicle.rate_integral, axis, limit, rate, rate - gyro, change)
    return clip(counts, -_MAX_PID_EFFORT, _MAX_PID_EFFORT)


@kernel
def pid(vehicle: VehicleState, kind: int, levelling: bool) -> tuple[float, Vector]:
    """Follow a setpoint of rates or angles. Its heading rate moves a heading, which the angle loop then holds."""
    thrust = 0.0 if kind == Packet.ZERO else vehicle.setpoint_thrust
    followed_kind = Packet.ANGLE.value if levelling else kind
    if followed_kind != vehicle.previous_kind or thrust <= 0:
        _reset_pid(vehicle)
    if thrust <= 0 or vehicle.previous_kind == Packet.TORQUE:
        vehicle.held_heading = vehicle.estimated_angles[2]
    vehicle.previous_kind = followed_kind
    if thrust <= 0:
        return 0.0, ZERO
    is_rate = followed_kind == Packet.RATE
    roll, pitch, _ = ZERO if levelling else vector(vehicle.setpoint_rates if is_rate else vehicle.setpoint_angles)
    if not levelling:
        vehicle.held_heading = wrap(vehicle.held_heading + vehicle.setpoint_rates[2] * STEP)
    return thrust, (
        _pid_effort(vehicle, 0, roll, is_rate),
        _pid_effort(vehicle, 1, pitch, is_rate),
        _pid_effort(vehicle, 2, vehicle.held_heading, False),
    )


@kernel
def _unit(a: Vector) -> Vector:
    return scale(a, 1.0 / max(norm(a), 1e-9))


@kernel
def _force(vehicle: VehicleState, axis: int, feed_forward: bool) -> float:
    """Return the force in newtons that the position loop wants along one axis.

    The integral runs whatever the kind of packet, although most kinds set the position's setpoint to zero.
    """
    kp, ki, kd, integral_limit = _gains(vehicle.position_pid, axis // 2)
    error = vehicle.setpoint_position[axis] - vehicle.estimated_position[axis]
    integral = clip(vehicle.position_integral[axis] + error * STEP, -integral_limit, integral_limit)
    vehicle.position_integral[axis] = integral
    feedback = kp * error + ki * integral + kd * (vehicle.setpoint_velocity[axis] - vehicle.estimated_velocity[axis])
    acceleration = feed_forward * vehicle.setpoint_acceleration[axis] + (axis == 2) * GRAVITY
    return feedback + vehicle.assumed_mass * acceleration


@kernel
def _mellinger_effort(vehicle: VehicleState, axis: int, attitude_error: float, rate: float) -> float:
    kp, ki, kd, integral_limit = _gains(vehicle.attitude_pid, axis // 2)
    rate_error = rate - vehicle.gyro[axis]
    integral = clip(vehicle.angle_integral[axis] + attitude_error * STEP, -integral_limit, integral_limit)
    vehicle.angle_integral[axis] = integral
    counts = kp * attitude_error + ki * integral + kd * rate_error
    if axis < 2:  # Unlike the PID controller's derivative, this one also acts on changes of the setpoint.
        counts += vehicle.rate_derivative_gain * (rate_error - vehicle.last_rates[axis]) / STEP
    vehicle.last_rates[axis] = rate_error
    return clip(counts, -_MAX_MELLINGER_EFFORT, _MAX_MELLINGER_EFFORT)


@kernel
def _axes_from_angles(heading: Vector, roll: float, pitch: float) -> tuple[Vector, Vector, Vector]:
    """Return the wanted forward, left and up axes of the body. `heading` is a horizontal unit vector."""
    cos, sin = math.cos(pitch), math.sin(pitch)
    forward, pitched_up = (heading[0] * cos, heading[1] * cos, -sin), (heading[0] * sin, heading[1] * sin, cos)
    up = add_scaled(scale(pitched_up, math.cos(roll)), (heading[1], -heading[0], 0.0), math.sin(roll))
    return forward, cross(up, forward), up


@kernel
def _axes_from_force(heading: Vector, force: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the wanted forward, left and up axes of the body.

    They are upside down if the force points down. On rate packets it does so from 0.23 m above the origin.
    """
    up = _unit(force)
    left = _unit(cross(up, heading))
    return cross(left, up), left, up


@kernel
def mellinger(vehicle: VehicleState, kind: int, levelling: bool) -> tuple[float, Vector]:
    """Run the control law of Mellinger and Kumar.

    It holds a heading only when it is given a full state, and it cannot follow a setpoint of rates.
    """
    attitude = quaternion(vehicle.estimated_attitude)
    on_full_state = kind == Packet.FULL_STATE and not levelling
    on_angles = kind == Packet.ANGLE or (levelling and kind != Packet.FULL_STATE)
    force = (_force(vehicle, 0, on_full_state), _force(vehicle, 1, on_full_state), _force(vehicle, 2, on_full_state))
    roll_rate, pitch_rate, yaw_rate = vector(vehicle.setpoint_rates)
    if kind == Packet.RATE:  # The firmware reads this packet's pitch rate with the wrong sign.
        pitch_rate = -pitch_rate
    if levelling:
        yaw_rate = 0.0

    if on_full_state:
        heading = (math.cos(vehicle.setpoint_angles[2]), math.sin(vehicle.setpoint_angles[2]), 0.0)
    else:
        x, y, _ = rotate(attitude, (1.0, 0.0, 0.0))
        yaw_step = yaw_rate * STEP * on_angles
        heading, force = _unit((x - yaw_step * y, y + yaw_step * x, 0.0)), (0.0, 0.0, force[2])
    if on_angles:
        roll, pitch, _ = ZERO if levelling else vector(vehicle.setpoint_angles)
        forward, left, up = _axes_from_angles(heading, roll, pitch)
    else:
        forward, left, up = _axes_from_force(heading, force)

    to_body = conjugate(attitude)
    forward, left, up = rotate(to_body, forward), rotate(to_body, left), rotate(to_body, up)
    attitude_error = sub((left[2], up[0], forward[1]), (up[1], forward[2], left[0]))
    efforts = (
        _mellinger_effort(vehicle, 0, attitude_error[0], roll_rate),
        _mellinger_effort(vehicle, 1, attitude_error[1], pitch_rate),
        _mellinger_effort(vehicle, 2, attitude_error[2], yaw_rate),
    )
    thrust = vehicle.setpoint_thrust
    if kind == Packet.FULL_STATE:
        thrust = vehicle.counts_per_newton * dot(force, body_z(attitude))
    if kind == Packet.ZERO or thrust <= 0:
        store(vehicle.position_integral, ZERO)
        store(vehicle.angle_integral, ZERO)
        return 0.0, ZERO
    return thrust, efforts
