"""Put a system's frames into the flight's axes and units."""

import math

import numpy as np
from msgspec import Struct

from swarmbus.arrays import Array

FURTHEST = 1e5  # m; no room is larger


def _multiply(a: Array, b: Array) -> Array:
    return np.hstack(
        [
            a[:, 3:] * b[:, :3] + b[:, 3:] * a[:, :3] + np.cross(a[:, :3], b[:, :3]),
            a[:, 3:] * b[:, 3:] - (a[:, :3] * b[:, :3]).sum(axis=1, keepdims=True),
        ]
    )


def from_y_up(poses: Array) -> Array:
    return poses[..., [0, 2, 1, 3, 5, 4, 6]] * [1, -1, 1, 1, -1, 1, 1]


def to_y_up(poses: Array) -> Array:
    return poses[..., [0, 2, 1, 3, 5, 4, 6]] * [1, 1, -1, 1, 1, -1, 1]


def validated(poses: Array) -> Array:
    """Unit quaternions; NaN for a position that is none, and for a quaternion that is none."""
    poses = poses.copy()
    lengths = np.sqrt((poses[:, 3:] ** 2).sum(axis=1, keepdims=True))
    poses[:, 3:] /= np.where((lengths > 0.9) & (lengths < 1.1), lengths, math.nan)
    poses[~(np.abs(poses[:, :3]) < FURTHEST).all(axis=1)] = math.nan
    return poses


class Markers(Struct, frozen=True):
    """What the tracker is told of one vehicle."""

    layout: list[tuple[float, float, float]]  # in its own axes; empty if the mocap system must track it
    nominal_position: tuple[float, float, float]
    heading: float


def cloud_from_y_up(points: Array) -> Array:
    return points[..., [0, 2, 1]] * [1, -1, 1]


def cloud_to_y_up(points: Array) -> Array:
    return points[..., [0, 2, 1]] * [1, 1, -1]


class PoseCorrection(Struct, frozen=True):
    """From each rigid body's frame to its vehicle's, by the calibrated marker tilt and offset."""

    tilts_deg: list[tuple[float, float]]
    offsets: list[tuple[float, float, float]]

    def apply(self, poses: Array) -> Array:
        if not self.tilts_deg:
            return poses
        half = -np.radians(np.pad(self.tilts_deg, ((0, 0), (0, 1)))) / 2
        attitudes = _multiply(poses[:, 3:], np.hstack([half, np.sqrt(1 - (half**2).sum(axis=1, keepdims=True))]))
        twice = 2 * np.cross(attitudes[:, :3], self.offsets)
        offsets = self.offsets + attitudes[:, 3:] * twice + np.cross(attitudes[:, :3], twice)
        return np.hstack([poses[:, :3] - np.nan_to_num(offsets), attitudes])
