"""Gains and filter settings for each output, and the test that a swarm flown with them is stable."""

from dataclasses import dataclass

import numpy as np

from swarmbus.compiled import Array
from swarmbus.messages import Output

Gains = tuple[float, float, float, float]


@dataclass(frozen=True)
class Tuning:
    rate_lead: float  # s: the rate command is ω + rate_lead J⁻¹τ
    snap_share: float  # of the reference's snap that is fed forward; the rate loop answers sooner than rate_lead
    torque_lag: float  # s: the torque command leads the motors so that they seem to lag by this
    position_wander: tuple[float, float, float]
    attitude_wander: tuple[float, float, float]
    floor_wander: float  # times position_wander near the floor, where ground effect comes and goes quickly
    # For `full_state`: integral gains, level and vertical; the gain that learns drag; added stiffness, level and
    # vertical; and added level damping.
    trim_gains: tuple[float, ...] = (8.0, 100.0, 30.0, 9.0, 4.0, 2.5)


# Found by minimising deviation and command noise in the lab world, over motor lags of 0.065 to 0.16 s and with
# 8 ms more latency than the flight code is told.
TUNINGS: dict[Output, Tuning] = {
    "rates": Tuning(0.028, 0.75, 0.1, (0.0, 5e-6, 0.08), (5e-6, 5e-5, 0.0), 150.0),
    "wrench": Tuning(0.028, 1.0, 0.048, (0.0, 1e-6, 0.08), (0.0, 3.5, 0.5), 150.0),
    "full_state": Tuning(0.028, 1.0, 0.1, (0.0, 1e-4, 0.6), (1e-3, 1.0, 0.0), 5.0),
}
# Delays in s and the poles for each: well short of where the lab world turns unstable, at any motor lag from 0.07
# to 0.15 s, with 10 ms more latency than the flight code is told.
_POLES = {
    "rates": ((0.03, 0.05, 0.08, 0.11, 0.3), (6.8, 6.2, 5.5, 4.8, 2.5)),
    "wrench": ((0.025, 0.04, 0.065, 0.2), (5.6, 4.9, 4.0, 2.0)),
}
# The slowest that the motors may be, in s, and the share of those poles that is safe then.
_POLE_SHARES = ((0.125, 0.14, 0.15, 0.17, 0.2, 0.3), (1.14, 1.06, 1.0, 0.88, 0.75, 0.5))


def default_poles(output: Output, rate: float, latency: float, motor_lag: float, *, calibrated: bool) -> float:
    """Where a vehicle's four poles go, in rad/s: lower as its loop's delay grows, and as its motors may be slower."""
    delays, poles = _POLES["wrench" if output == "wrench" else "rates"]
    share = np.interp(1.12 * motor_lag if calibrated else max(1.5 * motor_lag, 0.15), *_POLE_SHARES)
    return float(share * np.interp(latency + 0.5 / rate, delays, poles))


def equal_poles(poles: float) -> Gains:
    """k1 to k4 of (s + poles)⁴, for which |k4 / (s⁴ + ... + k4)| never exceeds 1 on the imaginary axis."""
    return 4 * poles, 6 * poles**2, 4 * poles**3, poles**4


def decay_rate(gains: Gains, spectrum: Array, *, paper_law: bool, lag: float = 0.0) -> float:
    """How fast the swarm's slowest error dies away, in 1/s; negative if one grows.

    `spectrum` holds the eigenvalues μ of -L. The paper's law couples all four derivatives through L, and the
    feed-forward law only position. `lag` is a first-order delay between the snap asked for and the snap flown.
    """
    mu = np.asarray(spectrum, complex)[:, None]
    coupled = mu if paper_law else np.where(np.arange(4) == 3, mu, 1.0)
    tail = coupled * np.array(gains)
    if lag > 0:
        tail = np.hstack([np.ones_like(mu), tail]) / lag
    order = tail.shape[1]
    companion = np.zeros((len(mu), order, order), complex)
    companion[:, 0] = -tail
    companion[:, np.arange(1, order), np.arange(order - 1)] = 1
    return float(-np.linalg.eigvals(companion).real.max())
