"""The onboard checks of tracking, poses, link and battery.

A check only raises an event flag, which is one bit for each `Code`. The table in `swarmbus.events` says what follows
from each flag, and `modes` acts on it.
"""

import math

import numpy as np

from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import GRAVITY, Vector, add_scaled, attitude_of, body_z, norm
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.arrays import Array
from swarmbus.events import LATCHED, Code
from swarmbus.layouts import BEFORE_LIFTOFF, MOTORS_OFF, Mode

# The plan is safe while the deviation stays below δ, so the reactions grow stronger as the deviation nears it. Here
# and below, values with no other reason beside them were tuned in simulation.
LOOK_AHEAD = 0.15  # s along the present velocity error, which is about the time that the swarm needs to react
SLOW_PREDICTED = 0.6  # of δ: the predicted deviation at which the swarm slows down
HOLD_PREDICTED = 0.85  # of δ: the predicted deviation at which it holds
LAND_PREDICTED = 1.1  # of δ: the predicted deviation at which it lands; above 1, since the prediction ignores feedback
LAND_DEVIATION = 0.9  # of δ: the present deviation at which it lands
LOST_DEVIATION = 3.0  # of δ: the present deviation at which the vehicle comes down alone
MIN_LOST_DEVIATION = 0.3  # m, so that with a small δ a vehicle that could still recover is not given up

POSE_TIMEOUT = 0.62  # s beyond a pose's usual age: a gap of half a second, and a late frame or burst on each side
LINK_TIMEOUT = 0.6  # s without telemetry; the firmware levels out by itself after 0.5 s without a setpoint
BATTERY_TIME = 2.9  # s below the limit; the voltage also dips briefly whenever the thrust is high
SATURATION_TIME = 1.0  # s; a gust may saturate the motors for a moment, but no plan does so for long
TILT_LIMIT = math.radians(45)  # half as much again as the controller may ask for
TUMBLE_LIMIT = math.radians(70)  # the thrust now mostly pushes the vehicle sideways, so it is better cut

MIN_FELT_LIFT = 1.1  # g on the accelerometer; a vehicle on the floor feels 1 g whatever its thrust is
UNEXPLAINED_LIFT = 0.2  # g more on the accelerometer than the poses show
FALSE_POSE_READINGS = 3  # such readings in a row make the pose false; one or two may be vibration
MAX_SLIDE = 0.05  # m sideways while spooling up, which is more than the hops move a vehicle
MAX_SLIDE_AFTER_MISS = 0.15  # m, for a vehicle that has missed a hop, so that the identity check can name it first


@kernel
def bit(code: Code) -> int:
    """The event flag of a code."""
    return 1 << code.value


@kernel
def raise_at_next_tick(vehicle: VehicleRecord, code: Code) -> None:
    vehicle.watchdog.pending_flags |= bit(code)


@kernel
def is_tracked(vehicle: VehicleRecord, node: NodeRecord, now: float) -> bool:
    """Whether the vehicle's newest accepted pose is fresh."""
    return now - vehicle.sensed.pose_stamp <= node.mocap.max_fresh_age


@kernel
def check_tracking(
    vehicle: VehicleRecord, node: NodeRecord, position_error: Vector, velocity_error: Vector, saturated: bool, dt: float
) -> int:
    """The flags for how well the vehicle follows its reference. `position_error` is r_i - r_ia."""
    own = vehicle.watchdog
    own.deviation = norm(position_error)
    own.predicted = max(own.deviation, norm(add_scaled(position_error, velocity_error, LOOK_AHEAD)))
    own.saturated_for = own.saturated_for + dt if saturated else max(0.0, own.saturated_for - dt)
    present, predicted = own.deviation / node.delta, own.predicted / node.delta
    flags = 0
    if predicted > SLOW_PREDICTED:
        flags |= bit(Code.DEVIATION_MARGIN)
    if predicted > HOLD_PREDICTED:
        flags |= bit(Code.DEVIATION_HIGH)
    if predicted > LAND_PREDICTED or present > LAND_DEVIATION:
        flags |= bit(Code.DEVIATION_BOUND)
    if not own.deviation <= max(LOST_DEVIATION * node.delta, MIN_LOST_DEVIATION):  # written so that NaN raises it
        flags |= bit(Code.CONTROL_LOST)
    if own.saturated_for > SATURATION_TIME:
        flags |= bit(Code.SATURATION)
    return flags


@kernel
def _has_slid(vehicle: VehicleRecord) -> bool:
    """Whether it is off its take-off position, because it was moved after preflight or because z is not up."""
    pose, reference = vehicle.sensed.pose, vehicle.sensed.pose_reference
    limit = MAX_SLIDE_AFTER_MISS if vehicle.takeoff.misses and not vehicle.takeoff.lifting else MAX_SLIDE
    return math.hypot(pose[0] - reference[0], pose[1] - reference[1]) > limit


@kernel
def check_vehicle(vehicle: VehicleRecord, node: NodeRecord, now: float) -> int:
    """The flags of the checks that apply whenever the motors may turn. An input that never came counts as stale."""
    own = vehicle.watchdog
    flags = 0
    if now - vehicle.sensed.pose_stamp > POSE_TIMEOUT + node.mocap.pose_latency:
        flags |= bit(Code.POSE_LOST)
    elif not is_tracked(vehicle, node, now):
        flags |= bit(Code.POSE_GAP)
    elif vehicle.use_attitude:
        cos_tilt = body_z(attitude_of(vehicle.sensed.pose))[2]
        flags |= bit(Code.TILT) * (cos_tilt < math.cos(TILT_LIMIT))
        flags |= bit(Code.TUMBLE) * (cos_tilt < math.cos(TUMBLE_LIMIT))
    flags |= bit(Code.TILT) * (own.imu_tilt > TILT_LIMIT) | bit(Code.TUMBLE) * (own.imu_tilt > TUMBLE_LIMIT)
    if vehicle.state.mode not in BEFORE_LIFTOFF and own.lift_readings >= FALSE_POSE_READINGS:
        flags |= bit(Code.POSE_FALSE)
    if vehicle.state.mode == Mode.SPOOL and _has_slid(vehicle):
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
def begin_tick(vehicle: VehicleRecord, node: NodeRecord, now: float) -> int:
    """The flags with which a tick begins: the latched ones, and those of the checks if the motors may turn."""
    own = vehicle.watchdog
    flags = own.flags & LATCHED
    about_to_start = vehicle.state.mode == Mode.IDLE and now - node.origin >= -node.spool_time
    if vehicle.state.mode not in MOTORS_OFF or about_to_start:
        flags |= own.pending_flags | check_vehicle(vehicle, node, now)
    else:
        own.battery_good_stamp = now
    own.pending_flags = 0
    return flags


@kernel
def end_tick(vehicle: VehicleRecord, flags: int) -> bool:
    """Store the flags with which a tick ends. Returns whether they differ from those that were last reported."""
    vehicle.watchdog.flags = flags
    return flags != vehicle.watchdog.reported_flags


@kernel
def take_new_flags(vehicles: Records[VehicleRecord], new_flags: Array) -> None:
    """Fill `new_flags` with the flags that each vehicle has raised since the last call."""
    for k in range(len(vehicles)):
        own = vehicles[k].watchdog
        new_flags[k] = own.flags & ~own.reported_flags
        own.reported_flags = own.flags


def raise_fence(vehicles: Records[VehicleRecord], indices: list[int]) -> None:
    """Flag the vehicles with these fleet indices, which the ground station has seen outside the room."""
    for k in np.flatnonzero(np.isin(vehicles["index"], indices)).tolist():
        vehicle: VehicleRecord = vehicles[k]
        vehicle.watchdog.flags |= 1 << Code.FENCE


@kernel
def on_telemetry(vehicles: Records[VehicleRecord], readings: Array) -> None:
    """Store each vehicle's newest telemetry. `readings` are laid out as READING.

    Telemetry comes from the vehicle's radio address, so it can check the mocap without depending on it.
    """
    for k in range(len(vehicles)):
        vehicle, reading = vehicles[k], readings[k]
        own = vehicle.watchdog
        if not reading.stamp > own.telemetry_stamp:
            continue
        own.telemetry_stamp, own.battery, own.imu_tilt = reading.stamp, reading.battery, reading.tilt
        own.locked = reading.locked != 0
        limit = MIN_FELT_LIFT
        if vehicle.state.mode not in BEFORE_LIFTOFF:
            expected = (vehicle.estimate.thrust + vehicle.estimate.disturbance[2]) / GRAVITY
            limit = max(limit, expected + UNEXPLAINED_LIFT)
        own.lift_readings = own.lift_readings + 1 if reading.lift > limit else 0
