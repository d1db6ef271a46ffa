"""One vehicle's control tick, and the loop that runs it for all the vehicles of a node.

A tick predicts the state at the time when its command will act, evaluates the reference there, runs the checks,
chooses the mode, and writes that mode's command. It only calls the other modules, and keeps no state of its own.
"""

import math

from onboard import (
    adaptation,
    controller,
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
from onboard.controller import Setpoint
from onboard.estimator import Motion
from onboard.follower import local_offset
from onboard.maths.compiled import kernel
from onboard.maths.reference import DESCENT, PATH_TIME, derivative, evaluate
from onboard.maths.typed_records import Records
from onboard.maths.vectors import GRAVITY, ZERO, Vector, add, add_scaled, sub, vector
from onboard.modes import DESCEND_FLAGS, TOUCHDOWN_TIME, next_mode
from onboard.records import Drive, NodeRecord, VehicleCommand, VehicleRecord
from onboard.sensing import follow_frame_delay, measure_latency
from onboard.watchdog import bit, is_tracked
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import LOCKED, UNDER_CONTROL, Mode

# Values with no other reason beside them were tuned in simulation.
WAITING_HEIGHT = 0.003  # m at which a vehicle waits if it lifts before its reference does; just clear of the floor
TOUCHDOWN_SHARE = 0.75  # of the weight, from which the thrust fades on the floor; too little to lift in ground effect
MIN_PLANNED_PACE = 0.999  # s of path time each second; any slower, the schedule is no longer the planned one

# When the estimate of a failsafe descent reaches the ground, the vehicle may still be in the air. So it settles.
SETTLING_SHARE = 0.92  # of the weight at first, so that it goes on sinking gently
SETTLING_FADE = 0.25  # of the weight less each second, in case the thrust scale is wrong
SETTLING_DURATION = 1.0  # s until the motors are cut

# When a vehicle in a failsafe descent is tracked again.
RETURN_TRACKED_TIME = 0.12  # s of poses before it may return, in which its estimate converges
MIN_RETURN_HEIGHT = 0.06  # m above the ground that it must keep while it stops sinking; any lower, it lands where it is
STOPPING_TIME = 0.3  # s at its present speed of descent, which gives the height that it loses while it stops


@kernel
def _goal(sample: Array, formation_weights: Array, ahead: float) -> Setpoint:
    """The reference `ahead` seconds after the sample's instant, by its Taylor series."""
    r, v = derivative(sample, formation_weights, 0), derivative(sample, formation_weights, 1)
    a, j = derivative(sample, formation_weights, 2), derivative(sample, formation_weights, 3)
    s = derivative(sample, formation_weights, 4)
    return Setpoint(
        add_scaled(r, add_scaled(v, add_scaled(a, j, ahead / 3), ahead / 2), ahead),
        add_scaled(v, add_scaled(a, add_scaled(j, s, ahead / 3), ahead / 2), ahead),
        add_scaled(a, add_scaled(j, s, ahead / 2), ahead),
        add_scaled(j, s, ahead),
        s,
    )


@kernel
def _mode_is_done(vehicle: VehicleRecord, node: NodeRecord, now: float, path_time: float) -> bool:
    if vehicle.state.mode == Mode.SPOOL:
        return takeoff.has_lifted(vehicle, node, now, path_time)
    if vehicle.state.mode == Mode.RETURNING:
        return failsafe_descent.has_returned(vehicle)
    if vehicle.state.mode == Mode.DESCENDING:
        trusted = is_tracked(vehicle, node, now) and not vehicle.watchdog.flags & bit(Code.POSE_FALSE)
        down = abs(vehicle.estimate.position[2] - vehicle.state.ground_z) < failsafe_descent.TOUCHDOWN_HEIGHT
        overdue = not now < vehicle.state.cut_at + failsafe_descent.wait_before_descent(vehicle)  # NaN is overdue
        return (trusted and down) or overdue or now >= vehicle.descent.touchdown_at + SETTLING_DURATION
    return now >= vehicle.state.cut_at


@kernel
def _apply_hover_thrust(vehicle: VehicleRecord, ratio: float, ground_effect: float) -> None:
    adaptation.apply_hover_thrust(vehicle, ratio, ground_effect)
    estimator.rescale_thrust(vehicle, 1.0 / ratio)


@kernel
def _lift_off(vehicle: VehicleRecord, node: NodeRecord, now: float) -> None:
    """Hand the vehicle over from the take-off to the controller."""
    if node.identity_known:  # the thrust scale from the last flight already allows for ground effect
        _apply_hover_thrust(vehicle, takeoff.hover_thrust_ratio_at_lift(vehicle), 0.0)
    surplus = GRAVITY - vehicle.estimate.thrust + takeoff.LIFT_ACCELERATION
    if node.identity_known or not is_tracked(vehicle, node, now):
        surplus = 0.0  # either the thrust scale has just been fitted to this lift, or the lift was not seen
    estimator.lift_off(vehicle, node, surplus)
    if node.drive == Drive.FULL_STATE:
        full_state.lift_off(vehicle, surplus)


@kernel
def _enter(vehicle: VehicleRecord, node: NodeRecord, mode: int, now: float, motion: Motion, goal: Setpoint) -> Motion:
    """Change the mode. Returns the motion for this tick, which is predicted anew if the thrust scale has changed."""
    before = vehicle.state.mode
    modes.enter(vehicle, mode, now, motion.position[2])
    if mode == Mode.DESCENDING:
        failsafe_descent.start_from(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    elif mode == Mode.FLYING and before == Mode.SPOOL:
        _lift_off(vehicle, node, now)
        if node.identity_known:
            return estimator.predict(vehicle, now + vehicle.link_latency)
    return motion


@kernel
def _track(
    vehicle: VehicleRecord,
    vehicles: Records[VehicleRecord],
    node: NodeRecord,
    command: VehicleCommand,
    now: float,
    dt: float,
    motion: Motion,
    goal: Setpoint,
    desired: Vector,
    by_paper: bool,
) -> int:
    """Run the position controller towards `desired`, which is r_id. Returns the event flags."""
    snap, saturated = controller.feed_forward_law(vehicle, node, motion, goal, desired)
    if by_paper:
        snap = controller.paper_law(vehicle, node, vehicles)
    thrust, angular_acceleration = controller.follow_snap(vehicle, node, motion, snap, dt)
    in_free_air = motion.position[2] > vehicle.state.ground_z + adaptation.FREE_AIR
    in_free_flight = in_free_air and vehicle.state.mode == Mode.FLYING
    if node.thrust_excitation and in_free_flight:
        thrust += node.thrust_excitation * controller.thrust_excitation(now - node.origin)
    if vehicle.watchdog.lift_readings:  # the accelerometer feels a climb that the poses do not show
        thrust = min(thrust, GRAVITY)
    outputs.thrust_and_torque(vehicle, node, command, now, motion, thrust, angular_acceleration)
    if node.drive == Drive.FULL_STATE:
        saturated = full_state.write_setpoint(vehicle, node, command, now, motion, goal, desired, dt)
    position_error, velocity_error = sub(motion.position, goal.position), sub(motion.velocity, goal.velocity)
    flags = watchdog.check_tracking(vehicle, node, position_error, velocity_error, saturated, dt)
    may_adapt = in_free_flight and is_tracked(vehicle, node, now)
    if may_adapt and not vehicle.watchdog.lift_readings:
        if node.drive == Drive.FULL_STATE:
            full_state.adapt_thrust_scale(vehicle, motion, dt)
        else:
            estimator.adapt_thrust_scale(vehicle, motion, dt)
    return flags | oscillation.adjust_gains(vehicle, dt * (may_adapt and not heading.is_excited(vehicle, now)))


@kernel
def _spool(
    vehicle: VehicleRecord,
    node: NodeRecord,
    command: VehicleCommand,
    now: float,
    dt: float,
    path_time: float,
    motion: Motion,
    goal: Setpoint,
) -> int:
    """Write the command of the take-off sequence. Returns the event flags."""
    ratio_before = vehicle.takeoff.hover_thrust_ratio
    thrust, flags = takeoff.step(vehicle, node, now, dt, path_time, goal.position[2] - vehicle.takeoff_z)
    if vehicle.takeoff.hover_thrust_ratio != ratio_before:
        _apply_hover_thrust(vehicle, vehicle.takeoff.hover_thrust_ratio, vehicle.ground_effect)
        thrust /= vehicle.takeoff.hover_thrust_ratio
    outputs.thrust_only(vehicle, node, command, now, thrust)
    tilt_rate = takeoff.update_hop_tilt(vehicle, dt)
    outputs.add_tilt(vehicle, command, motion, vector(vehicle.takeoff.hop_tilt), tilt_rate)
    return flags


@kernel
def _tracked_for(vehicle: VehicleRecord) -> float:
    return vehicle.sensed.pose_stamp - vehicle.sensed.tracked_since


@kernel
def _may_return(vehicle: VehicleRecord, node: NodeRecord, flags: int, now: float, motion: Motion) -> bool:
    only_lost_poses = flags & DESCEND_FLAGS == bit(Code.POSE_LOST) and vehicle.descent.touchdown_at == math.inf
    tracked_again = is_tracked(vehicle, node, now) and _tracked_for(vehicle) >= RETURN_TRACKED_TIME
    lowest = motion.position[2] + STOPPING_TIME * min(motion.velocity[2], 0.0)
    return only_lost_poses and tracked_again and lowest > vehicle.state.ground_z + MIN_RETURN_HEIGHT


@kernel
def _descend(
    vehicle: VehicleRecord,
    node: NodeRecord,
    command: VehicleCommand,
    now: float,
    dt: float,
    motion: Motion,
    goal: Setpoint,
    flags: int,
) -> tuple[Setpoint, bool]:
    """One tick of a failsafe descent. Returns its setpoint, and whether the position controller is to fly it.

    That controller flies on the estimate if poses are all that the vehicle lacks. Otherwise this writes the command.
    """
    if is_tracked(vehicle, node, now) and _tracked_for(vehicle) < RETURN_TRACKED_TIME:
        # The vehicle has drifted during the gap, and must not leap back to where it was thought to be.
        failsafe_descent.start_from(vehicle, sub(motion.position, goal.position), sub(motion.velocity, goal.velocity))
    goal = failsafe_descent.descent_goal(vehicle, goal, now - vehicle.state.mode_since, dt)
    trust_pose = not flags & bit(Code.POSE_FALSE)
    if trust_pose:
        failsafe_descent.detect_touchdown(vehicle, motion.position[2], now)
    else:
        adaptation.discard_false_adaptation(vehicle)
    if vehicle.descent.touchdown_at < math.inf:
        thrust = GRAVITY * (SETTLING_SHARE - SETTLING_FADE * (now - vehicle.descent.touchdown_at))
        outputs.thrust_only(vehicle, node, command, now, thrust)
    elif flags & DESCEND_FLAGS == bit(Code.POSE_LOST):
        return goal, True
    else:
        outputs.imu_angles(vehicle, command, now, motion, goal, trust_pose, dt)
    return goal, False


@kernel
def _tick(
    vehicle: VehicleRecord,
    vehicles: Records[VehicleRecord],
    node: NodeRecord,
    sample: Array,
    command: VehicleCommand,
    now: float,
    dt: float,
    flags: int,
) -> int:
    """Write one vehicle's command, and return its event flags."""
    t, path_time = now - node.origin, sample[0, PATH_TIME]
    modes.update_ground(vehicle, node, sample)
    estimator.advance_without_poses(vehicle, node, now)
    motion = estimator.predict(vehicle, now + vehicle.link_latency)
    goal = _goal(sample, vehicle.formation_weights, vehicle.link_latency)

    flags |= watchdog.begin_tick(vehicle, node, now)
    if vehicle.state.mode == Mode.DESCENDING and _may_return(vehicle, node, flags, now, motion):
        flags = flags & ~bit(Code.POSE_LOST) | bit(Code.POSE_RETURNED)
    mode = next_mode(vehicle.state.mode, flags, t, node, _mode_is_done(vehicle, node, now, path_time))
    if mode != vehicle.state.mode:
        motion = _enter(vehicle, node, mode, now, motion, goal)

    use_controller, by_paper, offset = mode in UNDER_CONTROL, False, ZERO
    if mode == Mode.FLYING:
        # The paper's law has no feed-forward, and its travel time T* is only safe for the schedule as planned.
        as_planned = node.transit_start <= path_time <= node.transit_end and sample[1, PATH_TIME] > MIN_PLANNED_PACE
        by_paper = node.paper_law and as_planned and t < node.abort
        offset = local_offset(vehicle, node, now, goal.position[2])
        if not vehicle.use_attitude:
            position_error, velocity_error = sub(motion.position, goal.position), sub(motion.velocity, goal.velocity)
            landing = sample[0, DESCENT] > 0 or path_time > node.transit_end
            flags |= heading.update(vehicle, node, now, motion.position, position_error, velocity_error, landing)
        if path_time < node.transit_start and sample[0, DESCENT] == 0:
            offset = (offset[0], offset[1], max(offset[2], vehicle.takeoff_z + WAITING_HEIGHT - goal.position[2]))
    elif mode == Mode.RETURNING:
        goal = failsafe_descent.return_goal(vehicle, goal, dt)
    elif mode == Mode.DESCENDING:
        goal, use_controller = _descend(vehicle, node, command, now, dt, motion, goal, flags)
    elif mode == Mode.SPOOL:
        flags |= _spool(vehicle, node, command, now, dt, path_time, motion, goal)
    elif mode == Mode.TOUCHDOWN:
        thrust = TOUCHDOWN_SHARE * GRAVITY * (vehicle.state.cut_at - now) / TOUCHDOWN_TIME
        outputs.thrust_only(vehicle, node, command, now, thrust)
    else:
        outputs.motors_off(vehicle, command, now, Drive.STOP if mode in LOCKED else Drive.OFF)
        if mode == Mode.IDLE and not vehicle.use_attitude and is_tracked(vehicle, node, now):
            heading.follow_reversion(vehicle, now, motion.position)

    if use_controller and node.drive == Drive.WRENCH and not is_tracked(vehicle, node, now):
        # Torque commands cannot hold an attitude that is not measured.
        outputs.imu_angles(vehicle, command, now, motion, goal, True, dt, outputs.IMU_LEVELLING_RATE)
    elif use_controller:
        outputs.reset_imu_angles(vehicle)
        raised = _track(vehicle, vehicles, node, command, now, dt, motion, goal, add(goal.position, offset), by_paper)
        flags |= raised if mode == Mode.FLYING else raised & bit(Code.CONTROL_LOST)
    if node.drive == Drive.FULL_STATE:
        full_state.write_external_pose(vehicle, node, command, now, motion)
    return flags


@kernel
def tick_all(
    vehicles: Records[VehicleRecord],
    nodes: Records[NodeRecord],
    breaks: Array,
    pieces: Array,
    timing: Array,
    sample: Array,
    now: float,
    dt: float,
    flags: int,
    commands: Records[VehicleCommand],
) -> bool:
    """Fill `commands`, and `sample` with the reference at `now`. Returns whether any vehicle's flags have changed.

    `flags` are raised on every vehicle.
    """
    node = nodes[0]
    if now - node.origin < -node.spool_time:
        measure_latency(node, now)
    follow_frame_delay(node, now)
    evaluate(breaks, pieces, timing, now - node.origin - node.start, sample)
    if node.paper_law:
        for vehicle in vehicles:
            motion = estimator.predict(vehicle, now + vehicle.link_latency)
            controller.share_errors(vehicle, motion, _goal(sample, vehicle.formation_weights, vehicle.link_latency))
    changed = False
    for k in range(len(vehicles)):
        vehicle_flags = _tick(vehicles[k], vehicles, node, sample, commands[k], now, dt, flags)
        changed |= watchdog.end_tick(vehicles[k], vehicle_flags)
    return changed
