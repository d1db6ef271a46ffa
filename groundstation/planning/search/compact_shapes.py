"""Draws compact shapes of a formation at random, for the sampling search to try in narrow passages.

Of many random shapes, each scaled until its vehicles are just apart, it keeps some of the shortest for each width.
"""

import itertools

import numpy as np

from groundstation.planning.search.projection_steer import Steering
from groundstation.planning.search.shapes import yaw
from swarmbus.arrays import Array

_FLIPS = np.array(list(itertools.product((1, -1), repeat=3)))[:, None]
_MAX_DRAWS = 4000  # random shapes at most. More give more compact shapes, and take longer.
_MIN_DRAWS = 10  # random shapes however large the formation is
_MAX_OFFSETS = 400_000  # pairs times shapes, which bounds the time for a large formation
_KEPT = 40  # flat shapes, and as many that use height
_SPARE = 0.005  # m of separation beyond what is required, so that the shapes can be reached
_HEIGHT_SCALES = (0.2, 3.0)  # the range by which a tall shape's height is scaled, from nearly flat to a stack
_TALL_CHANCE = 0.3  # that a tall shape is drawn. It is the lesser, since downwash makes such shapes large.
_MAX_CANDIDATES = 4  # shapes from which one draw chooses. More would always give the same few.
_NEAREST_CHANCE = 0.7  # that the candidate nearest to the present shape is taken, and not a random one


def turned(state: Array, angle: float) -> Array:
    """Return a state turned about the vertical through its centroid."""
    return np.append(state[:3], state[3:].reshape(3, 3) @ yaw(-angle))


class CompactShapes:
    """A pool of compact shapes of one formation."""

    def __init__(self, steering: Steering, random: np.random.Generator) -> None:
        self._random, space = random, steering.space
        self._significant = steering.significant[3:].reshape(3, 3)
        count = int(np.clip(_MAX_OFFSETS / max(len(steering.offsets), len(steering.weights)), _MIN_DRAWS, _MAX_DRAWS))
        semi_axes = space.keep_out[3:6] + space.separation + _SPARE
        headroom = space.high[2] - space.low[2] - 2 * space.clearance
        self._shapes = []
        for tall in False, True:
            shapes = random.normal(size=(count, 3, 3)) * self._significant
            shapes[..., 1] *= random.uniform(0, 1, (count, 1)) ** 2
            shapes[..., 2] *= random.uniform(_HEIGHT_SCALES[0], _HEIGHT_SCALES[1], (count, 1)) * tall
            apart = np.linalg.norm(steering.offsets[:, 1:] @ shapes / semi_axes, axis=2).min(axis=1, initial=1e9)
            shapes /= np.maximum(apart, 1e-6)[:, None, None]
            length, width, height = np.ptp(steering.weights[:, 1:] @ shapes, axis=1).T
            length[height > headroom] = np.inf
            # This is how many times longer each shape is than the shortest shape that is no wider.
            by_width = np.argsort(width)
            beaten_by = length[by_width] / np.maximum(np.minimum.accumulate(np.minimum(length[by_width], 1e9)), 1e-9)
            beaten_by[length[by_width] > np.linalg.norm(space.high - space.low)] = np.inf
            self._shapes.append(shapes[by_width[np.argsort(beaten_by, kind="stable")[:_KEPT]]])

    def draw(self, state: Array, heading: float) -> Array:
        """Return a state at this state's position whose shape lies along `heading`. Most often it is quick to reach."""
        random, own = self._random, state[3:].reshape(3, 3)
        pool = self._shapes[random.random() < _TALL_CHANCE]
        shapes = pool[random.integers(len(pool), size=random.integers(1, _MAX_CANDIDATES + 1))]
        options = (shapes[:, None] * _FLIPS).reshape(-1, 3, 3) @ yaw(-heading)
        options = np.where(self._significant, options, own)
        distances = np.linalg.norm(options - own, axis=(1, 2))
        chosen = distances.argmin() if random.random() < _NEAREST_CHANCE else random.integers(len(options))
        return np.append(state[:3], options[chosen])
