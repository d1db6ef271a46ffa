"""Pull a polyline of poses taut, keeping every move free."""

import itertools
import math

import numpy as np

from groundstation.planning.geometry.space import Space
from groundstation.planning.search.deadline import is_past
from swarmbus.arrays import Array

_ROUNDS = 4
_SWEEPS = 8
_PIECES = 14


def length(space: Space, poses: list[Array]) -> float:
    return sum(itertools.starmap(space.distance, itertools.pairwise(poses)))


def skip_corners(space: Space, poses: list[Array], deadline: float = math.inf) -> list[Array]:
    """From each kept pose, go straight to the last one in sight."""
    kept, at = [poses[0]], 0
    while at < len(poses) - 1:
        further = itertools.takewhile(lambda _: not is_past(deadline), range(len(poses) - 1, at + 1, -1))
        at = next((k for k in further if space.move_is_free(poses[at], poses[k])), at + 1)
        kept.append(poses[at])
    return kept


def shorten(space: Space, poses: list[Array], deadline: float = math.inf) -> list[Array]:
    """Relaxing each pose towards the line between its neighbours also spreads a change of shape along the way."""
    poses = skip_corners(space, poses, deadline)
    for _ in range(_ROUNDS):
        before = length(space, poses)
        if len(poses) == 2 or is_past(deadline):
            break
        poses = _subdivide(space, poses, before / _PIECES)
        for _ in range(_SWEEPS):
            for k in range(1, len(poses) - 1):
                if not is_past(deadline):
                    poses[k] = _relax(space, *poses[k - 1 : k + 2])
        poses = _drop_needless(space, poses)
        if length(space, poses) > 0.998 * before:
            break
    return poses


def _subdivide(space: Space, poses: list[Array], longest: float) -> list[Array]:
    finer = [poses[0]]
    for start, end in itertools.pairwise(poses):
        finer.extend(np.linspace(start, end, 1 + max(1, math.ceil(space.distance(start, end) / longest)))[1:])
    return finer


def _drop_needless(space: Space, poses: list[Array]) -> list[Array]:
    kept = list(poses)
    for k in range(len(kept) - 2, 0, -1):
        if space.move_is_free(kept[k - 1], kept[k + 1]):
            del kept[k]
    return kept


def _relax(space: Space, before: Array, pose: Array, after: Array) -> Array:
    """Try the whole pull; where an obstacle stops that, try its parts, so that the pose slides along the obstacle."""
    near, far = space.distance(before, pose), space.distance(pose, after)
    target = before + (after - before) * near / max(near + far, 1e-12)
    if space.move_is_free(before, target) and space.move_is_free(target, after):
        return target
    ahead = (after - before)[0] * [1, 1, 0]
    ahead = ahead / np.linalg.norm(ahead) if np.linalg.norm(ahead) > 1e-9 else np.array([1.0, 0, 0])
    axes = (np.array([0, 0, 1.0]), ahead, np.array([-ahead[1], ahead[0], 0]))
    parts = [(rows, np.outer(axis, axis)) for rows in ([1, 0, 0, 0], [0, 1, 1, 1]) for axis in axes]
    best = near + far
    for rows, onto in [([1, 1, 1, 1], np.eye(3)), *parts]:
        pull = np.array(rows)[:, None] * (target - pose) @ onto
        for share in (1.0, 0.4, 0.12):
            moved = pose + share * pull
            new_length = space.distance(before, moved) + space.distance(moved, after)
            if new_length > best - 1e-5:
                break
            if space.move_is_free(before, moved) and space.move_is_free(moved, after):
                pose, best = moved, new_length
                break
    return pose
