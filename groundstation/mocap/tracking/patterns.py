"""Fit a vehicle's pattern, which is a layout of three or more markers, to the points of a cloud.

`refine` improves an attitude that is nearly right, by least squares. `search` needs no attitude: it tries every triple
of points whose distances match three consecutive markers of the layout.
"""

import math

from groundstation.mocap.tracking.point_search import nearest
from groundstation.mocap.tracking.prediction import prediction_error
from groundstation.mocap.tracking.records import FREE, VehicleTrack
from onboard.maths.compiled import kernel
from onboard.maths.vectors import (
    ZERO,
    Quaternion,
    Vector,
    add,
    add_scaled,
    body_z,
    conjugate,
    cross,
    dot,
    multiply,
    norm,
    quaternion,
    rotate,
    scale,
    sub,
    turn,
    turn_between,
    vector,
)
from swarmbus.arrays import Array

MIN_MARKERS = 3  # Fewer markers do not determine an attitude.
FIT_TOLERANCE = 0.005  # m by which a marker may be off its position in the layout, which a lab measures by hand.
# A flat layout fits just as well upside down, so a search accepts no tilt beyond 75°. This is the cosine of that.
MIN_UPRIGHTNESS = math.cos(math.radians(75))
# A fit within this angle of the last attitude is preferred. It is 40°, just under half of the 90° between two fits of a
# square, so that at most one of those is preferred.
MAX_ATTITUDE_CHANGE = 0.7  # rad
SAME_ATTITUDE = 0.3  # rad. Two fits that differ by less, and whose centres agree, differ only by noise.
SAME_CENTRE = 4 * FIT_TOLERANCE  # m within which the centres of two fits agree.
MAX_CANDIDATE_POINTS = 40  # near one vehicle. Among more points than this, a pattern would fit by chance.
_ITERATIONS = 3  # of Gauss-Newton. The attitude starts nearly right, so it converges at once.
_MIN_DETERMINANT = 1e-3  # of the markers' inertia, relative to a round layout's. Below it, they are nearly in a line.
_OPPOSITE = 1e-6  # If the cosine between two directions is this near to -1, their cross product gives no axis.


@kernel
def refine(
    track: VehicleTrack, points: Array, matched: Array, attitude: Quaternion
) -> tuple[Vector, Quaternion, float]:
    """Fit the pose to the markers that have a point in `matched`, starting from `attitude`.

    Return the centre, the attitude and the largest residual. The residual is NaN if those markers lie in a line.
    """
    count, layout_mean, points_mean = 0, ZERO, ZERO
    for k in range(track.marker_count):
        if matched[k] >= 0:
            count += 1
            layout_mean = add(layout_mean, vector(track.layout[k]))
            points_mean = add(points_mean, vector(points[matched[k]]))
    layout_mean, points_mean = scale(layout_mean, 1.0 / count), scale(points_mean, 1.0 / count)
    max_residual = 0.0
    for _ in range(_ITERATIONS):
        # The normal equations are those of a body of unit masses: its inertia, with rows a, b and c, and a torque.
        a, b, c, torque, max_residual = ZERO, ZERO, ZERO, ZERO, 0.0
        for k in range(track.marker_count):
            if matched[k] >= 0:
                x, y, z = arm = sub(vector(track.layout[k]), layout_mean)
                residual = sub(rotate(conjugate(attitude), sub(vector(points[matched[k]]), points_mean)), arm)
                a = add(a, (y * y + z * z, -x * y, -x * z))
                b = add(b, (-x * y, x * x + z * z, -y * z))
                c = add(c, (-x * z, -y * z, x * x + y * y))
                torque = add(torque, cross(arm, residual))
                max_residual = max(max_residual, norm(residual))
        determinant = dot(a, cross(b, c))
        if not determinant > _MIN_DETERMINANT * ((a[0] + b[1] + c[2]) / 3) ** 3:
            return points_mean, attitude, math.nan
        step = (dot(cross(b, c), torque), dot(cross(c, a), torque), dot(cross(a, b), torque))
        attitude = turn(attitude, scale(step, 1.0 / determinant))
    return sub(points_mean, rotate(attitude, layout_mean)), attitude, max_residual


@kernel
def _unit(a: Vector) -> Vector:
    return scale(a, 1.0 / norm(a))


@kernel
def _rotation_between(start: Vector, end: Vector, axis: Vector) -> Quaternion:
    """Return the shortest rotation from one unit vector to another. If they are opposite, it is about `axis`."""
    x, y, z = cross(start, end)
    w = 1.0 + dot(start, end)
    if w < _OPPOSITE:
        return axis[0], axis[1], axis[2], 0.0
    inverse = 1.0 / math.sqrt(2 * w)
    return x * inverse, y * inverse, z * inverse, w * inverse


@kernel
def _align_triangle(side: Vector, other_side: Vector, seen: Vector, other_seen: Vector) -> Quaternion:
    """Return the rotation that lays two sides of a triangle of the layout onto the two sides that were seen."""
    normal = _unit(cross(side, other_side))
    first = _rotation_between(_unit(side), _unit(seen), normal)
    return multiply(_rotation_between(rotate(first, normal), _unit(cross(seen, other_seen)), _unit(seen)), first)


@kernel
def _match_markers(
    track: VehicleTrack, points: Array, candidates: Array, centre: Vector, attitude: Quaternion, matched: Array
) -> int:
    """Fill `matched` with the candidate point at each marker of the layout in this pose, and count the matches."""
    count = 0
    for k in range(track.marker_count):
        point, _, _ = nearest(points, add(centre, rotate(attitude, vector(track.layout[k]))), 2 * FIT_TOLERANCE)
        matched[k] = point if point >= 0 and point in candidates else FREE
        count += matched[k] >= 0
    return count


@kernel
def search(
    track: VehicleTrack, points: Array, candidates: Array, radius: float, trial: Array
) -> tuple[bool, Vector, Quaternion]:
    """Search the `candidates` for the one upright fit whose centre is within `radius` of the expected position.

    Return whether there is one, its centre and its attitude. Its points are left in `track.matched_points`. A layout
    may fit in several ways, as a square does, or with only three of its markers. Then the last attitude decides.
    """
    last_attitude = quaternion(track.attitude)
    best_centre, best_attitude, best_score, tied = ZERO, last_attitude, 0, False
    tolerance = 2 * FIT_TOLERANCE  # Both ends of a side may be off.
    for first in range(track.marker_count):
        corner = vector(track.layout[first])
        side = sub(vector(track.layout[(first + 1) % track.marker_count]), corner)
        other_side = sub(vector(track.layout[(first + 2) % track.marker_count]), corner)
        for i in candidates:
            for j in candidates:
                seen = sub(vector(points[j]), vector(points[i]))
                if i == j or abs(norm(seen) - norm(side)) > tolerance:
                    continue
                for k in candidates:
                    other_seen = sub(vector(points[k]), vector(points[i]))
                    third_side_error = abs(norm(sub(other_seen, seen)) - norm(sub(other_side, side)))
                    if k in (i, j) or max(abs(norm(other_seen) - norm(other_side)), third_side_error) > tolerance:
                        continue
                    attitude = _align_triangle(side, other_side, seen, other_seen)
                    if not body_z(attitude)[2] > MIN_UPRIGHTNESS:
                        continue
                    centre = add_scaled(vector(points[i]), rotate(attitude, corner), -1.0)
                    count = _match_markers(track, points, candidates, centre, attitude, trial)
                    if count < MIN_MARKERS:
                        continue
                    centre, attitude, max_residual = refine(track, points, trial, attitude)
                    if not max_residual <= FIT_TOLERANCE or prediction_error(track, centre) > radius:
                        continue
                    as_expected = norm(turn_between(last_attitude, attitude)) < MAX_ATTITUDE_CHANGE
                    if not (as_expected or count == track.marker_count):
                        continue
                    score = 2 * count + as_expected  # One more marker outweighs the expected attitude.
                    if score > best_score:
                        best_centre, best_attitude, best_score, tied = centre, attitude, score, False
                        for marker in range(track.marker_count):
                            track.matched_points[marker] = trial[marker]
                    elif score == best_score:
                        tied |= norm(sub(centre, best_centre)) > SAME_CENTRE
                        tied |= norm(turn_between(best_attitude, attitude)) > SAME_ATTITUDE
    return best_score > 0 and not tied, best_centre, best_attitude
