"""What the vehicles stand on: the floor, a listed top, or a stand that the mission only implies."""

import math
from collections.abc import Sequence

import numpy as np

from firmware_params.user_files.notes import note
from groundstation.mission.mission import ON_THE_FLOOR, listed, surfaces_below
from groundstation.mission.schema import MAX_OBSTACLES, Box, Cylinder, Obstacle, Safety
from swarmbus.arrays import Array
from swarmbus.errors import InputError

STAND_IN_SPACING = 0.6  # m
_THINNEST_STAND = 0.01  # m of radius


def ground_of(room: Box) -> float:
    """Where vehicles stand that give no z."""
    return max(room.min[2], 0.0) if room.max[2] > 0 else room.min[2]


def stand_in_marks(count: int, center: Sequence[float], z: float) -> Array:
    """A square grid, for vehicles that have not been measured yet."""
    rows, columns = np.divmod(np.arange(count), math.ceil(math.sqrt(count)))
    level = STAND_IN_SPACING * np.column_stack([columns - columns.max() / 2, rows - rows.max() / 2])
    return np.column_stack([level + center[:2], np.full(count, z)])


def find_floor(room: Box, names: list[str], nominal_positions: Array, source: str) -> float:
    """The room's floor; but if the room reaches well below vehicles near z = 0, the floor is what they stand on."""
    floor, ceiling, lowest = room.min[2], room.max[2], float(nominal_positions[:, 2].min())
    if floor < 0 and floor + ON_THE_FLOOR < lowest <= ON_THE_FLOOR:
        floor = lowest
    for name, z in zip(names, nominal_positions[:, 2].tolist(), strict=True):
        if not floor - ON_THE_FLOOR <= z < ceiling:
            where = (
                f"more than {ON_THE_FLOOR} m below the floor at {floor:g}"
                if z < floor
                else f"not below the ceiling at {ceiling:g}"
            )
            raise InputError(
                f"{source}: {name} has z = {z:g}, {where}. Give where it stands, in metres, or correct `room`."
            )
    return floor


def find_surfaces(
    obstacles: list[Obstacle], floor: float, safety: Safety, names: list[str], nominal_positions: Array, source: str
) -> tuple[Array, dict[str, Obstacle]]:
    """The z of what each vehicle stands on; and by name, a stand for each that is on nothing the mission lists."""
    surfaces = surfaces_below(obstacles, floor, nominal_positions, sunk=ON_THE_FLOOR)
    aloft = np.flatnonzero(nominal_positions[:, 2] > surfaces + ON_THE_FLOOR).tolist()
    surfaces[aloft] = nominal_positions[aloft, 2]
    if aloft:
        problem = (
            f"{source} lists nothing within {ON_THE_FLOOR} m below {listed([names[index] for index in aloft])} "
            f"(z = {nominal_positions[aloft[0], 2]:g})"
        )
        remedy = (
            "List the table under `obstacles`; or, if there is none, give the place on the floor and use `altitude`, "
            "or set `airborne: true`"
        )
        if len(obstacles) + len(aloft) > MAX_OBSTACLES:
            raise InputError(f"{problem}, and a stand for each would pass {MAX_OBSTACLES} obstacles. {remedy}.")
        note(f"{problem}, so a narrow stand is assumed and the rest of the table is unknown. {remedy}")
    if floor < -ON_THE_FLOOR and surfaces.min() > floor:
        note(
            f"no vehicle of {source} stands on the floor, so landings go down to the room's least z of {floor:g}. "
            "If the floor is higher, correct `room`"
        )
    reach = safety.radius + safety.delta
    return surfaces, {
        names[index]: _stand(nominal_positions[index], nominal_positions[surfaces < surfaces[index]], floor, reach)
        for index in aloft
    }


def _stand(mark: Array, lower_marks: Array, floor: float, reach: float) -> Obstacle:
    """It leaves a lower neighbour's column as much room to be off its mark as it gives its own vehicle."""
    spare = np.linalg.norm(lower_marks[:, :2] - mark[:2], axis=1).min(initial=np.inf) - reach
    x, y, z = mark.tolist()
    radius = min(max(float(spare) / 2, _THINNEST_STAND), reach)
    return Obstacle(cylinder=Cylinder(center=(x, y), radius=radius, z=(floor, z)))
