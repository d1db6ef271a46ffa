"""One vehicle's reaction to a pose and to a tick, looped over the vehicles of a node."""

import math

from onboard import estimator, outputs
from onboard.controller import Goal, dither, feed_forward_law, paper_law, thrust_and_spin
from onboard.follower import follow, local_offset
from onboard.records import Drive
from onboard.watchdog import CLEAR_OF_FLOOR, POSE_TIMEOUT, bit, check_tracking, check_vehicle, is_believable, is_pose
from swarmbus.compiled import Array, Record, kernel
from swarmbus.events import LATCHED, Action, Code, mask
from swarmbus.layouts import Mode, Phase
from swarmbus.reference import DESCENT, PROGRESS, derivative, evaluate
from swarmbus.vectors import GRAVITY, ZERO, add, add_scaled, clip, quaternion, store, sub, vector

# Hover thrust is not known beforehand, least of all in ground effect. So thrust creeps up until the vehicle is
# seen to lift, the loop closes without a bump, and the vehicle waits just off the floor for t = 0.
SPOOL_TIME = 2.8  # s before take-off
SPOOL_THRUST = (0.6 * GRAVITY, 1.25 * GRAVITY)
SPOOL_CREEP = 0.33 * GRAVITY  # each second
LIFTED = 0.003  # m
LIFT_EXCESS = 0.4  # m/s² by which the creeping thrust has passed hover by then
WAITING_HEIGHT = 0.002  # m
TOUCHDOWN_TIME = 0.4  # s over which thrust fades on the floor

_STOP, _CUT, _DESCEND = mask(Action.STOP), mask(Action.CUT), mask(Action.DESCEND)


@kernel
def _take_pose(vehicle: Record, node: Record, stamp: float, pose: Array) -> bool:
    if not is_pose(pose, node.use_attitude != 0):
        vehicle.raised |= bit(Code.POSE_GAP)
        return False
    if stamp <= vehicle.pose_stamp or stamp < vehicle.stamp - node.lookback:
        return False
    attitude = quaternion(pose[3:]) if node.use_attitude else quaternion(vehicle.attitude)
    resting = vehicle.mode in (Mode.IDLE, Mode.LANDED, Mode.CUT, Mode.STOPPED)
    if vehicle.pose_stamp == -math.inf:
        estimator.begin(vehicle, node, stamp, vector(pose), attitude)
    else:
        estimator.advance(vehicle, node, stamp)
        if is_believable(vehicle, node, stamp, pose):
            estimator.correct(vehicle, node, vector(pose), attitude)
        elif resting:  # carried by hand, or fallen
            estimator.begin(vehicle, node, stamp, vector(pose), attitude)
        else:
            vehicle.raised |= bit(Code.POSE_REJECTED)
            return False
    vehicle.pose_stamp = stamp
    for column in range(7):
        vehicle.pose[column] = pose[column]
    return True


@kernel
def observe_all(
    vehicles: Array,
    nodes: Array,
    path: tuple[Array, Array, Array],
    frame: Array,
    stamp: float,
    poses: Array,
    down: Array,
) -> None:
    node = nodes[0]
    evaluate(path[0], path[1], path[2], stamp - node.origin - node.start, frame)
    for vehicle in vehicles:
        if _take_pose(vehicle, node, stamp, poses[vehicle.index]):
            store(vehicle.pose_reference, derivative(frame, vehicle.place, 0))
        follow(vehicle, node, stamp, poses, down, frame)


@kernel
def _goal(frame: Array, place: Array, ahead: float) -> Goal:
    """The reference `ahead` seconds after the frame's instant, by its Taylor series."""
    r, v, a = derivative(frame, place, 0), derivative(frame, place, 1), derivative(frame, place, 2)
    j, s = derivative(frame, place, 3), derivative(frame, place, 4)
    return Goal(
        add_scaled(r, add_scaled(v, add_scaled(a, j, ahead / 3), ahead / 2), ahead),
        add_scaled(v, add_scaled(a, add_scaled(j, s, ahead / 3), ahead / 2), ahead),
        add_scaled(a, add_scaled(j, s, ahead / 2), ahead),
        add_scaled(j, s, ahead),
        s,
    )


@kernel
def next_mode(mode: int, flags: int, t: float, node: Record, done: bool) -> int:
    """The whole state machine. `done` ends a passing mode: a spooling vehicle has lifted, or a landing one is down."""
    if flags & _STOP or mode == Mode.STOPPED:
        return Mode.STOPPED.value
    if mode in (Mode.LANDED, Mode.CUT):
        return mode
    if flags & _CUT or (flags & _DESCEND and mode in (Mode.IDLE, Mode.SPOOL)):
        return Mode.CUT.value
    if mode == Mode.DESCENDING:
        return Mode.CUT.value if done else mode
    if mode == Mode.TOUCHDOWN:
        return Mode.LANDED.value if done else mode
    if flags & _DESCEND:
        return Mode.DESCENDING.value
    if mode == Mode.FLYING or (node.airborne and node.end < math.inf):
        return Mode.FLYING.value if t < node.end else Mode.LANDED.value if node.airborne else Mode.TOUCHDOWN.value
    if t >= min(node.abort, node.end):  # called off before it left the floor
        return Mode.LANDED.value
    if mode == Mode.SPOOL and (done or t >= 0):
        return Mode.FLYING.value
    return Mode.SPOOL.value if t >= -SPOOL_TIME else mode


@kernel
def _mode_is_done(vehicle: Record, now: float) -> bool:
    seen, height = now - vehicle.pose_stamp < POSE_TIMEOUT / 2, vehicle.position[2] - vehicle.place[7]
    if vehicle.mode == Mode.SPOOL:
        return seen and height > LIFTED and vehicle.thrust > SPOOL_THRUST[0]
    return now >= vehicle.cut_at or (vehicle.mode == Mode.DESCENDING and seen and height < 0.02)


@kernel
def _enter(vehicle: Record, node: Record, mode: int, now: float, height: float) -> None:
    vehicle.mode, vehicle.mode_since, vehicle.cut_at = mode, now, math.inf
    if mode == Mode.TOUCHDOWN:
        vehicle.cut_at = now + TOUCHDOWN_TIME
    elif mode == Mode.DESCENDING:
        vehicle.cut_at = now + max(height, 0.0) / outputs.DESCENT_SPEED + outputs.DESCENT_SLACK
        store(vehicle.disturbance, ZERO)  # it held the markers' tilt and the thrust error; the IMU has neither
        store(vehicle.rates, ZERO)
        store(vehicle.rate_error, ZERO)
    elif mode == Mode.FLYING and not node.airborne:
        vehicle.disturbance[2] = GRAVITY - vehicle.thrust + LIFT_EXCESS
        vehicle.trim[2] = -vehicle.disturbance[2]
        if node.drive == Drive.FULL_STATE:  # whose model takes the reference's acceleration as flown
            vehicle.disturbance[2] = 0.0


@kernel
def _phase(vehicle: Record, node: Record, frame: Array, t: float) -> int:
    if vehicle.mode >= Mode.DESCENDING:
        return Phase.DOWN.value
    if frame[0, DESCENT] > 0 or (frame[0, PROGRESS] > node.transit[1] and not node.airborne):
        return Phase.LAND.value
    if t >= node.abort:
        return Phase.BRAKE.value
    return Phase.TAKEOFF.value if frame[0, PROGRESS] < node.transit[0] and not node.airborne else Phase.TRANSIT.value


@kernel
def _fly(
    vehicle: Record,
    vehicles: Array,
    node: Record,
    command: Record,
    now: float,
    dt: float,
    motion: estimator.Motion,
    goal: Goal,
    by_paper: bool,
) -> int:
    desired = add(goal.position, local_offset(vehicle, node, now, goal.position[2]))
    if not node.airborne and now - node.origin < SPOOL_TIME:
        desired = (desired[0], desired[1], max(desired[2], vehicle.place[7] + WAITING_HEIGHT))
    snap, saturated = feed_forward_law(vehicle, node, motion, goal, desired)
    if by_paper:
        snap = paper_law(vehicle, node, vehicles)
    thrust, spin = thrust_and_spin(vehicle, node, motion, snap, dt)
    clear_of_floor = motion.position[2] > vehicle.place[7] + 3 * CLEAR_OF_FLOOR
    if node.excitation and clear_of_floor:
        thrust += node.excitation * dither(now - node.origin)
    outputs.thrust_and_torque(vehicle, node, command, now, motion, thrust, spin)
    hover = GRAVITY - vehicle.disturbance[2]
    if node.drive == Drive.FULL_STATE:
        outputs.full_state(vehicle, node, command, now, motion, goal, desired, dt)
        hover, saturated = GRAVITY + vehicle.trim[2] + vehicle.drag * motion.velocity[2], False
    if clear_of_floor:
        estimator.learn_hover(vehicle, hover - outputs.TYPICAL_DRAG * motion.velocity[2], dt)
    error, drift = sub(motion.position, goal.position), sub(motion.velocity, goal.velocity)
    return check_tracking(vehicle, node, error, drift, saturated, dt)


@kernel
def _tick(
    vehicle: Record, vehicles: Array, node: Record, frame: Array, command: Record, now: float, dt: float, flags: int
) -> None:
    t = now - node.origin
    if vehicle.pose_stamp > -math.inf:
        estimator.advance(vehicle, node, now - node.lookback)  # keeps the prediction short while no pose comes
    else:
        vehicle.stamp = now
    motion = estimator.predict(vehicle, now + vehicle.link_latency)
    height = motion.position[2] - vehicle.place[7]

    flags |= vehicle.flags & LATCHED
    powered = Mode.SPOOL <= vehicle.mode <= Mode.TOUCHDOWN or vehicle.mode == Mode.DESCENDING
    if powered or (vehicle.mode == Mode.IDLE and t >= -SPOOL_TIME):
        flags |= vehicle.raised | check_vehicle(vehicle, node, motion, now)
    else:
        vehicle.battery_good_stamp = now
    vehicle.raised = 0
    mode = next_mode(vehicle.mode, flags, t, node, _mode_is_done(vehicle, now))
    if mode != vehicle.mode:
        _enter(vehicle, node, mode, now, height)

    goal = _goal(frame, vehicle.place, vehicle.link_latency)
    if mode == Mode.FLYING:
        # The paper's law has no feed-forward, and T* holds only for the schedule as planned.
        as_planned = node.transit[0] <= frame[0, PROGRESS] <= node.transit[1] and frame[1, PROGRESS] > 0.999
        by_paper = node.paper_law != 0 and as_planned and t < node.abort
        flags |= _fly(vehicle, vehicles, node, command, now, dt, motion, goal, by_paper)
    elif mode == Mode.DESCENDING:
        outputs.descend_alone(vehicle, command, now, motion, goal)
    elif mode == Mode.SPOOL:
        thrust = min(SPOOL_THRUST[0] + SPOOL_CREEP * (t + SPOOL_TIME), SPOOL_THRUST[1])
        outputs.on_the_floor(vehicle, node, command, now, thrust)
    elif mode == Mode.TOUCHDOWN:
        outputs.on_the_floor(vehicle, node, command, now, 0.85 * GRAVITY * (vehicle.cut_at - now) / TOUCHDOWN_TIME)
    else:
        outputs.motors_off(vehicle, command, now, Drive.STOP if mode >= Mode.CUT else Drive.OFF)
    if node.drive == Drive.FULL_STATE:
        outputs.external_pose(vehicle, command, now, motion)
    vehicle.flags = flags


@kernel
def _share_errors(vehicle: Record, frame: Array, now: float) -> None:
    motion, goal = (
        estimator.predict(vehicle, now + vehicle.link_latency),
        _goal(frame, vehicle.place, vehicle.link_latency),
    )
    acceleration, jerk = estimator.acceleration_and_jerk(vehicle, motion)
    flying = vehicle.mode == Mode.FLYING
    store(vehicle.errors[0], sub(motion.position, goal.position) if flying else ZERO)
    store(vehicle.errors[1], sub(motion.velocity, goal.velocity) if flying else ZERO)
    store(vehicle.errors[2], sub(acceleration, goal.acceleration) if flying else ZERO)
    store(vehicle.errors[3], sub(jerk, goal.jerk) if flying else ZERO)


@kernel
def tick_all(
    vehicles: Array,
    nodes: Array,
    path: tuple[Array, Array, Array],
    frame: Array,
    now: float,
    dt: float,
    flags: int,
    commands: Array,
) -> bool:
    """Fill `commands`. `flags` are raised on every vehicle. True if some vehicle's flags have changed."""
    node = nodes[0]
    evaluate(path[0], path[1], path[2], now - node.origin - node.start, frame)
    if node.paper_law:
        for vehicle in vehicles:
            _share_errors(vehicle, frame, now)
    changed = False
    for k in range(len(vehicles)):
        _tick(vehicles[k], vehicles, node, frame, commands[k], now, dt, flags)
        changed |= vehicles[k].flags != vehicles[k].reported
    return changed


@kernel
def trace_all(vehicles: Array, nodes: Array, frame: Array, now: float, commands: Array, rows: Array) -> None:
    """Describe the tick just made."""
    for k in range(len(vehicles)):
        vehicle, command, row = vehicles[k], commands[k], rows[k]
        store(row.measured, vector(vehicle.pose))
        store(row.attitude, quaternion(vehicle.pose[3:]))
        store(row.reference, vector(vehicle.pose_reference))
        store(row.torque, vector(command.torque))
        store(row.rates, vector(command.rates))
        row.pose_age, row.thrust, row.mode = now - vehicle.pose_stamp, command.thrust, vehicle.mode
        row.phase = _phase(vehicle, nodes[0], frame, now - nodes[0].origin)


@kernel
def health_all(vehicles: Array, now: float, rows: Array) -> None:
    for k in range(len(vehicles)):
        vehicle, row = vehicles[k], rows[k]
        row.index, row.mode, row.flags = vehicle.index, vehicle.mode, vehicle.flags
        ahead = clip(now - vehicle.stamp, 0.0, POSE_TIMEOUT) if vehicle.mode == Mode.FLYING else 0.0
        store(row.position, add_scaled(vector(vehicle.position), vector(vehicle.velocity), ahead))
        store(row.velocity, vector(vehicle.velocity))
        row.deviation, row.predicted, row.battery = vehicle.deviation, vehicle.predicted, vehicle.battery
        row.link_age, row.pose_age = now - vehicle.telemetry_stamp, now - vehicle.pose_stamp
