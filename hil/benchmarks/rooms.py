"""Generates seeded rooms round a known solution: a door, a window or a corridor, at any heading, for 3 to 25 vehicles.

The solution is drawn at random and checked by sampling, so it owes nothing to the planner's own shapes. The ranges of
the random draws define the benchmark, so changing one changes every room.
"""

import itertools
import math
from typing import Any

import numpy as np

from groundstation.mission.load import build_mission
from groundstation.mission.mission import Mission
from groundstation.mission.schema import MAX_OBSTACLES
from hil.benchmarks import sampling
from swarmbus.arrays import Array

CLEARANCE = 0.17  # m: the default radius + delta, which a vehicle keeps from a wall
SPACING = 0.36  # m between vehicles in the solution: 2 cm more than the default separation
CEILING = 3.0  # m, as in an ordinary lab
POST_RADIUS = 0.15  # m: the radius of the posts that make up a slanted wall, and half the thickness of every wall
_POST_SPACING = 0.25  # m at most, which is less than a post's diameter, so that posts overlap
_SHEARS = 300  # random shears from which the solution's shape is chosen
_MAX_RUN_UP = 9  # m from the start to the wall. A longer solution is drawn again, to keep rooms small.


def yawed(angle: float) -> Array:
    """Return the matrix of a rotation about the vertical."""
    return np.array([[math.cos(angle), -math.sin(angle), 0], [math.sin(angle), math.cos(angle), 0], [0, 0, 1]])


def random_formation(random: np.random.Generator, fewest: int = 3, most: int = 25) -> Array:
    """Return a grid, a flat scatter or a scatter with heights, centred and in the passage's axes."""
    count, kind = int(random.integers(fewest, most + 1)), random.integers(3)
    if kind == 0:
        columns = math.ceil(math.sqrt(count))
        points = random.uniform(0.5, 0.8) * np.array([(k % columns, k // columns, 0.0) for k in range(count)])
    else:
        points = np.zeros((0, 3))
        while len(points) < count:
            spot = np.append(random.uniform(0, 0.75 * math.sqrt(count), 2), random.uniform(0, 0.8) * (kind == 2))
            if np.linalg.norm((points - spot)[:, :2], axis=1).min(initial=1) > 0.48:
                points = np.vstack([points, spot])
    return (points - points.mean(axis=0)) @ yawed(random.uniform(0, math.tau) * (random.random() < 0.7)).T


def _passing_shape(points: Array, random: np.random.Generator) -> Array:
    """Return the shortest of many random shears at a random squeeze, each stretched until all pairs are apart."""
    first, second = np.triu_indices(len(points), 1)
    offsets, squeeze = points[first] - points[second], random.uniform(0.1, 0.7)
    needed = np.sqrt(np.maximum(SPACING**2 - (squeeze * offsets[:, 1]) ** 2, 0))
    rows = np.column_stack([np.ones(_SHEARS), random.uniform(-0.7, 0.7, _SHEARS), np.zeros(_SHEARS)])
    rows *= np.maximum((needed[:, None] / np.abs(offsets @ rows.T)).max(axis=0), 1)[:, None]
    return np.vstack([rows[np.ptp(points @ rows.T, axis=0).argmin()], [0, squeeze, 0], [0, 0, 1]])


def wall_solids(low: tuple[float, ...], high: tuple[float, ...], heading: float, square: bool) -> list[dict[str, Any]]:
    """Return the obstacles of a wall that is given in the passage's axes.

    It is one box if those axes are `square` with the room's, and otherwise a row of overlapping posts.
    """
    if square:
        corners = (np.array([low, high]) @ yawed(heading).T).round(6)
        return [{"box": {"min": corners.min(axis=0).tolist(), "max": corners.max(axis=0).tolist()}}]
    ends = (
        np.array([[low[0] + POST_RADIUS, low[1] + POST_RADIUS, 0], [high[0] - POST_RADIUS, high[1] - POST_RADIUS, 0]])
        @ yawed(heading).T
    )
    posts = np.linspace(ends[0], ends[1], 2 + int(math.dist(*ends) / _POST_SPACING))
    return [
        {"cylinder": {"center": post[:2].tolist(), "radius": POST_RADIUS, "z": [low[2], high[2]]}} for post in posts
    ]


def generate(seed: int) -> Mission:
    """Return the room of this seed. Rooms are drawn until one has a safe solution."""
    for attempt in itertools.count():
        if (mission := _try(np.random.default_rng([seed, attempt]), f"room {seed}")) is not None:
            return mission
    raise AssertionError


def _try(random: np.random.Generator, name: str) -> Mission | None:
    points = random_formation(random)
    shape = _passing_shape(points, random)
    contracted = points @ shape.T
    kind, square = random.choice(["door", "window", "corridor"]), bool(random.random() < 0.5)
    heading = math.pi / 2 * random.integers(4) if square else random.uniform(0, math.tau)
    slack = CLEARANCE + random.uniform(0.02, 0.1)
    half = np.ptp(contracted[:, 1]) / 2 + slack
    depth = random.uniform(1.5, 3) if kind == "corridor" else 2 * POST_RADIUS
    height, middle = np.ptp(contracted[:, 2]) / 2 + slack, random.uniform(1.0, 2.0) if kind == "window" else 1.0
    run_up = max(np.abs(contracted[:, 0]).max(), np.linalg.norm(points, axis=1).max()) + random.uniform(0.5, 1.5)
    if run_up > _MAX_RUN_UP:
        return None

    centre = (contracted.min(axis=0) + contracted.max(axis=0)) / 2 * [0, 1, 1]
    start = np.array([-run_up, random.uniform(-1.5, 1.5), 1.0])
    goal = np.array([depth + run_up, random.uniform(-1.5, 1.5), 1.0])
    sheared = points @ np.vstack([shape[0], np.eye(3)[1:]]).T
    final = yawed(random.uniform(-math.pi, math.pi) * (random.random() < 0.3))
    stops = [points + start, sheared + start, contracted + start]
    stops += [contracted - centre + [x, 0, middle] for x in (start[0], goal[0])] + [contracted + goal, sheared + goal]
    stops += [points @ yawed(angle).T + goal for angle in np.linspace(0, math.atan2(final[1, 0], final[0, 0]), 12)]
    solution = np.concatenate([np.linspace(a, b, 60) for a, b in itertools.pairwise(stops)]) @ yawed(heading).T
    low, high = solution.min(axis=(0, 1)) - random.uniform(0.3, 1), solution.max(axis=(0, 1)) + random.uniform(0.3, 1)

    far = float(np.linalg.norm(np.maximum(-low, high)[:2]))
    slabs = [((0, half, 0), (2 * POST_RADIUS, far, CEILING)), ((0, -far, 0), (2 * POST_RADIUS, -half, CEILING))]
    if kind == "corridor":
        slabs += [
            ((0, half, 0), (depth, half + 2 * POST_RADIUS, CEILING)),
            ((0, -half - 2 * POST_RADIUS, 0), (depth, -half, CEILING)),
        ]
    if kind == "window":
        slabs += [
            ((0, -half, bottom), (2 * POST_RADIUS, half, top))
            for bottom, top in ((-1, middle - height), (middle + height, 4))
        ]
    obstacles = [solid for slab in slabs for solid in wall_solids(*slab, heading, square)]
    label = f"{name} ({kind}, {len(points)} vehicles, heading {math.degrees(heading):.0f}°)"
    return if_solved(solution, final, (low, np.append(high[:2], CEILING)), obstacles, label)


def if_solved(
    solution: Array, final: Array, room: tuple[Array, Array], obstacles: list[dict[str, Any]], label: str
) -> Mission | None:
    """Return the mission from the start of `solution` [time, vehicle, 3] to its end, or None if that is not safe."""
    if len(obstacles) > MAX_OBSTACLES:
        return None
    data = {
        "version": 1,
        "vehicles": [
            {"name": f"cf{k}", "position": [x, y, 0], "altitude": z}
            for k, (x, y, z) in enumerate(solution[0].tolist(), 1)
        ],
        "room": {"min": [*room[0][:2].tolist(), 0], "max": room[1].tolist()},
        "obstacles": obstacles,
        "goals": [{"center": solution[-1].mean(axis=0).tolist(), "matrix": final.tolist()}],
    }
    mission = build_mission(data, label)
    return mission if sampling.is_safe(mission, solution) else None
