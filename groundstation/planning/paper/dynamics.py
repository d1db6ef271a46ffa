"""The paper's collective error dynamics A_MQS: gains that make it stable, and the deviation a schedule causes."""

import itertools
import math

import numpy as np

from groundstation.planning.geometry.curve import Curve, to_vehicles
from groundstation.planning.topology import Topology
from onboard.maths.compiled import allocating_kernel
from onboard.tuning import Gains, decay_rate
from swarmbus.arrays import Array

ACTUATION_LAG = 0.04  # s between a snap being asked for and flown, which the gains must tolerate
FASTEST_GAIN = 22.0  # k1; more than the estimate of jerk can bear
_STEP = 0.004  # s
_SETTLING = 15.0  # s followed beyond the end


def paper_gains(topology: Topology) -> Gains:
    """The gains under which the slowest mode of L decays fastest. Four equal poles would diverge for μ ≤ 0.2."""
    spectrum = topology.spectrum[topology.spectrum.imag >= 0]
    ranked = np.unique(spectrum.round(3))
    telling = np.concatenate([ranked[:6], ranked[-3:], ranked[np.argsort(-np.angle(ranked))[:6]]])
    ratios = itertools.product(np.geomspace(0.1, 9, 14), np.geomspace(0.02, 4, 16), np.geomspace(0.005, 1.6, 16))
    options = [tuple(np.cumprod([FASTEST_GAIN, b, c, d]).tolist()) for b, c, d in ratios if b > 1.5 * c > 2.25 * d]

    def worst_decay(gains: Gains) -> float:
        return min(decay_rate(gains, telling, paper_law=True, lag=lag) for lag in (0.0, ACTUATION_LAG))

    return max(options, key=worst_decay)


@allocating_kernel
def _integrate(jerks: Array, times: Array, neighbours: Array, weights: Array, gains: Array) -> float:
    """`jerks[piece, 0 to 2, vehicle]` are the reference's jerk and its two derivatives as each piece starts.

    The state holds the vehicle's own jerk, not the error's, so a jump in the reference's jerk kicks the error.
    """
    count = len(neighbours)
    errors, jerk = np.zeros((4, count, 3)), np.zeros((count, 3))
    pull = np.zeros((count, 3))
    worst = 0.0
    for piece in range(len(jerks)):
        steps = math.ceil((times[piece + 1] - times[piece]) / _STEP)
        dt = (times[piece + 1] - times[piece]) / steps
        for step in range(steps):
            t = (step + 0.5) * dt
            for i in range(count):
                for axis in range(3):
                    wanted = jerks[piece, 0, i, axis] + t * (
                        jerks[piece, 1, i, axis] + t / 2 * jerks[piece, 2, i, axis]
                    )
                    errors[3, i, axis] = jerk[i, axis] - wanted
                    pull[i, axis] = 0.0
                    for order in range(4):
                        pull[i, axis] += gains[3 - order] * errors[order, i, axis]
            for i in range(count):
                for axis in range(3):
                    snap = -pull[i, axis]
                    for k in range(4):
                        snap += weights[i, k] * pull[neighbours[i, k], axis]
                    jerk[i, axis] += snap * dt
                    for order in (2, 1, 0):
                        errors[order, i, axis] += errors[order + 1, i, axis] * dt
                worst = max(worst, errors[0, i, 0] ** 2 + errors[0, i, 1] ** 2 + errors[0, i, 2] ** 2)
    return math.sqrt(worst)


def worst_deviation(curve: Curve, coefficients: Array, topology: Topology, gains: Gains) -> float:
    """The largest |r_i - r_ia| of the error dynamics over a curve, from rest and with no disturbance."""
    neighbours, weights = np.zeros((len(coefficients), 4), np.int64), np.zeros((len(coefficients), 4))
    for follower, own in topology.weights.items():
        neighbours[follower, : len(own)], weights[follower, : len(own)] = list(own), list(own.values())
    derivatives = curve.pieces[:, 3:] * np.array([6.0, 24.0, 120.0])[:, None]
    jerks = np.pad(to_vehicles(derivatives, coefficients), ((0, 1), (0, 0), (0, 0), (0, 0)))
    return _integrate(jerks, np.append(curve.breaks, curve.duration + _SETTLING), neighbours, weights, np.array(gains))
