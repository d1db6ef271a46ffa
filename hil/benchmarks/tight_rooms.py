"""Generates seeded rooms in which the solution turns, steps aside or changes shape inside a narrow space.

The rooms have corners, a vestibule or doors in series, for 4 to 16 vehicles. As in `rooms.py`, the planner never sees
the solution, and the ranges of the random draws define the benchmark.
"""

import itertools
import math

import numpy as np

from groundstation.mission.mission import Mission
from hil.benchmarks.rooms import CLEARANCE, POST_RADIUS, SPACING, if_solved, random_formation, wall_solids, yawed
from swarmbus.arrays import Array

WALL = 2 * POST_RADIUS  # m thick
KINDS = ("corner", "vestibule", "doors")
_DRAWS = 2000  # random shapes from which the solution's is chosen. More give a tighter room.


class _Solution:
    """A solution, and the boxes of free space that are fitted round it one after another. It starts along x."""

    def __init__(self, points: Array, random: np.random.Generator) -> None:
        self.points, self.random, self.slack = points, random, CLEARANCE + random.uniform(0.01, 0.05)
        self.ceiling = 1.0 + points[:, 2].max() + random.uniform(0.55, 1.2) ** 2
        self.stops, self.shape = [points + np.array([0, 0, 1.0])], np.eye(3)
        self.boxes: list[Array] = []  # low and high corners
        self.dead_ends: list[Array] = []
        self.axes = np.eye(3)  # columns: ahead, left, up
        self.face = 0.0  # how far ahead the last box ends

    def chamber(self, shapes: list[Array], step: Array, spare: float = 0.0) -> None:
        """Add a box in which the formation takes these shapes, and then takes this step in its own axes."""
        sweep = np.array([self.points @ shape.T for shape in [self.shape, *shapes]]) + self.stops[-1].mean(axis=0)
        sweep = sweep @ self.axes
        if not spare:  # The formation keeps to one corner, which takes the least room.
            outermost = np.where(step[:2] > 0, sweep[..., :2].min(axis=1), sweep[..., :2].max(axis=1))
            sweep[..., :2] -= (outermost - outermost[0])[:, None]
        sweep = np.concatenate([sweep, sweep[-1:] + step])
        low = sweep.min(axis=(0, 1)) - self.slack - spare * self.random.uniform(0.2, 1, 3)
        high = sweep.max(axis=(0, 1)) + self.slack + spare * self.random.uniform(0.2, 1, 3)
        shift = np.array([self.face - low[0], 0, 0]) * bool(self.boxes)
        self.stops += list((sweep + shift) @ self.axes.T)
        self.shape = shapes[-1] if shapes else self.shape
        self.boxes.append(self._box(low + shift, high + shift))
        self._reach_face()

    def door(self, framed: bool) -> None:
        """Add a door that is as wide as the formation is now and, if `framed`, as high."""
        body = self.stops[-1] @ self.axes
        low, high = body.min(axis=0) - self.slack, body.max(axis=0) + self.slack
        low[0], high[0] = self.face, self.face + WALL
        self.boxes.append(self._box(low, high))
        if framed:
            self.boxes[-1][:, 2] = low[2] * (self.random.random() < 0.5), high[2]
        self._reach_face()

    def corridor(self, sides: list[int]) -> None:
        """Add a corridor that turns left (1) or right (-1). The formation can just turn along its outer walls."""
        turns, body = [], self.points @ self.shape.T @ self.axes
        for side in sides:
            sweep = np.array([body @ yawed(side * angle).T for angle in np.linspace(0, math.pi / 2, 31)])
            inward = sweep[..., :2] * [-1, side]
            turns.append((side, sweep, inward.min(axis=1), (inward - inward.min(axis=1, keepdims=True)).min(axis=2)))
        half = max(max(depths.max() for *_, depths in turns), np.ptp(body[:, 1])) / 2 + self.slack
        here = self.stops[-1] @ self.axes
        at = np.array([self.face + half, (here[:, 1].min() + here[:, 1].max()) / 2, here[:, 2].mean()]) @ self.axes.T
        for turn in [*turns, None]:
            start = at @ self.axes
            end = start + np.array([np.ptp(body[:, 0]) + self.random.uniform(0.5, 2.5), 0, 0])
            self.boxes.append(self._box(start - half, end + half))
            at = end @ self.axes.T
            if turn is None:
                break
            side, sweep, outermost, _ = turn
            shifts = np.pad((self.slack - half - outermost) * [-1, side], ((0, 0), (0, 1)))
            self.stops += list((end + sweep + shifts[:, None]) @ self.axes.T)
            if self.random.random() < 0.2:  # a T junction
                stub = end - np.array([0, side * self.random.uniform(0.5, 2), 0])
                self.dead_ends.append(self._box(np.minimum(end, stub) - half, np.maximum(end, stub) + half))
            self.shape = yawed(side * math.pi / 2) @ self.shape
            self.turn(side)
        ahead = self.stops[-1] @ self.axes
        self.stops.append(self.stops[-1] + self.axes[:, 0] * (end[0] - ahead[:, 0].max()))
        self._reach_face()

    def turn(self, side: int) -> None:
        self.axes = (yawed(side * math.pi / 2) @ self.axes).round()
        self._reach_face()

    def has_short_cut(self) -> bool:
        """Whether two boxes that do not follow one another have less than a wall between them."""
        apart = [(a, b) for k, a in enumerate(self.boxes) for b in self.boxes[k + 2 :]]
        return any(_within_a_wall(a, b) for a, b in apart) or any(
            sum(_within_a_wall(stub, box) for box in self.boxes) > 2 for stub in self.dead_ends
        )

    def slabs(self) -> list[tuple[Array, Array]]:
        """Return the lintels, the sills, and each box's four walls except where other boxes open into it."""
        boxes, slabs = self.boxes + self.dead_ends, []
        for box in boxes:
            for bottom, top in (0.0, box[0, 2]), (box[1, 2], self.ceiling):
                slabs += [(np.append(box[0, :2], bottom), np.append(box[1, :2], top))] * bool(top > bottom)
            for across, end in itertools.product((0, 1), repeat=2):
                along, wall = 1 - across, np.column_stack([box[:, :2] + [[-WALL], [WALL]], [0, self.ceiling]])
                wall[1 - end, across] = box[end, across]
                cuts = sorted(other[:, along].tolist() for other in boxes if _overlap(wall, other).min() > 1e-6)
                begin = wall[0, along]
                for low, high in [*cuts, [wall[1, along]] * 2]:
                    if low - begin > WALL - 1e-6:
                        piece = wall.copy()
                        piece[:, along] = begin, low
                        slabs.append((piece[0], piece[1]))
                    begin = max(begin, high)
        return slabs

    def _box(self, low: Array, high: Array) -> Array:
        """Return a box from floor to ceiling, between corners that are given in the formation's axes."""
        return np.column_stack([np.sort(np.array([low, high]) @ self.axes.T, axis=0)[:, :2], [0, self.ceiling]])

    def _reach_face(self) -> None:
        self.face = float((self.boxes[-1] @ self.axes)[:, 0].max())


def _overlap(a: Array, b: Array) -> Array:
    return (np.minimum(a[1], b[1]) - np.maximum(a[0], b[0]))[:2]


def _within_a_wall(a: Array, b: Array) -> bool:
    return bool(_overlap(a, b).min() > 1e-6 - WALL)


def _small_shape(points: Array, random: np.random.Generator) -> Array:
    """Return a short and narrow one of many random shapes, each scaled until its closest pair is just apart."""
    first, second = np.triu_indices(len(points), 1)
    ahead, aside = random.uniform(-math.pi / 2, math.pi / 2, _DRAWS), random.uniform(-1, 1, _DRAWS)
    angles = np.column_stack([ahead, ahead + math.pi / 2 + aside])
    horizontal = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    horizontal[:, 1] *= random.uniform(0.05, 1, (_DRAWS, 1))
    closest = np.linalg.norm(horizontal @ (points[first] - points[second])[:, :2].T, axis=1).min(axis=1)
    horizontal *= SPACING / closest[:, None, None]
    shape = np.diag([1, 1, random.uniform(0.1, 0.7)])
    shape[:2, :2] = horizontal[(np.ptp(horizontal @ points[:, :2].T, axis=2) @ [1, random.uniform(2, 10)]).argmin()]
    return shape


def _shapes_between(points: Array, first: Array, last: Array) -> list[Array]:
    """Return shapes that lead from one to another, each enlarged just enough to keep all pairs apart."""
    one, other = np.triu_indices(len(points), 1)
    shapes = np.linspace(first, last, 25)[1:]
    least = np.linalg.norm((shapes @ (points[one] - points[other]).T)[:, :2], axis=1).min(axis=1)
    return [np.diag([grow, grow, 1]) @ q for q, grow in zip(shapes, np.maximum(SPACING / least, 1), strict=True)]


def _turning(shape: Array, angle: float) -> list[Array]:
    return [yawed(part) @ shape for part in np.linspace(0, angle, 2 + int(abs(angle) / 0.05))]


def _solution(kind: str, random: np.random.Generator) -> _Solution:
    """Build a solution from a hall through the narrow space to another hall. One in six ends in the narrow space."""
    points = random_formation(random, 4, 16)
    solution, stays_inside = _Solution(points, random), random.random() < 1 / 6

    def side() -> int:
        return int(random.choice([-1, 1]))

    def aside(least: float, most: float, up: float = 0.0) -> Array:
        return np.array([0, side() * random.uniform(least, most), up])

    solution.chamber(_shapes_between(points, np.eye(3), _small_shape(points, random)), aside(0, 1.5), spare=1.0)
    if kind == "corner":
        solution.corridor([side() for _ in range(random.integers(1, 3))])
    elif kind == "vestibule":
        solution.door(framed=False)
        if random.random() < 0.35:
            solution.chamber([], aside(0.5, 2))
        else:
            direction = side()
            solution.chamber(
                _turning(solution.shape, direction * math.pi / 2),
                np.array([0, direction * random.uniform(0.01, 0.2), 0]),
            )
            solution.turn(direction)
    else:
        for _ in range(random.integers(1, 4)):
            solution.door(framed=random.random() < 0.6)
            up = random.uniform(0.7, solution.ceiling - points[:, 2].max() - 0.3) - solution.stops[-1][:, 2].mean()
            solution.chamber(_shapes_between(points, solution.shape, _small_shape(points, random)), aside(0.3, 1.5, up))
    if not stays_inside:
        if kind != "corner":
            solution.door(framed=kind == "doors" and random.random() < 0.6)
        heading = math.atan2(solution.axes[1, 0], solution.axes[0, 0])
        final = random.uniform(-math.pi, math.pi) * (random.random() < 0.3)
        shapes = _shapes_between(points, solution.shape, solution.axes)
        shapes += _turning(shapes[-1], math.remainder(final - heading, math.tau))
        solution.chamber(shapes, aside(0, 1.5, 1.0 - solution.stops[-1][:, 2].mean()), spare=1.0)
    return solution


def generate(seed: int) -> Mission:
    """Return the room of this seed. Consecutive seeds take the kinds of room in turn."""
    kind = KINDS[seed % len(KINDS)]
    for attempt in itertools.count():
        random = np.random.default_rng([seed, attempt, 1])
        solution, square = _solution(kind, random), bool(random.random() < 0.5)
        if solution.has_short_cut():
            continue
        heading = math.pi / 2 * random.integers(4) if square else random.uniform(0, math.tau)
        turn = yawed(heading)
        moves = [np.linspace(a, b, 2 + int(np.abs(b - a).max() / 0.01)) for a, b in itertools.pairwise(solution.stops)]
        plan = [
            [x, y, solution.ceiling]
            for box in solution.boxes + solution.dead_ends
            for x in box[:, 0]
            for y in box[:, 1]
        ]
        corners = np.array(plan) @ turn.T
        room = corners.min(axis=0) - WALL, corners.max(axis=0) + np.array([WALL, WALL, 0])
        slabs = dict.fromkeys((tuple(low.tolist()), tuple(high.tolist())) for low, high in solution.slabs())
        obstacles = [solid for slab in slabs for solid in wall_solids(*slab, heading, square)]
        label = f"tight room {seed} ({kind}, {len(solution.points)} vehicles, heading {math.degrees(heading):.0f}°)"
        mission = if_solved(np.concatenate(moves) @ turn.T, turn @ solution.shape @ turn.T, room, obstacles, label)
        if mission is not None:
            return mission
    raise AssertionError
