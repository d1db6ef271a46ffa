"""Which vehicles are too close to something at this instant."""

import numpy as np

from groundstation.planning.geometry.solids import box_is_beyond, gap
from onboard.maths.compiled import allocating_kernel
from swarmbus.arrays import Array


@allocating_kernel
def crowded(points: Array, counted: Array, keep_out: Array, distance: float) -> Array:
    """The counted vehicles whose offset from another is within `distance` of the keep-out spheroid."""
    close, order = np.zeros(len(points), np.bool_), np.argsort(points[:, 0])
    for first in range(len(points)):
        i = order[first]
        for second in range(first + 1, len(points)):
            j = order[second]
            offset = (points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2])
            if offset[0] > keep_out[3] + distance:
                break
            near = abs(offset[1]) < keep_out[4] + distance and counted[i] and counted[j]
            if near and gap(keep_out, offset)[0] < distance:
                close[i] = close[j] = True
    return np.flatnonzero(close)


@allocating_kernel
def near_solids(points: Array, counted: Array, solids: Array, distance: float) -> Array:
    close = np.zeros(len(points), np.bool_)
    for k in range(len(solids)):
        solid = solids[k]
        for i in range(len(points)):
            point = (points[i, 0], points[i, 1], points[i, 2])
            if counted[i] and not box_is_beyond(solid, point, point, distance) and gap(solid, point)[0] < distance:
                close[i] = True
    return np.flatnonzero(close)


@allocating_kernel
def clearances(points: Array, solids: Array, furthest: float) -> Array:
    """From each point to its nearest solid, or `furthest` if that is less."""
    least = np.full(len(points), furthest)
    for k in range(len(solids)):
        solid = solids[k]
        for i in range(len(points)):
            point = (points[i, 0], points[i, 1], points[i, 2])
            if not box_is_beyond(solid, point, point, least[i]):
                least[i] = min(least[i], gap(solid, point)[0])
    return least
