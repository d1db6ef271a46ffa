"""Estimate hover thrust, motor lag, latency, marker tilt and mocap noise from a flight.

The model along each axis is r'' = f z - g - c r' + gust. Here r is the position, z is the thrust direction and c is the
drag. The thrust f is the command after a delay and a first-order lag, relative to the hover command.

The fit minimises the innovations of a Kalman filter, and not the errors in differenced positions. The commands are
feedback on the noise in those same positions, and only the innovations are uncorrelated with the commands.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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

MIN_DURATION = 5.0  # s in the air. A shorter flight spans too few gusts to tell them from the hover thrust.
MAX_DURATION = 120.0  # s. The rest of a longer flight is not used, which bounds the time that the fit takes.
MIN_POSES = 100  # This is 20 Hz over MIN_DURATION. A slower stream cannot resolve the motor lag.
MIN_HEIGHT = 0.25  # m above the floor. Ground effect, which the model leaves out, is negligible from here up.
MAX_POSE_GAP = 0.3  # s. A longer gap ends a stretch of flight, since poses are interpolated across gaps.
MAX_QUATERNION_ERROR = 0.1  # A quaternion whose length is further from 1 is not a measurement.
GUST_STD = 0.1  # m/s². The filter expects the gusts of the simulated lab.
GUST_TIME_CONSTANT = 1.0  # s, also as in the simulated lab.
INITIAL_VELOCITY_VARIANCE = 4.0  # (m/s)². It is large, because the velocity at the start is unknown.
MIN_POSITION_NOISE = 2e-6  # m. It keeps the filter well conditioned on data that has no noise.
MIN_ATTITUDE_NOISE = 1e-4  # degrees. It keeps the profile's value positive on data that has no noise.

# An estimate whose standard deviation is larger than these limits stays out of the profile.
MAX_HOVER_ERROR = 0.02  # of the hover thrust. All other estimates depend on it, so beyond this the fit is refused.
MAX_LAG_ERROR = 0.15  # of the motor lag. Beyond this, the estimate is hardly better than the base profile's value.
MAX_LATENCY_ERROR = 0.004  # s, which is a fifth of the latency of the simulated lab.
MAX_TILT_ERROR = 0.5  # degrees, which is half of the tilt that the simulated lab gives to uncalibrated markers.
MAX_LATENCY = 0.3  # s. No vehicle flies with more, so a larger estimate is wrong.

MAX_CHARTS = 8  # Only this many vehicles get a chart, to keep the page small.
MAX_CHART_POINTS = 3000  # Longer curves are thinned out, for the same reason.
CHART_SMOOTHING = 0.2  # s. A shorter window leaves the twice differenced positions too noisy to read.

_GRID_STEP = 0.001  # s between the points at which the model is integrated. It is well below any motor lag.
_LEAD_IN = 2.0  # s of commands before the first pose, in which the lag filter forgets how it started.
_OUTLIER_SCALE = 3.0  # standard deviations. Larger innovations count less than quadratically.
# The solver's steps for derivatives are relative to each value, so values that may be zero are fitted with an offset.
_DELAY_OFFSET = 0.1  # s
_TILT_OFFSET = 10  # degrees
# The median of the absolute values of normal noise, times this, is its standard deviation.
_MEDIAN_TO_STD = 1.4826
# The relative error of a noise level from `_white_noise_std` is about this over the root of the number of samples.
_NOISE_ERROR_FACTOR = 1.7


class _Unknown(NamedTuple):
    """The first guess and the bounds of one fitted value. The bounds are wider than any real vehicle needs."""

    start: float
    low: float
    high: float


_HOVER = _Unknown(1, 0.5, 2)  # times the mean command
_LAG = _Unknown(0.1, 0.01, 0.5)  # s
_DELAY = _Unknown(0.115, 0.04, 0.4)  # s, including _DELAY_OFFSET
_DRAG = _Unknown(0.2, -2, 3)  # 1/s
_TILT = _Unknown(_TILT_OFFSET, 0, 2 * _TILT_OFFSET)  # degrees, including _TILT_OFFSET


@allocating_kernel
def _innovations(times: Array, values: Array, noise: float) -> Array:
    """Return the normalised innovations of a Kalman filter. They are linear in the measured positions, `values`.

    The states are the position x, the velocity v and the gust d. The variables p00 to p22 are their covariance.
    """
    x, v, d = values[0], 0.0, 0.0
    p00, p01, p02, p11, p12, p22 = noise**2, 0.0, 0.0, INITIAL_VELOCITY_VARIANCE, 0.0, GUST_STD**2
    out = np.zeros(len(times) - 1)
    for k in range(1, len(times)):
        dt = times[k] - times[k - 1]
        half, decay = dt * dt / 2, math.exp(-dt / GUST_TIME_CONSTANT)
        x, v, d = x + dt * v + half * d, v + dt * d, decay * d
        a0, a1, a2 = p00 + dt * p01 + half * p02, p01 + dt * p11 + half * p12, p02 + dt * p12 + half * p22
        b1, b2 = p11 + dt * p12, p12 + dt * p22
        p00, p01, p02 = a0 + dt * a1 + half * a2, a1 + dt * a2, decay * a2
        p11, p12, p22 = b1 + dt * b2, decay * b2, decay**2 * p22 + GUST_STD**2 * (1 - decay**2)
        variance, innovation = p00 + noise**2, values[k] - x
        k0, k1, k2 = p00 / variance, p01 / variance, p02 / variance
        x, v, d = x + k0 * innovation, v + k1 * innovation, d + k2 * innovation
        p11, p12, p22 = p11 - k1 * p01, p12 - k1 * p02, p22 - k2 * p02
        p00, p01, p02 = p00 - k0 * p00, p01 - k0 * p01, p02 - k0 * p02
        out[k - 1] = innovation / math.sqrt(variance)
    return out


def _white_noise_std(series: Array) -> float:
    """Estimate the white noise in a smooth series from its fourth differences, whose variance is 70 times as large.

    The median makes the estimate insensitive to gaps in the series.
    """
    return _MEDIAN_TO_STD * float(np.median(np.abs(np.diff(series, 4, axis=0)))) / math.sqrt(70)


@dataclass(frozen=True)
class _VehicleFit:
    estimates: list[Estimate]
    profile: dict[str, Any]
    figure: Figure


class _FlightModel:
    """One vehicle's longest unbroken stretch in the air, and the model's predictions for it."""

    def __init__(self, recording: Recording, source: str) -> None:
        self.recording, times, poses = recording, recording.pose_times, recording.poses
        has_attitude = np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < MAX_QUATERNION_ERROR
        airborne = (poses[:, 2] > recording.floor + MIN_HEIGHT) & has_attitude
        stretches = np.split(np.flatnonzero(airborne), np.flatnonzero(np.diff(times[airborne]) > MAX_POSE_GAP) + 1)
        used = max(stretches, key=len)
        if len(used) < MIN_POSES or times[used[-1]] - times[used[0]] < MIN_DURATION:
            raise InputError(
                f"{source}: {recording.name or 'the vehicle'} has {len(used)} poses in one stretch above "
                f"{MIN_HEIGHT} m; a fit needs {MIN_POSES} over {MIN_DURATION:g} s. Fly the mission that "
                "`affineswarm init --example identify` writes."
            )
        used = used[times[used] < times[used[0]] + MAX_DURATION]
        self.t, self.positions, self.attitudes = times[used], poses[used, :3], Rotation.from_quat(poses[used, 3:])
        self.grid = np.arange(self.t[0], self.t[-1] + _GRID_STEP, _GRID_STEP)
        self.axes = self.attitudes.as_matrix()
        self.noise = max(_white_noise_std(self.positions[:, 2]), MIN_POSITION_NOISE)
        self._command_integral = np.append(0, np.cumsum(recording.thrusts[:-1] * np.diff(recording.command_times)))

    def on_grid(self, values: Array) -> Array:
        return np.interp(self.grid, self.t, values)

    def thrust(self, lag: float, delay: float) -> Array:
        """Return the motors' thrust on the time grid: the command after this delay and this first-order lag."""
        times, lead_in = self.recording.command_times, round(_LEAD_IN / _GRID_STEP)
        edges = self.grid[0] - delay + _GRID_STEP * np.arange(-lead_in - 1, len(self.grid))
        if self.recording.zero_order_hold:  # Take the mean over each step, so that the fit is smooth in the delay.
            commanded = np.diff(np.interp(edges, times, self._command_integral)) / _GRID_STEP
            commanded[edges[:-1] < times[0]] = self.recording.thrusts[0]
        else:
            commanded = np.interp(edges[1:] - _GRID_STEP / 2, times, self.recording.thrusts)
        decay = math.exp(-_GRID_STEP / lag)
        return commanded[0] + lfilter([1 - decay], [1, -decay], commanded - commanded[0])[lead_in:]

    def innovations(self, axis: int, acceleration: Array, drag: float) -> Array:
        """Return the filter's innovations along one axis, given the predicted acceleration on the time grid."""
        position = self.on_grid(self.positions[:, axis])
        velocity = cumulative_trapezoid(acceleration, dx=_GRID_STEP, initial=0) - drag * (position - position[0])
        expected = np.interp(self.t, self.grid, cumulative_trapezoid(velocity, dx=_GRID_STEP, initial=0))
        return _innovations(self.t, self.positions[:, axis] - expected, self.noise)


def _solve(residuals: Callable[[Array], Array], unknowns: list[_Unknown]) -> tuple[Array, Array]:
    """Return the fitted values and their standard deviations. The deviation of a value on its bound is infinite."""
    start, low, high = np.array(unknowns, float).T
    solution = least_squares(
        residuals, start, bounds=(low, high), x_scale="jac", diff_step=1e-4, loss="soft_l1", f_scale=_OUTLIER_SCALE
    )
    residual_variance = max(1.0, float(np.mean(solution.fun**2)))
    errors = np.sqrt(residual_variance * np.diag(np.linalg.pinv(solution.jac.T @ solution.jac, rcond=1e-15)))
    on_bound = np.minimum(solution.x - low, high - solution.x) < 1e-4 * (high - low)
    return solution.x, np.where(on_bound | (errors == 0), math.inf, errors)


def _fit_vehicle(recording: Recording, source: str) -> _VehicleFit:
    """Fit the hover thrust, lag and delay to the vertical motion, and then the marker tilt to the horizontal motion."""
    model, name, airframe = _FlightModel(recording, source), recording.name or "the vehicle", recording.airframe
    upright, typical = model.on_grid(model.axes[:, 2, 2]), float(model.thrust(_LAG.start, 0.0).mean())
    if not typical > 0:
        raise InputError(
            f"{source}: the thrust of {name} averages {typical:g} while it is in the air. Check that column."
        )

    def vertical(values: Array) -> Array:
        thrust = model.thrust(lag=values[1], delay=values[2] - _DELAY_OFFSET)
        return GRAVITY * (thrust * upright / (values[0] * typical) - 1)

    found, errors = _solve(
        lambda values: model.innovations(2, vertical(values), drag=values[3]), [_HOVER, _LAG, _DELAY, _DRAG]
    )
    hover, lag, delay = found[0] * typical, found[1], found[2] - _DELAY_OFFSET
    if not errors[0] <= MAX_HOVER_ERROR:
        raise InputError(
            f"{source}: the hover thrust of {name} is known only to {errors[0]:.0%}, past the limit of "
            f"{MAX_HOVER_ERROR:.0%}. Check that the thrust and the poses belong together, or fly for longer."
        )
    tilt, tilt_errors = _marker_tilt(model, GRAVITY * model.thrust(lag, delay) / hover)
    latency = delay + (recording.unobserved_latency or 0.0)
    rotations = (model.attitudes[:-1].inv() * model.attitudes[1:]).as_rotvec(degrees=True)
    attitude_noise = _white_noise_std(np.cumsum(rotations, axis=0)[:, 2])
    relative = _NOISE_ERROR_FACTOR / math.sqrt(len(model.t))
    use_tilt = bool(tilt_errors.max() <= MAX_TILT_ERROR)
    use_latency = (
        recording.unobserved_latency is not None and errors[2] <= MAX_LATENCY_ERROR and 0 <= latency <= MAX_LATENCY
    )
    estimates = [
        Estimate(name, "hover_thrust", hover, errors[0] * typical, "N"),
        Estimate(name, "mass", hover / GRAVITY, errors[0] * typical / GRAVITY, "kg, on the thrust scale"),
        Estimate(name, "motor_lag", lag, errors[1], "s", bool(errors[1] <= MAX_LAG_ERROR * lag)),
        Estimate(name, "latency", latency, errors[2], "s", bool(use_latency)),
        Estimate(name, "marker_roll", tilt[0], tilt_errors[0], "°", use_tilt),
        Estimate(name, "marker_pitch", tilt[1], tilt_errors[1], "°", use_tilt),
        Estimate(name, "position_noise", model.noise, model.noise * relative, "m"),
        Estimate(name, "attitude_noise_deg", max(attitude_noise, MIN_ATTITUDE_NOISE), attitude_noise * relative, "°"),
    ]
    profile: dict[str, Any] = {
        e.name: float(f"{e.value:.4g}") for e in estimates if e.used and e.name in type(airframe).model_fields
    }
    if use_tilt:  # The poses in the log were already corrected by the old tilt, so the two add up.
        profile["marker_tilt_deg"] = (tilt + (airframe.marker_tilt_deg or (0, 0))).round(2).tolist()
    remedy = "Check the columns' units, and that the airframe is the one flown; --base names another"
    check_fit(profile, airframe, f"{source} ({name})", remedy)
    profile["calibrated"] = all(estimate.used for estimate in estimates)
    return _VehicleFit(estimates, profile, _acceleration_chart(model, vertical(found)))


def _marker_tilt(model: _FlightModel, lift: Array) -> tuple[Array, Array]:
    """Return the roll and pitch of the markers in degrees, and their standard deviations.

    Tilted markers show a thrust direction that differs from the direction in which the vehicle accelerates.
    """
    axes = [[model.on_grid(model.axes[:, row, column]) for column in range(3)] for row in range(2)]

    def residuals(values: Array) -> Array:
        roll, pitch = np.radians(values[:2] - _TILT_OFFSET)
        return np.concatenate(
            [model.innovations(k, lift * (z + roll * y - pitch * x), values[2]) for k, (x, y, z) in enumerate(axes)]
        )

    found, errors = _solve(residuals, [_TILT, _TILT, _DRAG])
    return found[:2] - _TILT_OFFSET, errors[:2]


def _acceleration_chart(model: _FlightModel, predicted: Array) -> Figure:
    """Chart the measured and the predicted acceleration. The first needs smoothing, so both are smoothed alike."""
    window = np.hanning(round(CHART_SMOOTHING / _GRID_STEP))
    measured = np.gradient(np.gradient(model.on_grid(model.positions[:, 2]), _GRID_STEP), _GRID_STEP)
    shown = slice(len(window), -len(window), max(10, len(model.grid) // MAX_CHART_POINTS))
    series = {"measured": measured, "from the commands": predicted}
    traces = [
        line(model.grid[shown], np.convolve(values, window / window.sum(), "same")[shown], name)
        for name, values in series.items()
    ]
    return chart(traces, "t (s)", "vertical acceleration (m/s²)")


def calibrate_flight(recordings: list[Recording], source: str) -> Calibration:
    """Fit each recording. `source` names their file in messages. Raise InputError if a recording is too poor to fit."""
    if not recordings:
        raise InputError(f"{source}: has no rows. Check that it is the right file.")
    fits = {recording.name: _fit_vehicle(recording, source) for recording in recordings}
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
    if recordings[0].unobserved_latency is None:
        notes.append("A CSV does not say how its columns were aligned in time, so its latency is shown but not used.")
    if any(not e.used and (e.name != "latency" or not notes) for e in estimates):
        notes.append(
            "Where an estimate is too uncertain to use, the base profile's value is kept. Fly with "
            "`control.excitation` to make the estimates more certain."
        )
    charts = {name or "The fit": fit.figure for name, fit in list(fits.items())[:MAX_CHARTS]}
    by_vehicle = {name: fit.profile for name, fit in fits.items()}
    return Calibration("Flight calibration", estimates, charts, summary, by_vehicle.pop("", {}), by_vehicle, notes)
