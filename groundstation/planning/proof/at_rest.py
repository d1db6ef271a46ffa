"""Refuses a formation that is unsafe before it moves, and says what would help."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import HIGH_X, TOP, solid_name
from groundstation.planning.geometry.space import ConfigurationSpace
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan

MIN_DELTA = 0.005  # m. No message advises a smaller δ, since vehicles could not keep to it.


def delta_remedy(fitting: float) -> str:
    """Return the end of a remedy that advises the δ which would fit, or nothing if that δ is too small."""
    return f", or lower safety.delta to {math.floor(fitting * 1000) / 1000:g} m" if fitting >= MIN_DELTA else ""


def check_transform(mission: Mission, space: ConfigurationSpace, transform: Array, label: str, remedy: str) -> None:
    """Refuse an affine transform that is unsafe even at rest. `label` names it in the message."""
    safety, points = mission.safety, mission.coefficients @ transform
    distance, vehicle, solid = space.least_clearance(transform)
    if distance < space.clearance - 1e-9:
        where = f"{distance:.3f} m from" if distance > 0 else "inside or beyond"
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[vehicle]} at {points[vehicle].round(3).tolist()}, {where} "
            f"{solid_name(mission, solid)}; it must keep radius + delta = {space.clearance:g} m. "
            f"{remedy}{delta_remedy(distance - safety.radius)}."
        )
    distance, row = space.least_separation(transform)
    if distance < space.separation - 1e-9:
        first, second = sorted(space.pairs[row])
        offset = points[second] - points[first]
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[first]} and {mission.names[second]} "
            f"{np.hypot(*offset[:2]):.3f} m apart sideways and {abs(offset[2]):.3f} m vertically; they need "
            f"{space.keep_out[HIGH_X] + space.separation:g} m sideways or {space.keep_out[TOP] + space.separation:g} m "
            f"vertically. Spread them out{delta_remedy(distance / 2)}."
        )


def check_apart_below(mission: Mission, space: ConfigurationSpace, transform: Array, label: str) -> None:
    """Refuse a formation whose vehicles would meet if they descended straight to the floor."""
    from_above, across = transform * [1, 1, 0], space.keep_out[HIGH_X]
    distance, row = space.least_separation(from_above)
    if distance < space.separation - 1e-9:
        first, second = (mission.names[index] for index in sorted(space.pairs[row]))
        raise NoSafePlan(
            f"{mission.source}: {label} has {first} and {second} {distance + across:.3f} m apart on the floor; they "
            f"need {across + space.separation:g} m. Spread them out{delta_remedy(distance / 2)}."
        )
