"""Put a system's frames into the flight's axes, units and time."""

import math
from collections import deque
from statistics import median

import numpy as np
from msgspec import Struct

from swarmbus.compiled import Array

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


class FrameClock:
    """Stamps for frames that carry none. Cameras are regular and networks only ever late, so a frame belongs to
    the latest tick, before its arrival, of a clock that follows the earliest arrivals.
    """

    _LEARNING = 30  # frames before the clock is trusted

    def __init__(self) -> None:
        self._arrivals: deque[float] = deque(maxlen=2)
        self._intervals: deque[float] = deque(maxlen=200)
        self._lateness: deque[float] = deque(maxlen=50)
        self._period = self._tick = math.nan
        self._count = 0

    def stamp(self, arrival: float) -> float:
        self._arrivals.append(arrival)
        self._intervals.append(arrival - self._arrivals[0])
        self._count += 1
        irregular = len(self._lateness) == self._lateness.maxlen and median(self._lateness) > 0.3 * self._period
        if self._count == self._LEARNING or irregular:
            typical = median(self._intervals)
            usual = [interval for interval in self._intervals if abs(interval - typical) <= 0.4 * typical]
            self._period, self._tick = max(sum(usual) / max(len(usual), 1), 1e-3), arrival
            self._lateness.clear()
        if self._count <= self._LEARNING or irregular:
            return arrival
        ticks = max(0, math.floor((arrival - self._tick) / self._period + 0.15))
        late = arrival - self._tick - ticks * self._period
        self._lateness.append(abs(late))
        pull = late / 2 if late < 0 else min(late, 0.2 * self._period) / 10
        self._tick += ticks * self._period + pull
        self._period += 0.02 * pull / max(ticks, 1)
        return min(self._tick, arrival)
