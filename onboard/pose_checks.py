"""Decide whether a pose from the mocap can be used: it must be well formed, not frozen, and near the estimate."""

import math

from onboard.maths.compiled import kernel
from onboard.maths.vectors import Quaternion, attitude_of, norm, quaternion, store, sub, turn_between, vector
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.arrays import Array
from swarmbus.layouts import Mode

MAX_DISTANCE = 1e6  # m from the origin; no room is so large, so a larger value is a tracker's placeholder or an error
QUATERNION_TOLERANCE = 0.01  # on the squared length, which allows for a quaternion that was sent with few digits

# Frozen poses.
MIN_SCATTER_SHARE = 0.9  # of the poses at rest; if so many differ from the one before, the mocap is known to be noisy
SCATTER_GAIN = 0.15  # for each pose, so that 15 different poses in a row reach that share
MIN_SPEED = 1e-3  # m/s; a vehicle that is estimated to be slower than this may really be still

# Jumps. Values with no other reason beside them were tuned in simulation.
MAX_JUMP = 0.08  # m from the predicted position; far more than the noise, and far less than the way to a neighbour
JUMP_GROWTH = 0.5  # m/s², because the prediction grows less sure while no pose is accepted
MAX_JUMP_AFTER_GAP = 0.3  # m; a pose that is further off could as well be a neighbour's
SUSPECT_SPEED = 1.5  # m/s at which a rejected body may move on and still be taken for the same body
SUSPECT_GRACE = 0.35  # s in which that body may yet prove right; later, a neighbour could have drifted into its place
MAX_FLIP = math.radians(50)  # from both the predicted and the last attitude; a mistaken pattern turns by more


@kernel
def is_valid(pose: Array, use_attitude: bool) -> bool:
    """Whether the position is finite and, if the attitude is used, the quaternion has unit length. NaN fails both."""
    x, y, z, w = attitude_of(pose)
    is_unit = abs(x**2 + y**2 + z**2 + w**2 - 1.0) < QUATERNION_TOLERANCE
    return norm(vector(pose)) < MAX_DISTANCE and (is_unit or not use_attitude)


@kernel
def is_frozen(vehicle: VehicleRecord, node: NodeRecord, pose: Array) -> bool:
    """Whether a tracker that has lost the body is repeating its last position, bit for bit.

    No vehicle in the air is so still, and neither is one on the floor whose poses have been seen to scatter.
    """
    own = vehicle.pose_check
    repeated = vector(pose) == vector(vehicle.sensed.pose)
    if vehicle.state.mode == Mode.IDLE and own.scatter_share < MIN_SCATTER_SHARE:
        own.scatter_share += SCATTER_GAIN * (1.0 - repeated - own.scatter_share)
    in_the_air = node.airborne or pose[2] > vehicle.state.ground_z + node.min_lift_height
    moving = norm(vector(vehicle.estimate.velocity)) > MIN_SPEED
    return repeated and (own.scatter_share >= MIN_SCATTER_SHARE or (in_the_air and moving))


@kernel
def _has_flipped(before: Quaternion, after: Quaternion) -> bool:
    return norm(turn_between(before, after)) > 2 * math.sin(MAX_FLIP / 2)


@kernel
def is_plausible(vehicle: VehicleRecord, stamp: float, pose: Array) -> bool:
    """Whether a pose fits the estimate, which has been advanced to the pose's stamp.

    Two bodies that swap identities show as a jump. So a body that has jumped stays suspect until it jumps again,
    however unsure the estimate has grown meanwhile.
    """
    own = vehicle.pose_check
    position, gap = vector(pose), stamp - vehicle.sensed.pose_stamp
    suspect_reach = MAX_JUMP + SUSPECT_SPEED * (stamp - own.suspect_stamp)
    near_suspect = norm(sub(position, vector(own.suspect_position))) < suspect_reach
    if own.suspect_stamp > vehicle.sensed.pose_stamp and near_suspect:
        gate = MAX_JUMP * (gap < SUSPECT_GRACE)
    else:
        gate = min(MAX_JUMP + JUMP_GROWTH * gap**2, MAX_JUMP_AFTER_GAP)
    if norm(sub(position, vector(vehicle.estimate.position))) > gate:
        store(own.suspect_position, position)
        own.suspect_stamp = stamp
        return False
    attitude = attitude_of(pose)
    return not (
        vehicle.use_attitude
        and _has_flipped(quaternion(vehicle.estimate.attitude), attitude)
        and _has_flipped(attitude_of(vehicle.sensed.pose), attitude)
    )
