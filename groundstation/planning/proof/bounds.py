"""Computes lower bounds on clearance and separation that hold at every instant of a curve.

A Bézier arc lies in the convex hull of its control points, and a convex solid lies behind each of its tangent planes.
So the least height of the control points over the plane nearest to the arc's middle bounds the whole arc. Halving the
arc tightens the bound quadratically. Nothing is ever concluded from samples alone, except that a plan is unsafe.
"""

import math

import numpy as np

from groundstation.planning.geometry.solids import (
    BALL,
    HIGH_X,
    TOP,
    box_is_beyond,
    distance_to,
    extent,
)
from onboard.maths.compiled import allocating_kernel, kernel
from onboard.maths.reference import OFFSET
from onboard.maths.vectors import dot, sub, vector
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS

TOLERANCE = 1e-4  # m by which a reported least distance may fall short of the true one. Less needs more halvings.
_DEPTH = 24  # halvings of an arc at most. An arc that is still undecided then counts with its lower bound.
_POINTS = 6  # control points of a quintic arc


@kernel
def _halve(arcs: Array, top: int) -> None:
    """Split the arc at `top` of the stack by de Casteljau's method. Its right half stays, and its left goes above."""
    for axis in range(3):
        for level in range(_POINTS):
            arcs[top + 1, level, axis] = arcs[top, 0, axis]
            for k in range(_POINTS - 1 - level):
                arcs[top, k, axis] = (arcs[top, k, axis] + arcs[top, k + 1, axis]) / 2


@kernel
def _least_distance(solid: Array, arcs: Array, depths: Array, required: float, cutoff: float) -> float:
    """Return a lower bound on the distance from a solid to the arc in `arcs[0]`. The bound is tight below `cutoff`.

    If some point of the arc is closer than `required`, return that point's distance instead.
    """
    bound, top, depths[0] = math.inf, 0, 0
    while top >= 0:
        _halve(arcs, top)
        middle = vector(arcs[top, 0])
        distance, normal = distance_to(solid, middle)
        if not distance >= required:
            return distance if distance < required else -math.inf
        cutoff = min(cutoff, distance)
        lowest = distance
        for half in (top, top + 1):
            for k in range(_POINTS):
                lowest = min(lowest, distance + dot(normal, sub(vector(arcs[half, k]), middle)))
        if lowest >= max(required, cutoff - TOLERANCE) or depths[top] >= _DEPTH:
            bound = min(bound, lowest)
            top -= 1
        else:
            depths[top] = depths[top + 1] = depths[top] + 1
            top += 1
    return bound


@kernel
def _vehicle_points(control: Array, formation_weights: Array, points: Array) -> None:
    """Fill `points` [vehicle, control point, 3] with each vehicle's Bézier points for one piece."""
    for i in range(len(formation_weights)):
        for k in range(_POINTS):
            for axis in range(3):
                total = formation_weights[i, ANCHORS + axis] * control[k, OFFSET]
                for anchor in range(ANCHORS):
                    total += formation_weights[i, anchor] * control[k, 3 * anchor + axis]
                points[i, k, axis] = total


@allocating_kernel
def clearance_bounds(
    control: Array, formation_weights: Array, surfaces: Array, solids: Array, required: float, tight: bool
) -> Array:
    """Return a row (distance, vehicle, solid) for each piece. A piece is safe if its distance is at least `required`.

    Solids no higher than a vehicle's entry in `surfaces` are left out for that vehicle. With `tight`, the least of all
    the distances is the curve's clearance, and other pieces may report infinity.
    """
    found = np.full((len(control), 3), math.inf)
    points, arcs = np.empty((len(formation_weights), _POINTS, 3)), np.empty((_DEPTH + 2, _POINTS, 3))
    depths = np.zeros(_DEPTH + 2, np.int64)
    cutoff = math.inf if tight else required
    for piece in range(len(control)):
        _vehicle_points(control[piece], formation_weights, points)
        all_low, all_high = extent(points.reshape(-1, 3))
        for k in range(len(solids)):
            if box_is_beyond(solids[k], all_low, all_high, cutoff):
                continue
            for i in range(len(formation_weights)):
                low, high = extent(points[i])
                if solids[k, TOP] + solids[k, BALL] <= surfaces[i] or box_is_beyond(solids[k], low, high, cutoff):
                    continue
                for point in range(_POINTS):
                    for axis in range(3):
                        arcs[0, point, axis] = points[i, point, axis]
                distance = _least_distance(solids[k], arcs, depths, required, cutoff)
                if distance < found[piece, 0]:
                    found[piece, 0], found[piece, 1], found[piece, 2] = distance, i, k
                    cutoff = max(required, min(cutoff, distance))
    return found


@allocating_kernel
def separation_bounds(
    control: Array, formation_weights: Array, keep_out: Array, required: float, tight: bool, order: Array
) -> Array:
    """Return a row (distance, vehicle, vehicle) for each piece, as `clearance_bounds` does. The distance is that of a
    pair's offset from the keep-out spheroid.

    `order[piece]` sorts the vehicles along x at the piece's start, so that far pairs can be skipped in bulk.
    """
    count = len(formation_weights)
    found = np.full((len(control), 3), math.inf)
    points, arcs = np.empty((count, _POINTS, 3)), np.empty((_DEPTH + 2, _POINTS, 3))
    depths, relative_motion = np.zeros(_DEPTH + 2, np.int64), np.zeros(count)
    cutoff = math.inf if tight else required
    for piece in range(len(control)):
        _vehicle_points(control[piece], formation_weights, points)
        max_relative_motion = 0.0
        for i in range(count):  # Find how far each vehicle's motion differs from the first vehicle's.
            relative_motion[i] = 0.0
            for k in range(1, _POINTS):
                own = sub(vector(points[i, k]), vector(points[i, 0]))
                difference = sub(own, sub(vector(points[0, k]), vector(points[0, 0])))
                relative_motion[i] = max(relative_motion[i], math.sqrt(dot(difference, difference)))
            max_relative_motion = max(max_relative_motion, relative_motion[i])
        for first in range(count):
            i = order[piece, first]
            for second in range(first + 1, count):
                j = order[piece, second]
                x, y = points[j, 0, 0] - points[i, 0, 0], points[j, 0, 1] - points[i, 0, 1]
                reach = keep_out[HIGH_X] + cutoff + relative_motion[i]
                if x > reach + max_relative_motion:
                    break
                if x * x + y * y > (reach + relative_motion[j]) ** 2:
                    continue
                for point in range(_POINTS):
                    for axis in range(3):
                        arcs[0, point, axis] = points[j, point, axis] - points[i, point, axis]
                distance = _least_distance(keep_out, arcs, depths, required, cutoff)
                if distance < found[piece, 0]:
                    found[piece, 0], found[piece, 1], found[piece, 2] = distance, min(i, j), max(i, j)
                    cutoff = max(required, min(cutoff, distance))
    return found
