import math

import numpy as np
import pytest

from onboard import pose_checks
from swarmbus.layouts import Mode
from tests.onboard.helpers import NOW, healthy, pose, put, records


def test_a_pose_is_finite_and_its_quaternion_whole_if_it_is_used():
    assert pose_checks.is_valid(np.array([1, 2, 3, 0.5, 0.5, 0.5, 0.5]), True)
    for position in (math.nan, math.inf, 2e6):
        assert not pose_checks.is_valid(pose(position), False)
    for w, whole in ((1.004, True), (1.006, False), (0.994, False), (math.nan, False)):
        assert pose_checks.is_valid(np.array([0, 0, 1, 0, 0, 0, w]), True) == whole
        assert pose_checks.is_valid(np.array([0, 0, 1, 0, 0, 0, w]), False)


@pytest.mark.parametrize(("untracked", "limit"), [(0.01, 0.08), (0.4, 0.16), (2.0, 0.3)])
def test_the_jump_that_is_believed_grows_with_the_gap_up_to_thirty_centimetres(untracked, limit):
    vehicle, _ = healthy(position=(0, 0, 1))
    assert pose_checks.is_plausible(vehicle, NOW + untracked, pose(limit - 0.002))
    assert not pose_checks.is_plausible(vehicle, NOW + untracked, pose(limit + 0.002))


@pytest.mark.parametrize(("x", "plausible"), [(0.175, False), (0.165, True), (0.07, True)])
def test_a_body_that_jumped_stays_suspect_until_it_jumps_again(x, plausible):
    vehicle, _ = healthy(position=(0, 0, 1))
    assert not pose_checks.is_plausible(vehicle, NOW + 0.9, pose(0.4))
    assert pose_checks.is_plausible(vehicle, NOW + 1.0, pose(x)) == plausible


def test_suspicion_ends_with_the_next_good_pose():
    vehicle, _ = healthy(position=(0, 0, 1), suspect_position=(0.2, 0, 1), suspect_stamp=NOW - 0.01)
    assert pose_checks.is_plausible(vehicle, NOW + 1.0, pose(0.2))


@pytest.mark.parametrize(
    ("predicted", "last", "roll", "used", "plausible"),
    [(0, 0, 49.5, 1, True), (0, 0, 50.5, 1, False), (30, 0, 51, 1, True), (0, 30, 51, 1, True), (0, 0, 180, 0, True)],
)
def test_a_flip_is_fifty_degrees_from_both_the_prediction_and_the_last_pose(predicted, last, roll, used, plausible):
    vehicle, _ = healthy(position=(0, 0, 1), attitude=pose(roll=predicted)[3:], pose=pose(roll=last))
    assert pose_checks.is_plausible(put(vehicle, use_attitude=used), NOW + 0.01, pose(roll=roll)) == plausible


@pytest.mark.parametrize(
    ("z", "speed", "airborne", "frozen"),
    [(0.502, 0.002, 0, True), (0.502, 0.0, 0, False), (0.501, 0.002, 0, False), (0.5, 0.002, 1, True)],
)
def test_a_pose_repeated_to_the_bit_is_frozen_in_the_air(z, speed, airborne, frozen):
    vehicle, node = healthy(ground_z=0.5, pose=pose(z=z), velocity=(speed, 0, 0))
    assert pose_checks.is_frozen(vehicle, put(node, airborne=airborne), pose(z=z)) == frozen
    assert not pose_checks.is_frozen(vehicle, node, pose(1e-12, z=z))


@pytest.mark.parametrize(
    ("mode", "scattered", "frozen"), [(Mode.IDLE, 14, False), (Mode.IDLE, 15, True), (Mode.SPOOL, 15, False)]
)
def test_on_the_floor_a_repeat_is_frozen_for_good_once_poses_were_seen_to_scatter(mode, scattered, frozen):
    vehicle, node = healthy(mode=mode, pose=pose(z=0))
    assert not any(pose_checks.is_frozen(vehicle, node, pose(1e-4, z=0)) for _ in range(scattered))
    assert {pose_checks.is_frozen(vehicle, node, pose(z=0)) for _ in range(30)} == {frozen}


@pytest.mark.parametrize(("untracked", "plausible"), [(0.34, True), (0.36, False)])
def test_a_body_that_jumped_has_only_a_moment_to_prove_right(untracked, plausible):
    vehicle, _ = records(position=(0, 0, 1), pose=pose(), suspect_position=(0.09, 0, 1), suspect_stamp=untracked - 0.01)
    vehicle.sensed.pose_stamp = 0.0
    assert pose_checks.is_plausible(vehicle, untracked, pose(0.05)) == plausible
