"""Turn the controller's answer into the command for each kind of output, and tell the estimator what was sent."""

import math

from onboard.adaptation import cushion
from onboard.controller import MAX_TILT, Setpoint, heading_terms, torque_for
from onboard.estimator import HEADING_LAG, Motion, body_rates, remember
from onboard.maths.compiled import Record, kernel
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
from onboard.records import Drive

MAX_RATE = 6.0  # rad/s
HOP_STIFFNESS, HOP_DAMPING = 60.0, 9.0  # 1/s² and 1/s, by which torque holds a hop's lean
LEVEL_STIFFNESS, LEVEL_DAMPING = 3.0, 4.0  # 1/s² and 1/s, for a vehicle that comes down on its IMU's angles
LEVEL_PULL = 0.3  # m: the most position error that it acts on
IMU_SETTLING = 0.3  # 1/s, of a motor driver's attitude filter: a little under the Crazyflie's own
MOST_IMPULSE = 2.0  # m/s: no more speed than this is ever asked for on the word of a pose


@kernel
def _newtons(vehicle: Record, thrust: float) -> float:
    """What to command for this thrust over mass."""
    return thrust * vehicle.mass / vehicle.learnt.strength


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
        shortfall = sub(sub(spin, vector(vehicle.estimate.spin_error)), motion.spin)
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
def to_heading(world: Vector, heading: float) -> Vector:
    cos, sin = math.cos(heading), math.sin(heading)
    return cos * world[0] + sin * world[1], cos * world[1] - sin * world[0], world[2]


@kernel
def lean(vehicle: Record, command: Record, motion: Motion, towards: Vector, rate: Vector) -> None:
    """Add a small tilt, given in world axes, to a command for the floor."""
    forward, left, _ = to_heading(towards, vehicle.heading)
    store(command.angles, (-left, forward))
    forward, left, _ = to_heading(rate, vehicle.heading)
    store(command.rates, (-left, forward, 0.0))
    tilt = add_scaled(body_z(motion.attitude), (vehicle.learnt.lean[0], vehicle.learnt.lean[1], 0.0), 1.0 / GRAVITY)
    forward, left, _ = to_heading(sub(towards, tilt), vehicle.heading)
    spin = add_scaled(scale((-left, forward, 0.0), HOP_STIFFNESS), body_rates(vehicle, motion), -HOP_DAMPING)
    store(command.torque, times(spin, (vehicle.inertia[0], vehicle.inertia[1], 0.0)))


@kernel
def off_its_imu(vehicle: Record) -> None:
    store(vehicle.levelling.impulse, ZERO)


@kernel
def on_its_imu(
    vehicle: Record,
    command: Record,
    now: float,
    motion: Motion,
    goal: Setpoint,
    trust: bool,
    dt: float,
    settling: float = 0.0,
) -> None:
    """Angles and thrust, for a vehicle that has not answered as it should. Nothing here can wind up.

    Without `trust` in its pose it is told only to be level and light. An IMU alone takes a lasting tilt for level,
    at the rate `settling`, and so tilts further than it is asked to.
    """
    pull = shorten(sub(goal.position, motion.position), LEVEL_PULL)
    wanted = add_scaled(goal.acceleration, (pull[0], pull[1], 0.0), LEVEL_STIFFNESS)
    x, y, z = add_scaled(wanted, sub(goal.velocity, motion.velocity), LEVEL_DAMPING)
    x, y, _ = shorten((x, y, 0.0), GRAVITY * math.tan(MAX_TILT / 2))
    impulse = add_scaled(vector(vehicle.levelling.impulse), (x, y, 0.0), dt)
    if trust and norm(impulse) <= MOST_IMPULSE:
        store(vehicle.levelling.impulse, impulse)
    else:
        x, y = 0.0, 0.0
    z -= cushion(vehicle, motion.position[2]) * trust
    z = clip(z, -0.3 * GRAVITY, 0.3 * GRAVITY) if trust else -0.2 * GRAVITY
    asked = add_scaled((x, y, GRAVITY + z), motion.velocity, vehicle.drag * trust)
    forward, left, up = to_heading(add_scaled(asked, vector(vehicle.levelling.impulse), -settling), vehicle.heading)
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
