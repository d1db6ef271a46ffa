"""Simulate the cloud of unlabelled markers that the cameras report.

Markers are noisy and sometimes missing. Reflections flicker at fixed positions in the room. Ghosts are false points
that appear for a moment beside a real marker. A false point that is very near another point merges with it.
"""

import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.conditions import Conditions
from onboard.maths.compiled import kernel
from onboard.maths.vectors import add, add_scaled, attitude_of, norm, rotate, scale, store, sub, vector
from swarmbus.arrays import Array

MERGE_DISTANCE = 0.012  # m within which two points are seen as one. This is about the diameter of a marker.
GHOST_DISTANCE = (0.015, 0.03)  # m, the range of a ghost's distance from its marker in recorded clouds.
GHOST_DURATION = (0.01, 0.3)  # s, the range of a ghost's duration in recorded clouds.
# No reflection is nearer than this to a nominal position. A lab would mask such a reflection, or preflight would fail.
REFLECTION_CLEARANCE = 0.3  # m
FLICKER_RATE = 1.0  # The number of times in a second that a reflection appears or vanishes. This is an assumed value.
_DRAWS_PER_REFLECTION = 20  # This many positions are drawn, so that enough of them have that clearance.


@kernel
def _place_markers(
    poses: Array, owners: Array, layout: Array, noise: Array, position_noise: float, points: Array
) -> None:
    """Fill `points` with the noisy position of every marker. It is NaN if the pose of the marker's vehicle is NaN."""
    for k in range(len(owners)):
        pose = poses[owners[k]]
        point = add(vector(pose), rotate(attitude_of(pose), vector(layout[k])))
        store(points[k], add_scaled(point, vector(noise[k]), position_noise))


@kernel
def _merge_points(points: Array, first_extra: int) -> None:
    """Merge each false point that is too near another point. It becomes NaN, and the other moves half way to it."""
    for extra in range(first_extra, len(points)):
        for k in range(extra):
            if norm(sub(vector(points[k]), vector(points[extra]))) < MERGE_DISTANCE:
                store(points[k], scale(add(vector(points[k]), vector(points[extra])), 0.5))
                points[extra, 0] = math.nan


class Clouds:
    """Makes the cloud of each frame, and remembers the reflections and the ghosts from one frame to the next."""

    def __init__(
        self, mission: Mission, conditions: Conditions, position_noise: float, random: np.random.Generator
    ) -> None:
        self._conditions, self._position_noise, self._random = conditions, position_noise, random
        self._owners = np.array([k for k, vehicle in enumerate(mission.vehicles) for _ in vehicle.markers], np.int64)
        self._layout = np.array([point for vehicle in mission.vehicles for point in vehicle.markers], float)
        room, draws = mission.room, _DRAWS_PER_REFLECTION * conditions.reflections
        positions = random.uniform(room.min, room.max, (draws, 3))
        distances = np.linalg.norm(positions[:, None] - mission.nominal_positions, axis=2)
        is_clear = distances.min(axis=1, initial=math.inf) > REFLECTION_CLEARANCE
        self._reflections = positions[is_clear][: conditions.reflections]
        self._visible = np.ones(len(self._reflections), bool)
        self._ghosts: list[tuple[float, int, Array]] = []  # each ghost's end time, its marker, and its offset from that

    def frame(self, poses: Array, now: float, fault_reflections: list[Array]) -> Array:
        """Return one frame's points, in a random order. `poses` must be free of noise."""
        random, conditions, count = self._random, self._conditions, len(self._owners)
        # There is a chance for each marker to be missing, one for each reflection to flicker, and one for a new ghost.
        chances = random.random(count + len(self._reflections) + 1)
        self._visible ^= chances[count:-1] < FLICKER_RATE / conditions.mocap_rate
        self._ghosts = [ghost for ghost in self._ghosts if ghost[0] > now]
        if chances[-1] < conditions.ghosts * count / conditions.mocap_rate:
            direction = random.standard_normal(3)
            offset = direction / np.linalg.norm(direction) * random.uniform(*GHOST_DISTANCE)
            self._ghosts.append((now + random.uniform(*GHOST_DURATION), int(random.integers(count)), offset))
        markers = np.empty((count, 3))
        noise = random.standard_normal((count + len(self._reflections) + len(fault_reflections) + len(self._ghosts), 3))
        _place_markers(poses, self._owners, self._layout, noise, self._position_noise, markers)
        ghosts = [markers[k : k + 1] + offset for _, k, offset in self._ghosts]
        extras = [self._reflections[self._visible], *fault_reflections, *ghosts]
        markers[chances[:count] < conditions.marker_loss] = math.nan
        points = np.concatenate([markers, *extras])
        points[count:] += self._position_noise * noise[count : len(points)]
        _merge_points(points, count)
        points = points[~np.isnan(points[:, 0])]
        return points.take(random.random(len(points)).argsort(), axis=0)
