"""Turn the controller's answer into the command for each kind of output, and tell the estimator what was sent."""

import math

from onboard.controller import MAX_TILT, THRUST_RESERVE, Goal, heading_terms, most_thrust, torque_for
from onboard.disturbance import cushion
from onboard.estimator import HEADING_LAG, Motion, body_rates, remember
from onboard.records import Drive
from onboard.watchdog import is_seen
from swarmbus.compiled import Record, kernel
from swarmbus.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add,
    add_scaled,
    body_z,
    clip,
    dot,
    norm,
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
MAX_DRAG = 0.3  # 1/s

FIRMWARE_HOLD = (5.0, 2.5)  # 1/s² and 1/s: roughly how it pulls an unseen vehicle to its setpoint

HOP_GAINS = (60.0, 9.0)  # 1/s² and 1/s, by which torque holds a hop's lean
LEVEL_GAINS = (3.0, 4.0)  # 1/s² and 1/s, for a vehicle that comes down on its IMU's angles
LEVEL_PULL = 0.3  # m: the most position error that it acts on
IMU_SETTLING = 0.3  # 1/s, of a motor driver's attitude filter: a little under the Crazyflie's own
MOST_IMPULSE = 2.0  # m/s: no more speed than this is ever asked for on the word of a pose


@kernel
def _newtons(vehicle: Record, thrust: float) -> float:
    """What to command for this thrust over mass."""
    return thrust * vehicle.mass / vehicle.strength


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
    command.thrust = _newtons(vehicle, thrust)
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    store(command.angles, (0.0, 0.0))
    remember(vehicle, now + vehicle.link_latency, Drive.OFF.value, thrust, ZERO)


@kernel
def thrust_and_torque(
    vehicle: Record, node: Record, command: Record, now: float, motion: Motion, thrust: float, spin: Vector
) -> None:
    rates, inertia = body_rates(vehicle, motion), vector(vehicle.inertia)
    command.drive, command.thrust = node.drive, _newtons(vehicle, thrust)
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
def external_pose(vehicle: Record, node: Record, command: Record, now: float, motion: Motion) -> None:
    """The packet has no time stamp, so it carries the position expected at its arrival."""
    command.tracked = is_seen(vehicle, node, now)
    store(command.external_position, add_scaled(motion.position, motion.velocity, -vehicle.pose_lead))
    store(command.external_attitude, quaternion(vehicle.pose[3:]))


@kernel
def _to_heading(world: Vector, heading: float) -> Vector:
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * world[0] + sin * world[1], cos * world[1] - sin * world[0], world[2]


@kernel
def lean(vehicle: Record, command: Record, motion: Motion, towards: Vector, rate: Vector) -> None:
    """Add a small tilt, given in world axes, to a command for the floor."""
    forward, left, _ = _to_heading(towards, vehicle.heading)
    store(command.angles, (-left, forward))
    forward, left, _ = _to_heading(rate, vehicle.heading)
    store(command.rates, (-left, forward, 0.0))
    tilt = add_scaled(body_z(motion.attitude), (vehicle.lean[0], vehicle.lean[1], 0.0), 1.0 / GRAVITY)
    forward, left, _ = _to_heading(sub(towards, tilt), vehicle.heading)
    spin = add_scaled(scale((-left, forward, 0.0), HOP_GAINS[0]), body_rates(vehicle, motion), -HOP_GAINS[1])
    store(command.torque, times(spin, (vehicle.inertia[0], vehicle.inertia[1], 0.0)))


@kernel
def _drag_to_cancel(vehicle: Record, node: Record, velocity: Vector, seen: bool, dt: float) -> Vector:
    """The firmware does not feel level drag. Poses teach it a steady one, as tilt; without them its estimate slips."""
    x, y, _ = change = sub(velocity, vector(vehicle.seen_velocity))
    if seen:
        store(vehicle.seen_velocity, add_scaled(vector(vehicle.seen_velocity), change, min(1.0, dt / node.absorbed)))
        store(vehicle.slip_velocity, ZERO)
        store(vehicle.slip, ZERO)
        return scale((node.drag_lead * x, node.drag_lead * y, velocity[2]), vehicle.drag)
    store(vehicle.slip_velocity, add_scaled(vector(vehicle.slip_velocity), (x, y, 0.0), -vehicle.drag * dt))
    store(vehicle.slip, add_scaled(vector(vehicle.slip), vector(vehicle.slip_velocity), dt))
    return scale((x, y, velocity[2]), vehicle.drag)


@kernel
def full_state(
    vehicle: Record, node: Record, command: Record, now: float, motion: Motion, goal: Goal, desired: Vector, dt: float
) -> bool:
    """The firmware closes the loop. A slow trim cancels steady disturbances, which the graph would magnify.

    Returns whether the thrust that this asks for is more than there is.
    """
    error, drift, seen = sub(desired, motion.position), sub(goal.velocity, motion.velocity), is_seen(vehicle, node, now)
    ahead = node.period / 2  # the firmware holds a setpoint until the next one
    acceleration = add_scaled(goal.acceleration, goal.jerk, ahead)
    trim = add(vector(vehicle.trim), _drag_to_cancel(vehicle, node, goal.velocity, seen, dt))
    trim, expected = add_scaled(trim, goal.velocity, vehicle.drag_trim), acceleration
    if seen:
        feedback = add(times(error, vector(node.trim_stiffness)), times(drift, vector(node.trim_damping)))
        feedback = sub(feedback, times(vector(vehicle.disturbance), vector(node.trim_inertia)))
        trim = add_scaled(trim, feedback, vehicle.calming**3)
        learnt = add_scaled(vector(vehicle.trim), times(error, vector(node.trim_integral)), vehicle.calming**3 * dt)
        store(vehicle.trim, shorten(learnt, MAX_TRIM))
        vehicle.drag_trim = clip(
            vehicle.drag_trim + node.drag_learning * dot(error, goal.velocity) * dt, -MAX_DRAG, MAX_DRAG
        )
    else:
        expected = add_scaled(add_scaled(acceleration, error, FIRMWARE_HOLD[0]), drift, FIRMWARE_HOLD[1])
    store(command.position, sub(add_scaled(desired, goal.velocity, ahead), vector(vehicle.slip)))
    store(command.velocity, sub(add_scaled(goal.velocity, goal.acceleration, ahead), vector(vehicle.slip_velocity)))
    lift = (
        GRAVITY + vehicle.motor_lag * goal.jerk[2] - cushion(vehicle, desired[2] + vehicle.motor_lag * goal.velocity[2])
    )
    thrust = add(add(acceleration, (0.0, 0.0, lift)), trim)
    store(command.acceleration, sub(scale(thrust, 1.0 / vehicle.strength), (0.0, 0.0, GRAVITY)))
    jerk = _to_heading(add_scaled(goal.jerk, goal.snap, ahead), vehicle.heading)
    store(command.rates, scale((-jerk[1], jerk[0], 0.0), 1.0 / (GRAVITY + acceleration[2])))
    command.heading = vehicle.heading
    remember(vehicle, now + vehicle.link_latency, node.drive, GRAVITY + expected[2], expected)
    return thrust[2] > most_thrust(vehicle) / THRUST_RESERVE


@kernel
def on_its_imu(
    vehicle: Record,
    command: Record,
    now: float,
    motion: Motion,
    goal: Goal,
    trust: bool,
    dt: float,
    settling: float = 0.0,
) -> None:
    """Angles and thrust, for a vehicle that has not answered as it should. Nothing here can wind up.

    Without `trust` in its pose it is told only to be level and light. An IMU alone takes a lasting tilt for level,
    at the rate `settling`, and so tilts further than it is asked to.
    """
    pull = shorten(sub(goal.position, motion.position), LEVEL_PULL)
    wanted = add_scaled(goal.acceleration, (pull[0], pull[1], 0.0), LEVEL_GAINS[0])
    x, y, z = add_scaled(wanted, sub(goal.velocity, motion.velocity), LEVEL_GAINS[1])
    x, y, _ = shorten((x, y, 0.0), GRAVITY * math.tan(MAX_TILT / 2))
    impulse = add_scaled(vector(vehicle.impulse), (x, y, 0.0), dt)
    if trust and norm(impulse) <= MOST_IMPULSE:
        store(vehicle.impulse, impulse)
    else:
        x, y = 0.0, 0.0
    z -= cushion(vehicle, motion.position[2]) * trust
    z = clip(z, -0.3 * GRAVITY, 0.3 * GRAVITY) if trust else -0.2 * GRAVITY
    asked = add_scaled((x, y, GRAVITY + z), motion.velocity, vehicle.drag * trust)
    forward, left, up = _to_heading(add_scaled(asked, vector(vehicle.impulse), -settling), vehicle.heading)
    thrust = norm((forward, left, up))
    command.drive, command.thrust = Drive.LEVEL.value, _newtons(vehicle, thrust)
    store(command.angles, (math.atan2(-left, math.hypot(forward, up)), math.atan2(forward, up)))
    store(command.torque, ZERO)
    store(command.rates, ZERO)
    remember(
        vehicle,
        now + vehicle.link_latency,
        Drive.LEVEL.value,
        thrust,
        (x, y, z + cushion(vehicle, motion.position[2]) * trust),
    )
