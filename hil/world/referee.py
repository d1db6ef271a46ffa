"""Judges a flight by where the vehicles truly were. It shares no geometry with the planner's certificate."""

import math
from dataclasses import dataclass

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.physics import sort_along_x
from hil.world.world import World
from swarmbus.compiled import Array, kernel
from swarmbus.vectors import Vector, norm, sub, vector

_BOX, _SPHERE, _CYLINDER = 0, 1, 2


@kernel
def _distance(shape: Array, p: Vector) -> float:
    if shape[0] == _SPHERE:
        return norm(sub(p, (shape[1], shape[2], shape[3]))) - shape[4]
    up = max(shape[3] - p[2], p[2] - shape[6], 0.0)
    if shape[0] == _CYLINDER:
        return math.sqrt(max(math.sqrt((p[0] - shape[1]) ** 2 + (p[1] - shape[2]) ** 2) - shape[4], 0.0) ** 2 + up**2)
    return norm((max(shape[1] - p[0], p[0] - shape[4], 0.0), max(shape[2] - p[1], p[1] - shape[5], 0.0), up))


@kernel
def _watch(
    crafts: Array, order: Array, shapes: Array, room: Array, radius: float, least: float, touched: Array
) -> float:
    """Mark contacts: `touched[i, j]` for vehicles i < j, and `touched[i, i]` for an obstacle, wall or ceiling."""
    sort_along_x(crafts, order)
    for first in range(len(order)):
        i = order[first]
        p = vector(crafts[i].position)
        for second in range(first + 1, len(order)):
            j = order[second]
            x, y, z = sub(vector(crafts[j].position), p)
            if x > max(least, 2 * radius):
                break
            if x * x + y * y + z * z < max(least, 2 * radius) ** 2:
                distance = norm((x, y, z))
                least = min(least, distance)
                touched[min(i, j), max(i, j)] |= distance < 2 * radius
        clearance = min(p[0] - room[0], p[1] - room[1], room[3] - p[0], room[4] - p[1], room[5] - p[2])
        for k in range(len(shapes)):
            clearance = min(clearance, _distance(shapes[k], p))
        if clearance < radius:
            touched[i, i] = True
    return least


@dataclass(frozen=True)
class Verdict:
    contacts: list[tuple[int, int]]  # pairs of vehicles; a vehicle paired with itself hit the room
    min_separation: float | None
    touchdown_speeds: list[float]
    aloft: list[int]  # vehicles not on the floor
    powered_until: list[float]  # the world's time at which each one's motors last turned


class Referee:
    def __init__(self, mission: Mission, world: World) -> None:
        self._world, self._radius = world, mission.safety.radius
        self._room = np.array([*mission.room.min, *mission.room.max])
        shapes = []
        for obstacle in mission.obstacles:
            if obstacle.box:
                shapes.append([_BOX, *obstacle.box.min, *obstacle.box.max])
            elif obstacle.sphere:
                shapes.append([_SPHERE, *obstacle.sphere.center, obstacle.sphere.radius, 0, 0])
            elif obstacle.cylinder:
                low, high = obstacle.cylinder.z or (-math.inf, math.inf)
                shapes.append([_CYLINDER, *obstacle.cylinder.center, low, obstacle.cylinder.radius, 0, high])
        self._shapes = np.reshape(shapes, (-1, 7)).astype(float)
        self._touched = np.zeros((len(world.crafts),) * 2, bool)
        self._least = math.inf

    def watch(self) -> None:
        world = self._world
        self._least = _watch(
            world.crafts, world.order, self._shapes, self._room, self._radius, self._least, self._touched
        )

    def verdict(self) -> Verdict:
        crafts = self._world.crafts
        return Verdict(
            [(i, j) for i, j in np.argwhere(self._touched).tolist()],
            self._least if math.isfinite(self._least) else None,
            crafts["touchdown_speed"].tolist(),
            np.flatnonzero(crafts["on_floor"] == 0).tolist(),
            crafts["powered_until"].tolist(),
        )
