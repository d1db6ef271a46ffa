"""Finds what each vehicle takes off from and lands on, and checks that the column of air above that is clear."""

import math

import numpy as np

from groundstation.mission.mission import SURFACE_TOLERANCE, Mission, surfaces_below
from groundstation.planning.geometry.solids import (
    OBSTACLES,
    UNLISTED_TABLE,
    higher_than,
    nearest,
    obstacle_columns,
    room_solids,
    solid_name,
)
from groundstation.planning.proof.at_rest import delta_remedy
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan

# A vehicle may be measured this many metres from its surface: the limit of a nominal position, plus 3 cm for errors of
# measurement.
MAX_TAKEOFF_HEIGHT_ERROR = SURFACE_TOLERANCE + 0.03


def landing_surfaces(mission: Mission, transform: Array) -> Array:
    """Return the z of the floor or platform that each vehicle lands on from an affine transform."""
    required = mission.safety.radius + mission.safety.delta
    return surfaces_below(mission.obstacles, mission.floor, mission.coefficients @ transform, inset=required)


def check_rise(mission: Mission) -> None:
    """Refuse an initial formation that is not well above the platforms which its vehicles stand on."""
    required, rises = mission.safety.radius + mission.safety.delta, mission.initial_positions[:, 2] - mission.surfaces
    setting = "`altitude`" if mission.takeoff_transform is None else "the height in `take_off(height=...)`"
    for vehicle in np.flatnonzero((rises < required - 1e-9) & (mission.surfaces > mission.floor)):
        raise NoSafePlan(
            f"{mission.source}: {mission.names[vehicle]} stands at z = {mission.surfaces[vehicle]:g} and starts at "
            f"{mission.initial_positions[vehicle, 2]:g}; it must rise by radius + delta = {required:g} m. "
            f"Raise {setting}, which is a z and not a height above the platform."
        )


def check_take_off(mission: Mission) -> None:
    """Refuse nominal positions from which a vehicle has no clear column up to the initial formation."""
    required = mission.safety.radius + mission.safety.delta
    distance, vehicle, solid = _tightest_column(
        mission, obstacle_columns(mission, 0.0), mission.initial_positions, mission.surfaces
    )
    if distance < required - 1e-9:
        remedy = "Move its position away, or if it stands on that, give the height of the top as its z"
        if mission.takeoff_transform is not None:
            remedy = "Move the vehicle away, or if the obstacle is overhead, stay below it with `take_off(height=...)`"
        raise NoSafePlan(
            f"{_too_near(mission, 'take-off', distance, vehicle, solid)} "
            f"{remedy}{delta_remedy(distance - mission.safety.radius)}."
        )


def check_landing(mission: Mission, transform: Array, label: str) -> None:
    """Refuse a formation from which a vehicle has no clear column down to the floor or to a platform."""
    required, points = mission.safety.radius + mission.safety.delta, mission.coefficients @ transform
    distance, vehicle, solid = _tightest_column(
        mission, obstacle_columns(mission), points, landing_surfaces(mission, transform)
    )
    if distance >= required - 1e-9:
        return
    if solid >= mission.listed_obstacles:
        raise NoSafePlan(
            f"{mission.source}: {label} brings {mission.names[vehicle]} down within {UNLISTED_TABLE + required:g} m of "
            f"{solid_name(mission, solid)}, where the table may be. List the table under `obstacles`, or end further "
            "from it."
        )
    on_top = "" if mission.obstacles[solid].sphere else f", or above a flat top and {required:g} m inside its edges"
    raise NoSafePlan(
        f"{_too_near(mission, label, distance, vehicle, solid)} "
        f"End above free floor{on_top}{delta_remedy(distance - mission.safety.radius)}."
    )


def check_takeoff_positions(mission: Mission, takeoff_positions: Array) -> None:
    """Refuse measured positions that are not on the surfaces which the take-off and the landing heights assume."""
    heights = takeoff_positions[:, 2] - mission.surfaces
    at_nominal_height = np.column_stack([takeoff_positions[:, :2], mission.nominal_positions[:, 2]])
    below = surfaces_below(mission.obstacles, mission.floor, at_nominal_height, sunk=SURFACE_TOLERANCE)
    for vehicle in np.flatnonzero((below < mission.surfaces) | ~(np.abs(heights) <= MAX_TAKEOFF_HEIGHT_ERROR)):
        name, surface = mission.names[vehicle], mission.surfaces[vehicle]
        where = (
            "beyond the edge of"
            if below[vehicle] < surface
            else f"{abs(heights[vehicle]):.3f} m, past the limit of {MAX_TAKEOFF_HEIGHT_ERROR:g} m, from"
        )
        raise NoSafePlan(
            f"{mission.source}: {name} stands at {takeoff_positions[vehicle].round(3).tolist()}, {where} the surface "
            f"at z = {surface:g} that its nominal position is on. Put it on that position, or list what it stands on "
            "under `obstacles`."
        )


def _tightest_column(mission: Mission, columns: Array, points: Array, surfaces: Array) -> tuple[float, int, int]:
    """Return the least distance from a vehicle to the column of an obstacle that is higher than its surface, and the
    indices of both.
    """
    obstacles, least = room_solids(mission)[OBSTACLES], (math.inf, -1, -1)
    for surface in np.unique(surfaces):
        vehicles, solids = np.flatnonzero(surfaces == surface), np.flatnonzero(higher_than(obstacles, surface))
        distance, vehicle, solid = nearest(columns[solids], points[vehicles])
        if distance < least[0]:
            least = distance, int(vehicles[vehicle]), int(solids[solid])
    return least


def _too_near(mission: Mission, label: str, distance: float, vehicle: int, solid: int) -> str:
    return (
        f"{mission.source}: {label} takes {mission.names[vehicle]} within {max(distance, 0):z.3f} m of "
        f"{solid_name(mission, solid)}; it must keep {mission.safety.radius + mission.safety.delta:g} m."
    )
