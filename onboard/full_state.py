"""The `full_state` output: the firmware closes the position loop, and the node trims that loop from the mocap.

The node sends the reference as a full-state setpoint, and the vehicle's pose for the firmware's estimator. The trim is
added to the setpoint's acceleration. It cancels drag, ground effect and steady disturbances, which the graph of
followers would otherwise magnify.
"""

import math

from onboard import adaptation, heading
from onboard.adaptation import ground_effect
from onboard.controller import USABLE_THRUST, Setpoint, thrust_limit
from onboard.estimator import Motion, record_command
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add,
    add_scaled,
    attitude_of,
    clip,
    dot,
    scale,
    shorten,
    store,
    sub,
    times,
    vector,
)
from onboard.outputs import to_heading_axes
from onboard.records import NodeRecord, VehicleCommand, VehicleRecord
from onboard.watchdog import is_tracked

MAX_TRIM = 3.0  # m/s², about 30 % of the weight; it bounds the wind-up of a vehicle that is held back
MAX_DRAG_TRIM = 0.3  # 1/s; it bounds what a gust can teach about drag. Tuned in simulation
# A rough model of the firmware's position loop, with which the motion of an untracked vehicle is predicted.
FIRMWARE_STIFFNESS = 5.0  # 1/s²
FIRMWARE_DAMPING = 2.5  # 1/s

_NO_ATTITUDE = (math.nan, math.nan, math.nan, math.nan)


@kernel
def write_external_pose(
    vehicle: VehicleRecord, node: NodeRecord, command: VehicleCommand, now: float, motion: Motion
) -> None:
    """The packet has no time stamp, so it carries the position that is expected when it arrives."""
    command.tracked = is_tracked(vehicle, node, now)
    on_arrival = add_scaled(motion.position, motion.velocity, -vehicle.pose_lead)
    store(command.external_position, heading.to_firmware_position(vehicle, on_arrival))
    store(command.external_attitude, attitude_of(vehicle.sensed.pose) if vehicle.use_attitude else _NO_ATTITUDE)


@kernel
def _drag_to_cancel(vehicle: VehicleRecord, node: NodeRecord, velocity: Vector, tracked: bool, dt: float) -> Vector:
    """The acceleration that cancels the drag which the firmware does not allow for.

    The firmware's estimator has no model of horizontal drag. While it gets poses, it mistakes a steady drag for a tilt
    and so cancels it. Without poses its estimate drifts, and that drift is modelled here.
    """
    own, tuning = vehicle.trimming, node.tuning
    x, y, _ = change = sub(velocity, vector(own.recent_velocity))
    if tracked:
        absorbed = min(1.0, dt / tuning.drag_absorption_time)
        store(own.recent_velocity, add_scaled(vector(own.recent_velocity), change, absorbed))
        store(own.firmware_drift_velocity, ZERO)
        store(own.firmware_drift, ZERO)
        return scale((tuning.drag_lead * x, tuning.drag_lead * y, velocity[2]), vehicle.drag)
    store(own.firmware_drift_velocity, add_scaled(vector(own.firmware_drift_velocity), (x, y, 0.0), -vehicle.drag * dt))
    store(own.firmware_drift, add_scaled(vector(own.firmware_drift), vector(own.firmware_drift_velocity), dt))
    return scale((x, y, velocity[2]), vehicle.drag)


@kernel
def write_setpoint(
    vehicle: VehicleRecord,
    node: NodeRecord,
    command: VehicleCommand,
    now: float,
    motion: Motion,
    goal: Setpoint,
    desired: Vector,
    dt: float,
) -> bool:
    """Write the setpoint for the position `desired`. Returns whether it asks for more thrust than the motors have."""
    own, tuning, tracked = vehicle.trimming, node.tuning, is_tracked(vehicle, node, now)
    error, velocity_error = sub(desired, motion.position), sub(goal.velocity, motion.velocity)
    ahead = node.period / 2  # the firmware holds each setpoint for a whole period
    acceleration = add_scaled(goal.acceleration, goal.jerk, ahead)
    trim = add(vector(own.trim), _drag_to_cancel(vehicle, node, goal.velocity, tracked, dt))
    trim, expected = add_scaled(trim, goal.velocity, own.drag_trim), acceleration
    if tracked:
        gain = vehicle.oscillation.gain_scale**3
        feedback = add(times(error, vector(tuning.trim_stiffness)), times(velocity_error, vector(tuning.trim_damping)))
        feedback = sub(feedback, times(vector(vehicle.estimate.disturbance), vector(tuning.trim_inertia)))
        trim = add_scaled(trim, feedback, gain)
        integral = add_scaled(vector(own.trim), times(error, vector(tuning.trim_integral)), gain * dt)
        store(own.trim, shorten(integral, MAX_TRIM))
        drag_trim = own.drag_trim + tuning.drag_trim_gain * dot(error, goal.velocity) * dt
        own.drag_trim = clip(drag_trim, -MAX_DRAG_TRIM, MAX_DRAG_TRIM)
    else:
        expected = add_scaled(add_scaled(acceleration, error, FIRMWARE_STIFFNESS), velocity_error, FIRMWARE_DAMPING)

    position, velocity = add_scaled(desired, goal.velocity, ahead), add_scaled(goal.velocity, goal.acceleration, ahead)
    store(command.position, sub(position, vector(own.firmware_drift)))
    store(command.velocity, sub(velocity, vector(own.firmware_drift_velocity)))
    # The firmware does not allow for the lag of the motors, so the vertical terms are taken that much ahead.
    z_ahead = desired[2] + vehicle.motor_lag * goal.velocity[2]
    lift = GRAVITY + vehicle.motor_lag * goal.jerk[2] - ground_effect(vehicle, z_ahead)
    thrust = add(add(acceleration, (0.0, 0.0, lift)), trim)
    store(command.acceleration, sub(scale(thrust, 1.0 / vehicle.adapted.thrust_scale), (0.0, 0.0, GRAVITY)))
    jerk = to_heading_axes(add_scaled(goal.jerk, goal.snap, ahead), vehicle.heading)
    store(command.rates, scale((-jerk[1], jerk[0], 0.0), 1.0 / (GRAVITY + acceleration[2])))
    command.rates[2] = vehicle.heading_rate
    heading.add_excitation(vehicle, command, now)

    heading_error = vehicle.heading_estimate.error
    command.heading = vehicle.heading - heading_error
    store(command.position, heading.to_firmware_position(vehicle, vector(command.position)))
    store(command.velocity, to_heading_axes(vector(command.velocity), heading_error))
    store(command.acceleration, to_heading_axes(vector(command.acceleration), heading_error))
    record_command(vehicle, now + vehicle.link_latency, node.drive, GRAVITY + expected[2], expected)
    return thrust[2] > thrust_limit(vehicle) / USABLE_THRUST


@kernel
def lift_off(vehicle: VehicleRecord, surplus: float) -> None:
    """Start the trim so that it cancels the upward acceleration that the vehicle's thrust does not explain."""
    vehicle.trimming.trim[2] = -surplus


@kernel
def adapt_thrust_scale(vehicle: VehicleRecord, motion: Motion, dt: float) -> None:
    """In free air, a lasting vertical trim is an error in the thrust scale. Move it there."""
    own = vehicle.trimming
    z, climb_rate = motion.position[2], motion.velocity[2]
    before = ground_effect(vehicle, z)
    surplus = before - adaptation.measured_ground_effect(vehicle, z) - own.trim[2] - own.drag_trim * climb_rate
    own.trim[2] += adaptation.adapt_thrust_scale(vehicle, surplus, dt) + ground_effect(vehicle, z) - before
