"""One vehicle's tick, looped over the vehicles of a node."""

import math

from onboard import disturbance, escape, estimator, outputs, shaking, takeoff
from onboard.controller import Goal, dither, feed_forward_law, paper_law, thrust_and_spin
from onboard.estimator import Motion
from onboard.follower import local_offset
from onboard.modes import DESCEND, next_mode
from onboard.records import Drive
from onboard.sensing import measure_latency
from onboard.watchdog import POSE_TIMEOUT, bit, check_tracking, check_vehicle, is_seen
from swarmbus.compiled import Array, Record, kernel
from swarmbus.events import LATCHED, Code
from swarmbus.layouts import MOTORS_OFF, Mode, Phase
from swarmbus.reference import DESCENT, PROGRESS, derivative, evaluate
from swarmbus.vectors import GRAVITY, ZERO, Vector, add, add_scaled, clip, quaternion, store, sub, vector

WAITING_HEIGHT = 0.003  # m, for a vehicle that lifts before its reference does
TOUCHDOWN_TIME = 0.4  # s over which thrust fades on the floor
# A vehicle that comes down alone.
DESCENT_SLACK = 1.7  # s beyond the expected touchdown, at which the motors are cut whatever is known
PRESSING, PRESSING_FADE, PRESSED_FOR = 0.92, 0.25, 1.0  # from touchdown: of the weight, less each second, and s
RESEEN = 0.12  # s of poses before it is taken back
LOWEST_RETURN, STOPPING = 0.06, 0.3  # m, and s more at the speed that it sinks; any lower, it lands where it is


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
def _find_ground(vehicle: Record, node: Record, frame: Array) -> float:
    if vehicle.mode == Mode.DESCENDING:
        return vehicle.refuge_rest if vehicle.has_refuge else vehicle.ground
    if frame[0, DESCENT] > 0:
        return vehicle.place[7]
    return vehicle.stand if frame[0, PROGRESS] < node.transit[0] else min(vehicle.stand, vehicle.place[7])


@kernel
def _mode_is_done(vehicle: Record, node: Record, now: float, progress: float) -> bool:
    if vehicle.mode == Mode.SPOOL:
        return takeoff.has_lifted(vehicle, node, now, progress)
    if vehicle.mode == Mode.RETURNING:
        return escape.is_home(vehicle)
    if vehicle.mode == Mode.DESCENDING:
        deadline = vehicle.cut_at + escape.wait_before_descent(vehicle)
        trusted = is_seen(vehicle, node, now) and not vehicle.flags & bit(Code.POSE_FALSE)
        down = trusted and abs(vehicle.position[2] - vehicle.ground) < 0.02
        return down or not now < deadline or now >= vehicle.pressing_since + PRESSED_FOR  # NaN cuts at once
    return now >= vehicle.cut_at


@kernel
def _enter(vehicle: Record, node: Record, mode: int, now: float, motion: Motion, goal: Goal) -> None:
    before, vehicle.mode, vehicle.mode_since, vehicle.cut_at = vehicle.mode, mode, now, math.inf
    if mode == Mode.TOUCHDOWN:
        vehicle.cut_at = now + TOUCHDOWN_TIME
    elif mode == Mode.DESCENDING:
        vehicle.cut_at = now + max(motion.position[2] - vehicle.ground, 0.0) / escape.DESCENT_SPEED + DESCENT_SLACK
        escape.anchor(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    elif mode == Mode.FLYING and before == Mode.SPOOL:
        surplus = GRAVITY - vehicle.thrust + takeoff.LIFT_EXCESS if is_seen(vehicle, node, now) else 0.0
        if node.drive == Drive.FULL_STATE:  # whose model takes the reference's acceleration as flown
            vehicle.trim[2] = -surplus
            store(vehicle.disturbance, ZERO)
        else:
            store(vehicle.disturbance, (vehicle.lean[0], vehicle.lean[1], surplus))
            store(vehicle.rate_error, ZERO)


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
def _learn(vehicle: Record, node: Record, motion: Motion, dt: float) -> None:
    """From a vehicle that is seen in free air."""
    z, climb = motion.position[2], motion.velocity[2]
    if node.drive == Drive.FULL_STATE:
        cushion = disturbance.cushion(vehicle, z)
        surplus = cushion - disturbance.learnt_cushion(vehicle, z) - vehicle.trim[2] - vehicle.drag_trim * climb
        vehicle.trim[2] += disturbance.learn_strength(vehicle, surplus, dt) + disturbance.cushion(vehicle, z) - cushion
    else:
        surplus = vehicle.disturbance[2] - disturbance.learnt_cushion(vehicle, z) + vehicle.drag * climb
        moved = disturbance.learn_strength(vehicle, surplus, dt)
        vehicle.disturbance[2] -= moved
        estimator.rescale(vehicle, 1.0 + moved / GRAVITY)


@kernel
def _track(
    vehicle: Record,
    vehicles: Array,
    node: Record,
    command: Record,
    now: float,
    dt: float,
    motion: Motion,
    goal: Goal,
    desired: Vector,
    by_paper: bool,
) -> int:
    snap, saturated = feed_forward_law(vehicle, node, motion, goal, desired)
    if by_paper:
        snap = paper_law(vehicle, node, vehicles)
    thrust, spin = thrust_and_spin(vehicle, node, motion, snap, dt)
    in_free_air = motion.position[2] > vehicle.ground + disturbance.FREE_AIR and vehicle.mode == Mode.FLYING
    if node.excitation and in_free_air:
        thrust += node.excitation * dither(now - node.origin)
    if vehicle.lift_readings:  # it feels a climb that its pose does not show
        thrust = min(thrust, GRAVITY)
    outputs.thrust_and_torque(vehicle, node, command, now, motion, thrust, spin)
    if node.drive == Drive.FULL_STATE:
        saturated = outputs.full_state(vehicle, node, command, now, motion, goal, desired, dt)
    flags = check_tracking(
        vehicle, node, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity), saturated, dt
    )
    if in_free_air and is_seen(vehicle, node, now) and not vehicle.lift_readings:
        _learn(vehicle, node, motion, dt)
    return flags | shaking.react(vehicle, dt * (in_free_air and is_seen(vehicle, node, now)))


@kernel
def _spool(
    vehicle: Record, node: Record, command: Record, now: float, dt: float, progress: float, motion: Motion, goal: Goal
) -> int:
    weighed = vehicle.weighed
    thrust, flags = takeoff.spool(vehicle, node, now, dt, progress, goal.position[2] - vehicle.stand)
    if vehicle.weighed != weighed:
        vehicle.strength = vehicle.floor_strength = vehicle.strength / vehicle.weighed
        estimator.rescale(vehicle, 1.0 / vehicle.weighed)
        thrust /= vehicle.weighed
        # Stronger motors quicken the rate loop, and a lighter vehicle hardly does. Which it is cannot be told.
        vehicle.rate_gain /= math.sqrt(vehicle.weighed * (1.0 + vehicle.ground_effect))
    outputs.on_the_floor(vehicle, node, command, now, thrust)
    rate = takeoff.lean_home(vehicle, dt)
    outputs.lean(vehicle, command, motion, vector(vehicle.hop_lean), rate)
    return flags


@kernel
def _may_return(vehicle: Record, node: Record, flags: int, now: float, motion: Motion) -> bool:
    untracked_only = flags & DESCEND == bit(Code.POSE_LOST) and vehicle.pressing_since == math.inf
    reseen = is_seen(vehicle, node, now) and vehicle.pose_stamp - vehicle.seen_since >= RESEEN
    lowest = motion.position[2] + STOPPING * min(motion.velocity[2], 0.0)
    return untracked_only and reseen and lowest > vehicle.ground + LOWEST_RETURN


@kernel
def _come_down(
    vehicle: Record, node: Record, command: Record, now: float, dt: float, motion: Motion, goal: Goal, flags: int
) -> tuple[Goal, bool]:
    """Its own goal, and whether the usual loop is to fly it: on the estimate, if all that it lacks is poses."""
    seen = is_seen(vehicle, node, now)
    if seen and vehicle.pose_stamp - vehicle.seen_since < RESEEN:  # it has drifted, and must not leap back
        escape.anchor(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    goal = escape.going_down(vehicle, goal, now - vehicle.mode_since, dt)
    trust = not flags & bit(Code.POSE_FALSE)
    if not trust:  # what it has learnt of its strength came from that pose
        vehicle.strength = max(vehicle.strength, vehicle.floor_strength / (1.0 + vehicle.ground_effect))
    if trust and motion.position[2] <= vehicle.ground + 0.02 and vehicle.pressing_since == math.inf:
        vehicle.pressing_since = now
    if vehicle.pressing_since < math.inf:  # it should have landed; press down gently in case it has not
        thrust = GRAVITY * (PRESSING - PRESSING_FADE * (now - vehicle.pressing_since))
        outputs.on_the_floor(vehicle, node, command, now, thrust)
    elif flags & DESCEND == bit(Code.POSE_LOST):
        return goal, True
    else:
        outputs.on_its_imu(vehicle, command, now, motion, goal, trust, dt)
    return goal, False


@kernel
def _tick(
    vehicle: Record, vehicles: Array, node: Record, frame: Array, command: Record, now: float, dt: float, flags: int
) -> None:
    t, progress = now - node.origin, frame[0, PROGRESS]
    vehicle.ground = _find_ground(vehicle, node, frame)
    if vehicle.pose_stamp > -math.inf:
        estimator.advance(vehicle, node, now - node.lookback)  # keeps the prediction short while no pose comes
    else:
        vehicle.stamp = now
    motion = estimator.predict(vehicle, now + vehicle.link_latency)
    goal = _goal(frame, vehicle.place, vehicle.link_latency)

    flags |= vehicle.flags & LATCHED
    if vehicle.mode not in MOTORS_OFF or (vehicle.mode == Mode.IDLE and t >= -node.spool_time):
        flags |= vehicle.raised | check_vehicle(vehicle, node, now)
    else:
        vehicle.battery_good_stamp = now
    vehicle.raised = 0
    if vehicle.mode == Mode.DESCENDING and _may_return(vehicle, node, flags, now, motion):
        flags = flags & ~bit(Code.POSE_LOST) | bit(Code.POSE_RETURNED)
    mode = next_mode(vehicle.mode, flags, t, node, _mode_is_done(vehicle, node, now, progress))
    if mode != vehicle.mode:
        _enter(vehicle, node, mode, now, motion, goal)

    tracking, by_paper, local = mode in (Mode.FLYING, Mode.RETURNING), False, ZERO
    if mode == Mode.FLYING:
        # The paper's law has no feed-forward, and T* holds only for the schedule as planned.
        as_planned = node.transit[0] <= progress <= node.transit[1] and frame[1, PROGRESS] > 0.999
        by_paper = node.paper_law != 0 and as_planned and t < node.abort
        local = local_offset(vehicle, node, now, goal.position[2])
        if progress < node.transit[0] and frame[0, DESCENT] == 0:
            local = (local[0], local[1], max(local[2], vehicle.stand + WAITING_HEIGHT - goal.position[2]))
    elif mode == Mode.RETURNING:
        goal = escape.coming_back(vehicle, goal, dt)
    elif mode == Mode.DESCENDING:
        goal, tracking = _come_down(vehicle, node, command, now, dt, motion, goal, flags)
    elif mode == Mode.SPOOL:
        flags |= _spool(vehicle, node, command, now, dt, progress, motion, goal)
    elif mode == Mode.TOUCHDOWN:
        outputs.on_the_floor(vehicle, node, command, now, 0.75 * GRAVITY * (vehicle.cut_at - now) / TOUCHDOWN_TIME)
    else:
        outputs.motors_off(vehicle, command, now, Drive.STOP if mode >= Mode.CUT else Drive.OFF)
    if tracking and node.drive == Drive.WRENCH and not is_seen(vehicle, node, now):  # torque cannot be flown blind
        outputs.on_its_imu(vehicle, command, now, motion, goal, True, dt, outputs.IMU_SETTLING)
    elif tracking:
        store(vehicle.impulse, ZERO)
        raised = _track(vehicle, vehicles, node, command, now, dt, motion, goal, add(goal.position, local), by_paper)
        flags |= raised if mode == Mode.FLYING else raised & bit(Code.CONTROL_LOST)
    if node.drive == Drive.FULL_STATE:
        outputs.external_pose(vehicle, node, command, now, motion)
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
    if now - node.origin < -node.spool_time:
        measure_latency(node, now)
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
        ahead = clip(now - vehicle.stamp, 0.0, POSE_TIMEOUT) if vehicle.mode not in MOTORS_OFF else 0.0
        store(row.position, add_scaled(vector(vehicle.position), vector(vehicle.velocity), ahead))
        store(row.velocity, vector(vehicle.velocity))
        row.deviation, row.predicted, row.battery = vehicle.deviation, vehicle.predicted, vehicle.battery
        row.link_age, row.pose_age = now - vehicle.telemetry_stamp, now - vehicle.pose_stamp
