"""Velocity, acceleration, jerk, body rates and a disturbance from time-stamped, late, noisy poses.

The estimate is kept at the time of the newest pose. A model of the vehicle, driven by the commands it was sent,
carries it from pose to pose, and on to the moment when the next command will take effect. Two Kalman filters,
one for position and one for attitude, correct the model; each is a chain of three integrators whose covariance
serves several axes.
"""

import math
from typing import NamedTuple

from onboard import adaptation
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
QUICKEST_CAMERA = 0.002  # s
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
    own = vehicle.estimate
    entry = own.sent % HISTORY
    own.sent_effective[entry], own.sent_drive[entry], own.sent_thrust[entry] = effective, drive, thrust
    store(own.sent_values[entry], values)
    own.sent += 1


@kernel
def _last_drive(vehicle: Record) -> int:
    return vehicle.estimate.sent_drive[(vehicle.estimate.sent - 1) % HISTORY]


@kernel
def _rate_loop(vehicle: Record, rate: float, spin: float, wanted: float, dt: float) -> float:
    """The mean angular acceleration over a step of the firmware's rate loop acting through lagging motors."""
    gain, lag = vehicle.learnt.rate_gain, vehicle.rate_lag
    return (gain * (wanted - rate) * dt + 2 * lag * spin) / (2 * lag + dt * (1 + vehicle.rate_damping + gain * dt / 2))


@kernel
def _step(vehicle: Record, m: Motion, entry: int, dt: float) -> Motion:
    own = vehicle.estimate
    drive, values = own.sent_drive[entry], vector(own.sent_values[entry])
    share = dt / (vehicle.motor_lag + dt / 2)
    thrust = m.thrust + (own.sent_thrust[entry] - m.thrust) * share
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
        mean_spin = add_scaled(vector(own.spin_error), add(m.spin, spin), 0.5)
    mean_rates = add(add_scaled(m.rates, mean_spin, dt / 2), vector(own.rate_error))
    attitude = turn(m.attitude, scale(mean_rates, dt))

    if drive == Drive.FULL_STATE or drive == Drive.LEVEL:
        acceleration = values
    else:
        # On the floor thrust and support together carry the weight, which shows how the markers are tilted.
        lift = GRAVITY if drive == Drive.OFF else (m.thrust + thrust) / 2
        acceleration = add_scaled((0.0, 0.0, -GRAVITY), add(body_z(m.attitude), body_z(attitude)), lift / 2)
    acceleration = add(acceleration, vector(own.disturbance))
    position = add_scaled(m.position, add_scaled(m.velocity, acceleration, dt / 2), dt)
    velocity = add_scaled(m.velocity, acceleration, dt)
    return Motion(position, velocity, attitude, add_scaled(m.rates, mean_spin, dt), spin, thrust)


@kernel
def predict(vehicle: Record, until: float) -> Motion:
    """The motion at `until`, from the estimate and the commands that act in between."""
    own = vehicle.estimate
    motion = Motion(
        vector(own.position),
        vector(own.velocity),
        quaternion(own.attitude),
        vector(own.rates),
        vector(own.spin),
        own.thrust,
    )
    time, newest = own.stamp, own.sent - 1
    current = newest
    while current > max(0, newest - HISTORY + 1) and own.sent_effective[current % HISTORY] > time + 1e-9:
        current -= 1
    for _ in range(2 * HISTORY):
        if time >= until - 1e-9:
            break
        change = own.sent_effective[(current + 1) % HISTORY] if current < newest else math.inf
        end = min(until, change, time + MAX_STEP)
        if end > time:
            motion = _step(vehicle, motion, current % HISTORY, end - time)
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
def _carry_disturbance(vehicle: Record, before: Vector, unseen: bool, dt: float) -> None:
    """Bring it along with position and velocity. `before` is what calm air would have given then."""
    own = vehicle.estimate
    calm = adaptation.expected(vehicle)
    if unseen:
        store(own.disturbance, add(calm, adaptation.fade_gust(vehicle, dt)))
        store(own.rate_error, vector(vehicle.learnt.gyro_bias))
    else:
        store(own.disturbance, add(vector(own.disturbance), sub(calm, before)))
        adaptation.learn_air(vehicle, calm, dt)


@kernel
def advance(vehicle: Record, node: Record, until: float) -> None:
    own = vehicle.estimate
    dt = min(until - own.stamp, 1.0)
    if dt <= 0:
        return
    own.stamp, calm = until - dt, adaptation.expected(vehicle)
    motion = predict(vehicle, until)
    store(own.position, motion.position)
    store(own.velocity, motion.velocity)
    store(own.attitude, motion.attitude)
    store(own.rates, motion.rates)
    store(own.spin, motion.spin)
    own.thrust, own.stamp = motion.thrust, until
    drive, unseen = _last_drive(vehicle), until - vehicle.sight.pose_stamp > COASTING
    if drive in (Drive.RATES, Drive.WRENCH):
        _carry_disturbance(vehicle, calm, unseen, dt)
    elif unseen and drive != Drive.OFF:  # the firmware holds what it is told, by its IMU
        store(own.disturbance, ZERO)
    elif unseen:
        store(own.velocity, ZERO)
        store(own.disturbance, ZERO)
    if drive not in (Drive.RATES, Drive.WRENCH):  # which alone say how it turns
        store(own.rates, ZERO)
    in_ground_effect = drive != Drive.OFF and motion.position[2] < vehicle.state.ground + GROUND_EFFECT_HEIGHT
    boost = node.floor_wander if in_ground_effect or vehicle.state.mode == Mode.SPOOL else 1.0
    _spread(own.level_covariance, vector(node.level_wander), dt)
    _spread(own.vertical_covariance, scale(vector(node.vertical_wander), boost), dt)
    _spread(own.attitude_covariance, vector(node.attitude_wander), dt)


@kernel
def keep_up(vehicle: Record, node: Record, now: float) -> None:
    """Keep the prediction short while no pose comes."""
    if vehicle.sight.pose_stamp > -math.inf:
        advance(vehicle, node, now - node.mocap.lookback)
    else:
        vehicle.estimate.stamp = now


@kernel
def lift_off(vehicle: Record, node: Record, surplus: float) -> None:
    """The floor no longer carries it. `surplus` is the lift that it has beyond what its thrust should give."""
    own = vehicle.estimate
    if node.drive == Drive.FULL_STATE:  # whose model takes the reference's acceleration as flown
        store(own.disturbance, ZERO)
    else:
        store(own.disturbance, (vehicle.learnt.lean[0], vehicle.learnt.lean[1], surplus))
        store(own.rate_error, ZERO)


@kernel
def begin(vehicle: Record, node: Record, stamp: float, position: Vector, attitude: Quaternion) -> None:
    """Start afresh, at rest."""
    own = vehicle.estimate
    own.stamp = stamp
    store(own.position, position)
    store(own.attitude, attitude)
    for state in (own.velocity, own.disturbance, own.rates, own.rate_error, own.spin_error):
        store(state, ZERO)
    for covariance in (own.level_covariance, own.vertical_covariance):
        store(covariance, (node.position_variance, 0.0, 0.0, 1e-4, 0.0, 1e-2))
    store(own.attitude_covariance, (node.attitude_variance, 0.0, 0.0, 1e-3, 0.0, 0.0))


@kernel
def correct(vehicle: Record, node: Record, position: Vector, attitude: Quaternion, stamp_uncertainty: float) -> None:
    """`stamp_uncertainty` is how wrong the pose's stamp may be."""
    own = vehicle.estimate
    miss, (vx, vy, vz) = (
        sub(position, vector(own.position)),
        scale(vector(own.velocity), STAMP_JITTER + stamp_uncertainty),
    )
    crowding = max(1.0, node.noise_time / max(own.stamp - vehicle.sight.pose_stamp, QUICKEST_CAMERA))
    variance = crowding * (node.position_variance + vx * vx + vy * vy)
    level = _weigh(own.level_covariance, variance, norm((miss[0], miss[1], 0.0)))
    vertical = _weigh(own.vertical_covariance, node.position_variance + vz * vz, abs(miss[2]))
    for order, state in enumerate((own.position, own.velocity, own.disturbance)):
        store(state, add(vector(state), times(miss, (level[order], level[order], vertical[order]))))
    if not vehicle.use_attitude:
        return
    miss = turn_between(quaternion(own.attitude), attitude)
    k0, k1, k2 = _weigh(own.attitude_covariance, crowding * node.attitude_variance, 0.0)
    store(own.attitude, turn(quaternion(own.attitude), scale(miss, k0)))
    if _last_drive(vehicle) == Drive.WRENCH:
        store(own.rates, add_scaled(vector(own.rates), miss, k1))
        store(own.spin_error, add_scaled(vector(own.spin_error), miss, k2))
    else:  # the firmware holds the rate, so what is left over is a bias
        store(own.rate_error, add_scaled(vector(own.rate_error), miss, k1))


@kernel
def rescale(vehicle: Record, factor: float) -> None:
    """The thrust scale has changed by this factor, and with it the thrust that the commands so far have given."""
    own = vehicle.estimate
    own.thrust *= factor
    for back in range(1, min(own.sent, HISTORY)):
        entry = (own.sent - back) % HISTORY
        own.sent_thrust[entry] *= factor
        if own.sent_effective[entry] <= own.stamp:
            break


@kernel
def learn_strength(vehicle: Record, motion: Motion, dt: float) -> None:
    """In free air, a lasting vertical disturbance is an error in the thrust scale."""
    z, climb = motion.position[2], motion.velocity[2]
    surplus = vehicle.estimate.disturbance[2] - adaptation.learnt_cushion(vehicle, z) + vehicle.drag * climb
    moved = adaptation.absorb(vehicle, surplus, dt)
    vehicle.estimate.disturbance[2] -= moved
    rescale(vehicle, 1.0 + moved / GRAVITY)


@kernel
def body_rates(vehicle: Record, motion: Motion) -> Vector:
    return add(motion.rates, vector(vehicle.estimate.rate_error))


@kernel
def acceleration_and_jerk(vehicle: Record, motion: Motion) -> tuple[Vector, Vector]:
    f, rates = motion.thrust, body_rates(vehicle, motion)
    acceleration = add_scaled(
        add(vector(vehicle.estimate.disturbance), (0.0, 0.0, -GRAVITY)), body_z(motion.attitude), f
    )
    return acceleration, rotate(motion.attitude, (f * rates[1], -f * rates[0], vehicle.control.thrust_rate))


def face(vehicle: Record, heading: float) -> None:
    """Where no attitude is ever measured, it is taken to face the way that it was told to."""
    vehicle["estimate"]["attitude"] = 0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)
