"""Steers a formation towards a target, and lets it slide along what it meets by changing position and shape at once.

Solids and the keep-out spheroid are convex, and positions are linear in the affine transform. So the tangent planes at
one transform bound a polytope of collision-free transforms. Each step is projected onto that polytope.
"""

import math
from typing import NamedTuple

import numpy as np

from groundstation.planning.geometry.solids import HIGH_X, box_is_beyond, distance_to, extent
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.navigation_function import CELL, COUNT, NO_FIELD, ORIGIN, NavigationField
from groundstation.planning.search.projection import SIZE, Scratch, inner, new_scratch, project
from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector, clip, dot, norm, scale, sub, vector
from swarmbus.arrays import Array

MAX_STEP = 0.2  # m: the furthest that a vehicle moves in a step. A longer step needs more faces in the polytope.
MAX_STEPS = 150  # in one call, which is 30 m of travel
_MARGIN = 3e-4  # m kept beyond what is required, so that `move_is_free` agrees
_MIN_THICKNESS = 0.05  # m. A formation counts as at least this thick, or its errors would be stretched into a shape.
_MAX_STALLED_STEPS = 6  # steps without progress, after which the formation counts as stuck
# The rows of the table of faces: the distance to spare, how fast a state changes it, and the least move.
_SPARE, _SENSITIVITY, _BOUND = range(3)
_MIN_PROGRESS = 0.1  # of a step that counts as progress
_MIN_STEPS = 4  # in one call, however large the formation is
_MAX_EFFORT = 20_000  # of one call, about 40 ms, so that the deadline is looked at often enough
_FACES_PER_VEHICLE = 60  # for which memory is kept. A step that needs more is not taken.
# These three estimate the time of a step, in units of effort. One unit is about two microseconds.
_VEHICLES_PER_EFFORT = 8
_PAIRS_PER_EFFORT = 40
_SOLIDS_PER_EFFORT = 300
_LOOK_AHEAD = 3  # steps that are projected at once, to slide further along a face that is met nearly head on
_MARGIN_DECAY = 0.6  # by which the extra clearance shrinks each time that there is no room for it
_MIN_MARGIN_SHARE = 0.2  # of the extra clearance, below which it is given up


class SteeringWeights(NamedTuple):
    """The weights of the terms that make up the desired step."""

    translate: float = 1.0  # moves the position towards the target's
    reshape: float = 1.0  # moves the shape towards the target's
    individual: float = 0.0  # lets each vehicle follow the field by itself. At zero, all follow its mean.
    yaw_rate: float = 0.0  # turns the formation about the vertical, as a share of the speed
    extra_clearance: float = 0.0  # m to keep beyond what is required, where there is room


STRAIGHT_TO_TARGET = SteeringWeights()


class Steering:
    """The steering function of the sampling search.

    It works on states. A state is an affine transform as 12 numbers, of which the first three are the centroid. They
    are scaled so that the distance between two states is the vehicles' root-mean-square distance.
    """

    def __init__(self, space: ConfigurationSpace) -> None:
        self.space = space
        formation = space.coefficients[:, 1:]
        spread, axes = np.linalg.eigh(np.atleast_2d(np.cov(formation.T, bias=True)))
        # These are the numbers of a state that move some vehicle.
        self.significant = np.repeat(np.append(True, spread > _MIN_THICKNESS**2), 3)
        self._to_transform = np.eye(4)
        self._to_transform[1:, 1:] = axes / np.sqrt(np.maximum(spread, _MIN_THICKNESS**2))
        self._to_transform[0, 1:] = -formation.mean(axis=0) @ self._to_transform[1:, 1:]
        self._to_state = np.linalg.inv(self._to_transform)
        self.weights, self.offsets = space.coefficients @ self._to_transform, space.offsets @ self._to_transform[1:]
        faces = len(self.offsets) + len(formation) * min(len(space.solids), _FACES_PER_VEHICLE)
        self._buffers = (
            np.zeros((faces, SIZE)),
            np.zeros((3, faces)),
            np.zeros((2, SIZE)),
            np.zeros((len(formation), 3)),
        )
        self._scratch = new_scratch()
        self._world = space.solids, space.keep_out, self.weights, self.offsets, space.clearance, space.separation
        self.effort = (
            1
            + len(formation) / _VEHICLES_PER_EFFORT
            + len(self.offsets) / _PAIRS_PER_EFFORT
            + len(space.solids) / _SOLIDS_PER_EFFORT
        )
        self._path = np.zeros((int(np.clip(_MAX_EFFORT / self.effort, _MIN_STEPS, MAX_STEPS)) + 1, SIZE))
        self.steps = 0  # taken so far

    def state(self, transform: Array) -> Array:
        """Return the state of an affine transform."""
        return (self._to_state @ transform).ravel()

    def transform(self, state: Array) -> Array:
        return self._to_transform @ state.reshape(*state.shape[:-1], 4, 3)

    def points(self, state: Array) -> Array:
        """Return the vehicles' positions in one state or many."""
        return self.weights @ state.reshape(*state.shape[:-1], 4, 3)

    def move_is_free(self, start: Array, end: Array) -> bool:
        return self.space.move_is_free(self.transform(start), self.transform(end))

    def steer(
        self,
        start: Array,
        target: Array,
        term_weights: SteeringWeights = STRAIGHT_TO_TARGET,
        field: NavigationField = NO_FIELD,
        steps: int = MAX_STEPS,
    ) -> Array:
        """Return the states after `start`, until the formation arrives or is stuck. Each step is collision-free."""
        path = self._path[: steps + 1]
        path[0] = start
        taken = take_steps(self._world, field, target, term_weights, path, self._buffers, self._scratch)
        self.steps += taken + 1
        return path[1 : taken + 1].copy()


def has_arrived(path: Array, target: Array) -> bool:
    """Whether a path that `steer` returned ends at its target."""
    return len(path) > 0 and bool(np.abs(path[-1] - target).max() < 1e-9)


@kernel
def _apply(weights: Array, state: Array) -> Vector:
    x = y = z = 0.0
    for row in range(4):
        x += weights[row] * state[3 * row]
        y += weights[row] * state[3 * row + 1]
        z += weights[row] * state[3 * row + 2]
    return x, y, z


@kernel
def _add_face(weights: Array, normal: Vector, spare: float, normals: Array, table: Array, count: int) -> int:
    """Add a tangent plane to the polytope if there is room for it, and count it either way."""
    if count < len(normals):
        size = math.hypot(norm(vector(weights)), weights[3])
        for k in range(SIZE):
            normals[count, k] = weights[k // 3] * normal[k % 3] / size
        table[_SPARE, count], table[_SENSITIVITY, count] = spare, size
    return count + 1


@kernel
def take_steps(
    world: tuple[Array, Array, Array, Array, float, float],
    field: NavigationField,
    target: Array,
    term_weights: SteeringWeights,
    path: Array,
    buffers: tuple[Array, Array, Array, Array],
    scratch: Scratch,
) -> int:
    """Fill `path` with the states after `path[0]`, and return how many steps were taken."""
    solids, keep_out, weights, offsets, clearance, separation = world
    cells, grid = field
    translate, reshape, individual, yaw_rate, extra_clearance = term_weights
    normals, table, moves, points = buffers
    desired, move, bounds = moves[0], moves[1], table[_BOUND]
    best, stalled = math.inf, 0
    for step in range(len(path) - 1):
        state = path[step]
        for k in range(SIZE):
            desired[k] = (target[k] - state[k]) * (translate if k < 3 else reshape)
        remaining = math.sqrt(inner(desired, desired))
        centroid = vector(state)
        turning = yaw_rate / max(math.sqrt(inner(state, state) - dot(centroid, centroid)), 0.01)
        for row in range(1, 4):
            desired[3 * row] -= turning * state[3 * row + 1]
            desired[3 * row + 1] += turning * state[3 * row]
        to_go, guided = 0.0, 0
        for i in range(len(weights)):
            point = _apply(weights[i], state)
            points[i, 0], points[i, 1], points[i, 2] = point
            index = 0
            for axis in range(3):
                along = clip((point[axis] - grid[ORIGIN, axis]) / grid[CELL, axis], 0.0, grid[COUNT, axis] - 1)
                index = index * int(grid[COUNT, axis]) + int(along)
            cell = cells[index]
            if cell[3] < math.inf:
                to_go, guided = to_go + cell[3], guided + 1
                direction = sub(vector(cell), point)
                direction = scale(direction, 1 / (len(weights) * max(norm(direction), grid[CELL, 0])))
                for k in range(SIZE):
                    desired[k] += weights[i, k // 3] * direction[k % 3] * (1.0 if k < 3 else individual)
        if guided:
            remaining = to_go / guided
        best, stalled = (remaining, 0) if remaining < best - _MIN_PROGRESS * MAX_STEP else (best, stalled + 1)
        if stalled > _MAX_STALLED_STEPS:
            return step

        count = 0
        low, high = extent(points)
        for row in range(len(solids)):
            solid = solids[row]
            if not box_is_beyond(solid, low, high, clearance + MAX_STEP):
                for i in range(len(points)):
                    point = vector(points[i])
                    if not box_is_beyond(solid, point, point, clearance + MAX_STEP):
                        distance, normal = distance_to(solid, point)
                        count = _add_face(weights[i], normal, distance - clearance, normals, table, count)
        for i in range(len(offsets)):
            offset = _apply(offsets[i], state)
            if norm((offset[0], offset[1], 0.0)) < keep_out[HIGH_X] + separation + 2 * MAX_STEP:
                distance, normal = distance_to(keep_out, offset)
                count = _add_face(offsets[i], normal, distance - separation, normals, table, count)
        if count > len(normals):
            return step

        step_scale = min(1.0, _LOOK_AHEAD * MAX_STEP / max(math.sqrt(inner(desired, desired)), 1e-12))
        extra = extra_clearance
        while True:
            for row in range(count):
                spare = table[_SPARE, row]
                bounds[row] = (extra - spare if extra else min(_MARGIN - spare, 0.0)) / table[_SENSITIVITY, row]
            for k in range(SIZE):
                move[k] = step_scale * desired[k]
            solved = project(normals, bounds, count, move, scratch)
            if not extra or (
                solved and inner(move, move) < inner(desired, desired) + 4 * extra_clearance * extra_clearance
            ):
                break
            extra = _MARGIN_DECAY * extra if extra > _MIN_MARGIN_SHARE * extra_clearance else 0.0
        if not solved:
            return step

        furthest = MAX_STEP  # The faces that were left out are further away than this.
        for i in range(len(weights)):
            furthest = max(furthest, norm(_apply(weights[i], move)))
        missed = 0.0
        for k in range(SIZE):
            path[step + 1, k] = state[k] + move[k] * MAX_STEP / furthest
            missed += abs(path[step + 1, k] - target[k]) * (translate if k < 3 else reshape)
        if missed < 1e-9 and not guided:
            return step + 1
    return len(path) - 1
