"""Checks a plan by dense sampling. It shares no geometry with the certificate, so it can find the certificate's bugs.

A distance changes no faster than the point that it is measured from moves. Both checks use that to skip the samples
that cannot be the nearest, so they give the same result as testing every sample.
"""

import math

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.mission.schema import Obstacle
from swarmbus.arrays import Array

_BLOCK = 32  # consecutive samples of one vehicle that are skipped together. They span well under a metre.
_OUTLINE_POINTS = 20_000  # on a quarter of the keep-out ellipse, which puts them less than 0.05 mm apart by default
_COARSE_STRIDE = 200  # outline points between those that are tried first
_BATCH = 2000  # pairs that are compared with the coarse outline at once, which bounds the memory


def least_clearance(mission: Mission, positions: Array, *, floor: bool, surfaces: Array | float = -math.inf) -> float:
    """Return the least distance of `positions` [time, vehicle, 3] from the walls, the ceiling and the obstacles.

    The floor counts only with `floor`. Obstacles no higher than `surfaces`, [vehicle] or [time, vehicle], are left out,
    because they are what a vehicle takes off from or lands on.
    """
    points, room = np.moveaxis(positions, 0, -2).reshape(-1, 3), mission.room
    below = np.moveaxis(np.broadcast_to(surfaces, positions.shape[:-1]), 0, -1).ravel()
    distances = [points[:, :2] - room.min[:2], room.max - points] + ([points[:, 2] - mission.floor] if floor else [])
    least = min(float(distance.min(initial=math.inf)) for distance in distances)

    blocks = np.minimum(np.arange(0, len(points), _BLOCK)[:, None] + np.arange(_BLOCK), len(points) - 1)
    middles = points[blocks[:, _BLOCK // 2]]
    radii = np.linalg.norm(points[blocks] - middles[:, None], axis=2).max(axis=1)
    for obstacle in mission.obstacles:
        near = blocks[_distance_and_top(obstacle, middles)[0] - radii <= least].ravel()
        distance, top = _distance_and_top(obstacle, points[near])
        least = float(distance[top > below[near]].min(initial=least))
    return least


def _distance_and_top(obstacle: Obstacle, points: Array) -> tuple[Array, float]:
    if box := obstacle.box:
        return np.linalg.norm(points - np.clip(points, box.min, box.max), axis=1), box.max[2]
    if sphere := obstacle.sphere:
        return np.linalg.norm(points - sphere.center, axis=1) - sphere.radius, sphere.center[2] + sphere.radius
    assert obstacle.cylinder
    cylinder, (low, high) = obstacle.cylinder, obstacle.cylinder.z or (-math.inf, math.inf)
    beside = np.maximum(np.linalg.norm(points[:, :2] - cylinder.center, axis=1) - cylinder.radius, 0)
    return np.hypot(beside, points[:, 2] - np.clip(points[:, 2], low, high)), high


def least_separation(mission: Mission, positions: Array) -> float:
    """Return the least distance of any pair's offset from the keep-out spheroid, or 3 δ if that is less.

    The distance is measured to points on the spheroid's outline, and is zero inside it.
    """
    across, up = 2 * mission.safety.radius, 2 * max(mission.safety.downwash, mission.safety.radius)
    first, second = np.triu_indices(positions.shape[1], 1)
    offsets = (positions[:, first] - positions[:, second]).reshape(-1, 3)
    flat = np.column_stack([np.hypot(offsets[:, 0], offsets[:, 1]), np.abs(offsets[:, 2])])
    if ((flat / [across, up]) ** 2).sum(axis=1).min(initial=math.inf) <= 1:
        return 0.0
    least = 3 * mission.safety.delta
    near = np.unique(flat[(flat < np.array([across, up]) + least).all(axis=1)] @ [1, 1j])
    angles = np.linspace(0, math.pi / 2, _OUTLINE_POINTS)
    outline = across * np.cos(angles) + 1j * up * np.sin(angles)
    for start in range(0, len(near), _BATCH):
        least = _least_distance(near[start : start + _BATCH], outline, least)
    return least


def _least_distance(points: Array, outline: Array, least: float) -> float:
    """Return the least distance between two sets of points of the complex plane, or `least` if that is less.

    Along the quarter of an ellipse, the distance from a point outside it has one minimum. So the nearest point of the
    outline is next to the nearest of the coarse points.
    """
    coarse = np.abs(points[:, None] - outline[::_COARSE_STRIDE])
    rough, stride_length = coarse.min(axis=1), np.abs(np.diff(outline)).max() * _COARSE_STRIDE
    chosen = rough - stride_length <= min(least, rough.min())
    around = _COARSE_STRIDE * coarse[chosen].argmin(axis=1)[:, None] + np.arange(-_COARSE_STRIDE, _COARSE_STRIDE + 1)
    return float(np.abs(points[chosen, None] - outline.take(around, mode="clip")).min(initial=least))


def is_safe(mission: Mission, positions: Array, *, floor: bool = True, surfaces: Array | float = -math.inf) -> bool:
    """Whether every sample keeps both the mission's clearance and its separation."""
    safety = mission.safety
    clear = least_clearance(mission, positions, floor=floor, surfaces=surfaces) >= safety.radius + safety.delta - 1e-9
    return clear and least_separation(mission, positions) >= 2 * safety.delta - 1e-9
