"""A model of the firmware's Kalman filter, which is that of Mueller, Hamer and D'Andrea (ICRA 2015).

Its states are position, velocity in body axes, and a small turn of the body. In flight it takes all lateral
acceleration to come from tilt, so drag and gusts end up as an error in its attitude.
"""

import math

from onboard.maths.compiled import Record, kernel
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

PERIOD = 0.01  # s between predictions
_NOISE_PERIOD = 0.001  # s: its noise parameters are standard deviations for each step of this length
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 100.0
_FURTHEST, _FASTEST = 100.0, 10.0  # m and m/s, beyond which it starts afresh
_LEAST_TURN = 1e-4  # rad: it throws away a correction of its attitude that is smaller about every axis
_REVERSION = 0.001  # towards the initial attitude, at each prediction on the ground


@kernel
def _initial_attitude(vehicle_state: Record) -> Quaternion:
    return 0.0, 0.0, math.sin(vehicle_state.initial_heading / 2), math.cos(vehicle_state.initial_heading / 2)


@kernel
def restart(vehicle_state: Record) -> None:
    for state in (vehicle_state.believed_position, vehicle_state.believed_velocity, vehicle_state.body_velocity):
        store(state, ZERO)
    store(vehicle_state.believed_attitude, _initial_attitude(vehicle_state))
    for row in range(9):
        for column in range(9):
            vehicle_state.covariance[row, column] = 0.0
        vehicle_state.covariance[row, row] = _MOST_VARIANCE if row < 2 else 1.0 if row == 2 else 1e-4


@kernel
def _carry(errors: Array, attitude: Quaternion, velocity: Vector, rates: Vector, gravity: Vector) -> None:
    """Take nine small errors over one period."""
    position, speed = (errors[0], errors[1], errors[2]), (errors[3], errors[4], errors[5])
    tilt = (errors[6], errors[7], errors[8])
    position = add_scaled(position, rotate(attitude, sub(speed, cross(velocity, tilt))), PERIOD)
    speed = add_scaled(speed, add(cross(rates, speed), cross(gravity, tilt)), -PERIOD)
    store(errors, (*position, *speed, *add_scaled(tilt, cross(rates, tilt), -PERIOD / 2)))


@kernel
def predict(vehicle_state: Record, rates: Vector, felt: Vector, flying: bool) -> None:
    attitude, velocity, p = (
        quaternion(vehicle_state.believed_attitude),
        vector(vehicle_state.body_velocity),
        vehicle_state.covariance,
    )
    gravity = rotate(conjugate(attitude), (0.0, 0.0, GRAVITY))
    for k in range(9):
        _carry(p[k], attitude, velocity, rates, gravity)
    for k in range(9):
        _carry(p[:, k], attitude, velocity, rates, gravity)
    for axis in range(3):
        p[3 + axis, 3 + axis] += vehicle_state.acceleration_noise[axis // 2] ** 2 * _NOISE_PERIOD * PERIOD
        p[6 + axis, 6 + axis] += vehicle_state.gyro_noise[axis // 2] ** 2 * _NOISE_PERIOD * PERIOD

    felt = (0.0, 0.0, felt[2]) if flying else felt
    moved = add_scaled(rotate(attitude, add_scaled(velocity, felt, PERIOD / 2)), (0.0, 0.0, GRAVITY), -PERIOD / 2)
    store(vehicle_state.believed_position, add_scaled(vector(vehicle_state.believed_position), moved, PERIOD))
    store(vehicle_state.body_velocity, add_scaled(velocity, sub(sub(felt, gravity), cross(rates, velocity)), PERIOD))
    x, y, z, w = turn(attitude, scale(rates, PERIOD))
    if not flying:
        keep, (_, _, start_z, start_w) = 1.0 - _REVERSION, _initial_attitude(vehicle_state)
        x, y, z, w = keep * x, keep * y, keep * z + _REVERSION * start_z, keep * w + _REVERSION * start_w
    _finish(vehicle_state, (x, y, z, w), ZERO)


@kernel
def _finish(vehicle_state: Record, attitude: Quaternion, correction: Vector) -> None:
    store(vehicle_state.believed_attitude, turn(attitude, correction))
    store(
        vehicle_state.believed_velocity,
        rotate(quaternion(vehicle_state.believed_attitude), vector(vehicle_state.body_velocity)),
    )
    for axis in range(3):
        if not (
            abs(vehicle_state.believed_position[axis]) <= _FURTHEST
            and abs(vehicle_state.body_velocity[axis]) <= _FASTEST
        ):
            restart(vehicle_state)


@kernel
def _measure(vehicle_state: Record, state: int, miss: float, deviation: float) -> Vector:
    """Correct by a measurement of one state. Returns the turn, which the caller gathers."""
    p = vehicle_state.covariance
    r = p[state]
    row, inverse = (r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8]), 1.0 / (r[state] + deviation**2)
    for i in range(9):
        gain = row[i] * inverse
        p[i, 0], p[i, 1], p[i, 2] = p[i, 0] - gain * row[0], p[i, 1] - gain * row[1], p[i, 2] - gain * row[2]
        p[i, 3], p[i, 4], p[i, 5] = p[i, 3] - gain * row[3], p[i, 4] - gain * row[4], p[i, 5] - gain * row[5]
        p[i, 6], p[i, 7], p[i, 8] = p[i, 6] - gain * row[6], p[i, 7] - gain * row[7], p[i, 8] - gain * row[8]
        p[i, i] = clip(p[i, i], _LEAST_VARIANCE, _MOST_VARIANCE)
    share = miss * inverse
    store(
        vehicle_state.believed_position,
        add_scaled(vector(vehicle_state.believed_position), (row[0], row[1], row[2]), share),
    )
    store(vehicle_state.body_velocity, add_scaled(vector(vehicle_state.body_velocity), (row[3], row[4], row[5]), share))
    return scale((row[6], row[7], row[8]), share)


@kernel
def correct(vehicle_state: Record, pose: Array, with_attitude: bool) -> None:
    attitude, correction = quaternion(vehicle_state.believed_attitude), ZERO
    for axis in range(3):
        miss = pose[axis] - vehicle_state.believed_position[axis]
        correction = add(correction, _measure(vehicle_state, axis, miss, vehicle_state.pose_noise[0]))
    if with_attitude:
        # In body axes. Firmware up to 2025.09 takes it in world axes, which is right only when facing along x.
        x, y, z, w = multiply(conjugate(attitude), quaternion(pose[3:]))
        for axis, part in enumerate((x, y, z)):
            correction = add(correction, _measure(vehicle_state, 6 + axis, 2 * part / w, vehicle_state.pose_noise[1]))
    noticed = max(abs(correction[0]), abs(correction[1]), abs(correction[2])) > _LEAST_TURN
    _finish(vehicle_state, attitude, correction if noticed else ZERO)
