"""Judges a flight by where the vehicles truly were."""

import math
from dataclasses import dataclass, field

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.physics import sort_along_x
from hil.world.shapes import TOP, distance, shapes_of
from hil.world.world import World
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import norm, sub, vector
from swarmbus.arrays import Array

GENTLE = 1.2  # m/s below which meeting the top that a vehicle is over is a landing, and not a collision
_PASSIVE, _DRIVEN = 1, 2


@kernel
def _manner(vehicle_state: Record, now: float) -> int:
    """Whether the flight code could still have steered it."""
    whole = not (vehicle_state.dead_motor or vehicle_state.unreachable)
    return _DRIVEN if whole and now - vehicle_state.powered_until < 0.05 else _PASSIVE


@kernel
def _watch(
    vehicle_states: Array,
    order: Array,
    shapes: Array,
    room: Array,
    radius: float,
    least: float,
    now: float,
    touched: Array,
) -> float:
    """Mark in `touched[i, j]` the manner in which i first met j, or for j = i an obstacle, wall or ceiling."""
    sort_along_x(vehicle_states, order)
    for first in range(len(order)):
        i = order[first]
        vehicle_state = vehicle_states[i]
        p = vector(vehicle_state.position)
        for second in range(first + 1, len(order)):
            j = order[second]
            x, y, z = sub(vector(vehicle_states[j].position), p)
            if x > max(least, 2 * radius):
                break
            if x * x + y * y + z * z < max(least, 2 * radius) ** 2:
                apart = norm((x, y, z))
                least = min(least, apart)
                if apart < 2 * radius and not touched[i, j]:
                    touched[i, j], touched[j, i] = _manner(vehicle_state, now), _manner(vehicle_states[j], now)
        clearance = min(p[0] - room[0], p[1] - room[1], room[3] - p[0], room[4] - p[1], room[5] - p[2])
        gentle = norm(vector(vehicle_state.velocity)) < GENTLE
        for k in range(len(shapes)):
            if not (gentle and shapes[k, TOP] <= vehicle_state.rest_height - vehicle_state.legs + 1e-6):
                clearance = min(clearance, distance(shapes[k], p))
        if clearance < radius and not touched[i, i]:
            touched[i, i] = _manner(vehicle_state, now)
    return least


@dataclass(frozen=True)
class CollisionReport:
    contacts: list[tuple[int, int]]  # pairs of vehicles; a vehicle paired with itself hit the room
    min_separation: float | None
    touchdown_speeds: list[float]
    aloft: list[int]  # vehicles not on the floor
    powered_until: list[float]  # the world's time at which each one's motors last turned
    driven: list[tuple[int, int]] = field(default_factory=list)  # contacts whose first vehicle had power and a link


class CollisionChecker:
    def __init__(self, mission: Mission, world: World) -> None:
        self._world, self._radius, self._shapes = world, mission.safety.radius, shapes_of(mission)
        self._room = np.array([*mission.room.min, *mission.room.max])
        self._touched = np.zeros((len(world.vehicle_states),) * 2, np.uint8)
        self._least = math.inf

    def watch(self) -> None:
        world = self._world
        self._least = _watch(
            world.vehicle_states,
            world.order,
            self._shapes,
            self._room,
            self._radius,
            self._least,
            world.now,
            self._touched,
        )

    def verdict(self) -> CollisionReport:
        vehicle_states = self._world.vehicle_states
        return CollisionReport(
            [(i, j) for i, j in np.argwhere(np.triu(self._touched)).tolist()],
            self._least if math.isfinite(self._least) else None,
            vehicle_states["touchdown_speed"].tolist(),
            np.flatnonzero(vehicle_states["on_floor"] == 0).tolist(),
            vehicle_states["powered_until"].tolist(),
            [(i, j) for i, j in np.argwhere(self._touched == _DRIVEN).tolist()],
        )
