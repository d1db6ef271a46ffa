"""Builds the library of shapes Q that A* may give a formation, from the formation and the passages ahead of it.

The shapes are turns, blends towards the goal's shape, contractions that fit an opening, and chains that lead to a
mirror image.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from groundstation.planning.geometry.solids import HIGH_X, TOP
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.search.deadline import check_deadline
from swarmbus.arrays import Array

# The radians between turned shapes. A straight blend over this angle shrinks the formation by only 2 %.
TURN_STEP = math.pi / 8
MAX_SHAPES = 260  # in a library. Each shape multiplies the states of the search.
_NEAREST_LINKS = 4  # shapes to which each shape is linked, besides its chain and the two ends
_SPARE = 0.006  # m of separation beyond what is required, so that blends into a tightest shape pass too
_TURN_GROWTH = 1.05  # by which a formation that is too tight to turn is enlarged, which covers that 2 %
_BLEND_GROWTH = 1.3  # by which a blend that is not separated is enlarged for a second chain
_SHEAR_WIDENING = 1.6  # by which a formation is widened, so that its rows can shear past one another
_ANGLE_STEP_DEG = 0.5  # between the directions that are tried for a contraction
_SPATIAL_DIRECTIONS = 800  # further directions that are tried for a formation with height
_MIN_HEIGHT = 0.1  # m from which a formation counts as having height
_MAX_PAIRS_TO_TURN = 2000  # With more pairs, contractions are tried at only two turns, to bound the time.
_MAX_CANDIDATES = 40  # directions, best first, for which a separated chain is looked for
_MIN_STRETCH = 0.2  # of its present length, below which the shortest contraction is not squeezed
_SHORTER = 0.8  # times the cheapest contraction's length that the shortest must beat to be kept too


@dataclass(frozen=True)
class Opening:
    """The direction of a passage, and the width and height that the vehicles' centres have in it."""

    heading: float
    width: float
    height: float


def yaw(angle: float) -> Array:
    """Return the matrix of a rotation about the vertical."""
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


class ShapeLibrary:
    """Shapes, and the pairs of them between which a straight blend keeps every vehicle apart.

    The first shape is the start's and the second is the goal's. For those two, a position of the search is d. For every
    other shape it is the middle of the shape's bounding box along its heading, so that a lane through a door centres
    the formation in the door.
    """

    def __init__(self, space: ConfigurationSpace, start: Array, goal: Array, deadline: float = math.inf) -> None:
        self.space, self.deadline = space, deadline
        self.shapes = [start, goal]
        self.shifts = [np.zeros(3), np.zeros(3)]  # from the search position to d
        self._chained: set[tuple[int, int]] = set()
        self._formation = space.coefficients[:, 1:]
        spread, axes = np.linalg.eigh(np.atleast_2d(np.cov(self._formation.T, bias=True)))
        self._span = axes[:, spread > 1e-3] @ axes[:, spread > 1e-3].T
        self._widest_at = _keep_out_outline(space)

    def add_turns(self, base: Array) -> None:
        """Add a full circle of turns about the vertical, a little enlarged if the formation is too tight to turn."""
        growth = 1.0 if self._is_separated(base, yaw(TURN_STEP) @ base) else _TURN_GROWTH
        self._chain([base, *(growth * yaw(TURN_STEP * k) @ base for k in range(17))])

    def add_blend(self, start: Array, goal: Array) -> None:
        """Add shapes that turn and stretch at once. A straight blend of Q would shrink in the middle of a turn."""
        first, last = self._nearest_rotation(start), self._nearest_rotation(goal)
        turn = Rotation.from_matrix(last @ first.T).as_rotvec()
        shares = np.linspace(0, 1, 2 + int(np.linalg.norm(turn) / TURN_STEP))
        blends = [
            Rotation.from_rotvec(share * turn).as_matrix()
            @ first
            @ ((1 - share) * first.T @ start + share * last.T @ goal)
            for share in shares
        ]
        if not all(map(self._is_separated, blends, blends[1:])):
            self._chain([start, *(_BLEND_GROWTH * blend for blend in blends), goal])
        self._chain(blends)

    def add_mirrors(self, base: Array, goal: Array, headings: list[float]) -> None:
        """Add chains to the mirror image. They pass through single file, which has no width to reverse."""
        for heading in headings:
            mirror = yaw(heading) @ np.diag([1, -1, 1]) @ yaw(-heading)
            for chain in self._contractions(base, Opening(heading, 0.0, math.inf), [0.0]):
                self._chain([*chain, *(mirror @ shape for shape in chain[::-1])], heading)
            self.add_blend(mirror @ base, goal)

    def add_contractions(self, base: Array, opening: Opening) -> None:
        """Add the cheapest and the shortest contraction that fit an opening, and a tilted one if it is tall enough."""
        points = self._formation @ (yaw(-opening.heading) @ base).T
        angles = np.radians(np.arange(-90, 90, _ANGLE_STEP_DEG))
        widths = np.ptp(points[:, :1] * np.sin(angles) + points[:, 1:2] * np.cos(angles), axis=0)
        narrowest_turn = float(angles[np.argmin(widths + 1e-3 * np.abs(angles))])
        turns = [0.0, narrowest_turn]
        if len(self.space.offsets) <= _MAX_PAIRS_TO_TURN:
            turns += [TURN_STEP * k for k in (-3, -2, -1, 1, 2, 3, 4)]
        for chain in self._contractions(base, opening, turns):
            self._chain(chain, opening.heading)
        if math.isfinite(opening.height) and opening.height > self.space.keep_out[TOP]:
            for chain in self._contractions(base, opening, turns[:2], tilted=True)[:1]:
                self._chain(chain, opening.heading)

    def links(self) -> tuple[Array, Array]:
        """Return each shape's neighbours, laid out as in `Roadmap`: its chain, the two ends, and its nearest few."""
        rows = (self.space.metric[:, 1:] @ np.transpose(self.shapes, (0, 2, 1))).reshape(len(self.shapes), -1)
        wanted = set(self._chained)
        for a, row in enumerate(rows):
            near = np.argsort(np.linalg.norm(rows - row, axis=1), kind="stable")[: _NEAREST_LINKS + 1]
            wanted |= {(a, int(b)) for b in (0, 1, *near)}
        ordered = {(min(pair), max(pair)) for pair in wanted if pair[0] != pair[1]}
        safe = [(a, b) for a, b in ordered if self._is_separated(self.shapes[a], self.shapes[b])]
        pairs = np.array(sorted(safe + [(b, a) for a, b in safe]), np.int64).reshape(-1, 2)
        return np.searchsorted(pairs[:, 0], np.arange(len(self.shapes) + 1)), np.ascontiguousarray(pairs[:, 1])

    def _is_separated(self, start: Array, end: Array) -> bool:
        check_deadline(self.deadline)  # Every loop over shapes passes through here.
        return self.space.blend_is_separated(start, end)

    def _nearest_rotation(self, shape: Array) -> Array:
        """Return the rotation nearest to Q on the formation's own directions. If that leaves a choice, up stays up."""
        left, _, right = np.linalg.svd(shape @ self._span + 1e-6 * np.diag([1e-2, 1e-2, 1.0]))
        return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right

    def _chain(self, shapes: list[Array], heading: float = 0.0) -> None:
        indices = [index for shape in shapes if (index := self._add(shape, heading)) is not None]
        self._chained |= set(zip(indices, indices[1:], strict=False))  # noqa: RUF007

    def _add(self, shape: Array, heading: float) -> int | None:
        points = self._formation @ shape.T
        turned = points @ yaw(heading)
        shift = -yaw(heading) @ (turned.min(axis=0) + turned.max(axis=0)) / 2
        differences = np.abs(self.space.metric[:, 1:] @ np.transpose(self.shapes - shape, (0, 2, 1))).max(axis=(1, 2))
        same = np.flatnonzero(differences + np.abs(self.shifts - shift).max(axis=1) < 1e-4)
        if len(same):
            return int(same[0])
        fits = (np.ptp(points, axis=0) <= self.space.high - self.space.low - 2 * self.space.clearance).all()
        if len(self.shapes) >= MAX_SHAPES or not fits or not self._is_separated(shape, shape):
            return None
        self.shapes.append(shape)
        self.shifts.append(shift)
        return len(self.shapes) - 1

    def _contractions(
        self, base: Array, opening: Opening, turns: list[float], tilted: bool = False
    ) -> list[list[Array]]:
        """Return chains of safe blends from `base` to a shape that fits: that of least travel, then a shorter one."""
        to_room = yaw(opening.heading)
        options = [
            (cost, length, [base, *(to_room @ shape for shape in chain)])
            for turn in turns
            for cost, length, chain in self._squeeze(to_room.T @ base, turn, opening, tilted)
        ]
        if not options:
            return []
        cheapest, shortest = min(options, key=lambda o: o[0]), min(options, key=lambda o: o[1])
        return [cheapest[2], shortest[2]] if shortest[1] < _SHORTER * cheapest[1] else [cheapest[2]]

    def _squeeze(
        self, base: Array, turn: float, opening: Opening, tilted: bool
    ) -> list[tuple[float, float, list[Array]]]:
        """Squeeze y and z to fit the opening, then find the row of Q for x that keeps all pairs apart.

        It works in the passage's own axes, and returns the cost, the length and the chain of each contraction that it
        finds.
        """
        turned = yaw(turn) @ base
        centred = self._formation - self._formation.mean(axis=0)
        squeezed = turned.copy()
        if tilted:
            squeezed[2] += turned[1]
        for axis, room in ((1, opening.width), (2, opening.height)):
            squeezed[axis] *= min(1.0, room / max(np.ptp(centred @ squeezed[axis]), 1e-9))
        offsets = self.space.offsets
        widest = np.interp(np.abs(offsets @ squeezed[2]), *self._widest_at, right=0.0)
        needed = np.sqrt(np.maximum(widest**2 - (offsets @ squeezed[1]) ** 2, 0))

        rows = _directions(np.ptp(centred @ turned[2]) > _MIN_HEIGHT) @ turned
        along = centred @ rows.T
        with np.errstate(divide="ignore"):
            least = (needed[needed > 0, None] / np.abs(offsets[needed > 0] @ rows.T)).max(axis=0, initial=0.0)
        least = np.minimum(least, 1e3)
        best_fit = (centred @ turned[0]) @ along / np.maximum((along**2).sum(axis=0), 1e-12)
        sideways = np.sum((centred @ (squeezed - turned)[1:].T) ** 2) / len(centred)
        turning = abs(turn) * math.sqrt(np.sum((centred @ turned[:2].T) ** 2) / len(centred))

        found = []
        for stretch, by_length in (
            (np.maximum(least, best_fit), False),
            (np.maximum(least, _MIN_STRETCH * best_fit), True),
        ):
            cost = turning + np.sqrt(((stretch * along - (centred @ turned[0])[:, None]) ** 2).mean(axis=0) + sideways)
            length = stretch * np.ptp(along, axis=0)
            for k in np.argsort(length + 1e-3 * cost if by_length else cost)[:_MAX_CANDIDATES]:
                final = np.vstack([stretch[k] * rows[k], squeezed[1:]])
                if (chain := self._chain_into(turned, final)) is not None:
                    found.append((float(cost[k]), float(length[k]), chain))
                    break
        return found

    def _chain_into(self, turned: Array, final: Array) -> list[Array] | None:
        """Return a separated chain from one shape to a contracted one, or None.

        The chain is a straight blend if possible. Otherwise it shears first, at full or at extra width, and then closes
        up, which brings no pair nearer than it ends.
        """
        widened, sheared = np.diag([1, _SHEAR_WIDENING, 1]) @ turned, np.vstack([final[0], turned[1:]])
        for chain in (
            [turned, final],
            [turned, sheared, final],
            [turned, widened, np.vstack([final[0], widened[1:]]), final],
        ):
            if all(map(self._is_separated, chain, chain[1:])):
                return chain
        return None


def _keep_out_outline(space: ConfigurationSpace) -> tuple[Array, Array]:
    """Return height differences, and the horizontal distance that a pair must keep at each."""
    across, up, reach = space.keep_out[HIGH_X], space.keep_out[TOP], space.separation + _SPARE
    angle = np.linspace(0, math.pi / 2, 60)  # of the normal
    support = np.hypot(across * np.cos(angle), up * np.sin(angle))
    return (up**2 / support + reach) * np.sin(angle), (across**2 / support + reach) * np.cos(angle)


def _directions(solid_formation: bool) -> Array:
    """Return unit vectors ahead: a horizontal fan and, for a formation with height, a spiral above and below it."""
    angle = np.radians(np.arange(-90, 90.1, _ANGLE_STEP_DEG))
    fan = np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
    if not solid_formation:
        return fan
    numbers = np.arange(_SPATIAL_DIRECTIONS)
    ahead, spiral = (numbers + 0.5) / _SPATIAL_DIRECTIONS, numbers * math.pi * (3 - math.sqrt(5))
    aside = np.sqrt(1 - ahead**2)
    return np.vstack([fan, np.column_stack([ahead, aside * np.cos(spiral), aside * np.sin(spiral)])])
