"""Fit a vehicle's layout of three or more markers to points: from its last attitude, or from nothing."""

import math

from groundstation.mocap.tracking.records import FREE, first_from, miss, nearest
from onboard.maths.compiled import Record, kernel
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

FIT = 0.005  # m by which a marker may be off its place in the layout, which a lab has measured by hand
UPRIGHT = math.cos(math.radians(75))  # a flat layout fits as well upside down
SAME, EXPECTED = 0.3, 0.7  # rad: between two fits that are one, and from the attitude that it last had
MOST_POINTS = 40  # near one vehicle; among more, a fit would be chance


@kernel
def refine(track: Record, points: Array, taken: Array, attitude: Quaternion) -> tuple[Vector, Quaternion, float]:
    """Least squares on the markers that have a point. Also the largest residual, which is NaN if they are in line."""
    count, model, seen = 0, ZERO, ZERO
    for k in range(track.markers):
        if taken[k] >= 0:
            count, model, seen = count + 1, add(model, vector(track.layout[k])), add(seen, vector(points[taken[k]]))
    model, seen, worst = scale(model, 1.0 / count), scale(seen, 1.0 / count), 0.0
    for _ in range(3):
        a, b, c, torque, worst = ZERO, ZERO, ZERO, ZERO, 0.0  # the rows of the markers' inertia
        for k in range(track.markers):
            if taken[k] >= 0:
                x, y, z = r = sub(vector(track.layout[k]), model)
                residual = sub(rotate(conjugate(attitude), sub(vector(points[taken[k]]), seen)), r)
                a, b = add(a, (y * y + z * z, -x * y, -x * z)), add(b, (-x * y, x * x + z * z, -y * z))
                c, torque = add(c, (-x * z, -y * z, x * x + y * y)), add(torque, cross(r, residual))
                worst = max(worst, norm(residual))
        determinant = dot(a, cross(b, c))
        if not determinant > 1e-3 * ((a[0] + b[1] + c[2]) / 3) ** 3:
            return seen, attitude, math.nan
        step = (dot(cross(b, c), torque), dot(cross(c, a), torque), dot(cross(a, b), torque))
        attitude = turn(attitude, scale(step, 1.0 / determinant))
    return sub(seen, rotate(attitude, model)), attitude, worst


@kernel
def _unit(a: Vector) -> Vector:
    return scale(a, 1.0 / norm(a))


@kernel
def _carrying(start: Vector, end: Vector, axis: Vector) -> Quaternion:
    """The shortest turn from one direction to another; about `axis` if they are opposite."""
    x, y, z = cross(start, end)
    w = 1.0 + dot(start, end)
    if w < 1e-6:
        return axis[0], axis[1], axis[2], 0.0
    inverse = 1.0 / math.sqrt(2 * w)
    return x * inverse, y * inverse, z * inverse, w * inverse


@kernel
def _aligning(side: Vector, other_side: Vector, seen: Vector, other_seen: Vector) -> Quaternion:
    """The turn that lays two sides of a triangle on the two that were seen."""
    normal = _unit(cross(side, other_side))
    first = _carrying(_unit(side), _unit(seen), normal)
    return multiply(_carrying(rotate(first, normal), _unit(cross(seen, other_seen)), _unit(seen)), first)


@kernel
def _try(track: Record, points: Array, free: Array, centre: Vector, attitude: Quaternion, taken: Array) -> int:
    """How many markers then have a point."""
    count = 0
    for k in range(track.markers):
        point, _, _ = nearest(points, add(centre, rotate(attitude, vector(track.layout[k]))), 2 * FIT)
        taken[k] = point if point >= 0 and point in free else FREE
        count += taken[k] >= 0
    return count


@kernel
def gather(points: Array, owners: Array, place: Vector, reach: float, found: Array) -> int:
    """Fill `found` with the points near a place that have no owner; none if there are too many."""
    count = 0
    for k in range(first_from(points, place[0] - reach), len(points)):
        if points[k, 0] > place[0] + reach:
            break
        if owners[k] < 0 and norm(sub(vector(points[k]), place)) <= reach:
            if count == len(found):
                return 0
            found[count], count = k, count + 1
    return count


@kernel
def search(track: Record, points: Array, free: Array, reach: float, trial: Array) -> tuple[bool, Vector, Quaternion]:
    """The one upright fit within reach among the `free` points, whose markers' points it leaves in `track.taken`.

    A layout may fit in several ways, as a square does, or any three of its markers. Then its last attitude decides.
    """
    last, best, best_score, tied = quaternion(track.attitude), (ZERO, quaternion(track.attitude)), 0, False
    for first in range(track.markers):
        origin = vector(track.layout[first])
        side = sub(vector(track.layout[(first + 1) % track.markers]), origin)
        other_side = sub(vector(track.layout[(first + 2) % track.markers]), origin)
        for i in free:
            for j in free:
                seen = sub(vector(points[j]), vector(points[i]))
                if i == j or abs(norm(seen) - norm(side)) > 2 * FIT:
                    continue
                for k in free:
                    other_seen = sub(vector(points[k]), vector(points[i]))
                    third = abs(norm(sub(other_seen, seen)) - norm(sub(other_side, side)))
                    if k in (i, j) or max(abs(norm(other_seen) - norm(other_side)), third) > 2 * FIT:
                        continue
                    attitude = _aligning(side, other_side, seen, other_seen)
                    centre = add_scaled(vector(points[i]), rotate(attitude, origin), -1.0)
                    count = _try(track, points, free, centre, attitude, trial) if body_z(attitude)[2] > UPRIGHT else 0
                    if count < 3:
                        continue
                    centre, attitude, worst = refine(track, points, trial, attitude)
                    as_expected = norm(turn_between(last, attitude)) < EXPECTED
                    if not worst <= FIT or miss(track, centre) > reach or not (as_expected or count == track.markers):
                        continue
                    score = 2 * count + as_expected
                    if score > best_score:
                        best, best_score, tied = (centre, attitude), score, False
                        for marker in range(track.markers):
                            track.taken[marker] = trial[marker]
                    elif score == best_score:
                        tied |= norm(sub(centre, best[0])) > 4 * FIT or norm(turn_between(best[1], attitude)) > SAME
    return best_score > 0 and not tied, best[0], best[1]
