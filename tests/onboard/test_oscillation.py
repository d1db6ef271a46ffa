import math

import numpy as np
import pytest

from onboard import oscillation
from swarmbus.layouts import Mode
from tests.onboard.helpers import G, flag_names, pose, put, records


def filtered_rms(hertz, degrees=0.0, metres=0.0, planned=False, use_attitude=1):
    """The RMS that passes the filter, for a roll and a bounce of these amplitudes, in degrees of tilt."""
    vehicle, node = records(pose_reference=(0, 0, 1), mode=Mode.FLYING)
    put(vehicle, use_attitude=use_attitude)
    for k in range(100):
        wave = math.sin(math.tau * hertz * k / 100)
        vehicle.sensed.pose = pose(z=1 + metres * wave, roll=degrees * wave)
        oscillation.on_pose(vehicle, node, (0.0, -G * math.sin(math.radians(degrees * wave)) * planned, 0.0), 0.01)
    return math.degrees(math.sqrt(vehicle.oscillation.power) / G)


def test_a_wobble_of_a_few_hertz_is_detected():
    assert filtered_rms(4, degrees=2) == pytest.approx(0.687, abs=0.02)


@pytest.mark.parametrize("use_attitude", [0, 1])
def test_a_bounce_is_detected_with_or_without_attitudes(use_attitude):
    assert filtered_rms(4, metres=0.0137, use_attitude=use_attitude) == pytest.approx(0.687, abs=0.02)


def test_slow_planned_or_unmeasured_tilts_and_fast_noise_are_not_oscillation():
    assert filtered_rms(0.3, degrees=5) < 0.25
    assert filtered_rms(30, degrees=2) < 0.5
    assert filtered_rms(4, degrees=10, planned=True) < 1e-6
    assert filtered_rms(4, degrees=10, use_attitude=0) == 0


def test_one_bump_however_hard_is_not_oscillation():
    vehicle, node = records(pose=pose(roll=40), mode=Mode.FLYING)
    oscillation.on_pose(vehicle, node, (0.0, 0.0, 0.0), 0.03)
    assert vehicle.oscillation.power == pytest.approx(0.002375, rel=0.01)


@pytest.mark.parametrize(("degrees", "expected"), [(0.44, set()), (0.46, {"oscillation"})])
def test_oscillation_begins_at_about_half_a_degree(degrees, expected):
    vehicle, _ = records(power=(G * math.radians(degrees)) ** 2)
    assert flag_names(oscillation.adjust_gains(vehicle, 1.01)) == expected


def test_gains_step_down_each_second_to_a_floor_and_four_seconds_there_land_the_swarm():
    vehicle, _ = records(power=1.0)
    for before, after in ((1.0, 0.85), (0.85, 0.7225), (0.7225, 0.614125), (0.614125, 0.55)):
        oscillation.adjust_gains(vehicle, 0.99)
        assert vehicle.oscillation.gain_scale == pytest.approx(before)
        oscillation.adjust_gains(vehicle, 0.02)
        assert vehicle.oscillation.gain_scale == pytest.approx(after)
    assert flag_names(oscillation.adjust_gains(vehicle, 3.99)) == {"oscillation"}
    assert flag_names(oscillation.adjust_gains(vehicle, 0.02)) == {"oscillation", "oscillation_lasting"}
    assert vehicle.oscillation.gain_scale == 0.55


def test_calm_undoes_the_count_but_earns_no_credit_and_restores_no_gain():
    vehicle, _ = records(oscillating_for=0.9, gain_scale=0.85)
    oscillation.adjust_gains(vehicle, 0.5)
    assert vehicle.oscillation.oscillating_for == pytest.approx(0.4)
    assert flag_names(oscillation.adjust_gains(vehicle, 60.0)) == {"oscillation"}
    assert (vehicle.oscillation.oscillating_for, vehicle.oscillation.gain_scale) == (0, 0.85)


@pytest.mark.parametrize(("degrees", "dt"), [(0.42, 1 / 30), (1.5, 0.01)])
def test_a_slow_or_noisy_mocap_is_not_taken_for_oscillation(degrees, dt):
    vehicle, node = records(pose_reference=(0, 0, 1))
    for k, roll in enumerate(np.random.default_rng(0).normal(0, degrees, round(20 / dt))):
        put(vehicle, pose=pose(roll=roll), mode=Mode.SPOOL if k * dt < 1 else Mode.FLYING)
        oscillation.on_pose(vehicle, node, (0.0, 0.0, 0.0), dt)
        assert not oscillation.adjust_gains(vehicle, dt)
