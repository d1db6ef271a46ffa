"""The sampling search, for rooms in which A* finds no good route.

It finds a few paths with RRT-Connect, takes the shortest, and shortens that further as an elastic band.
"""

import contextlib
import math

import numpy as np

from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.deadline import OutOfTime
from groundstation.planning.search.elastic_band import path_length, relax_band, take_shortcuts
from groundstation.planning.search.navigation_function import NavigationGrid
from groundstation.planning.search.projection_steer import Steering
from groundstation.planning.search.rrt_connect import RrtConnect
from swarmbus.arrays import Array

# The grid covers this many metres round the two ends. The next margin is tried if a single vehicle finds no path.
_MARGINS = (10.0, 25.0, math.inf)
_PATHS = 4  # paths that are compared, since no shortening takes a needless turn out of a path
_OTHER_PATHS_EFFORT = 100_000  # the budget for the paths after the first, in units of `Steering.effort`
_ROUGH_SHORTCUTS = 40  # shortcuts that are tried on each path, which is enough to compare them
_FINE_SHORTCUTS = 100  # further shortcuts that are tried on the shortest path


class SamplingSearch:
    """One sampling search. Nothing is built before the first `find`, and each later call goes on from the last."""

    def __init__(self, space: ConfigurationSpace, start: Array, goal: Array, deadline: float) -> None:
        self.space, self._start, self._goal, self._deadline = space, start, goal, deadline
        self._rrt: RrtConnect | None = None

    @property
    def spent(self) -> float:
        return self._rrt.spent if self._rrt else 0.0

    def find(self, budget: float) -> list[Array] | None:
        """Return a route of affine transforms, or None if none is found before `spent` reaches `budget`."""
        if self._rrt is None:
            self._rrt = self._set_up()
        rrt, steering, deadline = self._rrt, self._rrt.steering, self._deadline
        if not rrt.has_path or (path := rrt.grow(budget)) is None:
            return None
        paths, budget = [take_shortcuts(steering, path, _ROUGH_SHORTCUTS, deadline)], rrt.spent + _OTHER_PATHS_EFFORT
        with contextlib.suppress(OutOfTime):
            while len(paths) < _PATHS and (path := rrt.grow(budget)) is not None:
                paths.append(take_shortcuts(steering, path, _ROUGH_SHORTCUTS, deadline))
        states = relax_band(
            steering, take_shortcuts(steering, min(paths, key=path_length), _FINE_SHORTCUTS, deadline), deadline
        )
        return [self._start, *steering.transform(states[1:-1]), self._goal]

    def furthest(self) -> Array | None:
        """Return the affine transform that got furthest along a single vehicle's path, if there is such a path."""
        rrt = self._rrt
        return rrt.steering.transform(rrt.furthest()) if rrt and rrt.has_path else None

    def _set_up(self) -> RrtConnect:
        """Set up the search. A grid over all of a large room would be too coarse for its doors, so the surroundings of
        the two ends are tried first.
        """
        space, steering = self.space, Steering(self.space)
        ends = np.array([steering.state(self._start), steering.state(self._goal)])
        points = steering.points(ends).reshape(-1, 3)
        for margin in _MARGINS:
            low = np.maximum(space.low, points.min(axis=0) - margin)
            high = np.minimum(space.high, points.max(axis=0) + margin)
            rrt = RrtConnect(
                steering, NavigationGrid(space, low, high, self._deadline), ends[0], ends[1], self._deadline
            )
            if rrt.has_path or np.array_equal([low, high], [space.low, space.high]):
                break
        return rrt


def compile_sampling_search(space: ConfigurationSpace, start: Array, goal: Array) -> None:
    """Compile this search's kernels ahead of a search that has a deadline. Planning an easy room needs none of them."""
    steering = Steering(space)
    NavigationGrid(space, space.low, space.high, math.inf)
    steering.steer(steering.state(start), steering.state(goal))
