"""Velocity, acceleration, jerk, body rates and a disturbance from time-stamped, late, noisy poses.

The estimate is kept at the time of the newest pose. A model of the vehicle, driven by the commands it was sent,
carries it from pose to pose, and on to the moment when the next command will take effect. Two Kalman filters,
one for position and one for attitude, correct the model; each is a chain of three integrators whose covariance
serves several axes.
"""

import math
from typing import NamedTuple

from onboard import disturbance
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    body_z,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    times,
    turn,
    turn_between,
    vector,
)
from onboard.records import HISTORY, Drive
from swarmbus.arrays import Array
from swarmbus.layouts import Mode

HEADING_LAG = 0.23  # s that the firmware takes to follow a heading rate
MAX_STEP = 0.0126  # s
STAMP_JITTER = 0.0003  # s; at speed, an error in a stamp is an error in position
OUTLIER = 8.0  # standard deviations; an accepted pose further off than this counts for less
GROUND_EFFECT_HEIGHT = 0.12  # m
COASTING = 0.06  # s without a pose, after which the disturbance is the expected one


class Motion(NamedTuple):
    position: Vector
    velocity: Vector
    attitude: Quaternion
    rates: Vector  # as modelled, without the filter's correction
    spin: Vector  # angular acceleration
    thrust: float  # over mass


@kernel
def remember(vehicle: Record, effective: float, drive: int, thrust: float, values: Vector) -> None:
    """Note a command. `values` are body rates, angular accelerations or accelerations, as the drive has it."""
    entry = vehicle.history[vehicle.sent % HISTORY]
    entry[0], entry[1], entry[2] = effective, drive, thrust
    entry[3], entry[4], entry[5] = values
    vehicle.sent += 1


@kernel
def _last_drive(vehicle: Record) -> int:
    return int(vehicle.history[(vehicle.sent - 1) % HISTORY, 1])


@kernel
def _rate_loop(vehicle: Record, rate: float, spin: float, wanted: float, dt: float) -> float:
    """The mean angular acceleration over a step of the firmware's rate loop acting through lagging motors."""
    gain, lag = vehicle.rate_gain, vehicle.rate_lag
    return (gain * (wanted - rate) * dt + 2 * lag * spin) / (2 * lag + dt * (1 + vehicle.rate_damping + gain * dt / 2))


@kernel
def _step(vehicle: Record, m: Motion, entry: Array, dt: float) -> Motion:
    drive, values = int(entry[1]), (entry[3], entry[4], entry[5])
    share = dt / (vehicle.motor_lag + dt / 2)
    thrust = m.thrust + (entry[2] - m.thrust) * share
    mean_spin = spin = ZERO
    if drive == Drive.RATES:
        mean_spin = (
            _rate_loop(vehicle, m.rates[0], m.spin[0], values[0], dt),
            _rate_loop(vehicle, m.rates[1], m.spin[1], values[1], dt),
            (values[2] - m.rates[2]) / (HEADING_LAG + dt / 2),
        )
        spin = (2 * mean_spin[0] - m.spin[0], 2 * mean_spin[1] - m.spin[1], mean_spin[2])
    elif drive == Drive.WRENCH:
        spin = add_scaled(m.spin, sub(values, m.spin), share)
        mean_spin = add_scaled(vector(vehicle.spin_error), add(m.spin, spin), 0.5)
    mean_rates = add(add_scaled(m.rates, mean_spin, dt / 2), vector(vehicle.rate_error))
    attitude = turn(m.attitude, scale(mean_rates, dt))

    if drive == Drive.FULL_STATE or drive == Drive.LEVEL:
        acceleration = values
    else:
        # On the floor thrust and support together carry the weight, which shows how the markers are tilted.
        lift = GRAVITY if drive == Drive.OFF else (m.thrust + thrust) / 2
        acceleration = add_scaled((0.0, 0.0, -GRAVITY), add(body_z(m.attitude), body_z(attitude)), lift / 2)
    acceleration = add(acceleration, vector(vehicle.disturbance))
    position = add_scaled(m.position, add_scaled(m.velocity, acceleration, dt / 2), dt)
    velocity = add_scaled(m.velocity, acceleration, dt)
    return Motion(position, velocity, attitude, add_scaled(m.rates, mean_spin, dt), spin, thrust)


@kernel
def predict(vehicle: Record, until: float) -> Motion:
    """The motion at `until`, from the estimate and the commands that act in between."""
    motion = Motion(
        vector(vehicle.position),
        vector(vehicle.velocity),
        quaternion(vehicle.attitude),
        vector(vehicle.rates),
        vector(vehicle.spin),
        vehicle.thrust,
    )
    time, newest = vehicle.stamp, vehicle.sent - 1
    current = newest
    while current > max(0, newest - HISTORY + 1) and vehicle.history[current % HISTORY, 0] > time + 1e-9:
        current -= 1
    for _ in range(2 * HISTORY):
        if time >= until - 1e-9:
            break
        change = vehicle.history[(current + 1) % HISTORY, 0] if current < newest else math.inf
        end = min(until, change, time + MAX_STEP)
        if end > time:
            motion = _step(vehicle, motion, vehicle.history[current % HISTORY], end - time)
            time = end
        if change <= time + 1e-9:
            current += 1
    return motion


@kernel
def _spread(p: Array, wander: Vector, dt: float) -> None:
    """Carry the covariance (00, 01, 02, 11, 12, 22) of a chain of three integrators over dt."""
    half = dt * dt / 2
    a0, a1, a2 = p[0] + dt * p[1] + half * p[2], p[1] + dt * p[3] + half * p[4], p[2] + dt * p[4] + half * p[5]
    b1, b2 = p[3] + dt * p[4], p[4] + dt * p[5]
    p[0], p[1], p[2] = a0 + dt * a1 + half * a2 + wander[0] * dt, a1 + dt * a2, a2
    p[3], p[4], p[5] = b1 + dt * b2 + wander[1] * dt, b2, p[5] + wander[2] * dt


@kernel
def _weigh(p: Array, variance: float, surprise: float) -> Vector:
    """The Kalman gains for one measurement of the chain's first state; shrinks the covariance."""
    total = max(p[0] + variance, surprise * math.sqrt(p[0] + variance) / OUTLIER)
    p0, p1, p2 = p[0], p[1], p[2]
    k0, k1, k2 = p0 / total, p1 / total, p2 / total
    p[0], p[1], p[2] = p0 - k0 * p0, p1 - k0 * p1, p2 - k0 * p2
    p[3], p[4], p[5] = p[3] - k1 * p1, p[4] - k1 * p2, p[5] - k2 * p2
    return k0, k1, k2


@kernel
def advance(vehicle: Record, node: Record, until: float) -> None:
    dt = min(until - vehicle.stamp, 1.0)
    if dt <= 0:
        return
    vehicle.stamp, calm = until - dt, disturbance.expected(vehicle)
    motion = predict(vehicle, until)
    store(vehicle.position, motion.position)
    store(vehicle.velocity, motion.velocity)
    store(vehicle.attitude, motion.attitude)
    store(vehicle.rates, motion.rates)
    store(vehicle.spin, motion.spin)
    vehicle.thrust, vehicle.stamp = motion.thrust, until
    drive, unseen = _last_drive(vehicle), until - vehicle.pose_stamp > COASTING
    if drive in (Drive.RATES, Drive.WRENCH):
        disturbance.carry(vehicle, calm, unseen, dt)
    elif unseen and drive != Drive.OFF:  # the firmware holds what it is told, by its IMU
        store(vehicle.disturbance, ZERO)
    elif unseen:
        store(vehicle.velocity, ZERO)
        store(vehicle.disturbance, ZERO)
    if drive not in (Drive.RATES, Drive.WRENCH):  # which alone say how it turns
        store(vehicle.rates, ZERO)
    in_ground_effect = drive != Drive.OFF and motion.position[2] < vehicle.ground + GROUND_EFFECT_HEIGHT
    boost = node.floor_wander if in_ground_effect or vehicle.mode == Mode.SPOOL else 1.0
    _spread(vehicle.position_covariance[0], vector(node.position_wander[0]), dt)
    _spread(vehicle.position_covariance[1], scale(vector(node.position_wander[1]), boost), dt)
    _spread(vehicle.attitude_covariance, vector(node.attitude_wander), dt)


@kernel
def begin(vehicle: Record, node: Record, stamp: float, position: Vector, attitude: Quaternion) -> None:
    """Start afresh, at rest."""
    vehicle.stamp = stamp
    store(vehicle.position, position)
    store(vehicle.attitude, attitude)
    for state in (vehicle.velocity, vehicle.disturbance, vehicle.rates, vehicle.rate_error, vehicle.spin_error):
        store(state, ZERO)
    for covariance in vehicle.position_covariance:
        store(covariance, (node.position_variance, 0.0, 0.0, 1e-4, 0.0, 1e-2))
    store(vehicle.attitude_covariance, (node.attitude_variance, 0.0, 0.0, 1e-3, 0.0, 0.0))


@kernel
def correct(vehicle: Record, node: Record, position: Vector, attitude: Quaternion, doubt: float) -> None:
    """`doubt` is how wrong the pose's stamp may be."""
    miss, (vx, vy, vz) = sub(position, vector(vehicle.position)), scale(vector(vehicle.velocity), STAMP_JITTER + doubt)
    level = _weigh(
        vehicle.position_covariance[0], node.position_variance + vx * vx + vy * vy, norm((miss[0], miss[1], 0.0))
    )
    vertical = _weigh(vehicle.position_covariance[1], node.position_variance + vz * vz, abs(miss[2]))
    for order, state in enumerate((vehicle.position, vehicle.velocity, vehicle.disturbance)):
        store(state, add(vector(state), times(miss, (level[order], level[order], vertical[order]))))
    if not node.use_attitude:
        return
    miss = turn_between(quaternion(vehicle.attitude), attitude)
    k0, k1, k2 = _weigh(vehicle.attitude_covariance, node.attitude_variance, 0.0)
    store(vehicle.attitude, turn(quaternion(vehicle.attitude), scale(miss, k0)))
    if _last_drive(vehicle) == Drive.WRENCH:
        store(vehicle.rates, add_scaled(vector(vehicle.rates), miss, k1))
        store(vehicle.spin_error, add_scaled(vector(vehicle.spin_error), miss, k2))
    else:  # the firmware holds the rate, so what is left over is a bias
        store(vehicle.rate_error, add_scaled(vector(vehicle.rate_error), miss, k1))


@kernel
def rescale(vehicle: Record, factor: float) -> None:
    """The thrust scale has changed by this factor, and with it the thrust that the commands so far have given."""
    vehicle.thrust *= factor
    for back in range(1, min(vehicle.sent, HISTORY)):
        entry = vehicle.history[(vehicle.sent - back) % HISTORY]
        entry[2] *= factor
        if entry[0] <= vehicle.stamp:
            break


@kernel
def body_rates(vehicle: Record, motion: Motion) -> Vector:
    return add(motion.rates, vector(vehicle.rate_error))


@kernel
def acceleration_and_jerk(vehicle: Record, motion: Motion) -> tuple[Vector, Vector]:
    f, rates = motion.thrust, body_rates(vehicle, motion)
    acceleration = add_scaled(add(vector(vehicle.disturbance), (0.0, 0.0, -GRAVITY)), body_z(motion.attitude), f)
    return acceleration, rotate(motion.attitude, (f * rates[1], -f * rates[0], vehicle.thrust_rate))
