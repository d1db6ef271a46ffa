"""Checks airframe values against the ranges that a Crazyflie can have. A value outside is usually in another unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from firmware_params.airframe import FULL_SCALE

# The lowest value, the highest and the unit. Each range covers a bare 2.0 and a loaded Brushless, with room to spare.
_RANGES = {
    "mass": (0.02, 0.1, "kg"),
    "inertia": (5e-6, 2e-4, "kg m²"),
    "arm": (0.03, 0.08, "m"),
    "min_thrust": (0.0, 0.06, "N"),
    "max_thrust": (0.07, 0.35, "N"),
    "torque_per_thrust": (0.002, 0.05, "m"),
    "motor_lag": (0.015, 0.3, "s"),
    "latency": (0.0, 0.15, "s"),
    "rate_kp": (30, 1000, "counts"),
    "rate_ki": (0, 5000, "counts"),
    "rate_kd": (0, 25, "counts"),
    "battery_low": (2.8, 4.0, "V"),
    "battery_sag": (0.0, 1.0, "V"),
    "position_noise": (0.0, 0.01, "m"),
    "attitude_noise_deg": (0.0, 5.0, "°"),
    "marker_tilt_deg": (-15, 15, "°"),
    "marker_offset": (-0.15, 0.15, "m"),
}
_GRAMS = (6.0, 40.0)  # the same range for the thrust of one motor at full PWM, in grams


def implausible(values: Mapping[str, Any]) -> list[str]:
    """Return a description of each of these profile values that is outside its range."""
    found = []
    for key, (low, high, unit) in _RANGES.items():
        numbers = np.ravel(values[key]) if values.get(key) is not None else ()
        if odd := [number for number in numbers if not low <= number <= high]:
            found.append(f"{key} is {odd[0]:.4g} {unit}, where a Crazyflie's is {low:g} to {high:g}")
    if (curve := values.get("pwm_to_grams")) is not None:
        grams = float(np.polyval(curve, FULL_SCALE))
        if not _GRAMS[0] <= grams <= _GRAMS[1]:
            found.append(
                f"one motor gives {grams:.4g} g at full PWM, where a Crazyflie's gives {_GRAMS[0]:g} to {_GRAMS[1]:g}"
            )
    return found
