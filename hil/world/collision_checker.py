"""Find the collisions of a simulated flight, from the true positions of the vehicles.

Each vehicle is a sphere of the mission's safety radius. It collides if it touches another vehicle, an obstacle, a wall
or the ceiling. Only the first contact of each pair is recorded.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.physics import sort_along_x
from hil.world.shapes import HEIGHT_TOLERANCE, TOP, distance, shapes_of
from hil.world.vehicle_state import VehicleState
from hil.world.world import World
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import norm, sub, vector
from swarmbus.arrays import Array

# A vehicle that meets the platform below it more slowly than this has landed on it, and has not collided with it. This
# is the speed after a free fall of about 7 cm.
MAX_LANDING_SPEED = 1.2  # m/s
POWERED_WITHIN = 0.05  # s. A vehicle whose motors ran this recently is under power. This bridges a few commands.

# The kinds of contact. Zero means none.
_PASSIVE = 1  # The flight code could not have steered the vehicle.
_DRIVEN = 2  # The vehicle was under power, and had all its motors and its link.


@kernel
def _contact_kind(vehicle: VehicleState, now: float) -> int:
    is_intact = not (vehicle.dead_motor or vehicle.unreachable)
    return _DRIVEN if is_intact and now - vehicle.powered_until < POWERED_WITHIN else _PASSIVE


@kernel
def _clearance(vehicle: VehicleState, shapes: Array, room: Array) -> float:
    """Return the distance to the nearest wall, ceiling or obstacle, except an obstacle that the vehicle can land on."""
    x, y, z = position = vector(vehicle.position)
    clearance: float = min(x - room[0], y - room[1], room[3] - x, room[4] - y, room[5] - z)
    is_slow = norm(vector(vehicle.velocity)) < MAX_LANDING_SPEED
    surface = vehicle.landing_z - vehicle.standing_height
    for k in range(len(shapes)):
        if not (is_slow and shapes[k, TOP] <= surface + HEIGHT_TOLERANCE):
            clearance = min(clearance, distance(shapes[k], position))
    return clearance


@kernel
def _check_contacts(
    vehicles: Records[VehicleState],
    x_order: Array,
    shapes: Array,
    room: Array,
    radius: float,
    min_separation: float,
    now: float,
    contacts: Array,
) -> float:
    """Record new contacts, and return the updated minimum separation.

    `contacts[i, j]` receives the kind of contact with which vehicle i first met vehicle j. `contacts[i, i]` receives
    that of its first contact with the room.
    """
    sort_along_x(vehicles, x_order)
    for first in range(len(x_order)):
        i = int(x_order[first])
        vehicle = vehicles[i]
        for second in range(first + 1, len(x_order)):
            j = int(x_order[second])
            x, y, z = sub(vector(vehicles[j].position), vector(vehicle.position))
            relevant_distance = max(min_separation, 2 * radius)
            if x > relevant_distance:
                break
            if x * x + y * y + z * z < relevant_distance**2:
                separation = norm((x, y, z))
                min_separation = min(min_separation, separation)
                if separation < 2 * radius and not contacts[i, j]:
                    contacts[i, j], contacts[j, i] = _contact_kind(vehicle, now), _contact_kind(vehicles[j], now)
        if _clearance(vehicle, shapes, room) < radius and not contacts[i, i]:
            contacts[i, i] = _contact_kind(vehicle, now)
    return min_separation


@dataclass(frozen=True)
class CollisionReport:
    """What really happened to the vehicles, whatever the flight code believed."""

    contacts: list[tuple[int, int]]  # pairs of vehicles; a vehicle that is paired with itself hit the room
    min_separation: float | None  # m between two centres; None if no two vehicles were compared
    touchdown_speeds: list[float]  # m/s, the highest of each vehicle
    aloft: list[int]  # the vehicles that are still in the air
    powered_until: list[float]  # s, the world's time at which each vehicle's motors last ran
    driven: list[tuple[int, int]] = field(default_factory=list)  # contacts whose first vehicle had power and a link


class CollisionChecker:
    """Collects the contacts and the minimum separation of one world's vehicles."""

    def __init__(self, mission: Mission, world: World) -> None:
        self._world, self._radius, self._shapes = world, mission.safety.radius, shapes_of(mission)
        self._room = np.array([*mission.room.min, *mission.room.max])
        self._contacts = np.zeros((len(world.vehicle_states),) * 2, np.uint8)
        self._min_separation = math.inf

    def check(self) -> None:
        """Check the vehicles' present positions. Call this often enough that no vehicle can pass through another."""
        world = self._world
        self._min_separation = _check_contacts(
            world.vehicle_states,
            world.x_order,
            self._shapes,
            self._room,
            self._radius,
            self._min_separation,
            world.now,
            self._contacts,
        )

    def report(self) -> CollisionReport:
        """Return everything that has been found so far."""
        vehicle_states = self._world.vehicle_states
        return CollisionReport(
            [(i, j) for i, j in np.argwhere(np.triu(self._contacts)).tolist()],
            self._min_separation if math.isfinite(self._min_separation) else None,
            vehicle_states["touchdown_speed"].tolist(),
            np.flatnonzero(~vehicle_states["on_floor"]).tolist(),
            vehicle_states["powered_until"].tolist(),
            [(i, j) for i, j in np.argwhere(self._contacts == _DRIVEN).tolist()],
        )
