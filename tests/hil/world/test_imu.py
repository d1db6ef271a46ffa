"""The firmware model's complementary filter. The first test's numbers come from the real firmware."""

import numpy as np
import pytest

from onboard.maths.vectors import GRAVITY
from tests.hil.flights import example, start, steps_until
from tests.hil.world.helpers import BareFirmware


def test_the_complementary_filter_leans_with_acceleration_and_turns_with_gyro_bias():
    board, bias, specific_force = BareFirmware(), np.array([0.01, -0.005, 0.003]), np.array([2.0, -1.0, GRAVITY])
    angles = [board.estimate(step, bias, specific_force)[6:] for step in range(2500)]
    assert np.degrees(angles[-1]) == pytest.approx([-3.826, -10.472, 1.61], abs=0.1)


def test_the_firmwares_attitude_errs_under_acceleration():
    simulation, errors = start(example("lab6")), []
    for _ in steps_until(simulation, 8, period=0.01):
        vehicle_states = simulation.world.vehicle_states
        errors.append(
            np.degrees(2 * np.abs(vehicle_states["estimated_attitude"] - vehicle_states["attitude"])[:, :2].max())
        )
    assert max(errors[:600]) < 0.7 and 1.3 < max(errors) < 4
