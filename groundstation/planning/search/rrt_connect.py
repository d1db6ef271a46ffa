"""RRT-Connect for a formation: a tree of states grows from each end until the two meet.

Which shape passes a narrow passage cannot be told from outside it. So each try takes a state that has been reached,
turns or reshapes it at random, and steers it on along a single vehicle's navigation function. The seed is fixed and the
budget counts steps, so a plan repeats exactly.
"""

import math

import numpy as np

from groundstation.planning.search.compact_shapes import CompactShapes, turned
from groundstation.planning.search.deadline import check_deadline
from groundstation.planning.search.navigation_function import NavigationField, NavigationGrid
from groundstation.planning.search.projection_steer import Steering, SteeringWeights, has_arrived
from swarmbus.arrays import Array

# States whose cost to go differs by less than this share a bin. Bins are picked, so a crowded area gets no more tries.
_BIN_WIDTH = 0.5
_RESOLUTION = 0.25  # m within which states count as the same, so that the tree does not fill with near copies
_TRY_EFFORT = 150  # what a try costs apart from its steps, in units of `Steering.effort`
_FIRST_DETOUR = 100  # tries after which another path is looked for. Each later wait is half as long again.
_NODE_STRIDE = 3  # steps of a path between the states that may become nodes
_TOURNAMENT = 3  # nodes of a bin, of which the least tried is picked
_NEAREST_CHANCE = 0.8  # that a try connects to the other tree's nearest node, and not to its root
_HOLD_POSITION = 0.3  # the weight of the position while the shape changes. It is low, so the formation can give way.
_RESHAPE_STEPS = 40  # at most for a change of shape
_SPIN_CHANCE = 0.5  # that the formation turns while it is steered on
_SPIN_DEVIATION = 0.4  # the standard deviation of that turn, as a share of the speed
_UNCHANGED_BELOW = 0.15  # One random number chooses the change before a try. Below this there is none.
_TURN_BELOW = 0.35  # Below this it is a turn.
_PERTURB_BELOW = 0.55  # Below this it is a random perturbation, and above it a compact shape.
_PERTURBATION = (0.1, 0.6)  # m: the range of a perturbation's standard deviation
_LOOK_AHEAD = (0.5, 4.0)  # m: the range of distances ahead at which a compact shape's heading is taken
_RANDOM_HEADING_CHANCE = 0.2  # that its heading is random instead, in case the field misleads


class Tree:
    """States, each with the path that leads to it from its parent, sorted into bins by their cost to go."""

    def __init__(self, steering: Steering, grid: NavigationGrid, root: Array, field: NavigationField) -> None:
        self._steering, self._grid, self.field = steering, grid, field
        self._states, self._squares = np.empty((1024, len(root)), np.float32), np.empty(1024, np.float32)
        self._paths: list[Array] = []
        self._parents: list[int] = []
        self._seen: set[bytes] = set()
        self._bins: dict[int, list[int]] = {}
        self._tries: list[int] = []
        self._store(-1, root[None], int(self._bins_of(root[None])[0]))

    def state(self, node: int) -> Array:
        return self._paths[node][-1]

    def furthest(self) -> Array:
        """Return the newest state in the bin with the least cost to go."""
        return self.state(self._bins[min(self._bins)][-1])

    def follow(self, field: NavigationField) -> None:
        """Take a new field, and sort the nodes into bins by it."""
        self.field, self._bins = field, {}
        for node, cost_bin in enumerate(self._bins_of(self._states[: len(self._paths)] + self.state(0)).tolist()):
            self._bins.setdefault(cost_bin, []).append(node)

    def pick(self, random: np.random.Generator) -> int:
        """Pick a node to extend: from any bin, but more often from one near the goal, and the least tried of a few."""
        order = sorted(self._bins)
        rank = random.random() ** 2 * len(order)
        cost_bin = self._bins[order[int(rank)]]
        node = min(
            (cost_bin[int(share * len(cost_bin))] for share in random.random(_TOURNAMENT)), key=self._tries.__getitem__
        )
        self._tries[node] += 1
        return node

    def extend(self, node: int, path: Array) -> int:
        """Add a path that starts at `node`, and return the node at its end. Only new states can be picked later."""
        if not len(path):
            return node
        indices = np.arange(len(path) - 1, -1, -_NODE_STRIDE)[::-1]
        states, first = path[indices], 0
        keys = np.floor(states / _RESOLUTION).astype(np.int32)
        for index, key, cost_bin in zip(indices.tolist(), keys, self._bins_of(states).tolist(), strict=True):
            is_new = (name := key.tobytes()) not in self._seen
            if is_new or index == len(path) - 1:
                self._seen.add(name)
                node, first = self._store(node, path[first : index + 1], cost_bin if is_new else None), index + 1
        return node

    def nearest(self, state: Array) -> int:
        count = len(self._paths)
        relative = (state - self.state(0)).astype(np.float32)
        return int((self._squares[:count] - 2 * (self._states[:count] @ relative)).argmin())

    def path_to(self, node: int) -> Array:
        """Return the states from the root to a node."""
        paths = []
        while node >= 0:
            paths.append(self._paths[node])
            node = self._parents[node]
        return np.vstack(paths[::-1])

    def _bins_of(self, states: Array) -> Array:
        costs = self._grid.costs(self.field, self._steering.points(states))
        known = np.isfinite(costs)
        means = np.where(known, costs, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.where(known.any(axis=1), means / _BIN_WIDTH, 1e9).astype(int)

    def _store(self, parent: int, path: Array, cost_bin: int | None) -> int:
        node = len(self._paths)
        if node == len(self._states):
            self._states, self._squares = np.tile(self._states, (2, 1)), np.tile(self._squares, 2)
        self._paths.append(path)
        self._parents.append(parent)
        self._tries.append(0)
        self._states[node] = relative = path[-1] - self.state(0)  # Relative to the root, single precision is enough.
        self._squares[node] = relative @ relative
        if cost_bin is not None:
            self._bins.setdefault(cost_bin, []).append(node)
        return node


class RrtConnect:
    """The two trees of one search."""

    def __init__(self, steering: Steering, grid: NavigationGrid, start: Array, goal: Array, deadline: float) -> None:
        self.steering, self._grid, self._ends, self._deadline = steering, grid, (start, goal), deadline
        self._random, self._tries = np.random.default_rng(0), 0
        self._restart(self._fields())
        self.has_path = bool(np.isfinite(grid.costs(self._trees[0].field, steering.points(start))).any())
        self._compact_shapes = CompactShapes(steering, self._random)

    @property
    def spent(self) -> float:
        """The effort so far, in units of `Steering.effort`."""
        return self.steering.steps * self.steering.effort + self._tries * _TRY_EFFORT

    def furthest(self) -> Array:
        return self._trees[0].furthest()

    def grow(self, budget: float) -> Array | None:
        """Return the states from the start to the goal, if the trees meet before `spent` reaches `budget`.

        The trees then begin anew, so that another call finds another path.
        """
        while self.spent < budget:
            check_deadline(self._deadline)
            if self._tries >= self._next_detour:
                self._look_for_a_detour()
            self._tries += 1
            own, other = self._trees[:: 1 if self._tries % 2 else -1]
            node = self._try(own)
            meeting = other.nearest(own.state(node)) if self._random.random() < _NEAREST_CHANCE else 0
            path = self.steering.steer(own.state(node), other.state(meeting))
            node = own.extend(node, path)
            if has_arrived(path, other.state(meeting)):
                joined = np.vstack([own.path_to(node)[:-1], other.path_to(meeting)[::-1]])
                self._restart([tree.field for tree in self._trees])
                return joined if self._tries % 2 else joined[::-1].copy()
        return None

    def _fields(self) -> list[NavigationField]:
        fields = []
        for end in self._ends[::-1]:
            check_deadline(self._deadline)
            fields.append(self._grid.field(self.steering.points(end)))
        return fields

    def _restart(self, fields: list[NavigationField]) -> None:
        self._trees = [Tree(self.steering, self._grid, *each) for each in zip(self._ends, fields, strict=True)]
        self._wait, self._next_detour = _FIRST_DETOUR, self._tries + _FIRST_DETOUR

    def _look_for_a_detour(self) -> None:
        for tree in self._trees:
            points = self.steering.points(tree.furthest())
            self._grid.penalize(points[self._grid.costs(tree.field, points).argmin()])
        for tree, field in zip(self._trees, self._fields(), strict=True):
            tree.follow(field)
        self._wait += self._wait // 2
        self._next_detour += self._wait

    def _try(self, tree: Tree) -> int:
        random, steering = self._random, self.steering
        node, reshaping = tree.pick(random), SteeringWeights(translate=_HOLD_POSITION)
        for target in self._changes(tree, tree.state(node)):
            node = tree.extend(node, steering.steer(tree.state(node), target, reshaping, steps=_RESHAPE_STEPS))
        stiffness, individual = random.random(2) ** 2
        yaw_rate = random.normal(0, _SPIN_DEVIATION) * (random.random() < _SPIN_CHANCE)
        term_weights = SteeringWeights(translate=0.0, reshape=stiffness, individual=individual, yaw_rate=yaw_rate)
        return tree.extend(node, steering.steer(tree.state(node), tree.state(node), term_weights, tree.field))

    def _changes(self, tree: Tree, state: Array) -> list[Array]:
        """Return the states to steer to before going on: none, a turn, a perturbation, or a compact shape."""
        random = self._random
        if (choice := random.random()) < _UNCHANGED_BELOW:
            return []
        if choice < _TURN_BELOW:
            angle = random.uniform(-math.pi, math.pi)
            return [turned(state, part) for part in np.linspace(0, angle, 2 + int(abs(angle)))[1:]]
        if choice < _PERTURB_BELOW:
            return [state + random.normal(0, random.uniform(*_PERTURBATION), len(state)) * self.steering.significant]
        heading = self._grid.heading(tree.field, self.steering.points(state), random.uniform(*_LOOK_AHEAD))
        if heading is None or random.random() < _RANDOM_HEADING_CHANCE:
            heading = random.uniform(0, math.tau)
        return [self._compact_shapes.draw(state, heading)]
