"""Estimate velocity, acceleration, jerk, body rates and a disturbance from poses that are late and noisy.

The estimate is kept at the time of the newest pose. A model of the vehicle, driven by the commands that it was sent,
carries the estimate from pose to pose, and on to the moment when the next command will take effect. Kalman filters
for position and for attitude correct the model. Each filter is a chain of three integrators, and one covariance
serves several axes.
"""

import math
from typing import NamedTuple

from onboard import adaptation
from onboard.maths.compiled import kernel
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
from onboard.records import HISTORY, Drive, NodeRecord, VehicleRecord
from swarmbus.arrays import Array
from swarmbus.layouts import Mode

HEADING_LAG = 0.23  # s that the firmware takes to follow a heading rate
MAX_STEP = 0.0126  # s of one integration step; just over one tick at 80 Hz, and short against the motors' lag
MAX_ADVANCE = 1.0  # s of a gap that are integrated, which bounds the work after a long one
STAMP_JITTER = 0.0003  # s by which any stamp may be wrong; at speed, that is an error in position
MIN_FRAME_INTERVAL = 0.002  # s: the fastest camera; it keeps two frames with nearly equal stamps from dividing by zero
OUTLIER_SIGMAS = 8.0  # standard deviations; an accepted pose that is further off moves the estimate no more than this
GROUND_EFFECT_HEIGHT = 0.12  # m below which ground effect changes fast enough to need more process noise
COASTING_AFTER = 0.06  # s without a pose, after which the disturbance is the expected one; a few lost frames are less
TIME_TOLERANCE = 1e-9  # s within which two times count as equal, so that rounding adds no tiny step

# The variances of a new estimate. They are small, because an estimate begins with the vehicle at rest.
INITIAL_VELOCITY_VARIANCE = 1e-4  # m²/s²
INITIAL_DISTURBANCE_VARIANCE = 1e-2  # m²/s⁴
INITIAL_RATE_VARIANCE = 1e-3  # rad²/s²


class Motion(NamedTuple):
    """The state of the model at one instant."""

    position: Vector
    velocity: Vector
    attitude: Quaternion
    rates: Vector  # as modelled, without the filter's correction; `body_rates` adds that
    angular_acceleration: Vector
    thrust: float  # specific thrust


@kernel
def record_command(vehicle: VehicleRecord, acts_at: float, drive: int, thrust: float, values: Vector) -> None:
    """Add a command to the history. By the drive, `values` are body rates, angular accelerations or accelerations."""
    own = vehicle.estimate
    entry = own.sent_count % HISTORY
    own.sent_acts_at[entry], own.sent_drive[entry], own.sent_thrust[entry] = acts_at, drive, thrust
    store(own.sent_values[entry], values)
    own.sent_count += 1


@kernel
def _last_drive(vehicle: VehicleRecord) -> int:
    return vehicle.estimate.sent_drive[(vehicle.estimate.sent_count - 1) % HISTORY]


@kernel
def _rate_loop(vehicle: VehicleRecord, rate: float, alpha: float, wanted: float, dt: float) -> float:
    """The mean angular acceleration over one step of the firmware's rate loop, which acts through lagging motors."""
    gain, lag = vehicle.adapted.rate_gain, vehicle.rate_lag
    damping = 1 + vehicle.rate_damping + gain * dt / 2
    return (gain * (wanted - rate) * dt + 2 * lag * alpha) / (2 * lag + dt * damping)


@kernel
def _step(vehicle: VehicleRecord, motion: Motion, entry: int, dt: float) -> Motion:
    """Integrate the model for `dt` under one entry of the command history. `alpha` is an angular acceleration."""
    own = vehicle.estimate
    drive, values = own.sent_drive[entry], vector(own.sent_values[entry])
    motor_response = dt / (vehicle.motor_lag + dt / 2)
    thrust = motion.thrust + (own.sent_thrust[entry] - motion.thrust) * motor_response
    old_alpha = motion.angular_acceleration
    mean_alpha = alpha = ZERO
    if drive == Drive.RATES:
        mean_alpha = (
            _rate_loop(vehicle, motion.rates[0], old_alpha[0], values[0], dt),
            _rate_loop(vehicle, motion.rates[1], old_alpha[1], values[1], dt),
            (values[2] - motion.rates[2]) / (HEADING_LAG + dt / 2),
        )
        alpha = (2 * mean_alpha[0] - old_alpha[0], 2 * mean_alpha[1] - old_alpha[1], mean_alpha[2])
    elif drive == Drive.WRENCH:
        alpha = add_scaled(old_alpha, sub(values, old_alpha), motor_response)
        mean_alpha = add_scaled(vector(own.angular_acceleration_error), add(old_alpha, alpha), 0.5)
    mean_rates = add(add_scaled(motion.rates, mean_alpha, dt / 2), vector(own.rate_error))
    attitude = turn(motion.attitude, scale(mean_rates, dt))

    if drive == Drive.FULL_STATE or drive == Drive.LEVEL:
        acceleration = values
    else:
        # On the floor, the thrust and the floor together carry the weight. Tilted markers then show as a disturbance.
        lift = GRAVITY if drive == Drive.OFF else (motion.thrust + thrust) / 2
        acceleration = add_scaled((0.0, 0.0, -GRAVITY), add(body_z(motion.attitude), body_z(attitude)), lift / 2)
    acceleration = add(acceleration, vector(own.disturbance))
    position = add_scaled(motion.position, add_scaled(motion.velocity, acceleration, dt / 2), dt)
    velocity = add_scaled(motion.velocity, acceleration, dt)
    return Motion(position, velocity, attitude, add_scaled(motion.rates, mean_alpha, dt), alpha, thrust)


@kernel
def predict(vehicle: VehicleRecord, until: float) -> Motion:
    """The motion at the time `until`, from the estimate and the commands that act in between."""
    own = vehicle.estimate
    motion = Motion(
        vector(own.position),
        vector(own.velocity),
        quaternion(own.attitude),
        vector(own.rates),
        vector(own.angular_acceleration),
        own.thrust,
    )
    time, newest = own.stamp, own.sent_count - 1
    current = newest
    while current > max(0, newest - HISTORY + 1) and own.sent_acts_at[current % HISTORY] > time + TIME_TOLERANCE:
        current -= 1
    for _ in range(2 * HISTORY):  # bounded, so that a tick ends even if a time is NaN
        if time >= until - TIME_TOLERANCE:
            break
        next_command_at = own.sent_acts_at[(current + 1) % HISTORY] if current < newest else math.inf
        end = min(until, next_command_at, time + MAX_STEP)
        if end > time:
            motion = _step(vehicle, motion, current % HISTORY, end - time)
            time = end
        if next_command_at <= time + TIME_TOLERANCE:
            current += 1
    return motion


@kernel
def _propagate_covariance(p: Array, process_noise: Vector, dt: float) -> None:
    """The Kalman prediction for the covariance (00, 01, 02, 11, 12, 22) of a chain of three integrators."""
    half = dt * dt / 2
    a0, a1, a2 = p[0] + dt * p[1] + half * p[2], p[1] + dt * p[3] + half * p[4], p[2] + dt * p[4] + half * p[5]
    b1, b2 = p[3] + dt * p[4], p[4] + dt * p[5]
    p[0], p[1], p[2] = a0 + dt * a1 + half * a2 + process_noise[0] * dt, a1 + dt * a2, a2
    p[3], p[4], p[5] = b1 + dt * b2 + process_noise[1] * dt, b2, p[5] + process_noise[2] * dt


@kernel
def _kalman_update(p: Array, variance: float, innovation: float) -> Vector:
    """Update the covariance for one measurement of the chain's first state, and return the Kalman gains."""
    total = max(p[0] + variance, innovation * math.sqrt(p[0] + variance) / OUTLIER_SIGMAS)
    p0, p1, p2 = p[0], p[1], p[2]
    k0, k1, k2 = p0 / total, p1 / total, p2 / total
    p[0], p[1], p[2] = p0 - k0 * p0, p1 - k0 * p1, p2 - k0 * p2
    p[3], p[4], p[5] = p[3] - k1 * p1, p[4] - k1 * p2, p[5] - k2 * p2
    return k0, k1, k2


@kernel
def _advance_disturbance(vehicle: VehicleRecord, in_calm_air_before: Vector, coasting: bool, dt: float) -> None:
    """Drag and ground effect change with the motion, so change the disturbance by as much."""
    own = vehicle.estimate
    in_calm_air = adaptation.calm_air_disturbance(vehicle)
    if coasting:
        store(own.disturbance, add(in_calm_air, adaptation.fade_gust(vehicle, dt)))
        store(own.rate_error, vector(vehicle.adapted.gyro_bias))
    else:
        store(own.disturbance, add(vector(own.disturbance), sub(in_calm_air, in_calm_air_before)))
        adaptation.split_disturbance(vehicle, in_calm_air, dt)


@kernel
def advance(vehicle: VehicleRecord, node: NodeRecord, until: float) -> None:
    """Move the estimate and its covariances forward to the time `until`."""
    own = vehicle.estimate
    dt = min(until - own.stamp, MAX_ADVANCE)
    if dt <= 0:
        return
    own.stamp, in_calm_air = until - dt, adaptation.calm_air_disturbance(vehicle)
    motion = predict(vehicle, until)
    store(own.position, motion.position)
    store(own.velocity, motion.velocity)
    store(own.attitude, motion.attitude)
    store(own.rates, motion.rates)
    store(own.angular_acceleration, motion.angular_acceleration)
    own.thrust, own.stamp = motion.thrust, until
    drive, coasting = _last_drive(vehicle), until - vehicle.sensed.pose_stamp > COASTING_AFTER
    if drive in (Drive.RATES, Drive.WRENCH):
        _advance_disturbance(vehicle, in_calm_air, coasting, dt)
    elif coasting and drive != Drive.OFF:  # the firmware uses its IMU to hold the acceleration that it is sent
        store(own.disturbance, ZERO)
    elif coasting:
        store(own.velocity, ZERO)
        store(own.disturbance, ZERO)
    if drive not in (Drive.RATES, Drive.WRENCH):  # only these two drives say how the body turns
        store(own.rates, ZERO)
    in_ground_effect = drive != Drive.OFF and motion.position[2] < vehicle.state.ground_z + GROUND_EFFECT_HEIGHT
    tuning = node.tuning
    factor = tuning.floor_noise_factor if in_ground_effect or vehicle.state.mode == Mode.SPOOL else 1.0
    _propagate_covariance(own.horizontal_covariance, vector(tuning.horizontal_process_noise), dt)
    _propagate_covariance(own.vertical_covariance, scale(vector(tuning.vertical_process_noise), factor), dt)
    _propagate_covariance(own.attitude_covariance, vector(tuning.attitude_process_noise), dt)


@kernel
def advance_without_poses(vehicle: VehicleRecord, node: NodeRecord, now: float) -> None:
    """Advance to the oldest time for which a pose could still come. This keeps the prediction short during a gap."""
    if vehicle.sensed.pose_stamp > -math.inf:
        advance(vehicle, node, now - node.mocap.pose_wait)
    else:
        vehicle.estimate.stamp = now


@kernel
def lift_off(vehicle: VehicleRecord, node: NodeRecord, surplus: float) -> None:
    """The floor no longer carries the vehicle. `surplus` is its upward acceleration beyond what its thrust explains."""
    own = vehicle.estimate
    if node.drive == Drive.FULL_STATE:  # this model assumes that the vehicle has the reference's acceleration
        store(own.disturbance, ZERO)
    else:
        tilt = vehicle.adapted.tilt_acceleration
        store(own.disturbance, (tilt[0], tilt[1], surplus))
        store(own.rate_error, ZERO)


@kernel
def reset(vehicle: VehicleRecord, node: NodeRecord, stamp: float, position: Vector, attitude: Quaternion) -> None:
    """Start a new estimate, at rest at this pose."""
    own = vehicle.estimate
    own.stamp = stamp
    store(own.position, position)
    store(own.attitude, attitude)
    for state in (own.velocity, own.disturbance, own.rates, own.rate_error, own.angular_acceleration_error):
        store(state, ZERO)
    initial = (node.position_variance, 0.0, 0.0, INITIAL_VELOCITY_VARIANCE, 0.0, INITIAL_DISTURBANCE_VARIANCE)
    store(own.horizontal_covariance, initial)
    store(own.vertical_covariance, initial)
    store(own.attitude_covariance, (node.attitude_variance, 0.0, 0.0, INITIAL_RATE_VARIANCE, 0.0, 0.0))


@kernel
def correct(
    vehicle: VehicleRecord, node: NodeRecord, position: Vector, attitude: Quaternion, stamp_uncertainty: float
) -> None:
    """Correct the estimate, which has been advanced to this pose. `stamp_uncertainty` is how wrong its stamp may be."""
    own = vehicle.estimate
    innovation = sub(position, vector(own.position))
    dx, dy, dz = scale(vector(own.velocity), STAMP_JITTER + stamp_uncertainty)
    interval = max(own.stamp - vehicle.sensed.pose_stamp, MIN_FRAME_INTERVAL)
    inflation = max(1.0, node.tuning.noise_correlation_time / interval)
    variance = inflation * (node.position_variance + dx * dx + dy * dy)
    horizontal = _kalman_update(own.horizontal_covariance, variance, norm((innovation[0], innovation[1], 0.0)))
    vertical = _kalman_update(own.vertical_covariance, node.position_variance + dz * dz, abs(innovation[2]))
    for order, state in enumerate((own.position, own.velocity, own.disturbance)):
        store(state, add(vector(state), times(innovation, (horizontal[order], horizontal[order], vertical[order]))))
    if not vehicle.use_attitude:
        return
    innovation = turn_between(quaternion(own.attitude), attitude)
    k0, k1, k2 = _kalman_update(own.attitude_covariance, inflation * node.attitude_variance, 0.0)
    store(own.attitude, turn(quaternion(own.attitude), scale(innovation, k0)))
    if _last_drive(vehicle) == Drive.WRENCH:
        store(own.rates, add_scaled(vector(own.rates), innovation, k1))
        store(own.angular_acceleration_error, add_scaled(vector(own.angular_acceleration_error), innovation, k2))
    else:  # the firmware holds the rate, so what is left over is a bias
        store(own.rate_error, add_scaled(vector(own.rate_error), innovation, k1))


@kernel
def rescale_thrust(vehicle: VehicleRecord, factor: float) -> None:
    """The thrust scale has changed by this factor. Apply it to the thrust of the commands that still matter."""
    own = vehicle.estimate
    own.thrust *= factor
    for back in range(1, min(own.sent_count, HISTORY)):
        entry = (own.sent_count - back) % HISTORY
        own.sent_thrust[entry] *= factor
        if own.sent_acts_at[entry] <= own.stamp:
            break


@kernel
def adapt_thrust_scale(vehicle: VehicleRecord, motion: Motion, dt: float) -> None:
    """In free air, a lasting vertical disturbance is an error in the thrust scale. Move it there."""
    z, climb_rate = motion.position[2], motion.velocity[2]
    surplus = vehicle.estimate.disturbance[2] - adaptation.measured_ground_effect(vehicle, z)
    moved = adaptation.adapt_thrust_scale(vehicle, surplus + vehicle.drag * climb_rate, dt)
    vehicle.estimate.disturbance[2] -= moved
    rescale_thrust(vehicle, 1.0 + moved / GRAVITY)


@kernel
def body_rates(vehicle: VehicleRecord, motion: Motion) -> Vector:
    """The modelled body rates with the filter's correction."""
    return add(motion.rates, vector(vehicle.estimate.rate_error))


@kernel
def acceleration_and_jerk(vehicle: VehicleRecord, motion: Motion) -> tuple[Vector, Vector]:
    """Both come from the model, because differentiating the poses this often would give only noise."""
    f, rates = motion.thrust, body_rates(vehicle, motion)
    without_thrust = add(vector(vehicle.estimate.disturbance), (0.0, 0.0, -GRAVITY))
    acceleration = add_scaled(without_thrust, body_z(motion.attitude), f)
    return acceleration, rotate(motion.attitude, (f * rates[1], -f * rates[0], vehicle.control.thrust_rate))


def assume_heading(vehicle: VehicleRecord, heading: float) -> None:
    """Take the vehicle to be level at this heading. The first measured attitude replaces that, if one ever comes."""
    vehicle.estimate.attitude[:] = 0.0, 0.0, math.sin(heading / 2), math.cos(heading / 2)
