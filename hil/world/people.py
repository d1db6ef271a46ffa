"""The people and props of the lab world: each stands at its mark, until a `walk` takes it elsewhere."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.faults import Fault
from swarmbus.arrays import Array


class SimulatedPeople:
    def __init__(self, mission: Mission, faults: tuple[Fault, ...], spread: float, seed: int) -> None:
        self._others, self._spread, self._random = mission.watched, spread, np.random.default_rng([seed, 1])
        self._faults = sorted((fault for fault in faults if fault.other), key=lambda fault: fault.start)
        self.in_cloud = np.array([bool(other.markers) for other in self._others], bool)

    def __bool__(self) -> bool:
        return bool(self._others)

    def places(self, t: float) -> Array:
        """Where each truly is."""
        places = {other.name: np.array(other.nominal_position) for other in self._others}
        for fault in self._faults:
            if fault.to is not None:
                u = min(max((t - fault.start) / max(fault.length or 0.0, 1e-9), 0.0), 1.0)
                places[fault.other] = places[fault.other] + u * u * (3 - 2 * u) * (fault.to - places[fault.other])
        return np.array(list(places.values())).reshape(-1, 3)

    def as_seen(self, t: float) -> tuple[Array, Array]:
        """The poses of those that the mocap system tracks by name, and the markers of the rest."""
        hidden = {fault.other for fault in self._faults if fault.kind == "occlude" and fault.acts_at(t)}
        poses, points = np.full((len(self._others), 7), math.nan), [np.zeros((0, 3))]
        for pose, other, place in zip(poses, self._others, self.places(t), strict=True):
            noise = self._spread * self._random.standard_normal((max(len(other.markers), 1), 3))
            if other.name in hidden:
                continue
            if other.markers:
                points.append(place + other.markers + noise)
            else:
                pose[:] = *(place + noise[0]), 0.0, 0.0, 0.0, 1.0
        return poses, np.concatenate(points)
