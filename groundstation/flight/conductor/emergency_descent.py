"""Where a vehicle that must come down alone is least likely to meet another, or the room."""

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

STEP, STEPS = 0.1, 50  # s between the moments that are looked at, and how many
TOGETHER = 0.65  # s for which a swarm that is unseen all at once stays up, since its poses may yet return
_ASIDE = (0.25, 0.5, 0.8)  # m
_EDGE = 0.2  # m from the edge of a top, within which it may as well miss it
_BEARINGS = np.linspace(0, math.tau, 12, endpoint=False)
_ORDERS = ((0.0, 0.0), (0.45, 0.0), (0.9, 0.0), (0.0, 0.6), (0.0, 1.2))  # s until it goes aside, and down
# What each counts for, against touching a healthy vehicle.
_ROOM, _ON_A_TOP, _EACH_METRE, _EACH_SECOND = 0.02, 1e-4, 1e-5, 1e-6


def drift(unseen: float | Array) -> float | Array:
    """One standard deviation, in metres on each axis, of where a vehicle is after so many seconds on its estimate."""
    return 0.02 + 0.05 * unseen**1.6


@functools.cache
def _choices() -> tuple[Array, Array]:
    """A row (x, y, side_after, down_after) for each refuge, and the offsets that it gives: [refuge, time, 3]."""
    rows, paths = [], []
    for aside, (side_after, down_after) in itertools.product((0.0, *_ASIDE), _ORDERS):
        along, _, down = preview(aside, side_after, down_after, STEP, STEPS).T
        for bearing in _BEARINGS if aside else _BEARINGS[: int(side_after == 0)]:
            cos, sin = math.cos(bearing), math.sin(bearing)
            rows.append((aside * cos, aside * sin, side_after, down_after))
            paths.append(np.column_stack([cos * along, sin * along, down]))
    return np.array(rows), np.array(paths)


def _chance(margins: Array, spread: Array) -> Array:
    return np.exp(-0.5 * (np.maximum(margins, 0.0) / spread) ** 2)


def choose_descent_route(mission: Mission, own: Array, others: Array, legs: float) -> tuple[DescentRoute, Array]:
    """`own` [time, 3] and `others` [time, vehicle, 3] are references, from the moment at which it leaves the swarm.

    `legs` is its height at rest above whatever it stands on. Returns the refuge, and the way there.
    """
    rows, offsets = _choices()
    paths = own + offsets
    sinking = np.arange(STEPS) * STEP >= rows[:, 3:]  # from then on it ignores the height of its reference
    start = own[np.rint(rows[:, 3] / STEP).astype(int), 2:]
    paths[..., 2] = np.where(sinking, start + offsets[..., 2], paths[..., 2])
    ends = np.hstack([paths[:, -1, :2], start])
    surfaces = surfaces_below(mission.obstacles, mission.floor, ends)
    in_the_air = np.cumsum(paths[..., 2] < surfaces[:, None] + legs, axis=1) <= 1
    spread, radius = np.asarray(drift(POSE_TIMEOUT + np.arange(STEPS) * STEP)), mission.safety.radius

    risks = _EACH_METRE * np.hypot(rows[:, 0], rows[:, 1]) + _EACH_SECOND * rows[:, 3]
    risks += _ON_A_TOP * (surfaces > mission.floor) * np.where(rows[:, 3] > 0, 1, 10)  # its poses may yet return
    risks += _ROOM * (surfaces_below(mission.obstacles, mission.floor, ends, inset=_EDGE) < surfaces)
    near = np.linalg.norm((others - own[:, None])[..., :2], axis=2).min(axis=0, initial=math.inf) < 2 * max(_ASIDE)
    for other in others[:, near].swapaxes(0, 1):
        risks += (in_the_air * _chance(np.linalg.norm(paths - other, axis=2) - 2 * radius, spread)).max(axis=1)
    solids = room_solids(mission)[ALL_BUT_FLOOR]
    for surface in np.unique(surfaces):
        chosen = surfaces == surface
        gaps = clearances(paths[chosen].reshape(-1, 3), solids[higher_than(solids, surface)], 2.0).reshape(-1, STEPS)
        risks[chosen] += _ROOM * (in_the_air[chosen] * _chance(gaps - radius, spread)).max(axis=1)
    best = int(risks.argmin())
    x, y, side_after, down_after = rows[best].tolist()
    return DescentRoute((x, y), side_after, down_after, float(surfaces[best] + legs)), paths[best]


def common_descent_routes(mission: Mission, ends: Array, legs: Array) -> list[DescentRoute]:
    """For vehicles that have nobody to keep clear of but each other: straight down from `ends`, all alike."""
    landing_z = surfaces_below(mission.obstacles, mission.floor, ends) + legs
    return [DescentRoute((0.0, 0.0), 0.0, TOGETHER, rest) for rest in landing_z.tolist()]
