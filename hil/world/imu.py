"""A vehicle's gyro and accelerometer, and the firmware's estimators run on them."""

import math

from hil.world import kalman
from hil.world.vehicle_state import STEP, State
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    add,
    add_scaled,
    body_z,
    conjugate,
    cross,
    euler,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    turn,
    vector,
)
from swarmbus.arrays import Array

KALMAN = 2  # the value of stabilizer.estimator
GYRO_LAG, ACCELEROMETER_LAG = 0.0028, 0.0075  # s, of their low-pass filters at 80 and 30 Hz
ACCELEROMETER_BIAS = 0.03  # m/s²
VIBRATION = 0.08  # m/s² with the motors running, as in the recorded flight
GYRO_BIAS = 0.0003  # rad/s, left by the calibration at boot
GYRO_WANDER, GYRO_MEMORY = 0.0025, 120.0  # rad/s to which the bias wanders, and s in which
_KALMAN_STEPS = round(kalman.PERIOD / STEP)


@kernel
def wander(vehicle_state: Record, strength: float, dt: float, noise: Array) -> None:
    """`noise` holds six standard normal draws."""
    fresh = strength * GYRO_WANDER * math.sqrt(2 * dt / GYRO_MEMORY)
    store(
        vehicle_state.gyro_bias,
        add_scaled(scale(vector(vehicle_state.gyro_bias), 1 - dt / GYRO_MEMORY), vector(noise), fresh),
    )
    store(
        vehicle_state.vibration,
        scale((noise[3], noise[4], noise[5]), strength * VIBRATION * (vehicle_state.asked[1] > 0)),
    )


@kernel
def _complementary(vehicle_state: Record, dt: float) -> None:
    """Mahony's filter takes the accelerometer to point up, so it leans towards level while the vehicle accelerates."""
    attitude, felt = quaternion(vehicle_state.believed_attitude), vector(vehicle_state.felt)
    miss = scale(cross(felt, body_z(conjugate(attitude))), 0.5 / max(norm(felt), 1e-9))
    store(
        vehicle_state.level_integral,
        add_scaled(vector(vehicle_state.level_integral), miss, vehicle_state.level_gains[1] * dt),
    )
    rates = add_scaled(
        add(vector(vehicle_state.gyro), vector(vehicle_state.level_integral)), miss, vehicle_state.level_gains[0]
    )
    store(vehicle_state.believed_attitude, turn(attitude, scale(rates, dt)))


@kernel
def sense_and_estimate(vehicle_state: Record, step: int) -> None:
    change = sub(add(vector(vehicle_state.rates), vector(vehicle_state.gyro_bias)), vector(vehicle_state.gyro))
    store(vehicle_state.gyro, add_scaled(vector(vehicle_state.gyro), change, STEP / (GYRO_LAG + STEP)))
    felt = rotate(
        conjugate(quaternion(vehicle_state.attitude)), add(vector(vehicle_state.acceleration), (0.0, 0.0, GRAVITY))
    )
    change = sub(
        add(felt, add(vector(vehicle_state.accelerometer_bias), vector(vehicle_state.vibration))),
        vector(vehicle_state.felt),
    )
    store(vehicle_state.felt, add_scaled(vector(vehicle_state.felt), change, STEP / (ACCELEROMETER_LAG + STEP)))
    if vehicle_state.estimator == KALMAN:
        store(
            vehicle_state.gyro_sum,
            add_scaled(vector(vehicle_state.gyro_sum), vector(vehicle_state.gyro), 1.0 / _KALMAN_STEPS),
        )
        store(
            vehicle_state.felt_sum,
            add_scaled(vector(vehicle_state.felt_sum), vector(vehicle_state.felt), 1.0 / _KALMAN_STEPS),
        )
        if step % _KALMAN_STEPS == _KALMAN_STEPS - 1:
            flying = vehicle_state.state in (State.FLYING, State.LEVEL_OUT)
            kalman.predict(vehicle_state, vector(vehicle_state.gyro_sum), vector(vehicle_state.felt_sum), flying)
            store(vehicle_state.gyro_sum, ZERO)
            store(vehicle_state.felt_sum, ZERO)
            store(vehicle_state.believed_angles, euler(quaternion(vehicle_state.believed_attitude)))
    elif step % 2 == 0:
        _complementary(vehicle_state, 2 * STEP)
        store(vehicle_state.believed_angles, euler(quaternion(vehicle_state.believed_attitude)))
