"""A model of the firmware's Kalman filter, which is that of Mueller, Hamer and D'Andrea (ICRA 2015).

Its nine states are the position, the velocity in the body's axes, and a small attitude error. In flight it assumes that
all sideways acceleration comes from tilt, so drag and gusts end up as an error in its attitude. All constants here are
the firmware's.
"""

import math

from hil.world.vehicle_state import VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    clip,
    conjugate,
    cross,
    multiply,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    turn,
    vector,
)
from swarmbus.arrays import Array

PERIOD = 0.01  # s between two predictions.
_NOISE_PERIOD = 0.001  # s. The noise parameters are standard deviations for each step of this length.
_MIN_VARIANCE = 1e-6  # Every variance is kept above this,
_MAX_VARIANCE = 100.0  # and below this.
# The variances after a reset, of x, y and z, then of the velocity and of the attitude error.
_INITIAL_VARIANCES = (_MAX_VARIANCE, _MAX_VARIANCE, 1.0, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4)
_MAX_POSITION = 100.0  # m along any axis, beyond which the filter resets itself.
_MAX_VELOCITY = 10.0  # m/s along any axis, beyond which the filter resets itself.
_MIN_ATTITUDE_CORRECTION = 1e-4  # rad. A correction that is smaller about every axis is discarded.
# On the ground, each prediction moves the attitude this fraction of the way back to the attitude of the last reset. So
# a vehicle that lands at another heading loses that heading within tens of seconds, unless poses correct it.
_ATTITUDE_REVERSION = 0.001


@kernel
def _reset_attitude(vehicle: VehicleState) -> Quaternion:
    return 0.0, 0.0, math.sin(vehicle.reset_heading / 2), math.cos(vehicle.reset_heading / 2)


@kernel
def reset(vehicle: VehicleState) -> None:
    """Start again at the origin. Only now does the filter read the parameter `kalman.initialYaw`."""
    vehicle.reset_heading = vehicle.initial_heading
    for state in (vehicle.estimated_position, vehicle.estimated_velocity, vehicle.body_velocity):
        store(state, ZERO)
    store(vehicle.estimated_attitude, _reset_attitude(vehicle))
    for row in range(9):
        for column in range(9):
            vehicle.covariance[row, column] = 0.0
        vehicle.covariance[row, row] = _INITIAL_VARIANCES[row]


@kernel
def _propagate(errors: Array, attitude: Quaternion, velocity: Vector, rates: Vector, gravity: Vector) -> None:
    """Apply the linearised dynamics of one period to the errors of the nine states."""
    position_error, velocity_error, attitude_error = vector(errors), vector(errors[3:]), vector(errors[6:])
    position_rate = rotate(attitude, sub(velocity_error, cross(velocity, attitude_error)))
    position_error = add_scaled(position_error, position_rate, PERIOD)
    deceleration = add(cross(rates, velocity_error), cross(gravity, attitude_error))
    velocity_error = add_scaled(velocity_error, deceleration, -PERIOD)
    attitude_error = add_scaled(attitude_error, cross(rates, attitude_error), -PERIOD / 2)
    store(errors, (*position_error, *velocity_error, *attitude_error))


@kernel
def predict(vehicle: VehicleState, rates: Vector, specific_force: Vector, flying: bool) -> None:
    """Advance the state and its covariance by one period, from the mean readings of the IMU."""
    attitude, velocity, p = quaternion(vehicle.estimated_attitude), vector(vehicle.body_velocity), vehicle.covariance
    gravity = rotate(conjugate(attitude), (0.0, 0.0, GRAVITY))
    for k in range(9):
        _propagate(p[k], attitude, velocity, rates, gravity)
    for k in range(9):
        _propagate(p[:, k], attitude, velocity, rates, gravity)
    for axis in range(3):
        p[3 + axis, 3 + axis] += vehicle.acceleration_noise[axis // 2] ** 2 * _NOISE_PERIOD * PERIOD
        p[6 + axis, 6 + axis] += vehicle.gyro_noise[axis // 2] ** 2 * _NOISE_PERIOD * PERIOD

    if flying:
        specific_force = (0.0, 0.0, specific_force[2])
    mean_velocity = rotate(attitude, add_scaled(velocity, specific_force, PERIOD / 2))
    mean_velocity = add_scaled(mean_velocity, (0.0, 0.0, GRAVITY), -PERIOD / 2)
    acceleration = sub(sub(specific_force, gravity), cross(rates, velocity))
    store(vehicle.estimated_position, add_scaled(vector(vehicle.estimated_position), mean_velocity, PERIOD))
    store(vehicle.body_velocity, add_scaled(velocity, acceleration, PERIOD))
    x, y, z, w = turn(attitude, scale(rates, PERIOD))
    if not flying:
        _, _, reset_z, reset_w = _reset_attitude(vehicle)
        keep = 1.0 - _ATTITUDE_REVERSION
        x, y = keep * x, keep * y
        z, w = keep * z + _ATTITUDE_REVERSION * reset_z, keep * w + _ATTITUDE_REVERSION * reset_w
    _finalise(vehicle, (x, y, z, w), ZERO)


@kernel
def _finalise(vehicle: VehicleState, attitude: Quaternion, correction: Vector) -> None:
    """Fold the attitude error into the attitude, and reset the filter if it has diverged."""
    attitude = turn(attitude, correction)
    store(vehicle.estimated_attitude, attitude)
    store(vehicle.estimated_velocity, rotate(attitude, vector(vehicle.body_velocity)))
    position, velocity = vehicle.estimated_position, vehicle.body_velocity
    for axis in range(3):
        if not (abs(position[axis]) <= _MAX_POSITION and abs(velocity[axis]) <= _MAX_VELOCITY):
            reset(vehicle)


@kernel
def _scalar_update(vehicle: VehicleState, state: int, innovation: float, deviation: float) -> Vector:
    """Correct the filter by a measurement of one state. Return the attitude correction, which the caller sums up."""
    p = vehicle.covariance
    r = p[state]
    row, inverse = (r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8]), 1.0 / (r[state] + deviation**2)
    for i in range(9):  # The inner loop is written out, so that `row` stays in registers.
        gain = row[i] * inverse
        p[i, 0], p[i, 1], p[i, 2] = p[i, 0] - gain * row[0], p[i, 1] - gain * row[1], p[i, 2] - gain * row[2]
        p[i, 3], p[i, 4], p[i, 5] = p[i, 3] - gain * row[3], p[i, 4] - gain * row[4], p[i, 5] - gain * row[5]
        p[i, 6], p[i, 7], p[i, 8] = p[i, 6] - gain * row[6], p[i, 7] - gain * row[7], p[i, 8] - gain * row[8]
        p[i, i] = clip(p[i, i], _MIN_VARIANCE, _MAX_VARIANCE)
    weight, position = innovation * inverse, vehicle.estimated_position
    store(position, add_scaled(vector(position), (row[0], row[1], row[2]), weight))
    store(vehicle.body_velocity, add_scaled(vector(vehicle.body_velocity), (row[3], row[4], row[5]), weight))
    return scale((row[6], row[7], row[8]), weight)


@kernel
def correct(vehicle: VehicleState, pose: Array, with_attitude: bool) -> None:
    """Correct the filter by a position from the mocap system, and by its attitude too if `with_attitude` is set."""
    attitude, correction = quaternion(vehicle.estimated_attitude), ZERO
    for axis in range(3):
        innovation = pose[axis] - vehicle.estimated_position[axis]
        correction = add(correction, _scalar_update(vehicle, axis, innovation, vehicle.pose_noise[0]))
    if with_attitude:
        # The error is in the body's axes. Firmware up to 2025.09 takes it in the room's axes, which is right only for a
        # vehicle that faces along x.
        x, y, z, w = multiply(conjugate(attitude), quaternion(pose[3:]))
        for axis, part in enumerate((x, y, z)):
            correction = add(correction, _scalar_update(vehicle, 6 + axis, 2 * part / w, vehicle.pose_noise[1]))
    is_large_enough = max(abs(correction[0]), abs(correction[1]), abs(correction[2])) > _MIN_ATTITUDE_CORRECTION
    _finalise(vehicle, attitude, correction if is_large_enough else ZERO)
