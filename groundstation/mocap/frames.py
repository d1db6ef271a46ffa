"""Convert mocap data to the flight's axes, in which z is up, and from each rigid body's frame to its vehicle's.

A pose is a row of seven numbers: a position and an xyzw quaternion. NaN marks a part that was not measured.
"""

import math

import numpy as np
from msgspec import Struct

from swarmbus.arrays import Array

MAX_COORDINATE = 1e5  # m. No room is this large, even in millimetres, so a larger number is not a measurement.
# A quaternion is normalised if its length is between these limits. They are far wider than any rounding error, and
# exclude the zeros that stand for a missing attitude.
MIN_QUATERNION_LENGTH = 0.9
MAX_QUATERNION_LENGTH = 1.1


def _multiply(a: Array, b: Array) -> Array:
    """Multiply two arrays of quaternions row by row."""
    return np.hstack(
        [
            a[:, 3:] * b[:, :3] + b[:, 3:] * a[:, :3] + np.cross(a[:, :3], b[:, :3]),
            a[:, 3:] * b[:, 3:] - (a[:, :3] * b[:, :3]).sum(axis=1, keepdims=True),
        ]
    )


def from_y_up(poses: Array) -> Array:
    """Convert poses from axes in which y is up to axes in which z is up. The x axis stays the same."""
    return poses[..., [0, 2, 1, 3, 5, 4, 6]] * [1, -1, 1, 1, -1, 1, 1]


def to_y_up(poses: Array) -> Array:
    """Convert poses from axes in which z is up to axes in which y is up."""
    return poses[..., [0, 2, 1, 3, 5, 4, 6]] * [1, 1, -1, 1, 1, -1, 1]


def validated(poses: Array) -> Array:
    """Return the poses with unit quaternions.

    An invalid quaternion becomes NaN. If the position is invalid, the whole pose becomes NaN.
    """
    poses = poses.copy()
    lengths = np.sqrt((poses[:, 3:] ** 2).sum(axis=1, keepdims=True))
    is_valid = (lengths > MIN_QUATERNION_LENGTH) & (lengths < MAX_QUATERNION_LENGTH)
    poses[:, 3:] /= np.where(is_valid, lengths, math.nan)
    poses[~(np.abs(poses[:, :3]) < MAX_COORDINATE).all(axis=1)] = math.nan
    return poses


class Markers(Struct, frozen=True):
    """What the tracker needs to know to find one vehicle."""

    layout: list[tuple[float, float, float]]  # m, in the vehicle's axes; empty if the mocap system must track it
    nominal_position: tuple[float, float, float]  # m, where the mission says that it stands
    heading: float  # rad, how the mission says that it stands


def cloud_from_y_up(points: Array) -> Array:
    """Convert points from axes in which y is up to axes in which z is up."""
    return points[..., [0, 2, 1]] * [1, -1, 1]


def cloud_to_y_up(points: Array) -> Array:
    """Convert points from axes in which z is up to axes in which y is up."""
    return points[..., [0, 2, 1]] * [1, 1, -1]


class PoseCorrection(Struct, frozen=True):
    """Converts each rigid body's pose to its vehicle's pose, by removing the calibrated marker tilt and offset."""

    tilts_deg: list[tuple[float, float]]  # the roll and pitch of each vehicle's markers; empty for no correction at all
    offsets: list[tuple[float, float, float]]  # m, from each vehicle's centre to its rigid body's origin

    def apply(self, poses: Array) -> Array:
        """Return the corrected poses. A pose without an attitude keeps its position, as the offset needs one."""
        if not self.tilts_deg:
            return poses
        half = -np.radians(np.pad(self.tilts_deg, ((0, 0), (0, 1)))) / 2
        attitudes = _multiply(poses[:, 3:], np.hstack([half, np.sqrt(1 - (half**2).sum(axis=1, keepdims=True))]))
        twice = 2 * np.cross(attitudes[:, :3], self.offsets)
        offsets = self.offsets + attitudes[:, 3:] * twice + np.cross(attitudes[:, :3], twice)
        return np.hstack([poses[:, :3] - np.nan_to_num(offsets), attitudes])
