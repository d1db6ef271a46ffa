"""Choose the route of a failsafe descent: the one on which the vehicle is least likely to touch another, or the room.

The candidates combine a sideways offset with a delay of either the sideways move or the descent. Each is scored by
the chance of a contact, given how far an unseen vehicle drifts.
"""

import functools
import itertools
import math

import numpy as np

from groundstation.mission.mission import Mission, surfaces_below
from groundstation.planning.geometry.proximity import clearances
from groundstation.planning.geometry.solids import ALL_BUT_FLOOR, higher_than, room_solids
from onboard.failsafe_descent import preview
from onboard.watchdog import POSE_TIMEOUT
from swarmbus.arrays import Array
from swarmbus.messages import DescentRoute

PREVIEW_STEP = 0.1  # s between the moments at which a route is checked. A vehicle moves less than its radius in that
PREVIEW_TIMES = PREVIEW_STEP * np.arange(50)  # 5 s, which covers a descent from 2.5 m after the longest delay
# With more dropouts at once than this, routes are not chosen one by one. Each takes some milliseconds of a step, and
# so many vehicles are lost together only when the whole mocap fails.
MAX_SEPARATE_ROUTES = 6
# Seconds for which a swarm that is unseen all at once stays up, since its poses may still return.
COMMON_DESCENT_DELAY = 0.65

# The candidates. All the values below were tuned in the fault campaign.
_OFFSETS = (0.0, 0.25, 0.5, 0.8)  # m sideways: none, and from half to twice the usual spacing of a formation
_DIRECTIONS = np.linspace(0, math.tau, 12, endpoint=False)  # rad. At 0.5 m, neighbouring candidates are 0.26 m apart
_SIDEWAYS_DELAYS = (0.0, 0.45, 0.9)  # s for which it first only descends, to pass below its neighbours
_DESCENT_DELAYS = (0.6, 1.2)  # s for which it first only moves sideways, to get off a vehicle that is below it
_EDGE_WIDTH = 0.2  # m from the edge of an obstacle's top, within which an unseen vehicle may well miss that top
_CLEARANCE_RANGE = 2.0  # m beyond which an obstacle adds no risk worth computing
# The costs, where touching a healthy vehicle costs 1. Each is so much smaller than the one before that it decides
# only between routes that are otherwise equal.
_ROOM_COST = 0.02  # of touching an obstacle or a wall, or of landing on the edge of a top
_TOP_COST = 1e-4  # of landing on a top rather than the floor
_EARLY_TOP_FACTOR = 10  # times that if it descends at once, since its poses may still return
_METRE_COST = 1e-5  # of each metre sideways
_SECOND_COST = 1e-6  # of each second by which the descent is delayed
# How far an unseen vehicle drifts on each axis, as one standard deviation. It is a fit to simulated flights.
_DRIFT_AT_START = 0.02  # m
_DRIFT_AFTER_A_SECOND = 0.05  # m more
_DRIFT_EXPONENT = 1.6  # of the time


def expected_drift(seconds_unseen: float | Array) -> float | Array:
    """One standard deviation, in metres on each axis, of the position of a vehicle that flies on its estimate."""
    return _DRIFT_AT_START + _DRIFT_AFTER_A_SECOND * seconds_unseen**_DRIFT_EXPONENT


@functools.cache
def _candidates() -> tuple[Array, Array]:
    """A row (x, y, sideways delay, descent delay) for each route, and the offsets that it gives as [route, time, 3]."""
    delays = [(delay, 0.0) for delay in _SIDEWAYS_DELAYS] + [(0.0, delay) for delay in _DESCENT_DELAYS]
    rows, paths = [], []
    for offset, (sideways_delay, descent_delay) in itertools.product(_OFFSETS, delays):
        along, _, down = preview(offset, sideways_delay, descent_delay, PREVIEW_STEP, len(PREVIEW_TIMES)).T
        for direction in _DIRECTIONS if offset else _DIRECTIONS[: int(sideways_delay == 0)]:
            cos, sin = math.cos(direction), math.sin(direction)
            rows.append((offset * cos, offset * sin, sideways_delay, descent_delay))
            paths.append(np.column_stack([cos * along, sin * along, down]))
    return np.array(rows), np.array(paths)


def _contact_chance(margins: Array, drift: Array) -> Array:
    return np.exp(-0.5 * (np.maximum(margins, 0.0) / drift) ** 2)


def choose_descent_route(mission: Mission, own: Array, others: Array, legs: float) -> tuple[DescentRoute, Array]:
    """Return the best route for one vehicle, and the positions along it.

    `own` [time, 3] and `others` [time, vehicle, 3] are references at PREVIEW_TIMES after it leaves the formation.
    `legs` is its height at rest above the surface that it stands on.
    """
    rows, offsets = _candidates()
    paths = own + offsets
    descending = rows[:, 3:] <= PREVIEW_TIMES  # from then on, it ignores the height of its reference
    start = own[np.rint(rows[:, 3] / PREVIEW_STEP).astype(int), 2:]
    paths[..., 2] = np.where(descending, start + offsets[..., 2], paths[..., 2])
    ends = np.hstack([paths[:, -1, :2], start])
    surfaces = surfaces_below(mission.obstacles, mission.floor, ends)
    in_the_air = np.cumsum(paths[..., 2] < surfaces[:, None] + legs, axis=1) <= 1
    drift, radius = np.asarray(expected_drift(POSE_TIMEOUT + PREVIEW_TIMES)), mission.safety.radius

    costs = _METRE_COST * np.hypot(rows[:, 0], rows[:, 1]) + _SECOND_COST * rows[:, 3]
    costs += _TOP_COST * (surfaces > mission.floor) * np.where(rows[:, 3] > 0, 1, _EARLY_TOP_FACTOR)
    costs += _ROOM_COST * (surfaces_below(mission.obstacles, mission.floor, ends, inset=_EDGE_WIDTH) < surfaces)
    near = np.linalg.norm((others - own[:, None])[..., :2], axis=2).min(axis=0, initial=math.inf) < 2 * max(_OFFSETS)
    for other in others[:, near].swapaxes(0, 1):
        costs += (in_the_air * _contact_chance(np.linalg.norm(paths - other, axis=2) - 2 * radius, drift)).max(axis=1)
    solids = room_solids(mission)[ALL_BUT_FLOOR]
    for surface in np.unique(surfaces):
        chosen = surfaces == surface
        gaps = clearances(paths[chosen].reshape(-1, 3), solids[higher_than(solids, surface)], _CLEARANCE_RANGE)
        chances = _contact_chance(gaps.reshape(-1, len(PREVIEW_TIMES)) - radius, drift)
        costs[chosen] += _ROOM_COST * (in_the_air[chosen] * chances).max(axis=1)
    best = int(costs.argmin())
    x, y, sideways_delay, descent_delay = rows[best].tolist()
    return DescentRoute((x, y), sideways_delay, descent_delay, float(surfaces[best] + legs)), paths[best]


def common_descent_routes(mission: Mission, ends: Array, legs: Array) -> list[DescentRoute]:
    """For vehicles that only have to keep clear of each other: all descend straight down from `ends`, together."""
    landing_z = surfaces_below(mission.obstacles, mission.floor, ends) + legs
    return [DescentRoute((0.0, 0.0), 0.0, COMMON_DESCENT_DELAY, z) for z in landing_z.tolist()]


def choose_descent_routes(
    mission: Mission, references: Array, legs: Array, vehicles: list[int], healthy: Array, dropout_count: int
) -> dict[int, DescentRoute]:
    """Routes for `vehicles` that keep clear of the `healthy` ones and of each other. `references` has all."""
    if dropout_count > MAX_SEPARATE_ROUTES or (len(vehicles) > 1 and not healthy.any()):
        routes = common_descent_routes(mission, references[-1, vehicles], legs[vehicles])
        return dict(zip(vehicles, routes, strict=True))
    chosen, avoided = {}, references[:, healthy]
    for index in vehicles:
        chosen[index], positions = choose_descent_route(mission, references[:, index], avoided, legs[index])
        avoided = np.concatenate([avoided, positions[:, None]], axis=1)
    return chosen
