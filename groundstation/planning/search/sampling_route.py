"""A route for where the lattice has none: grow trees by gliding, take the shortest of a few ways, and pull it taut."""

import contextlib
import math

import numpy as np

from groundstation.planning.geometry.space import Space
from groundstation.planning.search.deadline import OutOfTime
from groundstation.planning.search.elastic_band import cut_short, tauten, trail_length
from groundstation.planning.search.guide import Guide
from groundstation.planning.search.projection_steer import Glider
from groundstation.planning.search.rrt_connect import Trees
from swarmbus.arrays import Array

_MARGINS = (10.0, 25.0, math.inf)  # m round the two ends
_WAYS = 4  # compared, since no pulling takes a needless turn out of one
_FOR_OTHER_WAYS = 100_000  # in the unit of `Glider.effort`
_ROUGH_CUTS, _FINE_CUTS = 40, 100


class Gliding:
    """Nothing is built before the first `find`, and each later one goes on from where the last stopped."""

    def __init__(self, space: Space, start: Array, goal: Array, deadline: float) -> None:
        self.space, self._start, self._goal, self._deadline = space, start, goal, deadline
        self._trees: Trees | None = None

    @property
    def spent(self) -> float:
        return self._trees.spent if self._trees else 0.0

    def find(self, budget: float) -> list[Array] | None:
        if self._trees is None:
            self._trees = self._plant()
        trees, glider, deadline = self._trees, self._trees.glider, self._deadline
        if not trees.has_a_way or (way := trees.grow(budget)) is None:
            return None
        ways, budget = [cut_short(glider, way, _ROUGH_CUTS, deadline)], trees.spent + _FOR_OTHER_WAYS
        with contextlib.suppress(OutOfTime):
            while len(ways) < _WAYS and (way := trees.grow(budget)) is not None:
                ways.append(cut_short(glider, way, _ROUGH_CUTS, deadline))
        states = tauten(glider, cut_short(glider, min(ways, key=trail_length), _FINE_CUTS, deadline), deadline)
        return [self._start, *glider.pose(states[1:-1]), self._goal]

    def foremost(self) -> Array | None:
        """The pose that got furthest along a lone vehicle's way, if there is such a way."""
        trees = self._trees
        return trees.glider.pose(trees.foremost()) if trees and trees.has_a_way else None

    def _plant(self) -> Trees:
        """A grid over all of a large room would be too coarse for its doors, so the ends' surroundings come first."""
        space, glider = self.space, Glider(self.space)
        ends = np.array([glider.state(self._start), glider.state(self._goal)])
        points = glider.points(ends).reshape(-1, 3)
        for margin in _MARGINS:
            low = np.maximum(space.low, points.min(axis=0) - margin)
            high = np.minimum(space.high, points.max(axis=0) + margin)
            trees = Trees(glider, Guide(space, low, high, self._deadline), ends[0], ends[1], self._deadline)
            if trees.has_a_way or np.array_equal([low, high], [space.low, space.high]):
                break
        return trees


def compile_gliding(space: Space, start: Array, goal: Array) -> None:
    """Ahead of a search that has a deadline: an easy room needs none of these kernels."""
    glider = Glider(space)
    Guide(space, space.low, space.high, math.inf)
    glider.glide(glider.state(start), glider.state(goal))
