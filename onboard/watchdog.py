"""The onboard checks. They only raise flags; `swarmbus.events` says what follows from each."""

import math

from onboard.estimator import Motion
from swarmbus.compiled import Array, Record, kernel
from swarmbus.events import Code
from swarmbus.layouts import Mode
from swarmbus.vectors import Vector, add_scaled, body_z, norm, quaternion, sub, turn_between, vector

# Deviation, in shares of δ. `predicted` looks LOOK_AHEAD seconds along the present velocity error.
LOOK_AHEAD = 0.15
SLOW_PREDICTED = 0.6
HOLD_PREDICTED = 0.85
LAND_PREDICTED = 1.1
LAND_PRESENT = 0.9
LOST_PRESENT = 3.0
LOST_AT_LEAST = 0.3  # m

POSE_TIMEOUT = 0.35  # s
LINK_TIMEOUT = 0.6  # s
BATTERY_TIME = 2.9  # s below the limit
SATURATION_TIME = 1.0  # s
TILT = math.radians(45)
TUMBLE = math.radians(70)

JUMP = 0.08  # m from the predicted position
JUMP_GROWTH = 1.0  # m/s²: the prediction itself grows less sure while no pose is accepted
FLIP = math.radians(50)  # from the predicted attitude
CLEAR_OF_FLOOR = 0.05  # m
SLIDE = 0.05  # m, while spooling up


@kernel
def bit(code: Code) -> int:
    return 1 << code.value


@kernel
def is_pose(pose: Array, use_attitude: bool) -> bool:
    length = pose[3] ** 2 + pose[4] ** 2 + pose[5] ** 2 + pose[6] ** 2
    return norm(vector(pose)) < 1e6 and (not use_attitude or abs(length - 1.0) < 0.01)  # NaN fails both


@kernel
def is_believable(vehicle: Record, node: Record, stamp: float, pose: Array) -> bool:
    """Whether a pose fits the estimate, which has been advanced to its stamp. A swapped identity is a jump."""
    position, last = vector(pose), vector(vehicle.pose)
    unseen = min(stamp - vehicle.pose_stamp, POSE_TIMEOUT)
    if norm(sub(position, vector(vehicle.position))) > JUMP + JUMP_GROWTH * unseen**2:
        return False
    if node.use_attitude:
        chord = norm(turn_between(quaternion(vehicle.attitude), quaternion(pose[3:])))
        if chord > 2 * math.sin(FLIP / 2):
            return False
    # A tracker that has lost a body may repeat its last pose, to the bit. No vehicle in the air holds so still.
    aloft = node.airborne or position[2] > vehicle.place[7] + CLEAR_OF_FLOOR
    return not (aloft and position == last and norm(vector(vehicle.velocity)) > 1e-3)


@kernel
def check_tracking(vehicle: Record, node: Record, error: Vector, drift: Vector, saturated: bool, dt: float) -> int:
    """`error` is r_i - r_ia, and `drift` its rate."""
    vehicle.deviation = norm(error)
    vehicle.predicted = max(vehicle.deviation, norm(add_scaled(error, drift, LOOK_AHEAD)))
    vehicle.saturated_for = vehicle.saturated_for + dt if saturated else max(0.0, vehicle.saturated_for - dt)
    present, predicted = vehicle.deviation / node.delta, vehicle.predicted / node.delta
    flags = 0
    if predicted > SLOW_PREDICTED:
        flags |= bit(Code.DEVIATION_MARGIN)
    if predicted > HOLD_PREDICTED:
        flags |= bit(Code.DEVIATION_HIGH)
    if predicted > LAND_PREDICTED or present > LAND_PRESENT:
        flags |= bit(Code.DEVIATION_BOUND)
    if not vehicle.deviation <= max(LOST_PRESENT * node.delta, LOST_AT_LEAST):
        flags |= bit(Code.CONTROL_LOST)
    if vehicle.saturated_for > SATURATION_TIME:
        flags |= bit(Code.SATURATION)
    return flags


@kernel
def check_vehicle(vehicle: Record, node: Record, motion: Motion, now: float) -> int:
    """The checks that hold whenever the motors may turn. What was never heard is as old as can be."""
    flags = 0
    if now - vehicle.pose_stamp > POSE_TIMEOUT:
        flags |= bit(Code.POSE_LOST)
    elif now - vehicle.pose_stamp > node.lookback + node.period:
        flags |= bit(Code.POSE_GAP)
    elif node.use_attitude:
        upright = body_z(motion.attitude)[2]
        if upright < math.cos(TILT):
            flags |= bit(Code.TILT)
        if body_z(quaternion(vehicle.pose[3:]))[2] < math.cos(TUMBLE):
            flags |= bit(Code.TUMBLE)
    sideways = math.hypot(vehicle.pose[0] - vehicle.pose_reference[0], vehicle.pose[1] - vehicle.pose_reference[1])
    if vehicle.mode == Mode.SPOOL and sideways > SLIDE:  # it was moved after preflight, or z is not up
        flags |= bit(Code.CONTROL_LOST)
    if now - vehicle.telemetry_stamp > LINK_TIMEOUT:
        flags |= bit(Code.LINK_LOST)
    elif vehicle.locked and vehicle.mode != Mode.TOUCHDOWN:
        flags |= bit(Code.FIRMWARE_LOCKED)
    if vehicle.battery >= vehicle.battery_limit:
        vehicle.battery_good_stamp = now
    elif now - vehicle.battery_good_stamp > BATTERY_TIME:
        flags |= bit(Code.BATTERY_LOW)
    return flags
