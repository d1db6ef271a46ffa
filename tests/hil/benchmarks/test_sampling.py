"""Skipping samples changes no result."""

import math

import numpy as np
import pytest
from scipy.spatial import KDTree

from hil.benchmarks import sampling
from tests.support import box, mission


@pytest.mark.parametrize("seed", range(5))
def test_the_least_distances_are_those_of_every_sample(seed):
    random = np.random.default_rng(seed)
    corners = random.uniform([0, -1, 0], [3, 1, 0.8], (20, 3))
    loaded = mission(obstacles=[box(corner.tolist(), (corner + 0.1).tolist()) for corner in corners])
    positions = np.array([[1, 0, 1.3], [1.45, 0, 1.5]]) + random.normal(0, 0.003, (500, 2, 3)).cumsum(axis=0)

    points = positions.reshape(-1, 1, 3)
    clearance = np.linalg.norm(points - np.clip(points, corners, corners + 0.1), axis=2).min()
    assert sampling.least_clearance(loaded, positions, floor=True) == pytest.approx(clearance, abs=1e-12)

    offsets, angles = positions[:, 1] - positions[:, 0], np.linspace(0, math.pi / 2, 20_000)
    outline = KDTree(np.column_stack([0.14 * np.cos(angles), 0.6 * np.sin(angles)]))
    separation = outline.query(np.column_stack([np.hypot(*offsets.T[:2]), np.abs(offsets[:, 2])]))[0].min()
    assert sampling.least_separation(loaded, positions) == pytest.approx(min(separation, 0.3), abs=1e-12)
