"""The room's obstacles as the world has them. It shares no geometry with the planner's certificate."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, norm, sub
from swarmbus.arrays import Array

BOX, SPHERE, CYLINDER = 0, 1, 2
TOP = 6  # the column of a box's or cylinder's highest z


def shapes_of(mission: Mission) -> Array:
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
def _beside(shape: Array, p: Vector) -> float:
    """From a box or cylinder, as seen from above."""
    if shape[0] == CYLINDER:
        return max(math.sqrt((p[0] - shape[1]) ** 2 + (p[1] - shape[2]) ** 2) - shape[4], 0.0)
    return norm((max(shape[1] - p[0], p[0] - shape[4], 0.0), max(shape[2] - p[1], p[1] - shape[5], 0.0), 0.0))


@kernel
def distance(shape: Array, p: Vector) -> float:
    if shape[0] == SPHERE:
        return norm(sub(p, (shape[1], shape[2], shape[3]))) - shape[4]
    return math.sqrt(_beside(shape, p) ** 2 + max(shape[3] - p[2], p[2] - shape[TOP], 0.0) ** 2)


@kernel
def top_below(shapes: Array, p: Vector, floor: float) -> float:
    """The height of what a point would come down on."""
    for k in range(len(shapes)):
        if floor < shapes[k, TOP] <= p[2] and _beside(shapes[k], p) == 0:
            floor = shapes[k, TOP]
    return floor
