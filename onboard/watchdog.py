"""The onboard checks. They only raise flags; `swarmbus.events` says what follows from each."""

import math

import numpy as np

from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    GRAVITY,
    Quaternion,
    Vector,
    add_scaled,
    attitude_of,
    body_z,
    norm,
    quaternion,
    store,
    sub,
    turn_between,
    vector,
)
from swarmbus.arrays import Array
from swarmbus.events import LATCHED, Code
from swarmbus.layouts import BEFORE_LIFTOFF, MOTORS_OFF, Mode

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
def note_pose(vehicle: Record, code: Code) -> None:
    """For the next tick to raise."""
    vehicle.watch.raised |= bit(code)


@kernel
def is_pose(pose: Array, use_attitude: bool) -> bool:
    x, y, z, w = attitude_of(pose)
    length = x**2 + y**2 + z**2 + w**2
    return norm(vector(pose)) < 1e6 and (not use_attitude or abs(length - 1.0) < 0.01)  # NaN fails both


@kernel
def is_seen(vehicle: Record, node: Record, now: float) -> bool:
    return now - vehicle.sight.pose_stamp <= node.mocap.fresh


@kernel
def is_frozen(vehicle: Record, node: Record, pose: Array) -> bool:
    """A tracker that has lost a body may repeat its last pose, to the bit. No vehicle in the air holds so still, and
    none on the floor whose poses have been seen to scatter.
    """
    own = vehicle.watch
    repeated = vector(pose) == vector(vehicle.sight.pose)
    if vehicle.state.mode == Mode.IDLE and own.liveliness < LIVELY:
        own.liveliness += 0.15 * (1.0 - repeated - own.liveliness)
    aloft = node.airborne or pose[2] > vehicle.state.ground + node.lifted
    return repeated and (own.liveliness >= LIVELY or (aloft and norm(vector(vehicle.estimate.velocity)) > 1e-3))


@kernel
def _has_flipped(before: Quaternion, after: Quaternion) -> bool:
    return norm(turn_between(before, after)) > 2 * math.sin(FLIP / 2)


@kernel
def is_believable(vehicle: Record, node: Record, stamp: float, pose: Array) -> bool:
    """Whether a pose fits the estimate, which has been advanced to its stamp. A swapped identity is a jump, and the
    body that jumped stays suspect, however unsure the estimate has grown, until it jumps again.
    """
    own = vehicle.watch
    position, unseen = vector(pose), stamp - vehicle.sight.pose_stamp
    miss = norm(sub(position, vector(vehicle.estimate.position)))
    moved = norm(sub(position, vector(own.suspect)))
    suspect = own.suspect_stamp > vehicle.sight.pose_stamp and moved < JUMP + SUSPECT_SPEED * (
        stamp - own.suspect_stamp
    )
    gate = JUMP * (unseen < SECOND_CHANCE) if suspect else min(JUMP + JUMP_GROWTH * unseen**2, FURTHEST_RETURN)
    if miss > gate:
        store(own.suspect, position)
        own.suspect_stamp = stamp
        return False
    attitude = attitude_of(pose)
    return not (
        vehicle.use_attitude
        and _has_flipped(quaternion(vehicle.estimate.attitude), attitude)
        and _has_flipped(attitude_of(vehicle.sight.pose), attitude)
    )


@kernel
def check_tracking(vehicle: Record, node: Record, error: Vector, drift: Vector, saturated: bool, dt: float) -> int:
    """`error` is r_i - r_ia, and `drift` its rate."""
    own = vehicle.watch
    own.deviation = norm(error)
    own.predicted = max(own.deviation, norm(add_scaled(error, drift, LOOK_AHEAD)))
    own.saturated_for = own.saturated_for + dt if saturated else max(0.0, own.saturated_for - dt)
    present, predicted = own.deviation / node.delta, own.predicted / node.delta
    flags = 0
    if predicted > SLOW_PREDICTED:
        flags |= bit(Code.DEVIATION_MARGIN)
    if predicted > HOLD_PREDICTED:
        flags |= bit(Code.DEVIATION_HIGH)
    if predicted > LAND_PREDICTED or present > LAND_PRESENT:
        flags |= bit(Code.DEVIATION_BOUND)
    if not own.deviation <= max(LOST_PRESENT * node.delta, LOST_AT_LEAST):
        flags |= bit(Code.CONTROL_LOST)
    if own.saturated_for > SATURATION_TIME:
        flags |= bit(Code.SATURATION)
    return flags


@kernel
def check_vehicle(vehicle: Record, node: Record, now: float) -> int:
    """The checks that hold whenever the motors may turn. What was never heard is as old as can be."""
    own = vehicle.watch
    flags = 0
    if now - vehicle.sight.pose_stamp > POSE_TIMEOUT + node.mocap.pose_latency:
        flags |= bit(Code.POSE_LOST)
    elif not is_seen(vehicle, node, now):
        flags |= bit(Code.POSE_GAP)
    elif vehicle.use_attitude:
        upright = body_z(attitude_of(vehicle.sight.pose))[2]
        flags |= bit(Code.TILT) * (upright < math.cos(TILT)) | bit(Code.TUMBLE) * (upright < math.cos(TUMBLE))
    flags |= bit(Code.TILT) * (own.imu_tilt > TILT) | bit(Code.TUMBLE) * (own.imu_tilt > TUMBLE)
    if vehicle.state.mode not in BEFORE_LIFTOFF and own.lift_readings >= UNSEEN_READINGS:
        flags |= bit(Code.POSE_FALSE)
    sideways = math.hypot(
        vehicle.sight.pose[0] - vehicle.sight.pose_reference[0], vehicle.sight.pose[1] - vehicle.sight.pose_reference[1]
    )
    # It was moved after preflight, or z is not up. One that hops out of turn is left for the roll call to name.
    if vehicle.state.mode == Mode.SPOOL and sideways > (
        SUSPECT_SLIDE if vehicle.spooling.misses and not vehicle.spooling.lifting else SLIDE
    ):
        flags |= bit(Code.CONTROL_LOST)
    if now - own.telemetry_stamp > LINK_TIMEOUT:
        flags |= bit(Code.LINK_LOST)
    elif own.locked and vehicle.state.mode != Mode.TOUCHDOWN:
        flags |= bit(Code.FIRMWARE_LOCKED)
    if own.battery >= vehicle.battery_limit:
        own.battery_good_stamp = now
    elif now - own.battery_good_stamp > BATTERY_TIME:
        flags |= bit(Code.BATTERY_LOW)
    return flags


@kernel
def gather(vehicle: Record, node: Record, now: float) -> int:
    """The flags with which a tick begins: those that are latched, and what has been found since the last."""
    own = vehicle.watch
    flags = own.flags & LATCHED
    if vehicle.state.mode not in MOTORS_OFF or (
        vehicle.state.mode == Mode.IDLE and now - node.origin >= -node.spool_time
    ):
        flags |= own.raised | check_vehicle(vehicle, node, now)
    else:
        own.battery_good_stamp = now
    own.raised = 0
    return flags


@kernel
def keep(vehicle: Record, flags: int) -> bool:
    """The flags with which a tick ends. True if they are not those last reported."""
    vehicle.watch.flags = flags
    return flags != vehicle.watch.reported


def fence(vehicles: Array, indices: list[int]) -> None:
    """The ground has seen these outside the room."""
    vehicles["watch"]["flags"][np.isin(vehicles["index"], indices)] |= 1 << Code.FENCE


def report(vehicles: Array) -> Array:
    """Each vehicle's flags that have risen since the last report."""
    own = vehicles["watch"]
    risen = own["flags"] & ~own["reported"]
    own["reported"] = own["flags"]
    return risen


@kernel
def hear_all(vehicles: Array, readings: Array) -> None:
    """Telemetry comes by the vehicle's address, so it is a witness that owes nothing to the mocap."""
    for k in range(len(vehicles)):
        vehicle, reading = vehicles[k], readings[k]
        if not reading.stamp > vehicle.watch.telemetry_stamp:
            continue
        vehicle.watch.telemetry_stamp, vehicle.watch.battery, vehicle.watch.locked = (
            reading.stamp,
            reading.battery,
            reading.locked,
        )
        vehicle.watch.imu_tilt, limit = reading.tilt, FELT_LIFT
        if vehicle.state.mode not in BEFORE_LIFTOFF:
            limit = max(limit, (vehicle.estimate.thrust + vehicle.estimate.disturbance[2]) / GRAVITY + UNSEEN_LIFT)
        vehicle.watch.lift_readings = vehicle.watch.lift_readings + 1 if reading.lift > limit else 0
