"""Represents obstacles, walls and the keep-out spheroid as convex solids, and computes the distance to each.

A solid is a row of nine numbers. The first six are the low and high corners of a box. The next two are the radii of a
horizontal disc and of a ball by which the box is grown. The last says whether the solid is instead the spheroid that
fills the box, centred on the origin.
"""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.mission.schema import Obstacle, Safety
from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, clip, dot, norm, scale
from swarmbus.arrays import Array

# The columns of a solid.
LOW_X, LOW_Y, BOTTOM, HIGH_X, HIGH_Y, TOP, DISC, BALL, IS_SPHEROID = range(9)
LOW_XY, HIGH_XY = slice(LOW_X, BOTTOM), slice(HIGH_X, TOP)
LOW_CORNER, HIGH_CORNER = slice(LOW_X, HIGH_X), slice(HIGH_X, DISC)
# Rows of `room_solids`.
OBSTACLES = slice(-6)
OBSTACLES_AND_WALLS = slice(-2)
ALL_BUT_FLOOR = slice(-1)
WALLS_AND_CEILING = slice(-6, -1)

FAR = 1e7  # m. It stands for infinity, and is far beyond the largest coordinate that a mission may hold.
UNLISTED_TABLE = 0.5  # m by which the real table may reach beyond an implied platform. This is a guess.
WALL_NAMES = ("the wall at least x", "the wall at most x", "the wall at least y", "the wall at most y", "the ceiling")
_NEWTON_STEPS = 12  # at most. Stopping early only loosens the distance, which stays a lower bound.


def _obstacle(obstacle: Obstacle) -> list[float]:
    if obstacle.box:
        return [*obstacle.box.min, *obstacle.box.max, 0, 0, 0]
    if obstacle.sphere:
        return [*obstacle.sphere.center, *obstacle.sphere.center, 0, obstacle.sphere.radius, 0]
    assert obstacle.cylinder
    low, high = obstacle.cylinder.z or (-FAR, FAR)
    return [*obstacle.cylinder.center, low, *obstacle.cylinder.center, high, obstacle.cylinder.radius, 0, 0]


def room_solids(mission: Mission) -> Array:
    """Return the solids of a mission: its obstacles, the four walls, the ceiling and, last, the floor."""
    (x0, y0, _), (x1, y1, z1) = mission.room.min, mission.room.max
    walls = np.tile([-FAR, -FAR, -FAR, FAR, FAR, FAR, 0, 0, 0], (6, 1))
    walls[np.arange(6), [HIGH_X, LOW_X, HIGH_Y, LOW_Y, BOTTOM, TOP]] = x0, x1, y0, y1, z1, mission.floor
    return np.vstack([np.reshape([_obstacle(obstacle) for obstacle in mission.obstacles], (-1, 9)), walls])


def solid_name(mission: Mission, index: int) -> str:
    """Return what messages call a row of `room_solids`."""
    if index >= len(mission.obstacles):
        return (*WALL_NAMES, "the floor")[index - len(mission.obstacles)]
    if index >= mission.listed_obstacles:
        return f"the platform assumed below {mission.implied_platforms[index - mission.listed_obstacles]}"
    obstacle = mission.obstacles[index]
    return f"obstacles[{index}] ({'box' if obstacle.box else 'sphere' if obstacle.sphere else 'cylinder'})"


def higher_than(solids: Array, surface: float) -> Array:
    """Return which solids a vehicle can hit while it stays above a surface at this z."""
    return solids[:, TOP] + solids[:, BALL] > surface


def obstacle_columns(mission: Mission, platform_margin: float = UNLISTED_TABLE) -> Array:
    """Return each obstacle extended upwards without end. A vehicle that is clear of these can descend to the floor.

    Implied platforms are also widened by `platform_margin`.
    """
    solids = room_solids(mission)[OBSTACLES]
    solids[higher_than(solids, mission.floor), TOP] = FAR
    solids[mission.listed_obstacles :, DISC] += platform_margin
    return solids


def keep_out(safety: Safety) -> Array:
    """Return the spheroid that no vehicle's offset from another may enter.

    Its semi-axes are 2ε, 2ε and 2h, with h at least ε.
    """
    across, up = 2 * safety.radius, 2 * max(safety.downwash, safety.radius)
    return np.array([-across, -across, -up, across, across, up, 0, 0, 1])


@kernel
def _spheroid_distance(across: float, up: float, point: Vector) -> tuple[float, Vector]:
    """As `distance_to`, for a spheroid. Newton's method finds the normal at the nearest point.

    The distance is to the tangent plane with that normal, so it is a lower bound even if the method has not converged.
    """
    horizontal, height = math.hypot(point[0], point[1]), abs(point[2])
    if horizontal + height < 1e-12:
        return -across, (1.0, 0.0, 0.0)
    t = max(across * (horizontal - across), up * (height - up), 0.0)
    for _ in range(_NEWTON_STEPS):
        u, v = across * horizontal / (t + across**2), up * height / (t + up**2)
        excess = u * u + v * v - 1.0
        if excess < 1e-7:
            break
        t += excess / (2 * u * u / (t + across**2) + 2 * v * v / (t + up**2))
    normal = (point[0] / (t + across**2), point[1] / (t + across**2), point[2] / (t + up**2))
    normal = scale(normal, 1.0 / norm(normal))
    return dot(normal, point) - math.sqrt(across**2 * (1 - normal[2] ** 2) + (up * normal[2]) ** 2), normal


@kernel
def distance_to(solid: Array, point: Vector) -> tuple[float, Vector]:
    """Return a point's distance from a solid, which is not positive inside it, and the solid's outward normal n.

    The solid is convex, so every point x is at least distance + n · (x - point) from it.
    """
    if solid[IS_SPHEROID]:
        return _spheroid_distance(solid[HIGH_X], solid[TOP], point)
    x = point[0] - clip(point[0], solid[LOW_X], solid[HIGH_X])
    y = point[1] - clip(point[1], solid[LOW_Y], solid[HIGH_Y])
    z = point[2] - clip(point[2], solid[BOTTOM], solid[TOP])
    if solid[DISC] > 0:
        beyond = max(0.0, 1.0 - solid[DISC] / max(math.sqrt(x * x + y * y), 1e-12))
        x, y = x * beyond, y * beyond
    length = math.sqrt(x * x + y * y + z * z)
    if length == 0:
        return -solid[BALL], (0.0, 0.0, 0.0)
    return length - solid[BALL], (x / length, y / length, z / length)


@kernel
def box_is_beyond(solid: Array, low: Vector, high: Vector, distance: float) -> bool:
    """Whether one axis alone separates a box from a solid by more than `distance`. This is the cheapest test."""
    up = distance + solid[BALL]
    horizontal = up + solid[DISC]
    return (
        low[0] - solid[HIGH_X] > horizontal
        or solid[LOW_X] - high[0] > horizontal
        or low[1] - solid[HIGH_Y] > horizontal
        or solid[LOW_Y] - high[1] > horizontal
        or low[2] - solid[TOP] > up
        or solid[BOTTOM] - high[2] > up
    )


@kernel
def extent(points: Array) -> tuple[Vector, Vector]:
    """Return the low and high corners of the points' bounding box."""
    low = high = (points[0, 0], points[0, 1], points[0, 2])
    for k in range(1, len(points)):
        low = (min(low[0], points[k, 0]), min(low[1], points[k, 1]), min(low[2], points[k, 2]))
        high = (max(high[0], points[k, 0]), max(high[1], points[k, 1]), max(high[2], points[k, 2]))
    return low, high


@kernel
def nearest(solids: Array, points: Array) -> tuple[float, int, int]:
    """Return the least distance from any point to any solid, with the indices of that point and that solid."""
    least = (math.inf, -1, -1)
    for k in range(len(solids)):
        solid = solids[k]
        for i in range(len(points)):
            distance = distance_to(solid, (points[i, 0], points[i, 1], points[i, 2]))[0]
            if distance < least[0]:
                least = (distance, i, k)
    return least
