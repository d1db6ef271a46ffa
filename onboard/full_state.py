"""The `full_state` output: the firmware closes the loop, and the node trims it from the mocap."""

import math

from onboard import adaptation, heading
from onboard.adaptation import cushion
from onboard.controller import THRUST_RESERVE, Setpoint, most_thrust
from onboard.estimator import Motion, remember
from onboard.maths.compiled import Record, kernel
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
from onboard.outputs import to_heading
from onboard.watchdog import is_seen

MAX_TRIM = 3.0  # m/s²
MAX_DRAG = 0.3  # 1/s

FIRMWARE_STIFFNESS, FIRMWARE_DAMPING = 5.0, 2.5  # 1/s² and 1/s: roughly, on an unseen vehicle
_UNKNOWN = (math.nan, math.nan, math.nan, math.nan)


@kernel
def external_pose(vehicle: Record, node: Record, command: Record, now: float, motion: Motion) -> None:
    """The packet has no time stamp, so it carries the position expected at its arrival."""
    command.tracked = is_seen(vehicle, node, now)
    store(
        command.external_position,
        heading.place(vehicle, add_scaled(motion.position, motion.velocity, -vehicle.pose_lead)),
    )
    store(command.external_attitude, attitude_of(vehicle.sight.pose) if vehicle.use_attitude else _UNKNOWN)


@kernel
def _drag_to_cancel(vehicle: Record, node: Record, velocity: Vector, seen: bool, dt: float) -> Vector:
    """The firmware does not feel level drag. Poses teach it a steady one, as tilt; without them its estimate slips."""
    own = vehicle.trimming
    x, y, _ = change = sub(velocity, vector(own.seen_velocity))
    if seen:
        store(own.seen_velocity, add_scaled(vector(own.seen_velocity), change, min(1.0, dt / node.absorbed)))
        store(own.slip_velocity, ZERO)
        store(own.slip, ZERO)
        return scale((node.drag_lead * x, node.drag_lead * y, velocity[2]), vehicle.drag)
    store(own.slip_velocity, add_scaled(vector(own.slip_velocity), (x, y, 0.0), -vehicle.drag * dt))
    store(own.slip, add_scaled(vector(own.slip), vector(own.slip_velocity), dt))
    return scale((x, y, velocity[2]), vehicle.drag)


@kernel
def setpoint(
    vehicle: Record,
    node: Record,
    command: Record,
    now: float,
    motion: Motion,
    goal: Setpoint,
    desired: Vector,
    dt: float,
) -> bool:
    """A slow trim cancels steady disturbances, which the graph would magnify.

    Returns whether the thrust that this asks for is more than there is.
    """
    own = vehicle.trimming
    error, drift, seen = sub(desired, motion.position), sub(goal.velocity, motion.velocity), is_seen(vehicle, node, now)
    ahead = node.period / 2  # the firmware holds a setpoint until the next one
    acceleration = add_scaled(goal.acceleration, goal.jerk, ahead)
    trim = add(vector(own.trim), _drag_to_cancel(vehicle, node, goal.velocity, seen, dt))
    trim, expected = add_scaled(trim, goal.velocity, own.drag_trim), acceleration
    if seen:
        feedback = add(times(error, vector(node.trim_stiffness)), times(drift, vector(node.trim_damping)))
        feedback = sub(feedback, times(vector(vehicle.estimate.disturbance), vector(node.trim_inertia)))
        trim = add_scaled(trim, feedback, vehicle.oscillation.calming**3)
        learnt = add_scaled(
            vector(own.trim), times(error, vector(node.trim_integral)), vehicle.oscillation.calming**3 * dt
        )
        store(own.trim, shorten(learnt, MAX_TRIM))
        own.drag_trim = clip(own.drag_trim + node.drag_learning * dot(error, goal.velocity) * dt, -MAX_DRAG, MAX_DRAG)
    else:
        expected = add_scaled(add_scaled(acceleration, error, FIRMWARE_STIFFNESS), drift, FIRMWARE_DAMPING)
    store(command.position, sub(add_scaled(desired, goal.velocity, ahead), vector(own.slip)))
    store(command.velocity, sub(add_scaled(goal.velocity, goal.acceleration, ahead), vector(own.slip_velocity)))
    lift = (
        GRAVITY + vehicle.motor_lag * goal.jerk[2] - cushion(vehicle, desired[2] + vehicle.motor_lag * goal.velocity[2])
    )
    thrust = add(add(acceleration, (0.0, 0.0, lift)), trim)
    store(command.acceleration, sub(scale(thrust, 1.0 / vehicle.learnt.strength), (0.0, 0.0, GRAVITY)))
    jerk = to_heading(add_scaled(goal.jerk, goal.snap, ahead), vehicle.heading)
    store(command.rates, scale((-jerk[1], jerk[0], 0.0), 1.0 / (GRAVITY + acceleration[2])))
    command.rates[2] = vehicle.heading_rate
    heading.rock(vehicle, command, now)
    command.heading = vehicle.heading - vehicle.bearing.error
    store(command.position, heading.place(vehicle, vector(command.position)))
    store(command.velocity, to_heading(vector(command.velocity), vehicle.bearing.error))
    store(command.acceleration, to_heading(vector(command.acceleration), vehicle.bearing.error))
    remember(vehicle, now + vehicle.link_latency, node.drive, GRAVITY + expected[2], expected)
    return thrust[2] > most_thrust(vehicle) / THRUST_RESERVE


@kernel
def lift_off(vehicle: Record, surplus: float) -> None:
    vehicle.trimming.trim[2] = -surplus


@kernel
def learn_strength(vehicle: Record, motion: Motion, dt: float) -> None:
    """In free air, a lasting vertical trim is an error in the thrust scale."""
    own = vehicle.trimming
    z, climb = motion.position[2], motion.velocity[2]
    before = cushion(vehicle, z)
    surplus = before - adaptation.learnt_cushion(vehicle, z) - own.trim[2] - own.drag_trim * climb
    own.trim[2] += adaptation.absorb(vehicle, surplus, dt) + cushion(vehicle, z) - before
