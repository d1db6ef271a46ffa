"""Gains and filter settings for each output, and the test that a swarm flown with them is stable."""

from dataclasses import dataclass

import numpy as np

from swarmbus.arrays import Array
from swarmbus.messages import Output, Triple

Gains = tuple[float, float, float, float]


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The settings of the estimator and the controller for one output. `records.TuningRecord` lists their units."""

    # The spectral densities of the Kalman filters' process noise. Larger values follow the poses more closely.
    horizontal_process_noise: Triple  # on position, velocity and disturbance
    vertical_process_noise: Triple  # the same for z
    attitude_process_noise: Triple  # on angle, rate and angular acceleration
    floor_noise_factor: float  # on the vertical process noise near the floor, where ground effect changes quickly
    # Seconds within which several frames count as one. Otherwise a fast camera's noise would shake weak motors.
    noise_correlation_time: float = 0.0
    rate_lead: float = 0.028  # s: the rate command is ω + rate_lead J⁻¹τ
    snap_share: float = 1.0  # of the reference's snap that is fed forward; the rate loop responds sooner than rate_lead
    torque_lag: float = 0.1  # s: the torque command leads the motors so that they seem to lag by only this much
    vertical_pole_factor: float = 1.0  # on the horizontal poles; thrust does not pass through a rate loop that rings
    # The time constant, in s, of the filter on the neighbours' term. Without it, a loop that overshoots would enlarge
    # the errors of its neighbours and pass them on.
    follow_lag: float = 0.0
    oscillation_allowance: float = 1.0  # on the oscillation threshold; some outputs turn more mocap noise into tilt

    # For `full_state`: the gains that the node adds to the firmware's own, for x, y and z.
    trim_integral: Triple = (2.0, 2.0, 45.0)  # 1/s³ on the integral of the position error
    trim_stiffness: Triple = (17.0, 17.0, 0.0)  # 1/s² on the position error
    trim_damping: Triple = (2.5, 2.5, 0.0)  # 1/s on the velocity error
    trim_inertia: Triple = (0.23, 0.23, 0.0)  # on the acceleration that was not asked for
    drag_trim_gain: float = 11.0  # 1/(m² s): how fast a position error along the path changes the drag coefficient
    drag_absorption_time: float = 0.32  # s in which the firmware's Kalman filter mistakes a steady drag for a tilt
    drag_lead: float = 2.0  # times the drag that this filter has not yet absorbed


# These values and the defaults above were found in simulation, by minimising the deviation and the body rates over the
# corners of the envelope in docs/bench.md.
TUNINGS: dict[Output, Tuning] = {
    "rates": Tuning(
        horizontal_process_noise=(0.0, 1e-6, 0.03),
        vertical_process_noise=(0.0, 5e-6, 0.4),
        attitude_process_noise=(2e-6, 4e-6, 0.0),
        floor_noise_factor=60.0,
        noise_correlation_time=0.008,
        rate_lead=0.05,
        snap_share=0.7,
        vertical_pole_factor=1.5,
        follow_lag=1.0,
    ),
    "wrench": Tuning(
        horizontal_process_noise=(0.0, 1e-6, 0.3),
        vertical_process_noise=(0.0, 5e-6, 0.3),
        attitude_process_noise=(0.0, 0.3, 0.06),
        floor_noise_factor=60.0,
        torque_lag=0.05,
        vertical_pole_factor=1.8,
        oscillation_allowance=1.4,
    ),
    "full_state": Tuning(
        horizontal_process_noise=(0.0, 1e-4, 3.0),
        vertical_process_noise=(0.0, 1e-4, 8.0),
        attitude_process_noise=(1e-3, 1.0, 0.0),
        floor_noise_factor=2.0,
        noise_correlation_time=0.008,
        follow_lag=2.0,
        oscillation_allowance=1.4,
    ),
}

# The tables below are interpolated linearly, and are constant beyond their ends.
# From the loop's delay in s to its poles in rad/s. These are well below the poles at which the simulated lab becomes
# unstable, anywhere in the envelope.
_RATES_POLES = {0.03: 6.4, 0.05: 6.0, 0.08: 5.4, 0.11: 4.7, 0.3: 2.5}
_WRENCH_POLES = {0.025: 5.1, 0.04: 4.5, 0.065: 3.7, 0.2: 1.9}
# From the longest lag that the motors may have, in s, to the factor on those poles that is then safe in simulation.
_POLE_FACTORS = {0.125: 1.14, 0.14: 1.06, 0.15: 1.0, 0.17: 0.88, 0.2: 0.75, 0.3: 0.5}
# From the loop's delay in s to the factor on the derivative trims of `full_state`. Tuned in simulation.
_TRIM_SHARES = {0.04: 1.0, 0.06: 0.75}

CALIBRATED_LAG_MARGIN = 1.12  # times a calibrated motor lag, which allows for the error of the fit
PROFILE_LAG_MARGIN = 1.5  # times the motor lag in a profile, since vehicles of one type differ widely
MIN_UNCALIBRATED_LAG = 0.15  # s: without calibration, the poles are never higher than the tables above give


def _interpolate(table: dict[float, float], at: float) -> float:
    return float(np.interp(at, list(table), list(table.values())))


def default_poles(output: Output, rate: float, latency: float, motor_lag: float, *, calibrated: bool) -> float:
    """A vehicle's four equal poles, in rad/s. They are lower for a longer delay, and for motors that may be slower."""
    if calibrated:
        longest_lag = CALIBRATED_LAG_MARGIN * motor_lag
    else:
        longest_lag = max(PROFILE_LAG_MARGIN * motor_lag, MIN_UNCALIBRATED_LAG)
    return _interpolate(_POLE_FACTORS, longest_lag) * poles_for_delay(output, latency + 0.5 / rate)


def poles_for_delay(output: Output, delay: float) -> float:
    """The poles in rad/s for this delay from the cameras to the motors, before the motors' lag is allowed for."""
    return _interpolate(_WRENCH_POLES if output == "wrench" else _RATES_POLES, delay)


def trim_share(delay: float) -> float:
    """The factor on `trim_damping` and `trim_inertia`. They act on derivatives, which a long prediction makes noisy."""
    return _interpolate(_TRIM_SHARES, delay)


def equal_poles(poles: float) -> Gains:
    """The gains k1 to k4 of (s + poles)⁴. With them |k4 / (s⁴ + ... + k4)| never exceeds 1 on the imaginary axis."""
    return 4 * poles, 6 * poles**2, 4 * poles**3, poles**4


def decay_rate(gains: Gains, spectrum: Array, *, paper_law: bool, lag: float = 0.0) -> float:
    """How fast the swarm's slowest error dies away, in 1/s. It is negative if an error grows.

    `spectrum` holds the eigenvalues μ of -L. The paper's law couples all four derivatives through L, and the
    feed-forward law couples only position. `lag` is a first-order lag from the commanded snap to the real one.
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
