"""Pass a mocap frame to the vehicles of a node.

Each vehicle's pose is checked, and then corrects the estimate and feeds the oscillation detector and the heading
estimate. The poses of its in-neighbours update a follower's goal. This module also measures the mocap's latency.
"""

import math

from onboard import adaptation, estimator, follower, heading, oscillation, watchdog
from onboard.maths.compiled import kernel
from onboard.maths.prefetch import CACHE_LINE, prefetch
from onboard.maths.reference import derivative, evaluate
from onboard.maths.typed_records import Records, dtype_of, offset_of
from onboard.maths.vectors import attitude_of, clip, quaternion, store, vector
from onboard.pose_checks import is_frozen, is_plausible, is_valid
from onboard.records import NodeRecord, StateEstimate, VehicleRecord
from onboard.takeoff import HIGH_RISE, MAX_RISE
from swarmbus.arrays import Array
from swarmbus.events import Code
from swarmbus.layouts import BEFORE_LIFTOFF, MOTORS_OFF, Mode

# Values with no other reason beside them were tuned in simulation.
FRESH_MARGIN = 0.07  # s beyond its usual age for which the newest pose is fresh; this allows for a few lost frames
USEFUL_MARGIN = 0.02  # s more for which a late pose is still taken; a longer wait makes every prediction longer
MAX_LATENCY = 0.25  # s; a frame that is older at a tick is a gap, and says nothing about the usual latency
LATENCY_GAIN = 0.15  # for each tick, so that the measured latency settles in about twenty ticks
MAX_LATENCY_ERROR = 0.02  # s that one tick may count for, so that a short gap hardly moves the measured latency
UNREPORTED_GAP = 0.035  # s: markers in a point cloud are often missed for a frame or two, which is worth no event
MAX_STAMP_UNCERTAINTY = 0.006  # s; at 1 m/s that is 6 mm, which all neighbours share and the graph would magnify
MAX_POSE_INTERVAL = 1.0  # s; it only makes the interval before the first pose finite

# Where the command history lies in a vehicle's record, in bytes. It is long, and a tick reads little of it.
_HISTORY_START = offset_of(VehicleRecord, "estimate") + offset_of(StateEstimate, "sent_acts_at")
_HISTORY_END = offset_of(VehicleRecord, "estimate") + dtype_of(StateEstimate).itemsize
_RECORD_SIZE = dtype_of(VehicleRecord).itemsize


def assume_latency(node: NodeRecord, latency: float) -> None:
    """Set the usual age of a pose, to be used until it has been measured."""
    own = node.mocap
    own.pose_latency, own.max_fresh_age = latency, latency + FRESH_MARGIN
    own.max_useful_age = own.max_fresh_age + USEFUL_MARGIN


@kernel
def measure_latency(node: NodeRecord, now: float) -> None:
    """Update the usual age of the newest pose. This is called at each tick before the motors start."""
    own = node.mocap
    age = now - own.frame_stamp
    if 0.0 <= age < MAX_LATENCY:
        own.pose_latency += LATENCY_GAIN * clip(age - own.pose_latency, -MAX_LATENCY_ERROR, MAX_LATENCY_ERROR)
        own.max_fresh_age = own.pose_latency + FRESH_MARGIN
        own.max_useful_age = own.max_fresh_age + USEFUL_MARGIN


@kernel
def follow_frame_delay(node: NodeRecord, now: float) -> None:
    """Choose how long the estimates wait for a pose, so that they can use frames that have all become late."""
    own = node.mocap
    if own.frame_stamp > own.delay_stamp:
        own.delay, own.delay_stamp = now - own.frame_stamp, own.frame_stamp
    own.pose_wait = max(own.max_useful_age, min(own.delay, MAX_LATENCY) + USEFUL_MARGIN)


@kernel
def _accept_pose(vehicle: VehicleRecord, node: NodeRecord, stamp: float, stamp_uncertainty: float, pose: Array) -> bool:
    """Check a pose. If it passes, store it, correct the estimate and return True."""
    own = vehicle.sensed
    if not is_valid(pose, vehicle.use_attitude):
        if not vehicle.often_missed or stamp - own.pose_stamp > UNREPORTED_GAP:
            watchdog.raise_at_next_tick(vehicle, Code.POSE_GAP)
        return False
    # An estimate cannot go back in time. A pose from before it, as after a stall of the network, would pull it back
    # along the path, so such a pose counts as lost. Until its first pose, the estimate keeps the time of the clock.
    is_first = own.pose_stamp == -math.inf
    if stamp <= own.pose_stamp or stamp < vehicle.estimate.stamp - is_first * node.mocap.max_useful_age:
        return False
    attitude = attitude_of(pose) if vehicle.use_attitude else quaternion(vehicle.estimate.attitude)
    if is_first:
        estimator.reset(vehicle, node, stamp, vector(pose), attitude)
    else:
        estimator.advance(vehicle, node, stamp)
        frozen = is_frozen(vehicle, node, pose)
        if not frozen and is_plausible(vehicle, stamp, pose):
            estimator.correct(vehicle, node, vector(pose), attitude, stamp_uncertainty)
        elif not frozen and vehicle.state.mode in MOTORS_OFF:  # it was carried by hand, or it fell
            estimator.reset(vehicle, node, stamp, vector(pose), attitude)
        else:
            watchdog.raise_at_next_tick(vehicle, Code.POSE_REJECTED)
            return False
    if stamp - own.pose_stamp > node.mocap.max_useful_age:
        own.tracked_since = stamp
    if vehicle.state.mode in BEFORE_LIFTOFF and vehicle.takeoff.hover_thrust_ratio == 0:
        adaptation.measure_marker_tilt(vehicle, attitude)
    own.pose_stamp = stamp
    for column in range(len(own.pose)):
        own.pose[column] = pose[column]
    return True


@kernel
def _prefetch_records(vehicles: Records[VehicleRecord]) -> None:
    """The processor's caches go cold while the node sleeps. Loading all the records at once is quicker than in turn."""
    for vehicle in vehicles:
        for offset in range(0, _HISTORY_START, CACHE_LINE):
            prefetch(vehicle, offset)
        for offset in range(_HISTORY_END, _RECORD_SIZE, CACHE_LINE):
            prefetch(vehicle, offset)


@kernel
def observe_all(
    vehicles: Records[VehicleRecord],
    nodes: Records[NodeRecord],
    breaks: Array,
    pieces: Array,
    timing: Array,
    sample: Array,
    stamp: float,
    stamp_uncertainty: float,
    poses: Array,
    dropouts: Array,
    takeoff_z: Array,
) -> None:
    """Process one frame. The last three arrays have a row for each vehicle of the fleet. `sample` is scratch space."""
    _prefetch_records(vehicles)
    node = nodes[0]
    node.mocap.frame_stamp = max(node.mocap.frame_stamp, stamp)
    evaluate(breaks, pieces, timing, stamp - node.origin - node.start, sample)
    for vehicle in vehicles:
        interval = stamp - vehicle.sensed.pose_stamp
        if _accept_pose(vehicle, node, stamp, stamp_uncertainty, poses[vehicle.index]):
            store(vehicle.sensed.pose_reference, derivative(sample, vehicle.formation_weights, 0))
            if vehicle.state.mode in BEFORE_LIFTOFF or vehicle.state.mode == Mode.FLYING:
                planned_acceleration = derivative(sample, vehicle.formation_weights, 2)
                oscillation.on_pose(vehicle, node, planned_acceleration, min(interval, oscillation.MAX_STEP))
            heading.on_pose(vehicle, min(interval, MAX_POSE_INTERVAL))
        if stamp_uncertainty < MAX_STAMP_UNCERTAINTY:
            follower.update_correction(vehicle, node, stamp, poses, dropouts, sample)
    if stamp < node.origin:
        for index in range(len(poses)):
            # A body that seems to be far higher than the take-off allows is a tracking error, and not a rise.
            if HIGH_RISE < poses[index, 2] - takeoff_z[index] < 2 * MAX_RISE:
                node.mocap.high_rise_stamp = stamp
