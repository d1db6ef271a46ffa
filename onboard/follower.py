"""A follower's local desired position r_id, from the measured poses of its in-neighbours and of no other vehicle.

r_id(t) = r_ia(t) + Σ w_ij (r_j(t_m) - r_ja(t_m)). Each neighbour's error is taken at its measurement time t_m. So this
equals the paper's Σ w_ij r_j at zero latency, and it does not lag behind the formation at any other latency.
"""

from onboard.maths.compiled import kernel
from onboard.maths.reference import derivative
from onboard.maths.vectors import ZERO, Vector, add_scaled, clip, norm, scale, shorten, store, sub, vector
from onboard.records import NodeRecord, VehicleRecord
from swarmbus.arrays import Array

MAX_NEIGHBOUR_ERROR = 0.8  # of δ; a neighbour that is further from its reference is in trouble, and is not followed
MAX_CORRECTION = 0.5  # of δ; the other half is left for the follower's own tracking error
CORRECTION_HOLD = 0.07  # s for which the last good correction stands in for a missing one; this is a few lost frames
# The correction fades in with height. Ground effect disturbs all vehicles alike, and the graph would magnify that.
FADE_IN_START = 0.15  # m above the ground, where ground effect has ended
FADE_IN_END = 0.4  # m above the ground; far enough from the start that a climbing follower feels no step


@kernel
def update_correction(
    vehicle: VehicleRecord, node: NodeRecord, stamp: float, poses: Array, dropouts: Array, sample: Array
) -> None:
    """Update r_id - r_ia from one mocap frame.

    `poses` and the mask `dropouts` cover the whole fleet, and `sample` is the reference at the frame's stamp.
    """
    own = vehicle.follower
    if stamp <= own.correction_stamp:
        return
    total, trusted = ZERO, True
    for k in range(vehicle.neighbour_count):
        neighbour = vehicle.neighbours[k]
        position = vector(poses[neighbour])
        error = sub(position, derivative(sample, vehicle.neighbour_formation_weights[k], 0))
        frozen = position == vector(own.neighbour_positions[k])
        on_course = norm(error) <= MAX_NEIGHBOUR_ERROR * node.delta  # a missing pose is NaN, and fails this too
        trusted &= on_course and not (dropouts[neighbour] or frozen)
        store(own.neighbour_positions[k], position)
        total = add_scaled(total, error, vehicle.neighbour_weights[k])
    if not trusted:
        return
    change = sub(shorten(total, MAX_CORRECTION * node.delta), vector(own.correction))
    lag = node.tuning.follow_lag
    share = min(stamp - own.correction_stamp, CORRECTION_HOLD) / lag if lag else 1.0
    store(own.correction, add_scaled(vector(own.correction), change, share))
    own.correction_stamp = stamp


@kernel
def local_offset(vehicle: VehicleRecord, node: NodeRecord, now: float, reference_z: float) -> Vector:
    """r_id - r_ia. It is zero while a neighbour cannot be trusted, and the follower then flies its global reference."""
    if now - vehicle.follower.correction_stamp > node.mocap.max_useful_age + CORRECTION_HOLD:
        return ZERO
    share = (reference_z - vehicle.state.ground_z - FADE_IN_START) / (FADE_IN_END - FADE_IN_START)
    return scale(vector(vehicle.follower.correction), clip(share, 0.0, 1.0))
