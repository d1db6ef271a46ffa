"""A vehicle's gyro and accelerometer, and the firmware's estimators run on them."""

import math

from hil.world import kalman
from hil.world.craft import STEP, State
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
def wander(craft: Record, strength: float, dt: float, noise: Array) -> None:
    """`noise` holds six standard normal draws."""
    fresh = strength * GYRO_WANDER * math.sqrt(2 * dt / GYRO_MEMORY)
    store(craft.gyro_bias, add_scaled(scale(vector(craft.gyro_bias), 1 - dt / GYRO_MEMORY), vector(noise), fresh))
    store(craft.vibration, scale((noise[3], noise[4], noise[5]), strength * VIBRATION * (craft.asked[1] > 0)))


@kernel
def _complementary(craft: Record, dt: float) -> None:
    """Mahony's filter takes the accelerometer to point up, so it leans towards level while the vehicle accelerates."""
    attitude, felt = quaternion(craft.believed_attitude), vector(craft.felt)
    miss = scale(cross(felt, body_z(conjugate(attitude))), 0.5 / max(norm(felt), 1e-9))
    store(craft.level_integral, add_scaled(vector(craft.level_integral), miss, craft.level_gains[1] * dt))
    rates = add_scaled(add(vector(craft.gyro), vector(craft.level_integral)), miss, craft.level_gains[0])
    store(craft.believed_attitude, turn(attitude, scale(rates, dt)))


@kernel
def sense_and_estimate(craft: Record, step: int) -> None:
    change = sub(add(vector(craft.rates), vector(craft.gyro_bias)), vector(craft.gyro))
    store(craft.gyro, add_scaled(vector(craft.gyro), change, STEP / (GYRO_LAG + STEP)))
    felt = rotate(conjugate(quaternion(craft.attitude)), add(vector(craft.acceleration), (0.0, 0.0, GRAVITY)))
    change = sub(add(felt, add(vector(craft.accelerometer_bias), vector(craft.vibration))), vector(craft.felt))
    store(craft.felt, add_scaled(vector(craft.felt), change, STEP / (ACCELEROMETER_LAG + STEP)))
    if craft.estimator == KALMAN:
        store(craft.gyro_sum, add_scaled(vector(craft.gyro_sum), vector(craft.gyro), 1.0 / _KALMAN_STEPS))
        store(craft.felt_sum, add_scaled(vector(craft.felt_sum), vector(craft.felt), 1.0 / _KALMAN_STEPS))
        if step % _KALMAN_STEPS == _KALMAN_STEPS - 1:
            flying = craft.state in (State.FLYING, State.LEVEL_OUT)
            kalman.predict(craft, vector(craft.gyro_sum), vector(craft.felt_sum), flying)
            store(craft.gyro_sum, ZERO)
            store(craft.felt_sum, ZERO)
            store(craft.believed_angles, euler(quaternion(craft.believed_attitude)))
    elif step % 2 == 0:
        _complementary(craft, 2 * STEP)
        store(craft.believed_angles, euler(quaternion(craft.believed_attitude)))
