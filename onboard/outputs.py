"""Turn the controller's result into a command, and record each command for the estimator's model."""

import math

from onboard.adaptation import ground_effect
from onboard.controller import MAX_TILT, Setpoint, heading_terms, torque_for
from onboard.estimator import HEADING_LAG, Motion, body_rates, record_command
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add,
    add_scaled,
    body_z,
    clip,
    norm,
    scale,
    shorten,
    store,
    sub,
    times,
    vector,
)
from onboard.records import Drive, NodeRecord, VehicleCommand, VehicleRecord

# Values with no other reason beside them were tuned in simulation.
MAX_RATE = 6.0  # rad/s that may be commanded; no plan comes near it, so it only bounds the effect of a bad estimate
HOP_STIFFNESS = 60.0  # 1/s², with which the `wrench` output holds the tilt of a hop
HOP_DAMPING = 9.0  # 1/s; with that stiffness the damping ratio is about 0.6

# For a vehicle that is flown by the angles of its own IMU. It has not responded as it should, so all limits are tight.
IMU_STIFFNESS = 3.0  # 1/s² on the position error
IMU_DAMPING = 4.0  # 1/s on the velocity error, which makes the loop overdamped
IMU_MAX_POSITION_ERROR = 0.3  # m; a larger error pulls no harder, since the pose may be wrong
IMU_MAX_TILT = MAX_TILT / 2
IMU_MAX_VERTICAL_ACCELERATION = 0.3 * GRAVITY  # m/s², upwards or downwards
IMU_MAX_VELOCITY_CHANGE = 2.0  # m/s; it bounds how fast a wrong pose can make the vehicle fly away
BLIND_SINK_ACCELERATION = 0.2 * GRAVITY  # m/s²: enough to come down even if the thrust scale is somewhat wrong
IMU_LEVELLING_RATE = 0.3  # 1/s, of a motor driver's attitude filter; a little under the Crazyflie's own


@kernel
def _to_newtons(vehicle: VehicleRecord, specific_thrust: float) -> float:
    """The thrust to command so that the vehicle gets this specific thrust."""
    return specific_thrust * vehicle.mass / vehicle.adapted.thrust_scale


@kernel
def motors_off(vehicle: VehicleRecord, command: VehicleCommand, now: float, drive: Drive) -> None:
    """Command no thrust. `drive` is OFF or STOP."""
    command.drive, command.thrust = drive.value, 0.0
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    record_command(vehicle, now + vehicle.link_latency, Drive.OFF.value, 0.0, ZERO)


@kernel
def thrust_only(vehicle: VehicleRecord, node: NodeRecord, command: VehicleCommand, now: float, thrust: float) -> None:
    """Command a specific thrust on the floor. The controller cannot, since it is singular at zero thrust."""
    command.drive = Drive.LEVEL.value if node.drive == Drive.FULL_STATE else node.drive
    command.thrust = _to_newtons(vehicle, thrust)
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    store(command.angles, (0.0, 0.0))
    record_command(vehicle, now + vehicle.link_latency, Drive.OFF.value, thrust, ZERO)


@kernel
def thrust_and_torque(
    vehicle: VehicleRecord,
    node: NodeRecord,
    command: VehicleCommand,
    now: float,
    motion: Motion,
    thrust: float,
    angular_acceleration: Vector,
) -> None:
    """Write the thrust, and both the torque and the body rates that give this angular acceleration."""
    rates, inertia, tuning = body_rates(vehicle, motion), vector(vehicle.inertia), node.tuning
    command.drive, command.thrust = node.drive, _to_newtons(vehicle, thrust)
    asked = angular_acceleration
    if node.drive == Drive.WRENCH:  # ask for more than is missing, so that the motors seem to lag less
        present = motion.angular_acceleration
        missing = sub(sub(angular_acceleration, vector(vehicle.estimate.angular_acceleration_error)), present)
        asked = add_scaled(present, missing, max(1.0, vehicle.motor_lag / tuning.torque_lag))
    unlimited = torque_for(inertia, rates, asked)
    for axis in range(3):
        command.torque[axis] = clip(unlimited[axis], -vehicle.max_torque[axis], vehicle.max_torque[axis])

    leads = (tuning.rate_lead, tuning.rate_lead, HEADING_LAG)
    wanted = shorten(add(motion.rates, times(angular_acceleration, leads)), MAX_RATE)
    store(command.rates, (wanted[0], wanted[1], heading_terms(motion.attitude, wanted).rate))
    if node.drive == Drive.RATES:
        record_command(vehicle, now + vehicle.link_latency, node.drive, thrust, wanted)
    elif node.drive == Drive.WRENCH:
        clipped = times(sub(vector(command.torque), unlimited), (1 / inertia[0], 1 / inertia[1], 1 / inertia[2]))
        record_command(vehicle, now + vehicle.link_latency, node.drive, thrust, add(asked, clipped))


@kernel
def to_heading_axes(in_room: Vector, heading: float) -> Vector:
    """The forward, left and upward parts of a vector, for a level vehicle with this heading."""
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * in_room[0] + sin * in_room[1], cos * in_room[1] - sin * in_room[0], in_room[2]


@kernel
def add_tilt(vehicle: VehicleRecord, command: VehicleCommand, motion: Motion, tilt: Vector, tilt_rate: Vector) -> None:
    """Add a small tilt, given in the room's axes, to a `thrust_only` command: as angles, as rates and as a torque."""
    forward, left, _ = to_heading_axes(tilt, vehicle.heading)
    store(command.angles, (-left, forward))
    forward, left, _ = to_heading_axes(tilt_rate, vehicle.heading)
    store(command.rates, (-left, forward, 0.0))
    markers = vehicle.adapted.tilt_acceleration
    present = add_scaled(body_z(motion.attitude), (markers[0], markers[1], 0.0), 1.0 / GRAVITY)
    forward, left, _ = to_heading_axes(sub(tilt, present), vehicle.heading)
    wanted = add_scaled(scale((-left, forward, 0.0), HOP_STIFFNESS), body_rates(vehicle, motion), -HOP_DAMPING)
    store(command.torque, times(wanted, (vehicle.inertia[0], vehicle.inertia[1], 0.0)))


@kernel
def reset_imu_angles(vehicle: VehicleRecord) -> None:
    """The normal controller flies the vehicle, so the next use of `imu_angles` starts from nothing."""
    store(vehicle.levelling.velocity_change, ZERO)


@kernel
def imu_angles(
    vehicle: VehicleRecord,
    command: VehicleCommand,
    now: float,
    motion: Motion,
    goal: Setpoint,
    trust_pose: bool,
    dt: float,
    levelling_rate: float = 0.0,
) -> None:
    """Command a thrust, and angles that the vehicle holds on its own IMU. Nothing here can wind up.

    Without `trust_pose`, the vehicle is only told to be level and to sink. An IMU alone comes to take a lasting tilt
    for level, at `levelling_rate`, and so tilts further than it is asked to. The command allows for that.
    """
    own = vehicle.levelling
    error = shorten(sub(goal.position, motion.position), IMU_MAX_POSITION_ERROR)
    wanted = add_scaled(goal.acceleration, (error[0], error[1], 0.0), IMU_STIFFNESS)
    x, y, z = add_scaled(wanted, sub(goal.velocity, motion.velocity), IMU_DAMPING)
    x, y, _ = shorten((x, y, 0.0), GRAVITY * math.tan(IMU_MAX_TILT))
    velocity_change = add_scaled(vector(own.velocity_change), (x, y, 0.0), dt)
    if trust_pose and norm(velocity_change) <= IMU_MAX_VELOCITY_CHANGE:
        store(own.velocity_change, velocity_change)
    else:
        x, y = 0.0, 0.0
    extra_lift, limit = ground_effect(vehicle, motion.position[2]) * trust_pose, IMU_MAX_VERTICAL_ACCELERATION
    z = clip(z - extra_lift, -limit, limit) if trust_pose else -BLIND_SINK_ACCELERATION
    asked = add_scaled((x, y, GRAVITY + z), motion.velocity, vehicle.drag * trust_pose)
    asked = add_scaled(asked, vector(own.velocity_change), -levelling_rate)
    forward, left, up = to_heading_axes(asked, vehicle.heading)
    thrust = norm((forward, left, up))
    command.drive, command.thrust = Drive.LEVEL.value, _to_newtons(vehicle, thrust)
    store(command.angles, (math.atan2(-left, math.hypot(forward, up)), math.atan2(forward, up)))
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    record_command(vehicle, now + vehicle.link_latency, Drive.LEVEL.value, thrust, (x, y, z + extra_lift))
