"""The local desired position r_id, from in-neighbours' measured poses and nobody else's.

r_id(t) = r_ia(t) + Σ w_ij (r_j(t_m) - r_ja(t_m)). Each neighbour's error is taken at its measurement time t_m,
so this equals the paper's Σ w_ij r_j at zero latency and does not lag at any other.
"""

from onboard.maths.compiled import Record, kernel
from onboard.maths.reference import derivative
from onboard.maths.vectors import ZERO, Vector, add_scaled, clip, norm, scale, shorten, store, sub, vector
from swarmbus.arrays import Array

TRUSTED = 0.8  # of δ: a neighbour further than this from its reference is in trouble, and is not chased
MOST = 0.5  # of δ: the furthest that neighbours can draw a follower from its global reference
MEMORY = 0.07  # s for which the last good term stands in for a missing one
# m above the floor between which the term fades in. Ground effect strikes all alike, which the graph would magnify.
FADE_FROM, FADE_TO = 0.15, 0.4


@kernel
def follow(vehicle: Record, node: Record, stamp: float, poses: Array, down: Array, frame: Array) -> None:
    """Update the neighbours' term from one mocap frame; `frame` is the reference at its stamp."""
    own = vehicle.following
    if stamp <= own.correction_stamp:
        return
    total, sound = ZERO, True
    for k in range(vehicle.neighbour_count):
        neighbour = vehicle.neighbours[k]
        position = vector(poses[neighbour])
        error = sub(position, derivative(frame, vehicle.neighbour_formation_weights[k], 0))
        frozen = position == vector(own.neighbour_poses[k])
        sound &= not (down[neighbour] or frozen) and norm(error) <= TRUSTED * node.delta  # NaN, if missing, fails too
        store(own.neighbour_poses[k], position)
        total = add_scaled(total, error, vehicle.weights[k])
    if not sound:
        return
    change = sub(shorten(total, MOST * node.delta), vector(own.correction))
    share = min(stamp - own.correction_stamp, MEMORY) / node.follow_lag if node.follow_lag else 1.0
    store(own.correction, add_scaled(vector(own.correction), change, share))
    own.correction_stamp = stamp


@kernel
def local_offset(vehicle: Record, node: Record, now: float, reference_z: float) -> Vector:
    """r_id - r_ia. Without sound neighbours it is zero, and the follower flies its global reference."""
    if now - vehicle.following.correction_stamp > node.mocap.lookback + MEMORY:
        return ZERO
    share = (reference_z - vehicle.state.ground - FADE_FROM) / (FADE_TO - FADE_FROM)
    return scale(vector(vehicle.following.correction), clip(share, 0.0, 1.0))
