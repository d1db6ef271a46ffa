"""Fit a motor's thrust curve, a quadratic from PWM to grams, to the recordings of a thrust stand."""

from pathlib import Path
from typing import Any

import numpy as np

from calibration.results import Calibration, Estimate, check_fit
from calibration.tables import COUNTS, NEWTONS, PLAIN, read_table
from firmware_params.airframe import FULL_SCALE, Airframe
from groundstation.report.page import chart, line
from onboard.maths.vectors import GRAVITY
from swarmbus.arrays import Array
from swarmbus.errors import InputError

MIN_ROWS = 10  # With fewer rows, the residuals say too little about the uncertainty of three coefficients.
MIN_PWM_LEVELS = 5  # A quadratic passes through any three levels, so it takes more to test the fit.
MIN_PWM_SPAN = 0.3  # of the full scale. Over a shorter span, the curvature is poorly determined.
MIN_R_SQUARED = 0.9  # A curve that explains less of the variance points to a faulty load cell or a wrong column.
EXTRAPOLATION_NOTE_BELOW = 0.9  # of the full scale. If the data ends below this, the thrust at full PWM is a guess.
MAX_CHART_POINTS = 5000  # More points are thinned out, to keep the page small.
_GRAMS = {unit: newtons * 1000 / GRAVITY for unit, newtons in NEWTONS.items()} | {"": 1.0, "g": 1.0}
_RPM = PLAIN | {"rpm": 1.0, "1/min": 1.0, "hz": 60.0, "rad/s": 30 / np.pi}


def _read(path: Path) -> Array:
    """Return rows of the PWM, one motor's thrust in grams, and the mean rpm, which is NaN if it was not recorded."""
    table = read_table(path, "pwm")
    weight = table.column("weight", "thrust")
    motors = [table.numbers(column, _RPM) for k in range(1, 5) if (column := table.find(f"rpm{k}")) is not None]
    pwm = table.numbers(table.column("pwm"), COUNTS)
    if len(outside := np.flatnonzero((pwm < 0) | (pwm > FULL_SCALE + 1e-6))):
        raise InputError(
            f"{path}, line {table.rows[outside[0]][0]}: pwm is {pwm[outside[0]]:g}, outside 0 to {FULL_SCALE}. "
            "Correct it."
        )
    return np.column_stack(
        [pwm, table.numbers(weight, _GRAMS) / 4, np.mean(motors, axis=0) if motors else np.nan * pwm]
    )


def calibrate_thrust(paths: list[Path], base: Airframe | None = None) -> Calibration:
    """Fit the thrust curve to all rows of all files by ordinary least squares. Raise InputError if the data is poor."""
    source, rows = ", ".join(map(str, paths)), np.vstack([_read(path) for path in paths])
    pwm, grams, rpm = rows[np.isfinite(rows[:, :2]).all(axis=1)].T
    if len(pwm) < MIN_ROWS or len(set(pwm)) < MIN_PWM_LEVELS or np.ptp(pwm) < MIN_PWM_SPAN * FULL_SCALE:
        raise InputError(
            f"{source}: has {len(pwm)} rows at {len(set(pwm))} PWM levels spanning "
            f"{np.ptp(pwm) if len(pwm) else 0:.0f}; a fit needs {MIN_ROWS} rows, {MIN_PWM_LEVELS} levels and a "
            f"span of {MIN_PWM_SPAN * FULL_SCALE:.0f}. Record a full ramp; or, if it is in per cent, "
            "write pwm[%] in the header."
        )
    curve, covariance = np.polyfit(pwm, grams, 2, cov=True)
    residuals = grams - np.polyval(curve, pwm)
    r_squared = 1 - residuals.var() / max(grams.var(), 1e-12) if grams.var() > 0 else 0.0
    if r_squared < MIN_R_SQUARED or np.polyval(curve, pwm.max()) <= max(np.polyval(curve, pwm.min()), 0):
        raise InputError(
            f"{source}: a rising curve must explain {MIN_R_SQUARED:.0%} of the variation in thrust, and the "
            f"best curve explains {r_squared:.0%}, ending at {np.polyval(curve, pwm.max()):.1f} g. Check the load "
            "cell and its sign."
        )

    remedy = "Give the thrust of all four motors together, with its unit in the header, as weight[g]"
    check_fit({"pwm_to_grams": curve}, base, source, remedy)
    errors, at_full_pwm = np.sqrt(np.diag(covariance)), np.array([FULL_SCALE**2, FULL_SCALE, 1.0])
    estimates = [
        Estimate("one motor", name, curve[k], errors[k], "g") for k, name in enumerate(("pwm²", "pwm", "constant"))
    ]
    estimates.append(
        Estimate("one motor", "at full PWM", at_full_pwm @ curve, np.sqrt(at_full_pwm @ covariance @ at_full_pwm), "g")
    )
    summary: dict[str, Any] = {"pwm_to_grams": curve.tolist(), "pwm_to_grams_error": errors.tolist(), "rows": len(pwm)}
    summary |= {"rms_error_grams": float(residuals.std()), "r_squared": float(r_squared)}
    has_rpm = np.isfinite(rpm)
    if len(set(rpm[has_rpm])) >= MIN_PWM_LEVELS:
        summary["rpm_to_grams"] = np.polyfit(rpm[has_rpm], grams[has_rpm], 2).tolist()
        summary["pwm_to_rpm"] = np.polyfit(pwm[has_rpm], rpm[has_rpm], 1).tolist()
    grid, shown = np.linspace(0, FULL_SCALE, 100), slice(None, None, 1 + len(pwm) // MAX_CHART_POINTS)
    dots = {"mode": "markers", "marker": {"size": 3}}
    charts = {
        "Thrust": chart(
            [line(pwm[shown], grams[shown], "data", **dots), line(grid, np.polyval(curve, grid), "fit")], "PWM", "g"
        ),
        "Residuals": chart([line(pwm[shown], residuals[shown], "data minus fit", **dots)], "PWM", "g"),
    }
    notes = []
    if len(rows) > len(pwm):
        notes.append(f"{len(rows) - len(pwm)} rows with an empty cell were left out.")
    if pwm.max() < EXTRAPOLATION_NOTE_BELOW * FULL_SCALE:
        notes.append(f"The data ends at PWM {pwm.max():.0f}; the curve beyond is extrapolated.")
    return Calibration("Thrust calibration", estimates, charts, summary, {"pwm_to_grams": curve.tolist()}, notes=notes)
