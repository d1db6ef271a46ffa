"""Derives the mission of a script's next take-off from the mission of its connection.

The formation itself (each r_i0 and d0) never changes, so goals, the topology and the formation weights mean the same in
every flight. Only the initial affine transform, the nominal positions and the headings do.
"""

import math
import numbers

import numpy as np

from groundstation.mission.mission import SURFACE_TOLERANCE, Mission, listed, surfaces_below
from swarmbus.arrays import Array
from swarmbus.errors import InputError

# Vehicles that are all within this many metres of their original nominal positions count as carried back, and repeat
# the original take-off. A person can place a vehicle this well, and preflight accepts a larger offset.
CARRIED_BACK = 0.05
# A formation that extends less than this many metres from its centroid in some direction says nothing about Q in that
# direction, because the errors of a landing are about as large.
_MIN_EXTENT = 0.02


def from_positions(mission: Mission, positions: Array, headings: Array) -> Mission:
    """Return the mission whose take-off climbs straight up from where the vehicles are now.

    `mission` is the connection's original mission. `positions` [vehicle, 3] are where the vehicles were measured at
    rest, and `headings` are in radians. Each nominal position becomes the vehicle's position in the formation that fits
    the measurements best, so preflight still notices a vehicle that is far from where it belongs.
    """
    _check_takes_off(mission)
    positions, headings = np.asarray(positions, float), np.asarray(headings, float)
    measured = np.isfinite(positions).all(axis=1) & np.isfinite(headings)
    if unseen := [name for name, is_measured in zip(mission.names, measured, strict=True) if not is_measured]:
        raise InputError(
            f"{mission.source}: the next take-off needs the position and heading of every vehicle, but has none for "
            f"{listed(unseen)}. Put each vehicle where the cameras see it."
        )
    vehicles = [
        vehicle.model_copy(update={"heading_deg": math.degrees(heading)})
        for vehicle, heading in zip(mission.vehicles, headings.tolist(), strict=True)
    ]
    if _were_carried_back(mission, positions):
        return mission.changed(vehicles=vehicles)

    transform = mission.initial_transform.copy()
    transform[:, :2] = _fit_horizontal(mission.coefficients[:, 1:], positions[:, :2])
    fitted = mission.coefficients @ transform[:, :2]
    surfaces = _surfaces(mission, np.column_stack([fitted, positions[:, 2]]))
    transform[0, 2] += max(float((surfaces - mission.surfaces).max()), 0.0)
    marker_heights = np.maximum(mission.nominal_positions[:, 2] - mission.surfaces, 0.0)
    nominal_positions = np.column_stack([fitted, surfaces + marker_heights])
    vehicles = [
        vehicle.model_copy(update={"nominal_position": tuple(position)})
        for vehicle, position in zip(vehicles, nominal_positions.tolist(), strict=True)
    ]
    return mission.changed(vehicles=vehicles, takeoff_transform=transform.tolist())


def with_take_off_height(mission: Mission, height: float) -> Mission:
    """Return the mission whose climb ends with the formation's centre at z = `height`, in metres.

    This only checks that the height is in the room. The planner checks that it is safe.
    """
    _check_takes_off(mission)
    floor, ceiling = mission.floor, mission.room.max[2]
    is_number = isinstance(height, numbers.Real) and not isinstance(height, bool)
    if not (is_number and floor < height < ceiling):
        raise InputError(
            f"{mission.source}: the take-off height is {height if is_number else repr(height)[:60]}, but must be a "
            f"number between the floor at z = {floor:g} and the ceiling at z = {ceiling:g}. Give "
            "`take_off(height=...)` the z of the formation's centre, in metres."
        )
    transform = mission.initial_transform.copy()
    transform[0, 2] = height
    return mission.changed(takeoff_transform=transform.tolist())


def _check_takes_off(mission: Mission) -> None:
    if mission.airborne:
        raise InputError(f"{mission.source}: its vehicles start in the air, so it has no take-off. Remove `airborne`.")


def _surfaces(mission: Mission, positions: Array) -> Array:
    return surfaces_below(mission.obstacles, mission.floor, positions, sunk=SURFACE_TOLERANCE)


def _were_carried_back(mission: Mission, positions: Array) -> bool:
    offsets = np.linalg.norm((positions - mission.nominal_positions)[:, :2], axis=1)
    return bool(offsets.max() <= CARRIED_BACK and (_surfaces(mission, positions) == mission.surfaces).all())


def _fit_horizontal(offsets: Array, positions: Array) -> Array:
    """Return the x and y columns [4, 2] of the affine transform that takes `offsets` [vehicle, 3] nearest to
    `positions` [vehicle, 2], by least squares.

    The vehicles' altitudes in the formation are used only for what their x and y cannot explain. So a formation in a
    sloping plane is not sheared along its normal, which might make Q singular.
    """
    mean_offset, mean_position = offsets.mean(axis=0), positions.mean(axis=0)
    horizontal, vertical = (offsets - mean_offset)[:, :2], (offsets - mean_offset)[:, 2]
    targets = positions - mean_position

    axes = np.linalg.eigh(horizontal.T @ horizontal)[1].T
    axes = axes[np.abs(horizontal @ axes.T).max(axis=0) > _MIN_EXTENT]
    coordinates = horizontal @ axes.T
    inverse = np.linalg.pinv(coordinates)

    unexplained = vertical - coordinates @ (inverse @ vertical)
    shear = np.zeros(2)
    if np.abs(unexplained).max() > _MIN_EXTENT:
        shear = unexplained @ targets / (unexplained @ unexplained)
    images = inverse @ (targets - np.outer(vertical, shear))

    rows = np.vstack([_completed(axes, images), shear])
    return np.vstack([mean_position - mean_offset @ rows, rows])


def _completed(axes: Array, images: Array) -> Array:
    """Return the 2 × 2 map of row vectors that takes each of the orthonormal `axes` to its image, and is otherwise a
    pure rotation."""
    if len(axes) == 0:
        return np.eye(2)
    if len(axes) == 1:
        length = float(np.linalg.norm(images[0]))
        direction = images[0] / length if length > 0 else axes[0]
        quarter_turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
        axes, images = np.vstack([axes, axes @ quarter_turn]), np.vstack([images, direction @ quarter_turn])
    return np.asarray(axes.T @ images)
