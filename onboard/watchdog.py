"""The onboard checks. They only raise flags; `swarmbus.events` says what follows from each."""

import math

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    Quaternion,
    Vector,
    add_scaled,
    body_z,
    norm,
    quaternion,
    store,
    sub,
    turn_between,
    vector,
)
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import Mode

# Deviation, in shares of δ. `predicted` looks LOOK_AHEAD seconds along the present velocity error.
LOOK_AHEAD = 0.15
SLOW_PREDICTED = 0.6
HOLD_PREDICTED = 0.85
LAND_PREDICTED = 1.1
LAND_PRESENT = 0.9
LOST_PRESENT = 3.0
LOST_AT_LEAST = 0.3  # m

POSE_TIMEOUT = 0.62  # s beyond a pose's usual age: half a second, and a late frame or burst on each side
LINK_TIMEOUT = 0.6  # s
BATTERY_TIME = 2.9  # s below the limit
SATURATION_TIME = 1.0  # s
TILT = math.radians(45)
TUMBLE = math.radians(70)

JUMP = 0.08  # m from the predicted position
JUMP_GROWTH = 0.5  # m/s²: the prediction itself grows less sure while no pose is accepted
FURTHEST_RETURN = 0.3  # m; any further off, a pose could as well be a neighbour's
SUSPECT_SPEED = 1.5  # m/s at which a body that has been rejected is taken to move on
SECOND_CHANCE = 0.35  # s in which it may yet prove right, before a neighbour could have drifted to where it belongs
LIVELY = 0.9
FELT_LIFT = 1.1  # g on its own accelerometer, which a vehicle on the floor does not feel
UNSEEN_LIFT, UNSEEN_READINGS = 0.2, 3  # g more than the poses show, in so many readings running
FLIP = math.radians(50)  # from the predicted attitude, and from the last one
SLIDE, SUSPECT_SLIDE = 0.05, 0.15  # m, while spooling up


@kernel
def bit(code: Code) -> int:
    return 1 << code.value


@kernel
def is_pose(pose: Array, use_attitude: bool) -> bool:
    length = pose[3] ** 2 + pose[4] ** 2 + pose[5] ** 2 + pose[6] ** 2
    return norm(vector(pose)) < 1e6 and (not use_attitude or abs(length - 1.0) < 0.01)  # NaN fails both


@kernel
def is_seen(vehicle: Record, node: Record, now: float) -> bool:
    return now - vehicle.pose_stamp <= node.fresh


@kernel
def is_frozen(vehicle: Record, node: Record, pose: Array) -> bool:
    """A tracker that has lost a body may repeat its last pose, to the bit. No vehicle in the air holds so still, and
    none on the floor whose poses have been seen to scatter.
    """
    repeated = vector(pose) == vector(vehicle.pose)
    if vehicle.mode == Mode.IDLE and vehicle.liveliness < LIVELY:
        vehicle.liveliness += 0.15 * (1.0 - repeated - vehicle.liveliness)
    aloft = node.airborne or pose[2] > vehicle.ground + node.lifted
    return repeated and (vehicle.liveliness >= LIVELY or (aloft and norm(vector(vehicle.velocity)) > 1e-3))


@kernel
def _has_flipped(before: Quaternion, after: Quaternion) -> bool:
    return norm(turn_between(before, after)) > 2 * math.sin(FLIP / 2)


@kernel
def is_believable(vehicle: Record, node: Record, stamp: float, pose: Array) -> bool:
    """Whether a pose fits the estimate, which has been advanced to its stamp. A swapped identity is a jump, and the
    body that jumped stays suspect, however unsure the estimate has grown, until it jumps again.
    """
    position, unseen = vector(pose), stamp - vehicle.pose_stamp
    miss = norm(sub(position, vector(vehicle.position)))
    moved = norm(sub(position, vector(vehicle.suspect)))
    suspect = vehicle.suspect_stamp > vehicle.pose_stamp and moved < JUMP + SUSPECT_SPEED * (
        stamp - vehicle.suspect_stamp
    )
    gate = JUMP * (unseen < SECOND_CHANCE) if suspect else min(JUMP + JUMP_GROWTH * unseen**2, FURTHEST_RETURN)
    if miss > gate:
        store(vehicle.suspect, position)
        vehicle.suspect_stamp = stamp
        return False
    attitude = quaternion(pose[3:])
    return not (
        node.use_attitude
        and _has_flipped(quaternion(vehicle.attitude), attitude)
        and _has_flipped(quaternion(vehicle.pose[3:]), attitude)
    )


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
def check_vehicle(vehicle: Record, node: Record, now: float) -> int:
    """The checks that hold whenever the motors may turn. What was never heard is as old as can be."""
    flags = 0
    if now - vehicle.pose_stamp > POSE_TIMEOUT + node.pose_latency:
        flags |= bit(Code.POSE_LOST)
    elif not is_seen(vehicle, node, now):
        flags |= bit(Code.POSE_GAP)
    elif node.use_attitude:
        upright = body_z(quaternion(vehicle.pose[3:]))[2]
        flags |= bit(Code.TILT) * (upright < math.cos(TILT)) | bit(Code.TUMBLE) * (upright < math.cos(TUMBLE))
    flags |= bit(Code.TILT) * (vehicle.imu_tilt > TILT) | bit(Code.TUMBLE) * (vehicle.imu_tilt > TUMBLE)
    if vehicle.mode > Mode.SPOOL and vehicle.lift_readings >= UNSEEN_READINGS:
        flags |= bit(Code.POSE_FALSE)
    sideways = math.hypot(vehicle.pose[0] - vehicle.pose_reference[0], vehicle.pose[1] - vehicle.pose_reference[1])
    # It was moved after preflight, or z is not up. One that hops out of turn is left for the roll call to name.
    if vehicle.mode == Mode.SPOOL and sideways > (SUSPECT_SLIDE if vehicle.misses and not vehicle.lifting else SLIDE):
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


@kernel
def hear_all(vehicles: Array, readings: Array) -> None:
    """Telemetry comes by the vehicle's address, so it is a witness that owes nothing to the mocap."""
    for k in range(len(vehicles)):
        vehicle, reading = vehicles[k], readings[k]
        if not reading.stamp > vehicle.telemetry_stamp:
            continue
        vehicle.telemetry_stamp, vehicle.battery, vehicle.locked = reading.stamp, reading.battery, reading.locked
        vehicle.imu_tilt, limit = reading.tilt, FELT_LIFT
        if vehicle.mode > Mode.SPOOL:
            limit = max(limit, (vehicle.thrust + vehicle.disturbance[2]) / GRAVITY + UNSEEN_LIFT)
        vehicle.lift_readings = vehicle.lift_readings + 1 if reading.lift > limit else 0
