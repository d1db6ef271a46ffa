"""The people and props of the simulated lab. Each stands at its nominal position until a `walk` fault moves it."""

import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.world.faults import Fault
from swarmbus.arrays import Array


class SimulatedPeople:
    """The mission's tracked people and props. The object is false if there are none."""

    def __init__(self, mission: Mission, faults: tuple[Fault, ...], position_noise: float, seed: int) -> None:
        self._others, self._position_noise, self._random = (
            mission.tracked_others,
            position_noise,
            np.random.default_rng([seed, 1]),
        )
        self._faults = sorted((fault for fault in faults if fault.other), key=lambda fault: fault.start)
        self.in_cloud = np.array([bool(other.markers) for other in self._others], bool)

    def __bool__(self) -> bool:
        return bool(self._others)

    def positions(self, t: float) -> Array:
        """Return the true position of each at flight time `t`. A walk starts and ends at rest."""
        positions = {other.name: np.array(other.nominal_position) for other in self._others}
        for fault in self._faults:
            if fault.to is not None:
                u = min(max((t - fault.start) / max(fault.length or 0.0, 1e-9), 0.0), 1.0)
                start = positions[fault.other]
                positions[fault.other] = start + u * u * (3 - 2 * u) * (fault.to - start)
        return np.array(list(positions.values())).reshape(-1, 3)

    def as_seen(self, t: float) -> tuple[Array, Array]:
        """Return the poses of those that the mocap system tracks by name, and the unlabelled markers of the others."""
        hidden = {fault.other for fault in self._faults if fault.kind == "occlude" and fault.acts_at(t)}
        poses, points = np.full((len(self._others), 7), math.nan), [np.zeros((0, 3))]
        for pose, other, position in zip(poses, self._others, self.positions(t), strict=True):
            noise = self._position_noise * self._random.standard_normal((max(len(other.markers), 1), 3))
            if other.name in hidden:
                continue
            if other.markers:
                points.append(position + other.markers + noise)
            else:
                pose[:] = *(position + noise[0]), 0.0, 0.0, 0.0, 1.0
        return poses, np.concatenate(points)
