"""Search by gliding: a tree of states grows from each end, pushed along a lone vehicle's way, until the two meet.

Which shape passes a tight place cannot be told from outside it. So each try takes a state that has been reached, turns
or reshapes it at random, and pushes it on. The seed is fixed and the budget counts steps, so a plan repeats.
"""

import math

import numpy as np

from groundstation.planning.search.deadline import keep
from groundstation.planning.search.guide import Flow, Guide
from groundstation.planning.search.packings import Packings, turned
from groundstation.planning.search.projection_steer import Glider, Push, has_arrived
from swarmbus.arrays import Array

_BAND = 0.5  # of cost to go, within which states count as equally far on
_GRAIN = 0.25  # m within which states count as the same
_TRY_EFFORT = 150  # what a try costs beside its steps, in the unit of `Glider.effort`
_FIRST_DETOUR = 100  # tries after which another way is looked for; each later wait is half as long again


class Tree:
    """States, each with the trail that leads to it from its parent, sorted into bands by their cost to go."""

    def __init__(self, glider: Glider, guide: Guide, root: Array, flow: Flow) -> None:
        self._glider, self._guide, self.flow = glider, guide, flow
        self._states, self._squares = np.empty((1024, len(root)), np.float32), np.empty(1024, np.float32)
        self._trails: list[Array] = []
        self._parents: list[int] = []
        self._seen: set[bytes] = set()
        self._bands: dict[int, list[int]] = {}
        self._tries: list[int] = []
        self._store(-1, root[None], int(self._bands_of(root[None])[0]))

    def state(self, node: int) -> Array:
        return self._trails[node][-1]

    def foremost(self) -> Array:
        return self.state(self._bands[min(self._bands)][-1])

    def follow(self, flow: Flow) -> None:
        self.flow, self._bands = flow, {}
        for node, band in enumerate(self._bands_of(self._states[: len(self._trails)] + self.state(0)).tolist()):
            self._bands.setdefault(band, []).append(node)

    def pick(self, random: np.random.Generator) -> int:
        """From any band, but more often from the foremost; and of a few in it, the least tried."""
        order = sorted(self._bands)
        rank = random.random() ** 2 * len(order)
        band = self._bands[order[int(rank)]]
        node = min((band[int(share * len(band))] for share in random.random(3)), key=self._tries.__getitem__)
        self._tries[node] += 1
        return node

    def extend(self, node: int, trail: Array) -> int:
        """Returns the node at the trail's end. Only states unlike those known can be picked later."""
        if not len(trail):
            return node
        nominal_positions = np.arange(len(trail) - 1, -1, -3)[::-1]
        states, first = trail[nominal_positions], 0
        keys = np.floor(states / _GRAIN).astype(np.int32)
        for mark, key, band in zip(nominal_positions.tolist(), keys, self._bands_of(states).tolist(), strict=True):
            is_new = (name := key.tobytes()) not in self._seen
            if is_new or mark == len(trail) - 1:
                self._seen.add(name)
                node, first = self._store(node, trail[first : mark + 1], band if is_new else None), mark + 1
        return node

    def nearest(self, state: Array) -> int:
        count = len(self._trails)
        relative = (state - self.state(0)).astype(np.float32)
        return int((self._squares[:count] - 2 * (self._states[:count] @ relative)).argmin())

    def way_to(self, node: int) -> Array:
        trails = []
        while node >= 0:
            trails.append(self._trails[node])
            node = self._parents[node]
        return np.vstack(trails[::-1])

    def _bands_of(self, states: Array) -> Array:
        costs = self._guide.costs(self.flow, self._glider.points(states))
        known = np.isfinite(costs)
        means = np.where(known, costs, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return np.where(known.any(axis=1), means / _BAND, 1e9).astype(int)

    def _store(self, parent: int, trail: Array, band: int | None) -> int:
        node = len(self._trails)
        if node == len(self._states):
            self._states, self._squares = np.tile(self._states, (2, 1)), np.tile(self._squares, 2)
        self._trails.append(trail)
        self._parents.append(parent)
        self._tries.append(0)
        self._states[node] = relative = trail[-1] - self.state(0)  # from the root, where single precision is enough
        self._squares[node] = relative @ relative
        if band is not None:
            self._bands.setdefault(band, []).append(node)
        return node


class Trees:
    def __init__(self, glider: Glider, guide: Guide, start: Array, goal: Array, deadline: float) -> None:
        self.glider, self._guide, self._ends, self._deadline = glider, guide, (start, goal), deadline
        self._random, self._tries = np.random.default_rng(0), 0
        self._plant(self._flows())
        self.has_a_way = bool(np.isfinite(guide.costs(self._trees[0].flow, glider.points(start))).any())
        self._packings = Packings(glider, self._random)

    @property
    def spent(self) -> float:
        return self.glider.steps * self.glider.effort + self._tries * _TRY_EFFORT

    def foremost(self) -> Array:
        return self._trees[0].foremost()

    def grow(self, budget: float) -> Array | None:
        """States from the start to the goal, if the trees meet before `spent` reaches `budget`. They then begin anew,
        so that another call finds another way."""
        while self.spent < budget:
            keep(self._deadline)
            if self._tries >= self._next_detour:
                self._look_for_a_detour()
            self._tries += 1
            own, other = self._trees[:: 1 if self._tries % 2 else -1]
            node = self._try(own)
            meeting = other.nearest(own.state(node)) if self._random.random() < 0.8 else 0
            trail = self.glider.glide(own.state(node), other.state(meeting))
            node = own.extend(node, trail)
            if has_arrived(trail, other.state(meeting)):
                way = np.vstack([own.way_to(node)[:-1], other.way_to(meeting)[::-1]])
                self._plant([tree.flow for tree in self._trees])
                return way if self._tries % 2 else way[::-1].copy()
        return None

    def _flows(self) -> list[Flow]:
        flows = []
        for end in self._ends[::-1]:
            keep(self._deadline)
            flows.append(self._guide.flow(self.glider.points(end)))
        return flows

    def _plant(self, flows: list[Flow]) -> None:
        self._trees = [Tree(self.glider, self._guide, *each) for each in zip(self._ends, flows, strict=True)]
        self._wait, self._next_detour = _FIRST_DETOUR, self._tries + _FIRST_DETOUR

    def _look_for_a_detour(self) -> None:
        for tree in self._trees:
            points = self.glider.points(tree.foremost())
            self._guide.shun(points[self._guide.costs(tree.flow, points).argmin()])
        for tree, flow in zip(self._trees, self._flows(), strict=True):
            tree.follow(flow)
        self._wait += self._wait // 2
        self._next_detour += self._wait

    def _try(self, tree: Tree) -> int:
        random, glider = self._random, self.glider
        node = tree.pick(random)
        for target in self._changes(tree, tree.state(node)):
            node = tree.extend(node, glider.glide(tree.state(node), target, Push(pull=0.3), steps=40))
        stiffness, funnel = random.random(2) ** 2
        push = Push(0.0, stiffness, funnel, spin=random.normal(0, 0.4) * (random.random() < 0.5))
        return tree.extend(node, glider.glide(tree.state(node), tree.state(node), push, tree.flow))

    def _changes(self, tree: Tree, state: Array) -> list[Array]:
        """The states to make for before pushing on: none, a turn, a shake, or a small shape along the way ahead."""
        random = self._random
        if (choice := random.random()) < 0.15:
            return []
        if choice < 0.35:
            angle = random.uniform(-math.pi, math.pi)
            return [turned(state, part) for part in np.linspace(0, angle, 2 + int(abs(angle)))[1:]]
        if choice < 0.55:
            return [state + random.normal(0, random.uniform(0.1, 0.6), len(state)) * self.glider.matters]
        heading = self._guide.heading(tree.flow, self.glider.points(state), random.uniform(0.5, 4))
        if heading is None or random.random() < 0.2:
            heading = random.uniform(0, math.tau)
        return [self._packings.draw(state, heading)]
