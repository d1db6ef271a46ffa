"""A vehicle's gyro and accelerometer, and the firmware's estimators that run on them.

The sensors have a bias and a low-pass filter, and the accelerometer also measures the vibration of the motors. The
estimator is either the complementary filter in this module or the Kalman filter in `kalman.py`.
"""

import math

from hil.world import kalman
from hil.world.vehicle_state import STEP, State, VehicleState
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Vector,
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

KALMAN = 2  # The value of `stabilizer.estimator` that selects the Kalman filter.
GYRO_LAG = 0.0028  # s, the delay of the firmware's low-pass filter at 80 Hz.
ACCELEROMETER_LAG = 0.0075  # s, the delay of the firmware's low-pass filter at 30 Hz.
ACCELEROMETER_BIAS = 0.03  # m/s² RMS. This is an assumed value, which makes a tilt error of about 0.2°.
VIBRATION = 0.08  # m/s² RMS while the motors run, as in the recorded flight.
# The gyro's bias starts small and drifts over minutes, as a first-order Gauss-Markov process. The values are assumed.
INITIAL_GYRO_BIAS = 0.0003  # rad/s RMS that the calibration at boot leaves.
STEADY_GYRO_BIAS = 0.0025  # rad/s RMS in the long run.
GYRO_BIAS_TIME_CONSTANT = 120.0  # s
_KALMAN_STEPS = round(kalman.PERIOD / STEP)
_COMPLEMENTARY_STEPS = 2  # The firmware runs its complementary filter at 250 Hz.


@kernel
def update_errors(vehicle: VehicleState, factor: float, dt: float, noise: Array) -> None:
    """Let the gyro's bias drift, and draw a new vibration. `factor` scales both, and `noise` is six normal draws."""
    decayed = scale(vector(vehicle.gyro_bias), 1 - dt / GYRO_BIAS_TIME_CONSTANT)
    process_noise = factor * STEADY_GYRO_BIAS * math.sqrt(2 * dt / GYRO_BIAS_TIME_CONSTANT)
    store(vehicle.gyro_bias, add_scaled(decayed, vector(noise), process_noise))
    motors_run = vehicle.commanded_forces[1] > 0
    store(vehicle.vibration, scale(vector(noise[3:]), factor * VIBRATION * motors_run))


@kernel
def _low_pass(filtered: Array, value: Vector, lag: float) -> None:
    store(filtered, add_scaled(vector(filtered), sub(value, vector(filtered)), STEP / (lag + STEP)))


@kernel
def _run_complementary_filter(vehicle: VehicleState, dt: float) -> None:
    """Run Mahony's filter. It assumes that the accelerometer points up, so it errs towards level under acceleration."""
    attitude, specific_force = quaternion(vehicle.estimated_attitude), vector(vehicle.specific_force)
    kp, ki = vehicle.complementary_gains[0], vehicle.complementary_gains[1]
    error = scale(cross(specific_force, body_z(conjugate(attitude))), 0.5 / max(norm(specific_force), 1e-9))
    integral = add_scaled(vector(vehicle.complementary_integral), error, ki * dt)
    store(vehicle.complementary_integral, integral)
    rates = add_scaled(add(vector(vehicle.gyro), integral), error, kp)
    store(vehicle.estimated_attitude, turn(attitude, scale(rates, dt)))


@kernel
def sense_and_estimate(vehicle: VehicleState, step: int) -> None:
    """Read the sensors, and run the estimator if it is due in this step."""
    specific_force = rotate(
        conjugate(quaternion(vehicle.attitude)), add(vector(vehicle.acceleration), (0.0, 0.0, GRAVITY))
    )
    accelerometer_error = add(vector(vehicle.accelerometer_bias), vector(vehicle.vibration))
    _low_pass(vehicle.gyro, add(vector(vehicle.rates), vector(vehicle.gyro_bias)), GYRO_LAG)
    _low_pass(vehicle.specific_force, add(specific_force, accelerometer_error), ACCELEROMETER_LAG)
    if vehicle.estimator == KALMAN:
        mean_gyro, mean_force, weight = vehicle.mean_gyro, vehicle.mean_specific_force, 1.0 / _KALMAN_STEPS
        store(mean_gyro, add_scaled(vector(mean_gyro), vector(vehicle.gyro), weight))
        store(mean_force, add_scaled(vector(mean_force), vector(vehicle.specific_force), weight))
        if step % _KALMAN_STEPS != _KALMAN_STEPS - 1:
            return
        flying = vehicle.state in (State.FLYING, State.LEVEL_OUT)
        kalman.predict(vehicle, vector(mean_gyro), vector(mean_force), flying)
        store(mean_gyro, ZERO)
        store(mean_force, ZERO)
    elif step % _COMPLEMENTARY_STEPS == 0:
        _run_complementary_filter(vehicle, _COMPLEMENTARY_STEPS * STEP)
    else:
        return
    store(vehicle.estimated_angles, euler(quaternion(vehicle.estimated_attitude)))
