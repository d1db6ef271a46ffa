"""Finds which vehicles are too close to each other or to a solid at one instant."""

import numpy as np

from groundstation.planning.geometry.solids import HIGH_X, HIGH_Y, box_is_beyond, distance_to
from onboard.maths.compiled import kernel
from swarmbus.arrays import Array


def near_each_other(points: Array, counted: Array, keep_out: Array, distance: float) -> Array:
    """Return the indices of the `counted` vehicles whose offset from another is within `distance` of the keep-out
    spheroid.
    """
    close = np.zeros(len(points), bool)
    _flag_close_pairs(points, counted, points[:, 0].argsort(), keep_out, distance, close)
    return close.nonzero()[0]


def near_solids(points: Array, counted: Array, solids: Array, distance: float) -> Array:
    """Return the indices of the `counted` vehicles that are within `distance` of a solid."""
    close = np.zeros(len(points), bool)
    _flag_near_solids(points, counted, solids, distance, close)
    return close.nonzero()[0]


def clearances(points: Array, solids: Array, furthest: float) -> Array:
    """Return the distance from each point to its nearest solid, or `furthest` if that is less."""
    least = np.full(len(points), furthest)
    lower_to_clearances(points, solids, least)
    return least


@kernel
def _flag_close_pairs(
    points: Array, counted: Array, order: Array, keep_out: Array, distance: float, close: Array
) -> None:
    for first in range(len(points)):
        i = order[first]
        for second in range(first + 1, len(points)):
            j = order[second]
            offset = (points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2])
            if offset[0] > keep_out[HIGH_X] + distance:
                break
            near = abs(offset[1]) < keep_out[HIGH_Y] + distance and counted[i] and counted[j]
            if near and distance_to(keep_out, offset)[0] < distance:
                close[i] = close[j] = True


@kernel
def _flag_near_solids(points: Array, counted: Array, solids: Array, distance: float, close: Array) -> None:
    for k in range(len(solids)):
        solid = solids[k]
        for i in range(len(points)):
            point = (points[i, 0], points[i, 1], points[i, 2])
            if (
                counted[i]
                and not box_is_beyond(solid, point, point, distance)
                and distance_to(solid, point)[0] < distance
            ):
                close[i] = True


@kernel
def lower_to_clearances(points: Array, solids: Array, least: Array) -> None:
    """Lower each entry of `least` to the distance from its point to the nearest solid."""
    for k in range(len(solids)):
        solid = solids[k]
        for i in range(len(points)):
            point = (points[i, 0], points[i, 1], points[i, 2])
            if not box_is_beyond(solid, point, point, least[i]):
                least[i] = min(least[i], distance_to(solid, point)[0])
