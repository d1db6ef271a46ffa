"""Shortens a polyline of affine transforms by shortcuts and relaxation, and keeps every move collision-free."""

import itertools
import math

import numpy as np

from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.deadline import is_past
from swarmbus.arrays import Array

_ROUNDS = 4  # of subdividing and relaxing at most. More give a shorter route, and take longer.
_SWEEPS = 8  # over the polyline in each round
_PIECES = 14  # into which the route is subdivided, so that a change of shape can spread along it
_CONVERGED = 0.998  # times its length before a round. If the route is still longer, no further round is run.
_PULL_SHARES = (1.0, 0.4, 0.12)  # of a pull that are tried in turn, until one is collision-free
_MIN_SAVING = 1e-5  # m. A move that saves less is not worth its collision tests.


def length(space: ConfigurationSpace, transforms: list[Array]) -> float:
    """Return the length of a polyline, as the vehicles' root-mean-square travel."""
    return sum(itertools.starmap(space.distance, itertools.pairwise(transforms)))


def skip_corners(space: ConfigurationSpace, transforms: list[Array], deadline: float = math.inf) -> list[Array]:
    """Shorten a polyline by going from each kept vertex straight to the last one that can be reached directly."""
    kept, at = [transforms[0]], 0
    while at < len(transforms) - 1:
        further = itertools.takewhile(lambda _: not is_past(deadline), range(len(transforms) - 1, at + 1, -1))
        at = next((k for k in further if space.move_is_free(transforms[at], transforms[k])), at + 1)
        kept.append(transforms[at])
    return kept


def shorten(space: ConfigurationSpace, transforms: list[Array], deadline: float = math.inf) -> list[Array]:
    """Relax each vertex towards the line between its neighbours. This also spreads changes of shape along the route."""
    transforms = skip_corners(space, transforms, deadline)
    for _ in range(_ROUNDS):
        before = length(space, transforms)
        if len(transforms) == 2 or is_past(deadline):
            break
        transforms = _subdivide(space, transforms, before / _PIECES)
        for _ in range(_SWEEPS):
            for k in range(1, len(transforms) - 1):
                if not is_past(deadline):
                    transforms[k] = _relax(space, *transforms[k - 1 : k + 2])
        transforms = _drop_needless(space, transforms)
        if length(space, transforms) > _CONVERGED * before:
            break
    return transforms


def _subdivide(space: ConfigurationSpace, transforms: list[Array], longest: float) -> list[Array]:
    finer = [transforms[0]]
    for start, end in itertools.pairwise(transforms):
        finer.extend(np.linspace(start, end, 1 + max(1, math.ceil(space.distance(start, end) / longest)))[1:])
    return finer


def _drop_needless(space: ConfigurationSpace, transforms: list[Array]) -> list[Array]:
    kept = list(transforms)
    for k in range(len(kept) - 2, 0, -1):
        if space.move_is_free(kept[k - 1], kept[k + 1]):
            del kept[k]
    return kept


def _relax(space: ConfigurationSpace, before: Array, transform: Array, after: Array) -> Array:
    """Pull a vertex onto the line between its neighbours.

    Where an obstacle prevents that, try each component of the pull, so that the vertex slides along the obstacle.
    """
    near, far = space.distance(before, transform), space.distance(transform, after)
    target = before + (after - before) * near / max(near + far, 1e-12)
    if space.move_is_free(before, target) and space.move_is_free(target, after):
        return target
    ahead = (after - before)[0] * [1, 1, 0]
    ahead = ahead / np.linalg.norm(ahead) if np.linalg.norm(ahead) > 1e-9 else np.array([1.0, 0, 0])
    axes = (np.array([0, 0, 1.0]), ahead, np.array([-ahead[1], ahead[0], 0]))
    parts = [(rows, np.outer(axis, axis)) for rows in ([1, 0, 0, 0], [0, 1, 1, 1]) for axis in axes]
    best = near + far
    for rows, onto in [([1, 1, 1, 1], np.eye(3)), *parts]:
        pull = np.array(rows)[:, None] * (target - transform) @ onto
        for share in _PULL_SHARES:
            moved = transform + share * pull
            new_length = space.distance(before, moved) + space.distance(moved, after)
            if new_length > best - _MIN_SAVING:
                break
            if space.move_is_free(before, moved) and space.move_is_free(moved, after):
                transform, best = moved, new_length
                break
    return transform
