"""Find the points of a cloud that are near a position. The cloud must be sorted by x, which keeps each search short."""

import math

from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, norm, sub, vector
from swarmbus.arrays import Array


@kernel
def first_index_from(points: Array, x: float) -> int:
    """Return the index of the first point whose x is at least `x`, by binary search."""
    low, high = 0, len(points)
    while low < high:
        middle = (low + high) // 2
        if points[middle, 0] < x:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def nearest(points: Array, position: Vector, radius: float) -> tuple[int, float, float]:
    """Return the index of the nearest point within `radius`, its distance, and the distance of the second nearest.

    Where there is no such point, the index is -1 and the distance is infinite.
    """
    best, least, second = -1, math.inf, math.inf
    for k in range(first_index_from(points, position[0] - radius), len(points)):
        if points[k, 0] > position[0] + radius:
            break
        distance = norm(sub(vector(points[k]), position))
        if distance <= radius and distance < least:
            best, least, second = k, distance, least
        elif distance <= radius and distance < second:
            second = distance
    return best, least, second


@kernel
def gather_free_points(points: Array, owners: Array, position: Vector, radius: float, found: Array) -> int:
    """Fill `found` with the indices of the points within `radius` that have no owner, and return their number.

    If there are more of them than `found` holds, return zero.
    """
    count = 0
    for k in range(first_index_from(points, position[0] - radius), len(points)):
        if points[k, 0] > position[0] + radius:
            break
        if owners[k] < 0 and norm(sub(vector(points[k]), position)) <= radius:
            if count == len(found):
                return 0
            found[count], count = k, count + 1
    return count
