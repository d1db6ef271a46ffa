"""Push a formation, and let it slide along whatever it meets, giving way in position and shape at once.

Solids and the keep-out spheroid are convex, and positions are linear in the pose. So the tangent planes at one pose
bound a polytope of free poses, and each step goes to the point of it that is nearest to where the push would lead.
"""

import math
from typing import NamedTuple

import numpy as np

from groundstation.planning.geometry.solids import HIGH_X, box_is_beyond, extent, gap
from groundstation.planning.geometry.space import Space
from groundstation.planning.search.guide import CELL, COUNT, NO_FLOW, ORIGIN, Flow
from groundstation.planning.search.projection import SIZE, Scratch, inner, new_scratch, project
from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, clip, dot, norm, scale, sub, vector
from swarmbus.arrays import Array

STRIDE = 0.2  # m: the furthest that a vehicle moves in a step
MOST_STEPS = 150
_SKIN = 3e-4  # m kept beyond what is required, so that `move_is_free` agrees
_THINNEST = 0.05  # m: a formation counts as at least this thick, or its noise would be stretched into a shape
_PATIENCE = 6  # steps without progress
_SPARE, _LEVER, _BOUND = range(3)  # of a face: the distance to spare, how fast a state changes it, the least move


class Push(NamedTuple):
    pull: float = 1.0  # of the position towards the target's
    reshape: float = 1.0  # of the shape towards the target's
    funnel: float = 0.0  # how far each vehicle follows the flow for itself, rather than all of them its mean
    spin: float = 0.0  # about the vertical, as a share of the speed
    comfort: float = 0.0  # m to keep beyond what is required, where there is room


PULL = Push()


class Glider:
    """Works on states: poses as 12 numbers, of which the first three are the centroid, scaled so that the distance
    between two states is the vehicles' root-mean-square distance."""

    def __init__(self, space: Space) -> None:
        self.space = space
        formation = space.coefficients[:, 1:]
        spread, axes = np.linalg.eigh(np.atleast_2d(np.cov(formation.T, bias=True)))
        self.matters = np.repeat(np.append(True, spread > _THINNEST**2), 3)  # the numbers that move some vehicle
        self._to_pose = np.eye(4)
        self._to_pose[1:, 1:] = axes / np.sqrt(np.maximum(spread, _THINNEST**2))
        self._to_pose[0, 1:] = -formation.mean(axis=0) @ self._to_pose[1:, 1:]
        self._to_state = np.linalg.inv(self._to_pose)
        self.weights, self.offsets = space.coefficients @ self._to_pose, space.offsets @ self._to_pose[1:]
        faces = len(self.offsets) + len(formation) * min(len(space.solids), 60)
        self._buffers = (
            np.zeros((faces, SIZE)),
            np.zeros((3, faces)),
            np.zeros((2, SIZE)),
            np.zeros((len(formation), 3)),
        )
        self._scratch = new_scratch()
        self._world = space.solids, space.keep_out, self.weights, self.offsets, space.clearance, space.separation
        self.effort = 1 + len(formation) / 8 + len(self.offsets) / 40 + len(space.solids) / 300  # of a step
        self._trail = np.zeros((int(np.clip(20_000 / self.effort, 4, MOST_STEPS)) + 1, SIZE))
        self.steps = 0  # taken so far

    def state(self, pose: Array) -> Array:
        return (self._to_state @ pose).ravel()

    def pose(self, state: Array) -> Array:
        return self._to_pose @ state.reshape(*state.shape[:-1], 4, 3)

    def points(self, state: Array) -> Array:
        return self.weights @ state.reshape(*state.shape[:-1], 4, 3)

    def move_is_free(self, start: Array, end: Array) -> bool:
        return self.space.move_is_free(self.pose(start), self.pose(end))

    def glide(
        self, start: Array, target: Array, push: Push = PULL, flow: Flow = NO_FLOW, steps: int = MOST_STEPS
    ) -> Array:
        """The states after `start`, until it arrives or gets no further. The move from each to the next is free."""
        trail = self._trail[: steps + 1]
        trail[0] = start
        taken = take_steps(self._world, flow, target, push, trail, self._buffers, self._scratch)
        self.steps += taken + 1
        return trail[1 : taken + 1].copy()


def has_arrived(trail: Array, target: Array) -> bool:
    return len(trail) > 0 and bool(np.abs(trail[-1] - target).max() < 1e-9)


@kernel
def _place(weights: Array, state: Array) -> Vector:
    x = y = z = 0.0
    for row in range(4):
        x += weights[row] * state[3 * row]
        y += weights[row] * state[3 * row + 1]
        z += weights[row] * state[3 * row + 2]
    return x, y, z


@kernel
def _add_face(weights: Array, normal: Vector, spare: float, normals: Array, table: Array, count: int) -> int:
    if count < len(normals):
        size = math.hypot(norm(vector(weights)), weights[3])
        for k in range(SIZE):
            normals[count, k] = weights[k // 3] * normal[k % 3] / size
        table[_SPARE, count], table[_LEVER, count] = spare, size
    return count + 1


@kernel
def take_steps(
    world: tuple[Array, Array, Array, Array, float, float],
    flow: Flow,
    target: Array,
    push: Push,
    trail: Array,
    buffers: tuple[Array, Array, Array, Array],
    scratch: Scratch,
) -> int:
    solids, keep_out, weights, offsets, clearance, separation = world
    cells, grid = flow
    pull, reshape, funnel, spin, comfort = push
    normals, table, moves, points = buffers
    wish, move, bounds = moves[0], moves[1], table[_BOUND]
    best, stalled = math.inf, 0
    for step in range(len(trail) - 1):
        state = trail[step]
        for k in range(SIZE):
            wish[k] = (target[k] - state[k]) * (pull if k < 3 else reshape)
        remaining = math.sqrt(inner(wish, wish))
        centroid = vector(state)
        turning = spin / max(math.sqrt(inner(state, state) - dot(centroid, centroid)), 0.01)
        for row in range(1, 4):
            wish[3 * row] -= turning * state[3 * row + 1]
            wish[3 * row + 1] += turning * state[3 * row]
        to_go, guided = 0.0, 0
        for i in range(len(weights)):
            point = _place(weights[i], state)
            points[i, 0], points[i, 1], points[i, 2] = point
            index = 0
            for axis in range(3):
                along = clip((point[axis] - grid[ORIGIN, axis]) / grid[CELL, axis], 0.0, grid[COUNT, axis] - 1)
                index = index * int(grid[COUNT, axis]) + int(along)
            cell = cells[index]
            if cell[3] < math.inf:
                to_go, guided = to_go + cell[3], guided + 1
                way = sub(vector(cell), point)
                way = scale(way, 1 / (len(weights) * max(norm(way), grid[CELL, 0])))
                for k in range(SIZE):
                    wish[k] += weights[i, k // 3] * way[k % 3] * (1.0 if k < 3 else funnel)
        if guided:
            remaining = to_go / guided
        best, stalled = (remaining, 0) if remaining < best - 0.1 * STRIDE else (best, stalled + 1)
        if stalled > _PATIENCE:
            return step

        count = 0
        low, high = extent(points)
        for row in range(len(solids)):
            solid = solids[row]
            if not box_is_beyond(solid, low, high, clearance + STRIDE):
                for i in range(len(points)):
                    point = vector(points[i])
                    if not box_is_beyond(solid, point, point, clearance + STRIDE):
                        distance, normal = gap(solid, point)
                        count = _add_face(weights[i], normal, distance - clearance, normals, table, count)
        for i in range(len(offsets)):
            offset = _place(offsets[i], state)
            if norm((offset[0], offset[1], 0.0)) < keep_out[HIGH_X] + separation + 2 * STRIDE:
                distance, normal = gap(keep_out, offset)
                count = _add_face(offsets[i], normal, distance - separation, normals, table, count)
        if count > len(normals):
            return step

        # A wish of several strides slides further along a face that it meets nearly head on.
        eagerness = min(1.0, 3 * STRIDE / max(math.sqrt(inner(wish, wish)), 1e-12))
        extra = comfort
        while True:
            for row in range(count):
                spare = table[_SPARE, row]
                bounds[row] = (extra - spare if extra else min(_SKIN - spare, 0.0)) / table[_LEVER, row]
            for k in range(SIZE):
                move[k] = eagerness * wish[k]
            solved = project(normals, bounds, count, move, scratch)
            if not extra or (solved and inner(move, move) < inner(wish, wish) + 4 * comfort * comfort):
                break
            extra = 0.6 * extra if extra > 0.2 * comfort else 0.0
        if not solved:
            return step

        furthest = STRIDE  # the faces left out are further than this
        for i in range(len(weights)):
            furthest = max(furthest, norm(_place(weights[i], move)))
        missed = 0.0
        for k in range(SIZE):
            trail[step + 1, k] = state[k] + move[k] * STRIDE / furthest
            missed += abs(trail[step + 1, k] - target[k]) * (pull if k < 3 else reshape)
        if missed < 1e-9 and not guided:
            return step + 1
    return len(trail) - 1
