"""A tracker that is shown made-up clouds and statuses."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.mocap.frames import Markers
from groundstation.mocap.tracking.tracker import Tracker
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import Status

SINGLE_MARKER = [(0.0, 0.0, 0.0)]


class TrackedRoom:
    """A tracker for vehicles whose nominal positions are in a row along x, with a stepped clock at 100 Hz."""

    def __init__(self, *layouts, spacing=0.4):
        self.nominal_positions = np.array([(spacing * k, 0.0, 0.0) for k in range(len(layouts))])
        positions = map(tuple, self.nominal_positions)
        self.tracker = Tracker([Markers(*each, 0.0) for each in zip(layouts, positions, strict=True)])
        self.now, self.random = 0.0, np.random.default_rng(0)

    def see(self, *points, frames=1, bodies=None):
        """Show these points for some frames, and return the last poses. A point may be a function of the time."""
        for _ in range(frames):
            self.now += 0.01
            groups = [np.reshape(point(self.now) if callable(point) else point, (-1, 3)) for point in points]
            cloud = np.concatenate([np.zeros((0, 3)), *groups])
            cloud = self.random.permutation(cloud + self.random.normal(0, 3e-4, cloud.shape))
            named = np.full((len(self.nominal_positions), 7), math.nan) if bodies is None else bodies
            poses = self.tracker.locate(self.now, named, cloud)
        return poses

    def hint(self, positions, velocities=0.0, *, mode=Mode.FLYING, pose_age=0.0, node="a", held=0, flight=0, age=0.0):
        """Give the tracker a node's status, which estimates the vehicles to be at these positions."""
        health = np.zeros(len(self.nominal_positions), HEALTH)
        health["index"], health["mode"], health["pose_age"] = range(len(health)), mode, pose_age
        health["position"], health["velocity"] = positions, velocities
        self.tracker.on_status(Status(node, self.now - age, "armed", held, health.tobytes(), flight_number=flight))

    def move(self, layouts, start, end, *, flight=None):
        """Move the vehicles smoothly, in view and in two seconds. Without a flight number, they are carried."""
        for frame in range(201):
            centres = np.add(start, np.subtract(end, start) * (1 - math.cos(math.pi * frame / 200)) / 2)
            poses = self.see(*markers_at(layouts, centres))
            if flight is not None and frame % 10 == 0:
                self.hint(centres, flight=flight)
        return poses


def markers_at(layouts, centres):
    return [np.add(layout, centre) for layout, centre in zip(layouts, centres, strict=True)]


def seen(poses):
    return np.isfinite(poses[:, 0]).tolist()


def placed(layout, centre, *angles):
    return Rotation.from_euler("xyz", angles or (0, 0, 0), degrees=True).apply(layout) + centre
