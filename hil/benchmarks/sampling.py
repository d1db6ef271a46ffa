"""Dense sampling: a check of a plan that shares no geometry with its certificate."""

import math

import numpy as np
from scipy.spatial import KDTree

from groundstation.mission.mission import Mission
from groundstation.mission.schema import Obstacle
from swarmbus.arrays import Array


def least_clearance(mission: Mission, positions: Array, *, floor: bool, surfaces: Array | float = -math.inf) -> float:
    """`positions` is [time, vehicle, 3]. Obstacles no higher than `surfaces`, [vehicle] or [time, vehicle], are
    left out: they are what a vehicle takes off from or lands on."""
    points, room = positions.reshape(-1, 3), mission.room
    below = np.broadcast_to(surfaces, positions.shape[:-1]).ravel()
    distances = [points[:, :2] - room.min[:2], room.max - points] + ([points[:, 2] - mission.floor] if floor else [])
    for obstacle in mission.obstacles:
        distance, top = _distance_and_top(obstacle, points)
        distances.append(distance[top > below])
    return min(float(distance.min(initial=math.inf)) for distance in distances)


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
    """Of any pair's offset from the keep-out ellipsoid, against 20,000 points of its outline; zero inside it."""
    across, up = 2 * mission.safety.radius, 2 * max(mission.safety.downwash, mission.safety.radius)
    first, second = np.triu_indices(positions.shape[1], 1)
    offsets = (positions[:, first] - positions[:, second]).reshape(-1, 3)
    flat = np.column_stack([np.hypot(offsets[:, 0], offsets[:, 1]), np.abs(offsets[:, 2])])
    if ((flat / [across, up]) ** 2).sum(axis=1).min(initial=math.inf) <= 1:
        return 0.0
    near = flat[(flat < np.array([across, up]) + 3 * mission.safety.delta).all(axis=1)]
    angles = np.linspace(0, math.pi / 2, 20_000)
    outline = KDTree(np.column_stack([across * np.cos(angles), up * np.sin(angles)]))
    return float(outline.query(near)[0].min(initial=3 * mission.safety.delta))


def is_safe(mission: Mission, positions: Array, *, floor: bool = True, surfaces: Array | float = -math.inf) -> bool:
    safety = mission.safety
    clear = least_clearance(mission, positions, floor=floor, surfaces=surfaces) >= safety.radius + safety.delta - 1e-9
    return clear and least_separation(mission, positions) >= 2 * safety.delta - 1e-9
