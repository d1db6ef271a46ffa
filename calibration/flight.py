"""Hover thrust, motor lag, latency, marker tilt and mocap noise from a flight.

Along each axis r'' = f z - g - c r' + gust, where f is the command, delayed and lagged, over the hover command. The
fit minimises a Kalman filter's innovations rather than errors in differenced positions: the commands are feedback
on the very noise in those positions, and only innovations are uncorrelated with it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from calibration.recordings import Recording
from calibration.results import Calibration, Estimate, check_fit
from groundstation.report.page import Figure, chart, line
from onboard.maths.compiled import allocating_kernel
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.errors import InputError

LEAST_TIME = 5.0  # s in the air, clear of the floor
MOST_TIME = 120.0  # s that are used
CLEAR = 0.25  # m above the floor
GUST, GUST_TIME = 0.1, 1.0  # m/s² and s: the disturbance that the filter expects
# A value less certain than this (one standard deviation) stays out of the profile.
SURE_HOVER, SURE_LAG, SURE_LATENCY, SURE_TILT = 0.02, 0.15, 0.004, 0.5
MAX_CHARTS = 8
_GRID = 0.001  # s


@allocating_kernel
def _innovations(times: Array, values: Array, noise: float) -> Array:
    """Normalised, of a filter for position, velocity and a gust. It is linear in `values`."""
    x, v, d = values[0], 0.0, 0.0
    p00, p01, p02, p11, p12, p22 = noise**2, 0.0, 0.0, 4.0, 0.0, GUST**2
    out = np.zeros(len(times) - 1)
    for k in range(1, len(times)):
        dt = times[k] - times[k - 1]
        half, fade = dt * dt / 2, math.exp(-dt / GUST_TIME)
        x, v, d = x + dt * v + half * d, v + dt * d, fade * d
        a0, a1, a2 = p00 + dt * p01 + half * p02, p01 + dt * p11 + half * p12, p02 + dt * p12 + half * p22
        b1, b2 = p11 + dt * p12, p12 + dt * p22
        p00, p01, p02 = a0 + dt * a1 + half * a2, a1 + dt * a2, fade * a2
        p11, p12, p22 = b1 + dt * b2, fade * b2, fade**2 * p22 + GUST**2 * (1 - fade**2)
        total, miss = p00 + noise**2, values[k] - x
        k0, k1, k2 = p00 / total, p01 / total, p02 / total
        x, v, d = x + k0 * miss, v + k1 * miss, d + k2 * miss
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = p00 - k0 * p00, p01 - k0 * p01, p02 - k0 * p02
        out[k - 1] = miss / math.sqrt(total)
    return out


def _scatter(series: Array) -> float:
    """White noise in a smooth series, from its fourth differences; the median makes light of gaps."""
    return 1.4826 * float(np.median(np.abs(np.diff(series, 4, axis=0)))) / math.sqrt(70)


@dataclass(frozen=True)
class _Fit:
    estimates: list[Estimate]
    profile: dict[str, Any]
    figure: Figure


class _Model:
    def __init__(self, recording: Recording, source: str) -> None:
        self.recording, times, poses = recording, recording.pose_times, recording.poses
        aloft = (poses[:, 2] > recording.floor + CLEAR) & (np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < 0.1)
        runs = np.split(np.flatnonzero(aloft), np.flatnonzero(np.diff(times[aloft]) > 0.3) + 1)
        used = max(runs, key=len)
        if len(used) < 100 or times[used[-1]] - times[used[0]] < LEAST_TIME:
            raise InputError(
                f"{source}: {recording.name or 'the vehicle'} has {len(used)} poses in one stretch above {CLEAR} "
                f"m; a fit needs 100 over {LEAST_TIME:g} s. Fly the mission that `affineswarm init --example "
                "identify` writes."
            )
        used = used[times[used] < times[used[0]] + MOST_TIME]
        self.t, self.positions, self.attitudes = times[used], poses[used, :3], Rotation.from_quat(poses[used, 3:])
        self.grid = np.arange(self.t[0], self.t[-1] + _GRID, _GRID)
        self.axes = self.attitudes.as_matrix()
        self.noise = max(_scatter(self.positions[:, 2]), 2e-6)
        self._sent = np.append(0, np.cumsum(recording.thrusts[:-1] * np.diff(recording.command_times)))

    def on_grid(self, values: Array) -> Array:
        return np.interp(self.grid, self.t, values)

    def thrust(self, lag: float, delay: float) -> Array:
        """The commands as the motors follow them, on the grid."""
        times, run_up = self.recording.command_times, round(2.0 / _GRID)
        edges = self.grid[0] - delay + _GRID * np.arange(-run_up - 1, len(self.grid))
        if self.recording.held:  # the mean over each step, so that the fit is smooth in the delay
            asked = np.diff(np.interp(edges, times, self._sent)) / _GRID
            asked[edges[:-1] < times[0]] = self.recording.thrusts[0]
        else:
            asked = np.interp(edges[1:] - _GRID / 2, times, self.recording.thrusts)
        fade = math.exp(-_GRID / lag)
        return asked[0] + lfilter([1 - fade], [1, -fade], asked - asked[0])[run_up:]

    def misses(self, axis: int, acceleration: Array, drag: float) -> Array:
        position = self.on_grid(self.positions[:, axis])
        velocity = cumulative_trapezoid(acceleration, dx=_GRID, initial=0) - drag * (position - position[0])
        expected = np.interp(self.t, self.grid, cumulative_trapezoid(velocity, dx=_GRID, initial=0))
        return _innovations(self.t, self.positions[:, axis] - expected, self.noise)


def _solve(residuals: Any, start: list[float], low: list[float], high: list[float]) -> tuple[Array, Array]:
    """Values and standard deviations; infinite for a value that ended on a bound."""
    solution = least_squares(
        residuals, start, bounds=(low, high), x_scale="jac", diff_step=1e-4, loss="soft_l1", f_scale=3.0
    )
    spread = max(1.0, float(np.mean(solution.fun**2)))
    errors = np.sqrt(spread * np.diag(np.linalg.pinv(solution.jac.T @ solution.jac, rcond=1e-15)))
    on_bound = np.minimum(solution.x - low, high - solution.x) < 1e-4 * (np.array(high) - low)
    return solution.x, np.where(on_bound | (errors == 0), math.inf, errors)


def _fit(recording: Recording, source: str) -> _Fit:
    model, name, airframe = _Model(recording, source), recording.name or "the vehicle", recording.airframe
    upright, typical = model.on_grid(model.axes[:, 2, 2]), float(model.thrust(0.1, 0.0).mean())
    if not typical > 0:
        raise InputError(
            f"{source}: the thrust of {name} averages {typical:g} while it is in the air. Check that column."
        )

    def vertical(values: Array) -> Array:
        return GRAVITY * (model.thrust(values[1], values[2] - 0.1) * upright / (values[0] * typical) - 1)

    # The delay is offset by 0.1 s, since steps for derivatives are relative and it may be zero.
    found, errors = _solve(
        lambda v: model.misses(2, vertical(v), v[3]), [1, 0.1, 0.115, 0.2], [0.5, 0.01, 0.04, -2], [2, 0.5, 0.4, 3]
    )
    hover, lag, delay = found[0] * typical, found[1], found[2] - 0.1
    if not errors[0] <= SURE_HOVER:
        raise InputError(
            f"{source}: the hover thrust of {name} is known only to {errors[0]:.0%}, past the limit of "
            f"{SURE_HOVER:.0%}. Check that the thrust and the poses belong together, or fly for longer."
        )
    tilt, tilt_errors = _marker_tilt(model, GRAVITY * model.thrust(lag, delay) / hover)
    latency = delay + (recording.hidden_latency or 0.0)
    turns = (model.attitudes[:-1].inv() * model.attitudes[1:]).as_rotvec(degrees=True)
    attitude_noise, relative = _scatter(np.cumsum(turns, axis=0)[:, 2]), 1.7 / math.sqrt(len(model.t))
    sure_tilt = bool(tilt_errors.max() <= SURE_TILT)
    sure_latency = recording.hidden_latency is not None and errors[2] <= SURE_LATENCY and 0 <= latency <= 0.3
    estimates = [
        Estimate(name, "hover_thrust", hover, errors[0] * typical, "N"),
        Estimate(name, "mass", hover / GRAVITY, errors[0] * typical / GRAVITY, "kg, on the thrust scale"),
        Estimate(name, "motor_lag", lag, errors[1], "s", bool(errors[1] <= SURE_LAG * lag)),
        Estimate(name, "latency", latency, errors[2], "s", bool(sure_latency)),
        Estimate(name, "marker_roll", tilt[0], tilt_errors[0], "°", sure_tilt),
        Estimate(name, "marker_pitch", tilt[1], tilt_errors[1], "°", sure_tilt),
        Estimate(name, "position_noise", model.noise, model.noise * relative, "m"),
        Estimate(name, "attitude_noise_deg", max(attitude_noise, 1e-4), attitude_noise * relative, "°"),
    ]
    profile: dict[str, Any] = {
        e.name: float(f"{e.value:.4g}") for e in estimates if e.used and e.name in type(airframe).model_fields
    }
    if sure_tilt:  # the log's poses were already corrected by the old value
        profile["marker_tilt_deg"] = (tilt + (airframe.marker_tilt_deg or (0, 0))).round(2).tolist()
    remedy = "Check the columns' units, and that the airframe is the one flown; --base names another"
    check_fit(profile, airframe, f"{source} ({name})", remedy)
    profile["calibrated"] = all(estimate.used for estimate in estimates)
    return _Fit(estimates, profile, _against_data(model, vertical(found)))


def _marker_tilt(model: _Model, lift: Array) -> tuple[Array, Array]:
    """Tilted markers show a thrust direction that the vehicle does not accelerate along."""
    axes = [[model.on_grid(model.axes[:, row, column]) for column in range(3)] for row in range(2)]

    def residuals(values: Array) -> Array:
        roll, pitch = np.radians(values[:2] - 10)
        return np.concatenate(
            [model.misses(k, lift * (z + roll * y - pitch * x), values[2]) for k, (x, y, z) in enumerate(axes)]
        )

    found, errors = _solve(residuals, [10, 10, 0.2], [0, 0, -2], [20, 20, 3])
    return found[:2] - 10, errors[:2]


def _against_data(model: _Model, predicted: Array) -> Figure:
    """Both accelerations through the same smoothing, since one comes from noisy positions."""
    window = np.hanning(round(0.2 / _GRID))
    measured = np.gradient(np.gradient(model.on_grid(model.positions[:, 2]), _GRID), _GRID)
    shown = slice(len(window), -len(window), max(10, len(model.grid) // 3000))
    series = {"measured": measured, "from the commands": predicted}
    traces = [
        line(model.grid[shown], np.convolve(values, window / window.sum(), "same")[shown], name)
        for name, values in series.items()
    ]
    return chart(traces, "t (s)", "vertical acceleration (m/s²)")


def calibrate_flight(recordings: list[Recording], source: str) -> Calibration:
    if not recordings:
        raise InputError(f"{source}: has no rows. Check that it is the right file.")
    fits = {recording.name: _fit(recording, source) for recording in recordings}
    estimates = [estimate for fit in fits.values() for estimate in fit.estimates]
    summary = {
        "vehicles": {
            name or "vehicle": {
                e.name: {"value": float(e.value), "error": float(e.error), "used": e.used} for e in fit.estimates
            }
            for name, fit in fits.items()
        }
    }
    notes = []
    if recordings[0].hidden_latency is None:
        notes.append("A CSV does not say how its columns were aligned in time, so its latency is shown but not used.")
    if any(not e.used and (e.name != "latency" or not notes) for e in estimates):
        notes.append("Values too uncertain to use keep the base profile's; `control.excitation` makes them show.")
    charts = {name or "The fit": fit.figure for name, fit in list(fits.items())[:MAX_CHARTS]}
    by_vehicle = {name: fit.profile for name, fit in fits.items()}
    return Calibration("Flight calibration", estimates, charts, summary, by_vehicle.pop("", {}), by_vehicle, notes)
