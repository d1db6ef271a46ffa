"""Refuse a formation that is unsafe before it moves, and say what would help."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.solids import HIGH_X, TOP, solid_name
from groundstation.planning.geometry.space import Space
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan

LEAST_DELTA = 0.005  # m: no smaller one is advised


def or_delta(fitting: float) -> str:
    return f", or lower safety.delta to {math.floor(fitting * 1000) / 1000:g} m" if fitting >= LEAST_DELTA else ""


def check_pose(mission: Mission, space: Space, pose: Array, label: str, remedy: str) -> None:
    """Refuse a formation that is unsafe even at rest."""
    safety, points = mission.safety, mission.coefficients @ pose
    distance, vehicle, solid = space.least_clearance(pose)
    if distance < space.clearance - 1e-9:
        where = f"{distance:.3f} m from" if distance > 0 else "inside or beyond"
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[vehicle]} at {points[vehicle].round(3).tolist()}, {where} "
            f"{solid_name(mission, solid)}; it must keep radius + delta = {space.clearance:g} m. "
            f"{remedy}{or_delta(distance - safety.radius)}."
        )
    distance, row = space.least_separation(pose)
    if distance < space.separation - 1e-9:
        first, second = sorted(space.pairs[row])
        offset = points[second] - points[first]
        raise NoSafePlan(
            f"{mission.source}: {label} puts {mission.names[first]} and {mission.names[second]} "
            f"{np.hypot(*offset[:2]):.3f} m apart sideways and {abs(offset[2]):.3f} m vertically; they need "
            f"{space.keep_out[HIGH_X] + space.separation:g} m sideways or {space.keep_out[TOP] + space.separation:g} m "
            f"vertically. Spread them out{or_delta(distance / 2)}."
        )


def check_apart_below(mission: Mission, space: Space, pose: Array, label: str) -> None:
    """Refuse a formation whose vehicles would meet on the way straight down."""
    from_above, across = pose * [1, 1, 0], space.keep_out[HIGH_X]
    distance, row = space.least_separation(from_above)
    if distance < space.separation - 1e-9:
        first, second = (mission.names[index] for index in sorted(space.pairs[row]))
        raise NoSafePlan(
            f"{mission.source}: {label} has {first} and {second} {distance + across:.3f} m apart on the floor; they "
            f"need {across + space.separation:g} m. Spread them out{or_delta(distance / 2)}."
        )
