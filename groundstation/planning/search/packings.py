"""Small shapes of a formation, drawn at random: for each width, some of the shortest."""

import itertools

import numpy as np

from groundstation.planning.search.projection_steer import Glider
from groundstation.planning.search.shapes import yaw
from swarmbus.arrays import Array

_MOST_DRAWS, _MOST_OFFSETS = 4000, 400_000  # the second is for all the draws together
_KEPT = 40  # level ones, and as many that use height
_FLIPS = np.array(list(itertools.product((1, -1), repeat=3)))[:, None]


def turned(state: Array, angle: float) -> Array:
    return np.append(state[:3], state[3:].reshape(3, 3) @ yaw(-angle))


class Packings:
    def __init__(self, glider: Glider, random: np.random.Generator) -> None:
        self._random, space = random, glider.space
        self._matters = glider.matters[3:].reshape(3, 3)
        count = int(np.clip(_MOST_OFFSETS / max(len(glider.offsets), len(glider.weights)), 10, _MOST_DRAWS))
        semi_axes = space.keep_out[3:6] + space.separation + 0.005
        headroom = space.high[2] - space.low[2] - 2 * space.clearance
        self._shapes = []
        for tall in False, True:
            shapes = random.normal(size=(count, 3, 3)) * self._matters
            shapes[..., 1] *= random.uniform(0, 1, (count, 1)) ** 2
            shapes[..., 2] *= random.uniform(0.2, 3, (count, 1)) * tall
            apart = np.linalg.norm(glider.offsets[:, 1:] @ shapes / semi_axes, axis=2).min(axis=1, initial=1e9)
            shapes /= np.maximum(apart, 1e-6)[:, None, None]
            length, width, height = np.ptp(glider.weights[:, 1:] @ shapes, axis=1).T
            length[height > headroom] = np.inf
            # How many times longer each is than the shortest that is no wider.
            by_width = np.argsort(width)
            beaten_by = length[by_width] / np.maximum(np.minimum.accumulate(np.minimum(length[by_width], 1e9)), 1e-9)
            beaten_by[length[by_width] > np.linalg.norm(space.high - space.low)] = np.inf
            self._shapes.append(shapes[by_width[np.argsort(beaten_by, kind="stable")[:_KEPT]]])

    def draw(self, state: Array, heading: float) -> Array:
        """One that lies along `heading` at this state's position; most often one that is quick to reach from it."""
        random, own = self._random, state[3:].reshape(3, 3)
        pool = self._shapes[random.random() < 0.3]
        shapes = pool[random.integers(len(pool), size=random.integers(1, 5))]
        options = (shapes[:, None] * _FLIPS).reshape(-1, 3, 3) @ yaw(-heading)
        options = np.where(self._matters, options, own)
        distances = np.linalg.norm(options - own, axis=(1, 2))
        chosen = distances.argmin() if random.random() < 0.7 else random.integers(len(options))
        return np.append(state[:3], options[chosen])
