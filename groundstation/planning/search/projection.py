"""Projects a point onto a convex polytope, by Goldfarb and Idnani's dual method. It is exact even in a thin wedge."""

import math

import numpy as np

from onboard.maths.compiled import kernel
from swarmbus.arrays import Array

SIZE = 12  # numbers in an affine transform
_TOLERANCE = 1e-10  # by which a constraint may be violated, since that much is only rounding
_MAX_PIVOTS = 120  # ten for each dimension. The limit ends the cycling that rounding can cause.
_SQUARES, _MULTIPLIERS, _RATES = range(3)  # the rows of the scratch table

Scratch = tuple[Array, Array, Array, Array]


def new_scratch() -> Scratch:
    """Return the working arrays for `project`, which allocates nothing itself."""
    most = SIZE + 1  # the active faces and the one that is being added
    return np.zeros(most, np.int64), np.zeros((most, SIZE)), np.zeros((most, most)), np.zeros((3, most))


@kernel
def inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(SIZE):
        total += a[k] * b[k]
    return total


@kernel
def project(normals: Array, bounds: Array, count: int, point: Array, scratch: Scratch) -> bool:
    """Move `point` as little as possible to where normals @ point >= bounds holds in the first `count` rows.

    Returns False if there is no such point.
    """
    active, basis, shares, table = scratch
    squares, multipliers, rates = table[_SQUARES], table[_MULTIPLIERS], table[_RATES]
    held = valid = 0  # how many faces are active, and how many of them have their row of the basis
    adding = False
    for _ in range(_MAX_PIVOTS):
        if not adding:
            worst = _TOLERANCE
            for row in range(count):
                short = bounds[row] - inner(normals[row], point)
                if short > worst:
                    worst, active[held], adding = short, row, True
            if not adding:
                return True
            multipliers[held] = 0.0
        for j in range(valid, held + 1):  # Gram-Schmidt, with the new face last
            for k in range(SIZE):
                basis[j, k] = normals[active[j], k]
            for i in range(j):
                shares[j, i] = inner(basis[j], basis[i]) / squares[i]
                for k in range(SIZE):
                    basis[j, k] -= shares[j, i] * basis[i, k]
            squares[j] = inner(basis[j], basis[j])
        step, dropped = math.inf, -1
        if held < SIZE and squares[held] > 1e-13:
            step = (bounds[active[held]] - inner(normals[active[held]], point)) / squares[held]
        for i in range(held - 1, -1, -1):
            rates[i] = shares[held, i]
            for j in range(i + 1, held):
                rates[i] -= rates[j] * shares[j, i]
            if rates[i] > 1e-12 and multipliers[i] < step * rates[i]:
                step, dropped = multipliers[i] / rates[i], i
        if step == math.inf:
            return False
        for k in range(SIZE):
            point[k] += step * basis[held, k]
        for i in range(held):
            multipliers[i] -= step * rates[i]
        multipliers[held] += step
        if dropped < 0:
            held, valid, adding = held + 1, held + 1, False
        else:
            for i in range(dropped, held):
                active[i], multipliers[i] = active[i + 1], multipliers[i + 1]
            held, valid = held - 1, dropped
    return False
