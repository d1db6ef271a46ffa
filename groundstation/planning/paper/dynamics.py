"""The paper's collective error dynamics A_MQS: gains that make them stable, and the deviation that a curve causes."""

import itertools
import math

import numpy as np

from groundstation.planning.geometry.curve import Curve, to_vehicles
from groundstation.planning.topology import Topology
from onboard.maths.compiled import allocating_kernel
from onboard.tuning import Gains, decay_rate
from swarmbus.arrays import Array

ACTUATION_LAG = 0.04  # s between a snap being commanded and flown, which the gains must tolerate
MAX_K1 = 22.0  # 1/s: k1. A larger gain would be more than the estimate of jerk can bear.
_STEP = 0.004  # s of one integration step, which is less than a tenth of the fastest time constant, 1 / k1
_SETTLING = 15.0  # s for which the error is followed beyond the curve's end, since it may peak after the last stop


def paper_gains(topology: Topology) -> Gains:
    """Return the gains under which the slowest mode of L decays fastest, from a grid of ratios between the gains.

    Four equal poles would diverge for μ ≤ 0.2.
    """
    spectrum = topology.spectrum[topology.spectrum.imag >= 0]
    ranked = np.unique(spectrum.round(3))
    # Only the least, the largest and the most oscillatory eigenvalues can be the worst.
    critical = np.concatenate([ranked[:6], ranked[-3:], ranked[np.argsort(-np.angle(ranked))[:6]]])
    ratios = itertools.product(np.geomspace(0.1, 9, 14), np.geomspace(0.02, 4, 16), np.geomspace(0.005, 1.6, 16))
    options = [tuple(np.cumprod([MAX_K1, b, c, d]).tolist()) for b, c, d in ratios if b > 1.5 * c > 2.25 * d]

    def worst_decay(gains: Gains) -> float:
        return min(decay_rate(gains, critical, paper_law=True, lag=lag) for lag in (0.0, ACTUATION_LAG))

    return max(options, key=worst_decay)


@allocating_kernel
def _integrate(jerks: Array, times: Array, neighbours: Array, weights: Array, gains: Array, limit: float) -> float:
    """Integrate the error dynamics by the semi-implicit Euler method, and return the largest error.

    `jerks[piece, 0 to 2, axis, vehicle]` are the reference's jerk and its two derivatives at the start of each piece.
    The state holds the vehicle's own jerk and not the error's, so a jump in the reference's jerk disturbs the error.
    The vehicle is the last index everywhere, which lets the compiler vectorise the loops.
    """
    count = len(neighbours)
    position, velocity, acceleration = np.zeros((3, count)), np.zeros((3, count)), np.zeros((3, count))  # of the error
    jerk, wanted, feedback = np.zeros((3, count)), np.zeros((3, count)), np.zeros((3, count))
    k1, k2, k3, k4 = gains[0], gains[1], gains[2], gains[3]
    worst = 0.0
    for piece in range(len(jerks)):
        steps = math.ceil((times[piece + 1] - times[piece]) / _STEP)
        dt = (times[piece + 1] - times[piece]) / steps
        start = jerks[piece]
        for step in range(steps):
            t = (step + 0.5) * dt
            for axis in range(3):
                for i in range(count):
                    wanted[axis, i] = start[0, axis, i] + t * (start[1, axis, i] + t / 2 * start[2, axis, i])
                for i in range(count):
                    jerk_error = jerk[axis, i] - wanted[axis, i]
                    total = k4 * position[axis, i] + k3 * velocity[axis, i] + k2 * acceleration[axis, i]
                    feedback[axis, i] = total + k1 * jerk_error
                    acceleration[axis, i] += jerk_error * dt
                    velocity[axis, i] += acceleration[axis, i] * dt
                    position[axis, i] += velocity[axis, i] * dt
            for i in range(count):
                x, y, z = -feedback[0, i], -feedback[1, i], -feedback[2, i]  # the snap
                for k in range(4):
                    j, weight = neighbours[i, k], weights[i, k]
                    x, y, z = x + weight * feedback[0, j], y + weight * feedback[1, j], z + weight * feedback[2, j]
                jerk[0, i] += x * dt
                jerk[1, i] += y * dt
                jerk[2, i] += z * dt
                worst = max(worst, position[0, i] ** 2 + position[1, i] ** 2 + position[2, i] ** 2)
        if math.sqrt(worst) > limit:
            break
    return math.sqrt(worst)


def worst_deviation(
    curve: Curve, coefficients: Array, topology: Topology, gains: Gains, limit: float = math.inf
) -> float:
    """Return the largest |r_i - r_ia| of the error dynamics over a curve, from rest and with no disturbance.

    The integration stops once the deviation is above `limit`, so a result above that may not be the largest.
    """
    # The indices are unsigned so that the kernel need not test them for being negative.
    neighbours, weights = np.zeros((len(coefficients), 4), np.uint64), np.zeros((len(coefficients), 4))
    for follower, own in topology.weights.items():
        neighbours[follower, : len(own)], weights[follower, : len(own)] = list(own), list(own.values())
    derivatives = curve.pieces[:, 3:] * np.array([6.0, 24.0, 120.0])[:, None]
    jerks = np.pad(to_vehicles(derivatives, coefficients), ((0, 1), (0, 0), (0, 0), (0, 0)))
    times = np.append(curve.breaks, curve.duration + _SETTLING)
    return _integrate(np.ascontiguousarray(jerks.swapaxes(2, 3)), times, neighbours, weights, np.array(gains), limit)
