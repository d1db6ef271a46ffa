"""Turn the controller's answer into the command for each kind of output, and tell the estimator what was sent."""

import math

from onboard.controller import MAX_TILT, Goal, heading_terms, torque_for
from onboard.estimator import HEADING_LAG, Motion, body_rates, remember
from onboard.records import Drive
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.compiled import Record, kernel
from swarmbus.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add,
    add_scaled,
    clip,
    dot,
    quaternion,
    scale,
    shorten,
    store,
    sub,
    times,
    vector,
)

MAX_RATE = 6.0  # rad/s
MAX_TRIM = 3.0  # m/s²
MAX_DRAG = 0.6  # 1/s

DESCENT_SPEED = 0.65  # m/s, alone
DESCENT_GAIN = 4.0  # 1/s, from velocity error to acceleration
DESCENT_SLACK = 2.2  # s beyond the expected touchdown, at which the motors are cut whatever is known
PRESSING = 0.07 * GRAVITY  # m/s³ by which thrust fades from the expected touchdown on
TYPICAL_DRAG = 0.2  # 1/s; with no poses to observe it by, dead reckoning has to assume some
KEEP_PLACE = (0.8, 1.8)  # s: between these a lone vehicle gives up moving with the swarm, which is braking too


@kernel
def motors_off(vehicle: Record, command: Record, now: float, drive: Drive) -> None:
    command.drive, command.thrust = drive.value, 0.0
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    remember(vehicle, now + vehicle.link_latency, Drive.OFF.value, 0.0, ZERO)


@kernel
def on_the_floor(vehicle: Record, node: Record, command: Record, now: float, thrust: float) -> None:
    """Thrust alone, to spool up or settle: the linearisation is singular at zero thrust."""
    command.drive = Drive.LEVEL.value if node.drive == Drive.FULL_STATE else node.drive
    command.thrust = thrust * vehicle.mass
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    store(command.angles, (0.0, 0.0))
    remember(vehicle, now + vehicle.link_latency, Drive.OFF.value, thrust, ZERO)


@kernel
def thrust_and_torque(
    vehicle: Record, node: Record, command: Record, now: float, motion: Motion, thrust: float, spin: Vector
) -> None:
    rates, inertia = body_rates(vehicle, motion), vector(vehicle.inertia)
    command.drive, command.thrust = node.drive, thrust * vehicle.mass
    asked = spin
    if node.drive == Drive.WRENCH:
        shortfall = sub(sub(spin, vector(vehicle.spin_error)), motion.spin)
        asked = add_scaled(motion.spin, shortfall, max(1.0, vehicle.motor_lag / node.torque_lag))
    unlimited = torque_for(inertia, rates, asked)
    for axis in range(3):
        command.torque[axis] = clip(unlimited[axis], -vehicle.max_torque[axis], vehicle.max_torque[axis])

    wanted = shorten(add(motion.rates, times(spin, (node.rate_lead, node.rate_lead, HEADING_LAG))), MAX_RATE)
    store(command.rates, (wanted[0], wanted[1], heading_terms(motion.attitude, wanted).rate))
    if node.drive == Drive.RATES:
        remember(vehicle, now + vehicle.link_latency, node.drive, thrust, wanted)
    elif node.drive == Drive.WRENCH:
        lost = times(sub(vector(command.torque), unlimited), (1 / inertia[0], 1 / inertia[1], 1 / inertia[2]))
        remember(vehicle, now + vehicle.link_latency, node.drive, thrust, add(asked, lost))


@kernel
def external_pose(vehicle: Record, command: Record, now: float, motion: Motion) -> None:
    """The packet has no time stamp, so it carries the position expected at its arrival."""
    command.tracked = now - vehicle.pose_stamp < POSE_TIMEOUT / 2
    store(command.external_position, add_scaled(motion.position, motion.velocity, -vehicle.pose_lead))
    store(command.external_attitude, quaternion(vehicle.pose[3:]))


@kernel
def _to_heading(world: Vector, heading: float) -> Vector:
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * world[0] + sin * world[1], cos * world[1] - sin * world[0], world[2]


@kernel
def full_state(
    vehicle: Record, node: Record, command: Record, now: float, motion: Motion, goal: Goal, desired: Vector, dt: float
) -> None:
    """The firmware closes the loop. A slow trim cancels steady disturbances, which the graph would magnify."""
    level, vertical, learning, stiff, stiff_up, damping = node.trim_gains
    error = sub(desired, motion.position)
    store(vehicle.trim, shorten(add_scaled(vector(vehicle.trim), times(error, (level, level, vertical)), dt), MAX_TRIM))
    vehicle.drag = clip(vehicle.drag + learning * dot(error, goal.velocity) * dt, 0.0, MAX_DRAG)
    trim = add(add_scaled(vector(vehicle.trim), goal.velocity, vehicle.drag), times(error, (stiff, stiff, stiff_up)))
    trim = add(trim, times(sub(goal.velocity, motion.velocity), (damping, damping, 0.0)))
    ahead = node.period / 2  # the firmware holds a setpoint until the next one
    acceleration = add_scaled(goal.acceleration, goal.jerk, ahead)
    store(command.position, add_scaled(desired, goal.velocity, ahead))
    store(command.velocity, add_scaled(goal.velocity, goal.acceleration, ahead))
    lagging = (0.0, 0.0, vehicle.motor_lag * goal.jerk[2])
    store(command.acceleration, add(add(acceleration, lagging), trim))
    jerk = _to_heading(add_scaled(goal.jerk, goal.snap, ahead), vehicle.heading)
    store(command.rates, scale((-jerk[1], jerk[0], 0.0), 1.0 / (GRAVITY + acceleration[2])))
    command.heading = vehicle.heading
    remember(vehicle, now + vehicle.link_latency, node.drive, GRAVITY + acceleration[2], acceleration)


@kernel
def descend_alone(vehicle: Record, command: Record, now: float, motion: Motion, goal: Goal) -> None:
    """Come down on the vehicle's own IMU, by dead reckoning if need be.

    At first it keeps its place in the braking swarm: level at once, it would coast into the vehicle ahead.
    """
    keep = clip((KEEP_PLACE[1] - (now - vehicle.mode_since)) / (KEEP_PLACE[1] - KEEP_PLACE[0]), 0.0, 1.0)
    gap = sub((keep * goal.velocity[0], keep * goal.velocity[1], -DESCENT_SPEED), motion.velocity)
    lead = (keep * goal.acceleration[0], keep * goal.acceleration[1], 0.0)
    x, y, z = add_scaled(lead, gap, DESCENT_GAIN)
    x, y, _ = shorten((x, y, 0.0), GRAVITY * math.tan(MAX_TILT / 2))
    z = clip(z, -0.3 * GRAVITY, 0.3 * GRAVITY)
    if motion.position[2] < vehicle.place[7]:  # it should have landed; press down gently in case it has not
        x, y, z = 0.0, 0.0, -PRESSING * max(0.0, now - vehicle.cut_at + DESCENT_SLACK)
    felt = (motion.velocity[0], motion.velocity[1], max(motion.velocity[2], -DESCENT_SPEED))
    forward, left, up = _to_heading(add_scaled((x, y, GRAVITY + z), felt, TYPICAL_DRAG), vehicle.heading)
    thrust = vehicle.hover_thrust / GRAVITY * math.sqrt(forward**2 + left**2 + up**2)
    command.drive, command.thrust = Drive.LEVEL.value, thrust * vehicle.mass
    store(command.angles, (math.atan2(-left, math.hypot(forward, up)), math.atan2(forward, up)))
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    remember(vehicle, now + vehicle.link_latency, Drive.LEVEL.value, thrust, (x, y, z))
