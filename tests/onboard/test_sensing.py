import math

import numpy as np
import pytest

from onboard.maths.vectors import ZERO
from swarmbus.layouts import Mode
from swarmbus.messages import Neighbour, TakeoffPositions
from tests.onboard.helpers import (
    NOW,
    ORIGIN,
    TAKEOFF_POSITIONS,
    ScriptedVehicle,
    flag_names,
    hover,
    new_core,
    pose,
    put,
)


@pytest.mark.parametrize(("t", "latency"), [(-5.0, 0.047), (-4.9, 0.05)])
def test_the_usual_age_of_a_pose_is_not_measured_once_motors_may_turn(t, latency):
    assert ScriptedVehicle(Mode.IDLE, t, z=0.0, mocap_latency=0.05).tick().node.mocap.pose_latency == pytest.approx(
        latency
    )


@pytest.mark.parametrize(("height", "noticed"), [(0.039, False), (0.041, True)])
def test_a_body_four_centimetres_up_is_noticed(height, noticed):
    scripted = ScriptedVehicle(Mode.SPOOL, -3.0, z=0.0)
    scripted.core.observe(scripted.now, np.array([pose(z=0), pose(z=0), pose(z=height)]))
    assert (scripted.node.mocap.high_rise_stamp == scripted.now) == noticed


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (pose(math.nan), "pose_gap"),
        (pose(roll=math.nan), "pose_gap"),
        (pose(0.5), "pose_rejected"),
        (pose(roll=90), "pose_rejected"),
    ],
)
def test_a_bad_pose_is_noted_and_moves_nothing(body, code):
    scripted = ScriptedVehicle()
    put(scripted.vehicle, pose_reference=ZERO)
    scripted.t += 0.02
    scripted.show(body)
    assert not scripted.vehicle.sensed.pose_reference.any()
    assert flag_names(scripted.vehicle.watchdog.pending_flags) == {code}
    assert scripted.vehicle.sensed.pose_stamp == NOW
    assert scripted.vehicle.estimate.position == pytest.approx((0, 0, 1), abs=1e-6)


@pytest.mark.parametrize("mode", [Mode.IDLE, Mode.FLYING])
def test_a_frozen_pose_is_rejected_with_motors_off_or_on(mode):
    scripted = ScriptedVehicle(mode)
    scripted.core.observe(NOW + 0.02, np.tile(put(scripted.vehicle, scatter_share=1)["sensed"]["pose"], (3, 1)))
    assert (flag_names(scripted.vehicle.watchdog.pending_flags), scripted.vehicle.sensed.pose_stamp) == (
        {"pose_rejected"},
        NOW,
    )


def test_a_good_pose_is_kept_with_its_reference_and_draws_the_estimate():
    scripted = ScriptedVehicle()
    scripted.t += 0.02
    scripted.show(pose(0.001, roll=1))
    assert scripted.vehicle.sensed.pose == pytest.approx(pose(0.001, roll=1), abs=1e-6)
    assert scripted.vehicle.sensed.pose_reference == pytest.approx((0, 0, 1))
    assert scripted.vehicle.sensed.pose_stamp == scripted.vehicle.estimate.stamp == scripted.now
    assert 0 < scripted.vehicle.estimate.position[0] < 0.001 and scripted.vehicle.estimate.attitude[0] > 0
    assert scripted.vehicle.oscillation.power > 0


def test_a_pose_is_held_against_the_reference_of_its_own_stamp():
    core, climb = new_core(), hover()
    climb.pieces[0, 1, 2] = 0.01
    core.arm(TAKEOFF_POSITIONS)
    assert core.accept(climb, 0.0)
    core.observe(NOW, np.tile(pose(), (3, 1)))
    assert core.vehicles[0].sensed.pose_reference == pytest.approx((0, 0, 1.55))


@pytest.mark.parametrize(("gap", "counted"), [(0.01, 0.01), (0.08, 0.04)])
def test_a_pose_after_a_gap_counts_for_no_more_oscillation_than_any_other(gap, counted):
    scripted = ScriptedVehicle()
    scripted.t += gap
    scripted.show(pose(roll=40))
    assert scripted.vehicle.oscillation.power == pytest.approx(0.0792 * counted, rel=0.01)


def test_the_first_pose_is_taken_wherever_it_is():
    core = new_core()
    put(core.vehicles[0], mode=Mode.FLYING)
    core.observe(NOW, np.tile(pose(3.0), (3, 1)))
    assert core.vehicles[0].estimate.position.tolist() == [3, 0, 1]


def test_a_single_marker_needs_no_attitude():
    core = new_core(output="full_state", send_orientation=False)
    core.observe(NOW, np.tile(pose(roll=math.nan), (3, 1)))
    assert core.vehicles[0].sensed.pose_stamp == NOW
    assert core.vehicles[0].estimate.attitude.tolist() == [0, 0, 0, 1]


def test_a_vehicle_with_its_motors_off_may_be_carried():
    scripted = ScriptedVehicle(Mode.IDLE, z=0.0)
    scripted.t += 0.02
    scripted.show(pose(0.5))
    assert scripted.vehicle.estimate.position == pytest.approx((0.5, 0, 1), abs=1e-6)
    assert scripted.vehicle.oscillation.power == 0


@pytest.mark.parametrize(("stamp", "estimated", "taken"), [(-0.01, 0, False), (0.19, 0.2, False), (0.2, 0.2, True)])
def test_a_pose_out_of_order_or_older_than_the_estimate_is_dropped(stamp, estimated, taken):
    scripted = ScriptedVehicle()
    scripted.vehicle.estimate.stamp, scripted.t = NOW + estimated, scripted.t + stamp
    put(scripted.vehicle, pose_reference=ZERO)
    scripted.show(pose())
    assert (scripted.vehicle.sensed.pose_stamp, scripted.vehicle.sensed.pose_reference.any()) == (
        scripted.now if taken else NOW,
        taken,
    )


@pytest.mark.parametrize(("gap", "restarted"), [(0.085, False), (0.095, True)])
def test_the_tracked_time_restarts_after_a_gap(gap, restarted):
    scripted = ScriptedVehicle()
    scripted.t += gap
    scripted.show(pose())
    assert scripted.vehicle.sensed.tracked_since == (scripted.now if restarted else NOW)


@pytest.mark.parametrize(
    ("age", "expected"), [(0.06, 0.0515), (0.24, 0.053), (0.0, 0.047), (0.26, 0.05), (-0.01, 0.05)]
)
def test_the_usual_age_of_a_pose_is_measured_in_small_steps_and_not_from_gaps(age, expected):
    core = new_core(mocap_latency=0.05)
    for stamp in (1.0, 0.5):
        core.observe(stamp, np.full((3, 7), math.nan))
    core.tick(1.0 + age)
    assert (core.node[0].mocap.pose_latency, core.node[0].mocap.max_fresh_age) == pytest.approx(
        (expected, expected + 0.07)
    )


@pytest.mark.parametrize(("stamp_uncertainty", "followed"), [(0.0059, True), (0.0061, False)])
def test_neighbours_are_not_followed_on_a_uncertain_stamp(stamp_uncertainty, followed):
    scripted = ScriptedVehicle(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    scripted.t += 0.02
    scripted.show(pose(0.01), stamp_uncertainty)
    assert (scripted.vehicle.follower["correction"][0] > 0) == followed


@pytest.mark.parametrize(
    ("t", "height", "noticed"),
    [(-1, 0.039, False), (-1, 0.041, True), (-1, 0.39, True), (-1, 0.41, False), (1, 0.1, False)],
)
def test_any_body_of_the_fleet_that_rises_before_take_off_is_noticed(t, height, noticed):
    core = new_core()
    core.arm(TakeoffPositions(TAKEOFF_POSITIONS.takeoff_positions | {2: (0.0, 0.0, 0.0, 0.7)}))
    assert core.accept(hover(), 0.0)
    core.observe(ORIGIN + t, np.array([pose(z=0), pose(z=0), pose(z=0.7 + height)]))
    assert core.node[0].mocap.high_rise_stamp == (ORIGIN + t if noticed else -math.inf)
