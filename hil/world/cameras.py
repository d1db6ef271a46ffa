"""The timing of the simulated mocap system: when each frame is exposed, sent and received.

The caller advances the world to `next_step`, calls `expose`, and collects the frames that have arrived.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from hil.world.vehicle_state import STEP, TIME_TOLERANCE
from hil.world.world import World
from swarmbus.arrays import Array


class CameraFrame(NamedTuple):
    """One mocap frame. Its times are in seconds on the world's clock."""

    arrival: float
    exposed: float
    sent: float
    poses: Array  # of the named rigid bodies, and NaN for the rest: first the vehicles, then the people and props
    cloud: Array | None  # the unlabelled markers, if any are tracked
    truth: Array  # the vehicles' poses before they became a cloud; only the scoring may read this


class Cameras:
    """Takes frames of the world at the mocap rate, and delivers them late, in order, and in bursts if so configured."""

    def __init__(self, world: World) -> None:
        self._world, self._rate, self._burst_length = world, world.conditions.mocap_rate, world.conditions.mocap_burst
        # The latency is the system's processing time plus the network's delay, whose mean is the jitter.
        self._processing_time = max(0.0, world.mocap_latency - world.conditions.jitter)
        self._exposures = 0
        self._burst_frames: list[tuple[float, Array, Array | None, Array]] = []
        self._last_arrival = -math.inf
        self.on_the_way: deque[CameraFrame] = deque()
        self.next_step = 0  # the world's step at which `expose` is due
        self._schedule_next_exposure()

    def _schedule_next_exposure(self) -> None:
        self._exposures += 1
        self.next_step = math.ceil(self._exposures / self._rate / STEP - 1e-9)

    def as_seen(self, poses: Array) -> tuple[Array, Array | None]:
        """Return the named rigid bodies and the cloud that the system reports for the poses from `World.capture`."""
        world, cloud = self._world, self._world.cloud(poses)
        poses = poses if cloud is None else np.where(world.in_cloud[:, None], math.nan, poses)
        if world.others:
            named, points = world.others.as_seen(world.now - world.origin)
            poses = np.vstack([poses, named])
            if world.others.in_cloud.any():
                cloud = points if cloud is None else np.vstack([cloud, points])
        return poses, cloud

    def expose(self) -> None:
        """Take the frame that is due. If it is the last of a burst, send the whole burst."""
        world, exposed = self._world, self._exposures / self._rate
        if (poses := world.capture(world.now - exposed)) is not None:
            self._burst_frames.append((exposed, *self.as_seen(poses), poses))
        if self._exposures % self._burst_length == 0:
            arrival = self._last_arrival = max(self._last_arrival, exposed + world.frame_delay())
            for time, bodies, cloud, truth in self._burst_frames:
                self.on_the_way.append(CameraFrame(arrival, time, time + self._processing_time, bodies, cloud, truth))
            self._burst_frames.clear()
        self._schedule_next_exposure()

    def arrived(self, now: float) -> list[CameraFrame]:
        """Remove and return the frames that have arrived by `now`, oldest first."""
        frames = []
        while self.on_the_way and self.on_the_way[0].arrival <= now + TIME_TOLERANCE:
            frames.append(self.on_the_way.popleft())
        return frames
