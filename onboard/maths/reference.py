"""Evaluate a leader reference: a path over path time s, and a timing that maps flight time t to s.

A path is a piecewise quintic with 13 channels: four anchors of three coordinates, then the share of each
vehicle's take-off offset. A timing is a uniform quintic B-spline with two channels: s, and the share of the
descent to the floor. Slowing, holding and braking change only the timing, so the certified geometry stays valid.

`evaluate` computes a sample, which holds the derivatives of every channel at one instant. `derivative` then combines
the channels of a sample into the reference of one vehicle.
"""

import math

import numpy as np

from onboard.maths.compiled import kernel
from onboard.maths.vectors import Vector
from swarmbus.arrays import Array
from swarmbus.layouts import ANCHORS, CHANNELS, DEGREE, KNOT, LANDING_Z

ORDERS = 5  # the rows of a sample: position, velocity, acceleration, jerk and snap
# The columns of a sample that follow the anchors' coordinates.
OFFSET = CHANNELS - 1  # the share of the take-off offset
DESCENT = CHANNELS  # the share of the descent to landing_z
PATH_TIME = CHANNELS + 1  # s

# Row m, column j: the weight of control point j in the coefficient of u^m on one span of the B-spline.
BSPLINE_TO_POWERS = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120.0
)


def new_sample() -> Array:
    """An array for `evaluate` to fill."""
    return np.zeros((ORDERS, CHANNELS + 2))


def standstill() -> tuple[Array, Array, Array]:
    """The breaks, pieces and timing of a path that stays at the origin."""
    return np.array([0.0, 1.0]), np.zeros((1, DEGREE + 1, CHANNELS)), np.zeros((DEGREE + 1, 2))


@kernel
def _quintic(c: tuple[float, ...], x: float) -> tuple[float, float, float, float, float]:
    """The value and four derivatives of the polynomial with the coefficients `c`, lowest power first."""
    return (
        c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5])))),
        c[1] + x * (2.0 * c[2] + x * (3.0 * c[3] + x * (4.0 * c[4] + x * 5.0 * c[5]))),
        2.0 * c[2] + x * (6.0 * c[3] + x * (12.0 * c[4] + x * 20.0 * c[5])),
        6.0 * c[3] + x * (24.0 * c[4] + x * 60.0 * c[5]),
        24.0 * c[4] + x * 120.0 * c[5],
    )


@kernel
def _power(timing: Array, first: int, channel: int, power: int) -> float:
    """One coefficient of the polynomial on the span of the B-spline that begins at control point `first`."""
    total = 0.0
    for j in range(DEGREE + 1):
        total += BSPLINE_TO_POWERS[power, j] * timing[first + j, channel]
    return total / KNOT**power


@kernel
def _timing_at(timing: Array, channel: int, elapsed: float) -> tuple[float, float, float, float, float]:
    spans = len(timing) - DEGREE
    within = min(max(elapsed, 0.0), spans * KNOT)
    span = min(math.floor(within / KNOT), spans - 1)
    powers = (
        _power(timing, span, channel, 0),
        _power(timing, span, channel, 1),
        _power(timing, span, channel, 2),
        _power(timing, span, channel, 3),
        _power(timing, span, channel, 4),
        _power(timing, span, channel, 5),
    )
    return _quintic(powers, within - span * KNOT)


@kernel
def evaluate(breaks: Array, pieces: Array, timing: Array, elapsed: float, sample: Array) -> None:
    """Fill `sample` for `elapsed` seconds after the timing's start. Beyond its ends the path stands still."""
    path_time, descent = _timing_at(timing, 0, elapsed), _timing_at(timing, 1, elapsed)
    for order in range(ORDERS):
        sample[order, PATH_TIME] = path_time[order]
        sample[order, DESCENT] = descent[order]
    s, s1, s2, s3, s4 = path_time
    if not breaks[0] <= s <= breaks[-1]:
        s, s1, s2, s3, s4 = min(max(s, breaks[0]), breaks[-1]), 0.0, 0.0, 0.0, 0.0
    piece, beyond = 0, len(pieces)
    while beyond - piece > 1:  # np.searchsorted is slow to compile
        middle = (piece + beyond) // 2
        piece, beyond = (middle, beyond) if breaks[middle] <= s else (piece, middle)
    c = pieces[piece]
    for k in range(CHANNELS):
        p, p1, p2, p3, p4 = _quintic((c[0, k], c[1, k], c[2, k], c[3, k], c[4, k], c[5, k]), s - breaks[piece])
        sample[0, k] = p
        sample[1, k] = p1 * s1
        sample[2, k] = p2 * s1**2 + p1 * s2
        sample[3, k] = p3 * s1**3 + 3.0 * p2 * s1 * s2 + p1 * s3
        sample[4, k] = p4 * s1**4 + 6.0 * p3 * s1**2 * s2 + p2 * (3.0 * s2**2 + 4.0 * s1 * s3) + p1 * s4


@kernel
def _on_path(sample: Array, order: int, weights: Array, axis: int) -> float:
    total = weights[ANCHORS + axis] * sample[order, OFFSET]
    for anchor in range(ANCHORS):
        total += weights[anchor] * sample[order, 3 * anchor + axis]
    return total


@kernel
def derivative(sample: Array, weights: Array, order: int) -> Vector:
    """One derivative of r_ia. `weights` are the vehicle's formation weights, with its take-off offset and landing_z."""
    z = _on_path(sample, order, weights, 2)
    if sample[0, DESCENT] != 0.0:  # Leibniz's rule for z + descent (landing_z - z)
        z += sample[order, DESCENT] * weights[LANDING_Z]
        binomial = 1.0
        for m in range(order + 1):
            z -= binomial * sample[m, DESCENT] * _on_path(sample, order - m, weights, 2)
            binomial *= (order - m) / (m + 1.0)
    return _on_path(sample, order, weights, 0), _on_path(sample, order, weights, 1), z


@kernel
def positions(sample: Array, formation_weights: Array, out: Array) -> None:
    """Fill `out` with r_ia for each row of `formation_weights`."""
    for index in range(len(formation_weights)):
        out[index, 0], out[index, 1], out[index, 2] = derivative(sample, formation_weights[index], 0)
