"""A made-up recording of a thrust stand, and a way to fit any such text."""

from pathlib import Path

import numpy as np

from calibration.thrust import calibrate_thrust

PWM = np.linspace(0, 60000, 31)
CLEAN = "weight[g],pwm,note\n" + "".join(f"{4 * (2e-9 * p * p + 8e-5 * p - 0.2):.5f},{p:.0f},é\n" for p in PWM)


def thrust_fit(text, encoding="utf-8"):
    Path("stand.csv").write_bytes(text.encode(encoding))
    return calibrate_thrust([Path("stand.csv")])
