"""Flights at the corners of the range of labs in which the shipped profile must work."""

import pytest

from hil.envelope import CORNERS, EnvelopeCase, hover_job
from hil.simulation.lockstep import simulate
from tests.hil.flights import OUTPUTS, example


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("number", range(0, len(CORNERS), 5))
@pytest.mark.slow
def test_corners_of_the_envelope(output, number):
    plan = example(("lab6", "pyramid7", "door9")[number % 3], output=output)
    flight = simulate(*CORNERS[number].job(plan, number // 5))
    assert flight.result.outcome == "completed"
    assert flight.result.max_deviation < 0.06 and not flight.verdict.contacts
    assert 1 < simulate(*hover_job(CORNERS[number], output, number // 5)).unplanned_rates < 15


def test_a_quick_camera_neither_shakes_nor_saturates_weak_motors():
    assert simulate(*hover_job(EnvelopeCase(0.008, 0.15, 0.8, 0.1, 360, 8), "rates", 2)).unplanned_rates < 11
    weak = EnvelopeCase(0.045, 0.15, 0.8, 0.0, 360, 8).job(example("hall49", output="full_state"), 518)
    assert simulate(*weak).result.max_deviation < 0.05


def test_full_state_is_calm_on_strong_slow_motors_behind_a_long_delay():
    assert simulate(*hover_job(EnvelopeCase(0.045, 0.15, 1.25, 0.1, 60, 2), "full_state", 0)).unplanned_rates < 14.5
