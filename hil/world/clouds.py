"""What the cameras make of markers: noise, dropouts, reflections, ghosts, and points that merge."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.conditions import Conditions
from onboard.maths.compiled import kernel
from onboard.maths.vectors import add, add_scaled, attitude_of, norm, rotate, scale, store, sub, vector
from swarmbus.arrays import Array

MERGING = 0.012  # m within which two points are seen as one
GHOST_DISTANCE, GHOST_SECONDS = (0.015, 0.03), (0.01, 0.3)  # as in recorded clouds
CLEAR_OF_MARKS = 0.3  # m; a lab masks any reflection nearer than that, or preflight fails
FLICKER = 1.0  # times a second that a reflection comes or goes


@kernel
def place_markers(poses: Array, owners: Array, layout: Array, noise: Array, spread: float, points: Array) -> None:
    """NaN for those of a vehicle whose pose is."""
    for k in range(len(owners)):
        pose = poses[owners[k]]
        point = add(vector(pose), rotate(attitude_of(pose), vector(layout[k])))
        store(points[k], add_scaled(point, vector(noise[k]), spread))


@kernel
def merge(points: Array, first_extra: int) -> None:
    """An extra point that is too near another becomes NaN, and draws that one half way to itself."""
    for extra in range(first_extra, len(points)):
        for k in range(extra):
            if norm(sub(vector(points[k]), vector(points[extra]))) < MERGING:
                store(points[k], scale(add(vector(points[k]), vector(points[extra])), 0.5))
                points[extra, 0] = math.nan


class Clouds:
    def __init__(self, mission: Mission, conditions: Conditions, spread: float, random: np.random.Generator) -> None:
        self._conditions, self._spread, self._random = conditions, spread, random
        self._owners = np.array([k for k, vehicle in enumerate(mission.vehicles) for _ in vehicle.markers], np.int64)
        self._layout = np.array([point for vehicle in mission.vehicles for point in vehicle.markers], float)
        places = random.uniform(mission.room.min, mission.room.max, (20 * conditions.reflections, 3))
        clear = (
            np.linalg.norm(places[:, None] - mission.nominal_positions, axis=2).min(axis=1, initial=math.inf)
            > CLEAR_OF_MARKS
        )
        self._reflections = places[clear][: conditions.reflections]
        self._lit = np.ones(len(self._reflections), bool)
        self._ghosts: list[tuple[float, int, Array]] = []  # until when, beside which marker, and how far off

    def frame(self, poses: Array, now: float, fixed: list[Array]) -> Array:
        """`poses` are free of noise, and `fixed` are the reflections of faults. The points come in no order."""
        random, conditions, count = self._random, self._conditions, len(self._owners)
        chances = random.random(count + len(self._reflections) + 1)
        self._lit ^= chances[count:-1] < FLICKER / conditions.mocap_rate
        self._ghosts = [ghost for ghost in self._ghosts if ghost[0] > now]
        if chances[-1] < conditions.ghosts * count / conditions.mocap_rate:
            direction = random.standard_normal(3)
            offset = direction / np.linalg.norm(direction) * random.uniform(*GHOST_DISTANCE)
            self._ghosts.append((now + random.uniform(*GHOST_SECONDS), int(random.integers(count)), offset))
        markers = np.empty((count, 3))
        noise = random.standard_normal((count + len(self._reflections) + len(fixed) + len(self._ghosts), 3))
        place_markers(poses, self._owners, self._layout, noise, self._spread, markers)
        extras = [self._reflections[self._lit], *fixed, *(markers[k : k + 1] + offset for _, k, offset in self._ghosts)]
        markers[chances[:count] < conditions.marker_loss] = math.nan
        points = np.concatenate([markers, *extras])
        points[count:] += self._spread * noise[count : len(points)]
        merge(points, count)
        points = points[~np.isnan(points[:, 0])]
        return points.take(random.random(len(points)).argsort(), axis=0)
