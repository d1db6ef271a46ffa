"""The room's obstacles in the simulated world.

This module shares no geometry with the planner's certificate, so that an error in one cannot hide an error in the
other. Each shape is a row of seven numbers:

    BOX       min x     min y     min z     max x   max y  max z
    SPHERE    centre x  centre y  centre z  radius  0      infinity
    CYLINDER  centre x  centre y  min z     radius  0      max z
"""

import math

import numpy as np

from groundstation.mission.mission import Mission
from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, norm, sub
from swarmbus.arrays import Array

BOX = 0
SPHERE = 1
CYLINDER = 2
TOP = 6  # The column of a shape's highest z. It is infinite for a sphere, on which nothing can stand.
HEIGHT_TOLERANCE = 1e-6  # m. Heights that differ by less are the same, whatever rounding did to them.


def shapes_of(mission: Mission) -> Array:
    """Return a row for each of the mission's obstacles."""
    shapes = []
    for obstacle in mission.obstacles:
        if obstacle.box:
            shapes.append([BOX, *obstacle.box.min, *obstacle.box.max])
        elif obstacle.sphere:
            shapes.append([SPHERE, *obstacle.sphere.center, obstacle.sphere.radius, 0, math.inf])
        elif obstacle.cylinder:
            low, high = obstacle.cylinder.z or (-math.inf, math.inf)
            shapes.append([CYLINDER, *obstacle.cylinder.center, low, obstacle.cylinder.radius, 0, high])
    return np.reshape(shapes, (-1, 7)).astype(float)


@kernel
def _horizontal_distance(shape: Array, point: Vector) -> float:
    """Return the distance of a point from a box or a cylinder, as seen from above."""
    x, y, _ = point
    if shape[0] == CYLINDER:
        return max(math.sqrt((x - shape[1]) ** 2 + (y - shape[2]) ** 2) - shape[4], 0.0)
    return norm((max(shape[1] - x, x - shape[4], 0.0), max(shape[2] - y, y - shape[5], 0.0), 0.0))


@kernel
def distance(shape: Array, point: Vector) -> float:
    """Return the distance of a point from a shape. It is not positive for a point inside."""
    if shape[0] == SPHERE:
        return norm(sub(point, (shape[1], shape[2], shape[3]))) - shape[4]
    vertical_distance = max(shape[3] - point[2], point[2] - shape[TOP], 0.0)
    return math.sqrt(_horizontal_distance(shape, point) ** 2 + vertical_distance**2)


@kernel
def top_below(shapes: Array, point: Vector, floor: float) -> float:
    """Return the height of the surface straight below a point, which is the top of a shape or else the floor."""
    for k in range(len(shapes)):
        if floor < shapes[k, TOP] <= point[2] and _horizontal_distance(shapes[k], point) == 0:
            floor = shapes[k, TOP]
    return floor
