"""A motor's thrust curve from a thrust stand."""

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

LEAST_ROWS, LEAST_LEVELS = 10, 5
LEAST_SPAN = 0.3  # of the PWM's full scale
LEAST_EXPLAINED = 0.9  # of the variance
_GRAMS = {unit: newtons * 1000 / GRAVITY for unit, newtons in NEWTONS.items()} | {"": 1.0, "g": 1.0}
_RPM = PLAIN | {"rpm": 1.0, "1/min": 1.0, "hz": 60.0, "rad/s": 30 / np.pi}


def _read(path: Path) -> Array:
    """Rows of PWM, grams for one motor, and mean rpm (NaN if not recorded)."""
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
    """Plain least squares on all rows of all files."""
    source, everything = ", ".join(map(str, paths)), np.vstack([_read(path) for path in paths])
    pwm, grams, rpm = everything[np.isfinite(everything[:, :2]).all(axis=1)].T
    if len(pwm) < LEAST_ROWS or len(set(pwm)) < LEAST_LEVELS or np.ptp(pwm) < LEAST_SPAN * FULL_SCALE:
        raise InputError(
            f"{source}: has {len(pwm)} rows at {len(set(pwm))} PWM levels spanning "
            f"{np.ptp(pwm) if len(pwm) else 0:.0f}; a fit needs {LEAST_ROWS} rows, {LEAST_LEVELS} levels and a "
            f"span of {LEAST_SPAN * FULL_SCALE:.0f}. Record a full ramp; or, if it is in per cent, "
            "write pwm[%] in the header."
        )
    curve, covariance = np.polyfit(pwm, grams, 2, cov=True)
    misses = grams - np.polyval(curve, pwm)
    explained = 1 - misses.var() / max(grams.var(), 1e-12) if grams.var() > 0 else 0.0
    if explained < LEAST_EXPLAINED or np.polyval(curve, pwm.max()) <= max(np.polyval(curve, pwm.min()), 0):
        raise InputError(
            f"{source}: a rising curve must explain {LEAST_EXPLAINED:.0%} of the variation in thrust, and the "
            f"best curve explains {explained:.0%}, ending at {np.polyval(curve, pwm.max()):.1f} g. Check the load "
            "cell and its sign."
        )

    remedy = "Give the thrust of all four motors together, with its unit in the header, as weight[g]"
    check_fit({"pwm_to_grams": curve}, base, source, remedy)
    errors, top = np.sqrt(np.diag(covariance)), np.array([FULL_SCALE**2, FULL_SCALE, 1.0])
    estimates = [
        Estimate("one motor", name, curve[k], errors[k], "g") for k, name in enumerate(("pwm²", "pwm", "constant"))
    ]
    estimates.append(Estimate("one motor", "at full PWM", top @ curve, np.sqrt(top @ covariance @ top), "g"))
    summary: dict[str, Any] = {"pwm_to_grams": curve.tolist(), "pwm_to_grams_error": errors.tolist(), "rows": len(pwm)}
    summary |= {"rms_error_grams": float(misses.std()), "r_squared": float(explained)}
    spun = np.isfinite(rpm)
    if len(set(rpm[spun])) >= LEAST_LEVELS:
        summary["rpm_to_grams"] = np.polyfit(rpm[spun], grams[spun], 2).tolist()
        summary["pwm_to_rpm"] = np.polyfit(pwm[spun], rpm[spun], 1).tolist()
    grid, shown = np.linspace(0, FULL_SCALE, 100), slice(None, None, 1 + len(pwm) // 5000)
    dots = {"mode": "markers", "marker": {"size": 3}}
    charts = {
        "Thrust": chart(
            [line(pwm[shown], grams[shown], "data", **dots), line(grid, np.polyval(curve, grid), "fit")], "PWM", "g"
        ),
        "Residuals": chart([line(pwm[shown], misses[shown], "data less fit", **dots)], "PWM", "g"),
    }
    notes = (
        [f"{len(everything) - len(pwm)} rows with an empty cell were left out."] if len(everything) > len(pwm) else []
    )
    if pwm.max() < 0.9 * FULL_SCALE:
        notes.append(f"The data ends at PWM {pwm.max():.0f}; the curve beyond is extrapolated.")
    return Calibration("Thrust calibration", estimates, charts, summary, {"pwm_to_grams": curve.tolist()}, notes=notes)
