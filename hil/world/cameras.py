"""When a mocap system's frames are exposed, sent and received."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from hil.world.vehicle_state import STEP
from hil.world.world import World
from swarmbus.arrays import Array


class CameraFrame(NamedTuple):
    """Times are the world's."""

    arrival: float
    exposed: float
    sent: float
    poses: Array  # of the bodies that the system tracks itself: the vehicles, and then the people and props
    cloud: Array | None
    truth: Array  # of the others; only a referee may look


class Cameras:
    def __init__(self, world: World) -> None:
        self._world, self._rate, self._burst = world, world.conditions.mocap_rate, world.conditions.mocap_burst
        self._processing = max(0.0, world.mocap_latency - world.conditions.jitter)  # the rest is the network's
        self._exposures = 0
        self._gathering: list[tuple[float, Array, Array | None, Array]] = []
        self._last_arrival = -math.inf
        self.on_the_way: deque[CameraFrame] = deque()
        self.next_step = 0  # the world's step at which `expose` is due
        self._look_ahead()

    def _look_ahead(self) -> None:
        self._exposures += 1
        self.next_step = math.ceil(self._exposures / self._rate / STEP - 1e-9)

    def as_seen(self, poses: Array) -> tuple[Array, Array | None]:
        world, cloud = self._world, self._world.cloud(poses)
        poses = poses if cloud is None else np.where(world.in_cloud[:, None], math.nan, poses)
        if world.others:
            named, points = world.others.as_seen(world.now - world.origin)
            poses = np.vstack([poses, named])
            if world.others.in_cloud.any():
                cloud = points if cloud is None else np.vstack([cloud, points])
        return poses, cloud

    def expose(self) -> None:
        world, exposed = self._world, self._exposures / self._rate
        if (poses := world.capture(world.now - exposed)) is not None:
            self._gathering.append((exposed, *self.as_seen(poses), poses))
        if self._exposures % self._burst == 0:
            arrival = self._last_arrival = max(self._last_arrival, exposed + world.frame_delay())
            for time, bodies, cloud, truth in self._gathering:
                self.on_the_way.append(CameraFrame(arrival, time, time + self._processing, bodies, cloud, truth))
            self._gathering.clear()
        self._look_ahead()

    def arrived(self, now: float) -> list[CameraFrame]:
        frames = []
        while self.on_the_way and self.on_the_way[0].arrival <= now + 1e-9:
            frames.append(self.on_the_way.popleft())
        return frames
