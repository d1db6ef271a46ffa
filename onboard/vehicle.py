"""One vehicle's tick, looped over the vehicles of a node. It calls each part in turn, and keeps no state."""

import math

from onboard import (
    adaptation,
    estimator,
    failsafe_descent,
    full_state,
    heading,
    modes,
    oscillation,
    outputs,
    takeoff,
    watchdog,
)
from onboard.controller import Setpoint, dither, feed_forward_law, paper_law, share_errors, thrust_and_spin
from onboard.estimator import Motion
from onboard.follower import local_offset
from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import DESCENT, PROGRESS, derivative, evaluate
from onboard.maths.vectors import GRAVITY, ZERO, Vector, add, add_scaled, sub, vector
from onboard.modes import DESCEND, TOUCHDOWN_TIME, next_mode
from onboard.records import Drive
from onboard.sensing import measure_latency
from onboard.watchdog import bit, check_tracking, is_seen
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import LOCKED, UNDER_CONTROL, Mode

WAITING_HEIGHT = 0.003  # m, for a vehicle that lifts before its reference does
# A vehicle that comes down alone.
PRESSING, PRESSING_FADE, PRESSED_FOR = 0.92, 0.25, 1.0  # from touchdown: of the weight, less each second, and s
RESEEN = 0.12  # s of poses before it is taken back
LOWEST_RETURN, STOPPING = 0.06, 0.3  # m, and s more at the speed that it sinks; any lower, it lands where it is


@kernel
def _goal(frame: Array, place: Array, ahead: float) -> Setpoint:
    """The reference `ahead` seconds after the frame's instant, by its Taylor series."""
    r, v, a = derivative(frame, place, 0), derivative(frame, place, 1), derivative(frame, place, 2)
    j, s = derivative(frame, place, 3), derivative(frame, place, 4)
    return Setpoint(
        add_scaled(r, add_scaled(v, add_scaled(a, j, ahead / 3), ahead / 2), ahead),
        add_scaled(v, add_scaled(a, add_scaled(j, s, ahead / 3), ahead / 2), ahead),
        add_scaled(a, add_scaled(j, s, ahead / 2), ahead),
        add_scaled(j, s, ahead),
        s,
    )


@kernel
def _mode_is_done(vehicle: Record, node: Record, now: float, progress: float) -> bool:
    if vehicle.state.mode == Mode.SPOOL:
        return takeoff.has_lifted(vehicle, node, now, progress)
    if vehicle.state.mode == Mode.RETURNING:
        return failsafe_descent.is_home(vehicle)
    if vehicle.state.mode == Mode.DESCENDING:
        deadline = vehicle.state.cut_at + failsafe_descent.wait_before_descent(vehicle)
        trusted = is_seen(vehicle, node, now) and not vehicle.watch.flags & bit(Code.POSE_FALSE)
        down = trusted and abs(vehicle.estimate.position[2] - vehicle.state.ground) < failsafe_descent.DOWN
        return down or not now < deadline or now >= vehicle.escaping.pressing_since + PRESSED_FOR  # NaN cuts at once
    return now >= vehicle.state.cut_at


@kernel
def _enter(vehicle: Record, node: Record, mode: int, now: float, motion: Motion, goal: Setpoint) -> None:
    before = vehicle.state.mode
    modes.enter(vehicle, mode, now, motion.position[2])
    if mode == Mode.DESCENDING:
        failsafe_descent.anchor(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    elif mode == Mode.FLYING and before == Mode.SPOOL:
        surplus = GRAVITY - vehicle.estimate.thrust + takeoff.LIFT_EXCESS if is_seen(vehicle, node, now) else 0.0
        estimator.lift_off(vehicle, node, surplus)
        if node.drive == Drive.FULL_STATE:
            full_state.lift_off(vehicle, surplus)


@kernel
def _track(
    vehicle: Record,
    vehicles: Array,
    node: Record,
    command: Record,
    now: float,
    dt: float,
    motion: Motion,
    goal: Setpoint,
    desired: Vector,
    by_paper: bool,
) -> int:
    snap, saturated = feed_forward_law(vehicle, node, motion, goal, desired)
    if by_paper:
        snap = paper_law(vehicle, node, vehicles)
    thrust, spin = thrust_and_spin(vehicle, node, motion, snap, dt)
    in_free_air = motion.position[2] > vehicle.state.ground + adaptation.FREE_AIR and vehicle.state.mode == Mode.FLYING
    if node.excitation and in_free_air:
        thrust += node.excitation * dither(now - node.origin)
    if vehicle.watch.lift_readings:  # it feels a climb that its pose does not show
        thrust = min(thrust, GRAVITY)
    outputs.thrust_and_torque(vehicle, node, command, now, motion, thrust, spin)
    if node.drive == Drive.FULL_STATE:
        saturated = full_state.setpoint(vehicle, node, command, now, motion, goal, desired, dt)
    flags = check_tracking(
        vehicle, node, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity), saturated, dt
    )
    if in_free_air and is_seen(vehicle, node, now) and not vehicle.watch.lift_readings:
        if node.drive == Drive.FULL_STATE:
            full_state.learn_strength(vehicle, motion, dt)
        else:
            estimator.learn_strength(vehicle, motion, dt)
    is_telling = in_free_air and is_seen(vehicle, node, now) and not heading.is_rocking(vehicle, now)
    return flags | oscillation.react(vehicle, dt * is_telling)


@kernel
def _spool(
    vehicle: Record,
    node: Record,
    command: Record,
    now: float,
    dt: float,
    progress: float,
    motion: Motion,
    goal: Setpoint,
) -> int:
    weighed = vehicle.spooling.weighed
    thrust, flags = takeoff.spool(vehicle, node, now, dt, progress, goal.position[2] - vehicle.stand)
    if vehicle.spooling.weighed != weighed:
        adaptation.take_weight(vehicle, vehicle.spooling.weighed)
        estimator.rescale(vehicle, 1.0 / vehicle.spooling.weighed)
        thrust /= vehicle.spooling.weighed
    outputs.on_the_floor(vehicle, node, command, now, thrust)
    rate = takeoff.lean_home(vehicle, dt)
    outputs.lean(vehicle, command, motion, vector(vehicle.spooling.hop_lean), rate)
    return flags


@kernel
def _may_return(vehicle: Record, node: Record, flags: int, now: float, motion: Motion) -> bool:
    untracked_only = flags & DESCEND == bit(Code.POSE_LOST) and vehicle.escaping.pressing_since == math.inf
    reseen = is_seen(vehicle, node, now) and vehicle.sight.pose_stamp - vehicle.sight.seen_since >= RESEEN
    lowest = motion.position[2] + STOPPING * min(motion.velocity[2], 0.0)
    return untracked_only and reseen and lowest > vehicle.state.ground + LOWEST_RETURN


@kernel
def _come_down(
    vehicle: Record, node: Record, command: Record, now: float, dt: float, motion: Motion, goal: Setpoint, flags: int
) -> tuple[Setpoint, bool]:
    """Its own goal, and whether the usual loop is to fly it: on the estimate, if all that it lacks is poses."""
    seen = is_seen(vehicle, node, now)
    if seen and vehicle.sight.pose_stamp - vehicle.sight.seen_since < RESEEN:  # it has drifted, and must not leap back
        failsafe_descent.anchor(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    goal = failsafe_descent.going_down(vehicle, goal, now - vehicle.state.mode_since, dt)
    trust = not flags & bit(Code.POSE_FALSE)
    if trust:
        failsafe_descent.note_touchdown(vehicle, motion.position[2], now)
    else:
        adaptation.distrust(vehicle)
    if vehicle.escaping.pressing_since < math.inf:  # it should have landed; press down gently in case it has not
        thrust = GRAVITY * (PRESSING - PRESSING_FADE * (now - vehicle.escaping.pressing_since))
        outputs.on_the_floor(vehicle, node, command, now, thrust)
    elif flags & DESCEND == bit(Code.POSE_LOST):
        return goal, True
    else:
        outputs.on_its_imu(vehicle, command, now, motion, goal, trust, dt)
    return goal, False


@kernel
def _tick(
    vehicle: Record, vehicles: Array, node: Record, frame: Array, command: Record, now: float, dt: float, flags: int
) -> int:
    """Returns its flags."""
    t, progress = now - node.origin, frame[0, PROGRESS]
    modes.find_ground(vehicle, node, frame)
    estimator.keep_up(vehicle, node, now)
    motion = estimator.predict(vehicle, now + vehicle.link_latency)
    goal = _goal(frame, vehicle.formation_weights, vehicle.link_latency)

    flags |= watchdog.gather(vehicle, node, now)
    if vehicle.state.mode == Mode.DESCENDING and _may_return(vehicle, node, flags, now, motion):
        flags = flags & ~bit(Code.POSE_LOST) | bit(Code.POSE_RETURNED)
    mode = next_mode(vehicle.state.mode, flags, t, node, _mode_is_done(vehicle, node, now, progress))
    if mode != vehicle.state.mode:
        _enter(vehicle, node, mode, now, motion, goal)

    tracking, by_paper, local = mode in UNDER_CONTROL, False, ZERO
    if mode == Mode.FLYING:
        # The paper's law has no feed-forward, and T* holds only for the schedule as planned.
        as_planned = node.transit_start <= progress <= node.transit_end and frame[1, PROGRESS] > 0.999
        by_paper = node.paper_law != 0 and as_planned and t < node.abort
        local = local_offset(vehicle, node, now, goal.position[2])
        if not vehicle.use_attitude:
            error, drift = sub(motion.position, goal.position), sub(motion.velocity, goal.velocity)
            landing = frame[0, DESCENT] > 0 or progress > node.transit_end
            flags |= heading.keep(vehicle, node, now, motion.position, error, drift, landing)
        if progress < node.transit_start and frame[0, DESCENT] == 0:
            local = (local[0], local[1], max(local[2], vehicle.stand + WAITING_HEIGHT - goal.position[2]))
    elif mode == Mode.RETURNING:
        goal = failsafe_descent.coming_back(vehicle, goal, dt)
    elif mode == Mode.DESCENDING:
        goal, tracking = _come_down(vehicle, node, command, now, dt, motion, goal, flags)
    elif mode == Mode.SPOOL:
        flags |= _spool(vehicle, node, command, now, dt, progress, motion, goal)
    elif mode == Mode.TOUCHDOWN:
        outputs.on_the_floor(
            vehicle, node, command, now, 0.75 * GRAVITY * (vehicle.state.cut_at - now) / TOUCHDOWN_TIME
        )
    else:
        outputs.motors_off(vehicle, command, now, Drive.STOP if mode in LOCKED else Drive.OFF)
    if tracking and node.drive == Drive.WRENCH and not is_seen(vehicle, node, now):  # torque cannot be flown blind
        outputs.on_its_imu(vehicle, command, now, motion, goal, True, dt, outputs.IMU_SETTLING)
    elif tracking:
        outputs.off_its_imu(vehicle)
        raised = _track(vehicle, vehicles, node, command, now, dt, motion, goal, add(goal.position, local), by_paper)
        flags |= raised if mode == Mode.FLYING else raised & bit(Code.CONTROL_LOST)
    if node.drive == Drive.FULL_STATE:
        full_state.external_pose(vehicle, node, command, now, motion)
    return flags


@kernel
def tick_all(
    vehicles: Array,
    nodes: Array,
    breaks: Array,
    pieces: Array,
    timing: Array,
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
    evaluate(breaks, pieces, timing, now - node.origin - node.start, frame)
    if node.paper_law:
        for vehicle in vehicles:
            motion = estimator.predict(vehicle, now + vehicle.link_latency)
            share_errors(vehicle, motion, _goal(frame, vehicle.formation_weights, vehicle.link_latency))
    changed = False
    for k in range(len(vehicles)):
        changed |= watchdog.keep(vehicles[k], _tick(vehicles[k], vehicles, node, frame, commands[k], now, dt, flags))
    return changed
