"""What a mocap frame does to the vehicles of a node."""

import math

from onboard import estimator, shaking
from onboard.follower import follow
from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import derivative, evaluate
from onboard.maths.vectors import GRAVITY, body_z, clip, quaternion, store, vector
from onboard.takeoff import STRAY, TOO_HIGH
from onboard.watchdog import bit, is_believable, is_frozen, is_pose
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import MOTORS_OFF, Mode

LATE = 0.07  # s beyond its usual age, after which the newest pose is no longer fresh
SLOWEST_CAMERA = 0.25  # s
SURE_STAMP = 0.006  # s


@kernel
def expect_latency(node: Record, latency: float) -> None:
    node.pose_latency, node.fresh, node.lookback = latency, latency + LATE, latency + LATE + 0.02


@kernel
def measure_latency(node: Record, now: float) -> None:
    """Before take-off, learn how old the newest pose usually is at a tick. Steps are bounded, so gaps hardly count."""
    age = now - node.frame_stamp
    if 0.0 <= age < SLOWEST_CAMERA:
        expect_latency(node, node.pose_latency + 0.15 * clip(age - node.pose_latency, -0.02, 0.02))


@kernel
def _take_pose(vehicle: Record, node: Record, stamp: float, doubt: float, pose: Array) -> bool:
    if not is_pose(pose, node.use_attitude != 0):
        vehicle.raised |= bit(Code.POSE_GAP)
        return False
    if stamp <= vehicle.pose_stamp or stamp < vehicle.stamp - node.lookback:
        return False
    attitude = quaternion(pose[3:]) if node.use_attitude else quaternion(vehicle.attitude)
    if vehicle.pose_stamp == -math.inf:
        estimator.begin(vehicle, node, stamp, vector(pose), attitude)
    else:
        estimator.advance(vehicle, node, stamp)
        frozen = is_frozen(vehicle, node, pose)
        if not frozen and is_believable(vehicle, node, stamp, pose):
            estimator.correct(vehicle, node, vector(pose), attitude, doubt)
        elif not frozen and vehicle.mode in MOTORS_OFF:  # carried by hand, or fallen
            estimator.begin(vehicle, node, stamp, vector(pose), attitude)
        else:
            vehicle.raised |= bit(Code.POSE_REJECTED)
            return False
    if stamp - vehicle.pose_stamp > node.lookback:
        vehicle.seen_since = stamp
    if vehicle.mode <= Mode.SPOOL and vehicle.weighed == 0:  # standing level, so any tilt is its markers'
        for axis in range(2):
            vehicle.lean[axis] += 0.02 * (-GRAVITY * body_z(attitude)[axis] - vehicle.lean[axis])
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
    doubt: float,
    poses: Array,
    down: Array,
    stands: Array,
) -> None:
    """`stands` has the height at which each vehicle of the fleet stood."""
    node = nodes[0]
    node.frame_stamp = max(node.frame_stamp, stamp)
    evaluate(path[0], path[1], path[2], stamp - node.origin - node.start, frame)
    for vehicle in vehicles:
        since = stamp - vehicle.pose_stamp
        if _take_pose(vehicle, node, stamp, doubt, poses[vehicle.index]):
            store(vehicle.pose_reference, derivative(frame, vehicle.place, 0))
            if vehicle.mode <= Mode.FLYING:
                shaking.listen(vehicle, node, derivative(frame, vehicle.place, 2), min(since, shaking.LONGEST_STEP))
        if doubt < SURE_STAMP:  # a wrong stamp is an error that all share, and the graph would magnify it
            follow(vehicle, node, stamp, poses, down, frame)
    if stamp < node.origin:
        for index in range(len(poses)):
            if STRAY < poses[index, 2] - stands[index] < 2 * TOO_HIGH:
                node.stray_stamp = stamp
