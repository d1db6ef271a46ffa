"""What a mocap frame does to the vehicles of a node."""

import math

from onboard import adaptation, estimator, heading, oscillation, watchdog
from onboard.follower import follow
from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import derivative, evaluate
from onboard.maths.vectors import attitude_of, clip, quaternion, store, vector
from onboard.takeoff import STRAY, TOO_HIGH
from onboard.watchdog import is_believable, is_frozen, is_pose
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import BEFORE_LIFTOFF, MOTORS_OFF, Mode

LATE = 0.07  # s beyond its usual age, after which the newest pose is no longer fresh
STILL_USEFUL = 0.02  # s more for which such a pose is taken if it comes
SLOWEST_CAMERA = 0.25  # s
BLINK = 0.035  # s of a gap that is not worth a note
SURE_STAMP = 0.006  # s


def begin(node: Record, latency: float) -> None:
    """No frame has come yet; the first is expected to be this old."""
    own = node["mocap"]
    own["frame_stamp"] = own["stray_stamp"] = -math.inf
    own["pose_latency"], own["fresh"], own["lookback"] = latency, latency + LATE, latency + LATE + STILL_USEFUL


@kernel
def measure_latency(node: Record, now: float) -> None:
    """Before take-off, learn how old the newest pose usually is at a tick. Steps are bounded, so gaps hardly count."""
    age = now - node.mocap.frame_stamp
    if 0.0 <= age < SLOWEST_CAMERA:
        node.mocap.pose_latency += 0.15 * clip(age - node.mocap.pose_latency, -0.02, 0.02)
        node.mocap.fresh = node.mocap.pose_latency + LATE
        node.mocap.lookback = node.mocap.fresh + STILL_USEFUL


@kernel
def _take_pose(vehicle: Record, node: Record, stamp: float, stamp_uncertainty: float, pose: Array) -> bool:
    own = vehicle.sight
    if not is_pose(pose, vehicle.use_attitude != 0):
        if not vehicle.blinks or stamp - own.pose_stamp > BLINK:
            watchdog.note_pose(vehicle, Code.POSE_GAP)
        return False
    if stamp <= own.pose_stamp or stamp < vehicle.estimate.stamp - node.mocap.lookback:
        return False
    attitude = attitude_of(pose) if vehicle.use_attitude else quaternion(vehicle.estimate.attitude)
    if own.pose_stamp == -math.inf:
        estimator.begin(vehicle, node, stamp, vector(pose), attitude)
    else:
        estimator.advance(vehicle, node, stamp)
        frozen = is_frozen(vehicle, node, pose)
        if not frozen and is_believable(vehicle, node, stamp, pose):
            estimator.correct(vehicle, node, vector(pose), attitude, stamp_uncertainty)
        elif not frozen and vehicle.state.mode in MOTORS_OFF:  # carried by hand, or fallen
            estimator.begin(vehicle, node, stamp, vector(pose), attitude)
        else:
            watchdog.note_pose(vehicle, Code.POSE_REJECTED)
            return False
    if stamp - own.pose_stamp > node.mocap.lookback:
        own.seen_since = stamp
    if vehicle.state.mode in BEFORE_LIFTOFF and vehicle.spooling.weighed == 0:
        adaptation.learn_markers(vehicle, attitude)
    own.pose_stamp = stamp
    for column in range(7):
        own.pose[column] = pose[column]
    return True


@kernel
def observe_all(
    vehicles: Array,
    nodes: Array,
    breaks: Array,
    pieces: Array,
    timing: Array,
    frame: Array,
    stamp: float,
    stamp_uncertainty: float,
    poses: Array,
    down: Array,
    takeoff_positions: Array,
) -> None:
    """`takeoff_positions` has the height at which each vehicle of the fleet stood."""
    node = nodes[0]
    node.mocap.frame_stamp = max(node.mocap.frame_stamp, stamp)
    evaluate(breaks, pieces, timing, stamp - node.origin - node.start, frame)
    for vehicle in vehicles:
        since = stamp - vehicle.sight.pose_stamp
        if _take_pose(vehicle, node, stamp, stamp_uncertainty, poses[vehicle.index]):
            store(vehicle.sight.pose_reference, derivative(frame, vehicle.formation_weights, 0))
            if vehicle.state.mode in BEFORE_LIFTOFF or vehicle.state.mode == Mode.FLYING:
                oscillation.listen(
                    vehicle, node, derivative(frame, vehicle.formation_weights, 2), min(since, oscillation.LONGEST_STEP)
                )
            heading.listen(vehicle, min(since, 1.0))
        if stamp_uncertainty < SURE_STAMP:  # a wrong stamp is an error that all share, and the graph would magnify it
            follow(vehicle, node, stamp, poses, down, frame)
    if stamp < node.origin:
        for index in range(len(poses)):
            if STRAY < poses[index, 2] - takeoff_positions[index] < 2 * TOO_HIGH:
                node.mocap.stray_stamp = stamp
