"""Gains and filter settings for each output, and the test that a swarm flown with them is stable."""

from dataclasses import dataclass

import numpy as np

from swarmbus.arrays import Array
from swarmbus.messages import Output, Triple

Gains = tuple[float, float, float, float]


@dataclass(frozen=True, kw_only=True)
class Tuning:
    level_wander: Triple  # of position, velocity and disturbance
    vertical_wander: Triple
    attitude_wander: Triple
    floor_wander: float  # times the vertical wander near the floor, where ground effect comes and goes quickly
    noise_time: float = 0.0  # s: frames closer than this count as one, or a quick camera would shake weak motors
    rate_lead: float = 0.028  # s: the rate command is ω + rate_lead J⁻¹τ
    snap_share: float = 1.0  # of the reference's snap that is fed forward; the rate loop answers sooner than rate_lead
    torque_lag: float = 0.1  # s: the torque command leads the motors so that they seem to lag by this
    vertical_poles: float = 1.0  # times the level ones: no ringing rate loop lies in the way of thrust
    follow_lag: float = 0.0  # s: a loop that overshoots would pass its neighbours' errors on enlarged, unless smoothed
    shake_allowance: float = 1.0  # times what counts as shaking: some outputs pass more of the mocap's noise on as tilt
    # For `full_state`, on each axis: what the node adds to the firmware's own gains.
    trim_integral: Triple = (2.0, 2.0, 45.0)
    trim_stiffness: Triple = (17.0, 17.0, 0.0)
    trim_damping: Triple = (2.5, 2.5, 0.0)
    trim_inertia: Triple = (0.23, 0.23, 0.0)  # on acceleration that was not asked for
    drag_learning: float = 11.0
    absorbed: float = 0.32  # s in which the firmware's Kalman filter takes a steady drag for tilt
    drag_lead: float = 2.0  # times the drag that it has not yet taken


# Found by minimising deviation and body rates over the corners of the envelope in docs/bench.md.
TUNINGS: dict[Output, Tuning] = {
    "rates": Tuning(
        noise_time=0.008,
        rate_lead=0.05,
        snap_share=0.7,
        vertical_poles=1.5,
        level_wander=(0.0, 1e-6, 0.03),
        vertical_wander=(0.0, 5e-6, 0.4),
        attitude_wander=(2e-6, 4e-6, 0.0),
        floor_wander=60.0,
        follow_lag=1.0,
    ),
    "wrench": Tuning(
        torque_lag=0.05,
        vertical_poles=1.8,
        shake_allowance=1.4,
        level_wander=(0.0, 1e-6, 0.3),
        vertical_wander=(0.0, 5e-6, 0.3),
        attitude_wander=(0.0, 0.3, 0.06),
        floor_wander=60.0,
    ),
    "full_state": Tuning(
        level_wander=(0.0, 1e-4, 3.0),
        vertical_wander=(0.0, 1e-4, 8.0),
        attitude_wander=(1e-3, 1.0, 0.0),
        floor_wander=2.0,
        noise_time=0.008,
        follow_lag=2.0,
        shake_allowance=1.4,
    ),
}
# Delays in s and the poles for each: well short of where the lab world turns unstable, anywhere in the envelope.
_POLES = {
    "rates": ((0.03, 0.05, 0.08, 0.11, 0.3), (6.4, 6.0, 5.4, 4.7, 2.5)),
    "wrench": ((0.025, 0.04, 0.065, 0.2), (5.1, 4.5, 3.7, 1.9)),
}
# The slowest that the motors may be, in s, and the share of those poles that is safe then.
_POLE_SHARES = ((0.125, 0.14, 0.15, 0.17, 0.2, 0.3), (1.14, 1.06, 1.0, 0.88, 0.75, 0.5))


def default_poles(output: Output, rate: float, latency: float, motor_lag: float, *, calibrated: bool) -> float:
    """Where a vehicle's four poles go, in rad/s: lower as its loop's delay grows, and as its motors may be slower."""
    share = np.interp(1.12 * motor_lag if calibrated else max(1.5 * motor_lag, 0.15), *_POLE_SHARES)
    return float(share * poles_for_delay(output, latency + 0.5 / rate))


def poles_for_delay(output: Output, delay: float) -> float:
    return float(np.interp(delay, *_POLES["wrench" if output == "wrench" else "rates"]))


def trim_share(delay: float) -> float:
    """Of `trim_damping` and `trim_inertia`. They act on derivatives, which a long prediction makes noisy."""
    return float(np.interp(delay, (0.04, 0.06), (1.0, 0.75)))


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
