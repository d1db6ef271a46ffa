"""A model of the firmware's PID and Mellinger controllers. Each gives thrust and three turning efforts, in counts."""

import math

from hil.world.vehicle_state import STEP, Packet
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    ZERO,
    Vector,
    add_scaled,
    body_z,
    clip,
    conjugate,
    cross,
    dot,
    norm,
    quaternion,
    rotate,
    scale,
    store,
    sub,
    vector,
    wrap,
)
from swarmbus.arrays import Array

_DEGREES = 180.0 / math.pi
# The most that each axis's error may add up to, in degrees times seconds for angles and in degrees for rates.
_ANGLE_WINDUP = (20.0, 20.0, 360.0)
_RATE_WINDUP = (33.3, 33.3, 166.7)


@kernel
def _pid_step(gains: Array, integrals: Array, axis: int, most: float, goal: float, miss: float, moved: float) -> float:
    """In degrees. The derivative acts on the measurement, which has `moved` since the last step."""
    integrals[axis] = clip(integrals[axis] + miss * STEP, -most, most)
    return (
        gains[axis, 0] * miss + gains[axis, 1] * integrals[axis] - gains[axis, 2] * moved / STEP + gains[axis, 3] * goal
    )


@kernel
def _restart_pid(vehicle_state: Record) -> None:
    for state in (vehicle_state.rate_integral, vehicle_state.angle_integral, vehicle_state.last_rates):
        store(state, ZERO)
    store(vehicle_state.last_angles, vector(vehicle_state.believed_angles))


@kernel
def _pid_axis(vehicle_state: Record, axis: int, goal: float, is_rate: bool) -> float:
    rate = goal * _DEGREES
    if not is_rate:
        angle = vehicle_state.believed_angles[axis]
        miss, moved = wrap(goal - angle) * _DEGREES, wrap(angle - vehicle_state.last_angles[axis]) * _DEGREES
        rate = _pid_step(
            vehicle_state.angle_pid, vehicle_state.angle_integral, axis, _ANGLE_WINDUP[axis], rate, miss, moved
        )
        vehicle_state.last_angles[axis] = angle
    gyro = vehicle_state.gyro[axis] * _DEGREES
    moved, vehicle_state.last_rates[axis] = gyro - vehicle_state.last_rates[axis], gyro
    counts = _pid_step(
        vehicle_state.rate_pid, vehicle_state.rate_integral, axis, _RATE_WINDUP[axis], rate, rate - gyro, moved
    )
    return clip(counts, -32767.0, 32767.0)


@kernel
def pid(vehicle_state: Record, kind: int, levelling: bool) -> tuple[float, Vector]:
    """On rates and angles. Its heading rate moves a heading, which the angle loop holds."""
    thrust, flown = vehicle_state.goal_thrust if kind != Packet.ZERO else 0.0, Packet.ANGLE.value if levelling else kind
    if flown != vehicle_state.flown_kind or thrust <= 0:
        _restart_pid(vehicle_state)
    if thrust <= 0 or vehicle_state.flown_kind == Packet.TORQUE:
        vehicle_state.heading_goal = vehicle_state.believed_angles[2]
    vehicle_state.flown_kind = flown
    if thrust <= 0:
        return 0.0, ZERO
    is_rate = flown == Packet.RATE
    roll, pitch, _ = ZERO if levelling else vector(vehicle_state.goal_rates if is_rate else vehicle_state.goal_angles)
    if not levelling:
        vehicle_state.heading_goal = wrap(vehicle_state.heading_goal + vehicle_state.goal_rates[2] * STEP)
    return thrust, (
        _pid_axis(vehicle_state, 0, roll, is_rate),
        _pid_axis(vehicle_state, 1, pitch, is_rate),
        _pid_axis(vehicle_state, 2, vehicle_state.heading_goal, False),
    )


@kernel
def _unit(a: Vector) -> Vector:
    return scale(a, 1.0 / max(norm(a), 1e-9))


@kernel
def _force(vehicle_state: Record, axis: int, feed_forward: bool) -> float:
    """Newtons along one axis. The integral runs whatever the packet, towards a position that most packets zero."""
    gains, miss = (
        vehicle_state.position_pid[axis // 2],
        vehicle_state.goal_position[axis] - vehicle_state.believed_position[axis],
    )
    vehicle_state.position_integral[axis] = clip(
        vehicle_state.position_integral[axis] + miss * STEP, -gains[3], gains[3]
    )
    force = gains[0] * miss + gains[1] * vehicle_state.position_integral[axis]
    force += gains[2] * (vehicle_state.goal_velocity[axis] - vehicle_state.believed_velocity[axis])
    return force + vehicle_state.believed_mass * (
        feed_forward * vehicle_state.goal_acceleration[axis] + (axis == 2) * GRAVITY
    )


@kernel
def _moment(vehicle_state: Record, axis: int, turn: float, rate: float) -> float:
    gains, miss = vehicle_state.attitude_pid[axis // 2], rate - vehicle_state.gyro[axis]
    vehicle_state.angle_integral[axis] = clip(vehicle_state.angle_integral[axis] + turn * STEP, -gains[3], gains[3])
    counts = gains[0] * turn + gains[1] * vehicle_state.angle_integral[axis] + gains[2] * miss
    if axis < 2:  # unlike the PID's, this derivative sees the setpoint too
        counts += vehicle_state.spin_damping * (miss - vehicle_state.last_rates[axis]) / STEP
    vehicle_state.last_rates[axis] = miss
    return clip(counts, -32000.0, 32000.0)


@kernel
def mellinger(vehicle_state: Record, kind: int, levelling: bool) -> tuple[float, Vector]:
    """Mellinger and Kumar's law. On any packet but a full state it holds no heading, and it cannot follow rates."""
    attitude, follows = quaternion(vehicle_state.believed_attitude), kind == Packet.FULL_STATE and not levelling
    force = (_force(vehicle_state, 0, follows), _force(vehicle_state, 1, follows), _force(vehicle_state, 2, follows))
    pitch_rate = (
        -vehicle_state.goal_rates[1] if kind == Packet.RATE else vehicle_state.goal_rates[1]
    )  # misread from that packet
    rates = (vehicle_state.goal_rates[0], pitch_rate, 0.0 if levelling else vehicle_state.goal_rates[2])
    on_angles = kind == Packet.ANGLE or (levelling and kind != Packet.FULL_STATE)
    if follows:
        nose = (math.cos(vehicle_state.goal_angles[2]), math.sin(vehicle_state.goal_angles[2]), 0.0)
    else:
        x, y, _ = rotate(attitude, (1.0, 0.0, 0.0))
        step = rates[2] * STEP * on_angles
        nose, force = _unit((x - step * y, y + step * x, 0.0)), (0.0, 0.0, force[2])
    if on_angles:
        roll, pitch, _ = ZERO if levelling else vector(vehicle_state.goal_angles)
        cos, sin = math.cos(pitch), math.sin(pitch)
        forward, raised = (nose[0] * cos, nose[1] * cos, -sin), (nose[0] * sin, nose[1] * sin, cos)
        up = add_scaled(scale(raised, math.cos(roll)), (nose[1], -nose[0], 0.0), math.sin(roll))
        left = cross(up, forward)
    else:  # upside down if the force is, as it is on rate packets from 0.23 m above the origin
        up = _unit(force)
        left = _unit(cross(up, nose))
        forward = cross(left, up)
    to_body = conjugate(attitude)
    forward, left, up = rotate(to_body, forward), rotate(to_body, left), rotate(to_body, up)
    turn = sub((left[2], up[0], forward[1]), (up[1], forward[2], left[0]))
    efforts = (
        _moment(vehicle_state, 0, turn[0], rates[0]),
        _moment(vehicle_state, 1, turn[1], rates[1]),
        _moment(vehicle_state, 2, turn[2], rates[2]),
    )
    thrust = (
        vehicle_state.counts_per_newton * dot(force, body_z(attitude))
        if kind == Packet.FULL_STATE
        else vehicle_state.goal_thrust
    )
    if kind == Packet.ZERO or thrust <= 0:
        store(vehicle_state.position_integral, ZERO)
        store(vehicle_state.angle_integral, ZERO)
        return 0.0, ZERO
    return thrust, efforts
