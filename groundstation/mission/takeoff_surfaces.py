"""Finds what each vehicle stands on: the floor, the top of a listed obstacle, or a platform that is only implied."""

import math
from collections.abc import Sequence

import numpy as np

from firmware_params.user_files.file_warnings import add_warning
from groundstation.mission.mission import SURFACE_TOLERANCE, listed, surfaces_below
from groundstation.mission.schema import MAX_OBSTACLES, Box, Cylinder, Obstacle, Safety
from swarmbus.arrays import Array
from swarmbus.errors import InputError

PLACEHOLDER_SPACING = 0.6  # m between placeholders, which is well over the default separation of 0.34 m
_MIN_PLATFORM_RADIUS = 0.01  # m. It keeps an implied platform a valid cylinder when a neighbour is very close.


def default_ground_z(room: Box) -> float:
    """Return the z at which vehicles stand if the mission gives them none."""
    return max(room.min[2], 0.0) if room.max[2] > 0 else room.min[2]


def placeholder_positions(count: int, center: Sequence[float], z: float) -> Array:
    """Return a square grid of positions for vehicles that have not been measured yet."""
    rows, columns = np.divmod(np.arange(count), math.ceil(math.sqrt(count)))
    horizontal = PLACEHOLDER_SPACING * np.column_stack([columns - columns.max() / 2, rows - rows.max() / 2])
    return np.column_stack([horizontal + center[:2], np.full(count, z)])


def find_floor(room: Box, names: list[str], nominal_positions: Array, source: str) -> float:
    """Return the z of the floor, and refuse vehicles that are below it or above the ceiling.

    The floor is the room's least z. But if the room reaches well below vehicles that are near z = 0, the floor is what
    they stand on.
    """
    floor, ceiling, lowest = room.min[2], room.max[2], float(nominal_positions[:, 2].min())
    if floor < 0 and floor + SURFACE_TOLERANCE < lowest <= SURFACE_TOLERANCE:
        floor = lowest
    for name, z in zip(names, nominal_positions[:, 2].tolist(), strict=True):
        if not floor - SURFACE_TOLERANCE <= z < ceiling:
            where = (
                f"more than {SURFACE_TOLERANCE} m below the floor at {floor:g}"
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
    """Return the z of what each vehicle stands on, and by name a platform for each that is on nothing listed."""
    surfaces = surfaces_below(obstacles, floor, nominal_positions, sunk=SURFACE_TOLERANCE)
    raised = np.flatnonzero(nominal_positions[:, 2] > surfaces + SURFACE_TOLERANCE).tolist()
    surfaces[raised] = nominal_positions[raised, 2]
    if raised:
        problem = (
            f"{source} lists nothing within {SURFACE_TOLERANCE} m below {listed([names[index] for index in raised])} "
            f"(z = {nominal_positions[raised[0], 2]:g})"
        )
        remedy = (
            "List the table under `obstacles`; or, if there is none, give the position on the floor and use "
            "`altitude`, or set `airborne: true`"
        )
        if len(obstacles) + len(raised) > MAX_OBSTACLES:
            raise InputError(f"{problem}, and a platform for each would pass {MAX_OBSTACLES} obstacles. {remedy}.")
        add_warning(f"{problem}, so a narrow platform is assumed and the rest of the table is unknown. {remedy}")
    if floor < -SURFACE_TOLERANCE and surfaces.min() > floor:
        add_warning(
            f"no vehicle of {source} stands on the floor, so landings go down to the room's least z of {floor:g}. "
            "If the floor is higher, correct `room`"
        )
    clearance = safety.radius + safety.delta
    return surfaces, {
        names[index]: _platform(
            nominal_positions[index], nominal_positions[surfaces < surfaces[index]], floor, clearance
        )
        for index in raised
    }


def _platform(position: Array, lower_positions: Array, floor: float, clearance: float) -> Obstacle:
    """Return a cylinder below a vehicle. The space up to the column of a lower neighbour is shared equally, so both
    vehicles may be equally far from their nominal positions.
    """
    spare = np.linalg.norm(lower_positions[:, :2] - position[:2], axis=1).min(initial=np.inf) - clearance
    x, y, z = position.tolist()
    radius = min(max(float(spare) / 2, _MIN_PLATFORM_RADIUS), clearance)
    return Obstacle(cylinder=Cylinder(center=(x, y), radius=radius, z=(floor, z)))
