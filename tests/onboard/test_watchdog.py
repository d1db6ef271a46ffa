import math

import numpy as np
import pytest

from onboard import watchdog
from swarmbus.layouts import Mode
from swarmbus.messages import Neighbour, TakeoffPositions
from tests.onboard.bare import ORIGIN, STANDS, Bare, G, hover, names, new_core, pose, put, reading, records

NOW, ZERO = 105.0, (0.0, 0.0, 0.0)
SLOW, HOLD = {"deviation_margin"}, {"deviation_margin", "deviation_high"}
LAND = HOLD | {"deviation_bound"}


def tracking(error, drift=0.0, delta=0.1):
    vehicle, node = records()
    return names(
        watchdog.check_tracking(vehicle, put(node, delta=delta), (error, 0.0, 0.0), (drift, 0.0, 0.0), False, 0.02)
    )


def healthy(**fields):
    usual = {"mode": Mode.FLYING, "pose": pose(), "pose_stamp": NOW, "telemetry_stamp": NOW, "battery": 3.8}
    return records(**usual | fields)


def checked(**fields):
    return names(watchdog.check_vehicle(*healthy(**fields), NOW))


@pytest.mark.parametrize(
    ("error", "drift", "expected"),
    [
        (0.059, 0.0, set()),
        (0.061, 0.0, SLOW),
        (0.084, 0.0, SLOW),
        (0.086, 0.0, HOLD),
        (0.089, 0.0, HOLD),
        (0.091, 0.0, LAND),
        (0.091, -0.5, LAND),
        (0.0, 0.39, set()),
        (0.0, 0.41, SLOW),
        (0.0, 0.73, HOLD),
        (0.0, 0.74, LAND),
    ],
)
def test_deviation_slows_holds_and_lands_looking_ahead(error, drift, expected):
    assert tracking(error, drift) == expected


@pytest.mark.parametrize(("delta", "limit"), [(0.05, 0.3), (0.2, 0.6)])
def test_control_is_lost_beyond_three_delta_and_thirty_centimetres(delta, limit):
    assert "control_lost" not in tracking(limit - 0.005, 5.0, delta)
    assert "control_lost" in tracking(limit + 0.005, 0.0, delta)


def test_a_deviation_that_is_no_number_is_lost_control():
    assert "control_lost" in tracking(math.nan)


def test_saturation_counts_up_to_a_second_and_down_no_further_than_zero():
    vehicle, node = records()
    script = [(False, 5.0), (True, 0.99), (True, 0.02), (False, 0.5), (True, 0.48), (True, 0.02)]
    raised = [names(watchdog.check_tracking(vehicle, node, ZERO, ZERO, on, dt)) for on, dt in script]
    assert raised == [set(), set(), {"saturation"}, set(), set(), {"saturation"}]


@pytest.mark.parametrize(
    ("age", "expected"), [(0.069, set()), (0.071, {"pose_gap"}), (0.619, {"pose_gap"}), (0.621, {"pose_lost"})]
)
@pytest.mark.parametrize("latency", [0.0, 0.1])
def test_a_pose_ages_into_a_gap_and_a_loss_beyond_its_usual_latency(age, expected, latency):
    vehicle, _ = healthy(pose_stamp=NOW - age - latency)
    assert names(watchdog.check_vehicle(vehicle, new_core(mocap_latency=latency).node[0], NOW)) == expected


def test_what_was_never_heard_is_lost():
    assert names(watchdog.check_vehicle(*records(), NOW)) == {"pose_lost", "link_lost", "battery_low"}


@pytest.mark.parametrize(
    ("degrees", "expected"),
    [(44.5, set()), (45.5, {"tilt"}), (69.5, {"tilt"}), (70.5, {"tilt", "tumble"}), (180, {"tilt", "tumble"})],
)
def test_either_the_mocap_or_the_imu_can_tell_a_tilt_and_a_tumble(degrees, expected):
    assert checked(pose=pose(roll=degrees)) == expected
    assert checked(imu_tilt=math.radians(degrees)) == expected
    assert checked(imu_tilt=math.radians(degrees), pose_stamp=NOW - 1) == expected | {"pose_lost"}


def test_an_attitude_that_is_old_or_not_measured_cuts_nobody():
    vehicle, node = healthy(pose=pose(roll=180))
    assert not watchdog.check_vehicle(put(vehicle, use_attitude=0), node, NOW)
    assert checked(pose=pose(roll=180), pose_stamp=NOW - 0.1) == {"pose_gap"}


@pytest.mark.parametrize(("x", "y"), [(1, 0), (0, -1), (-0.6, 0.8)])
def test_sliding_five_centimetres_while_spooling_up_is_lost_control(x, y):
    def slid(by, mode):
        return checked(mode=mode, pose=pose(1 + by * x, 2 + by * y), pose_reference=(1, 2, 0))

    assert slid(0.049, Mode.SPOOL) == slid(0.051, Mode.FLYING) == set()
    assert slid(0.051, Mode.SPOOL) == {"control_lost"}


def test_the_link_is_lost_after_six_tenths_of_a_second():
    assert checked(telemetry_stamp=NOW - 0.59) == set()
    assert checked(telemetry_stamp=NOW - 0.61) == {"link_lost"}


@pytest.mark.parametrize("mode", [Mode.IDLE, Mode.SPOOL, Mode.FLYING, Mode.TOUCHDOWN, Mode.DESCENDING, Mode.RETURNING])
def test_a_locked_firmware_is_a_fault_except_at_touchdown(mode):
    assert checked(mode=mode, locked=1) == (set() if mode == Mode.TOUCHDOWN else {"firmware_locked"})


@pytest.mark.parametrize("volts", [3.19, math.nan])
def test_a_battery_must_stay_low_or_unknown_for_nearly_three_seconds(volts):
    vehicle, node = healthy(battery=3.2)
    assert not watchdog.check_vehicle(vehicle, node, NOW)
    for after, expected in ((2.89, set()), (2.91, {"battery_low"})):
        put(vehicle, battery=volts, pose_stamp=NOW + after, telemetry_stamp=NOW + after)
        assert names(watchdog.check_vehicle(vehicle, node, NOW + after)) == expected


def test_three_readings_of_unseen_lift_make_a_flying_pose_false():
    assert checked(lift_readings=2) == checked(lift_readings=3, mode=Mode.SPOOL) == set()
    assert checked(lift_readings=3) == {"pose_false"}


@pytest.mark.parametrize(
    ("mode", "thrust", "push", "limit"),
    [(Mode.SPOOL, 1.5, 0, 1.1), (Mode.FLYING, 1, 0, 1.2), (Mode.FLYING, 1.6, -0.3, 1.5), (Mode.FLYING, 0.5, 0, 1.1)],
)
def test_lift_counts_while_it_stays_above_what_the_poses_show(mode, thrust, push, limit):
    core, counts = new_core(), []
    vehicle = put(core.vehicles[0], mode=mode, thrust=thrust * G, disturbance=(0, 0, push * G))
    for stamp, excess in ((1, 0.01), (2, 0.01), (2, 0.01), (3, -0.01), (4, math.nan)):
        core.hear_telemetry(reading(stamp, lift=limit + excess))
        counts.append(vehicle["watch"]["lift_readings"])
    assert counts == [1, 2, 2, 0, 0]


def test_only_newer_telemetry_is_taken():
    core = new_core()
    for heard in (reading(2, 3.5, True, tilt=0.3), reading(1), reading(math.nan)):
        core.hear_telemetry(heard)
    assert [core.vehicles[0]["watch"][field] for field in ("telemetry_stamp", "battery", "locked", "imu_tilt")] == [
        2,
        3.5,
        1,
        0.3,
    ]


def test_a_pose_is_finite_and_its_quaternion_whole_if_it_is_used():
    assert watchdog.is_pose(np.array([1, 2, 3, 0.5, 0.5, 0.5, 0.5]), True)
    for position in (math.nan, math.inf, 2e6):
        assert not watchdog.is_pose(pose(position), False)
    for w, whole in ((1.004, True), (1.006, False), (0.994, False), (math.nan, False)):
        assert watchdog.is_pose(np.array([0, 0, 1, 0, 0, 0, w]), True) == whole
        assert watchdog.is_pose(np.array([0, 0, 1, 0, 0, 0, w]), False)


@pytest.mark.parametrize(("unseen", "limit"), [(0.01, 0.08), (0.4, 0.16), (2.0, 0.3)])
def test_the_jump_that_is_believed_grows_with_the_gap_up_to_thirty_centimetres(unseen, limit):
    vehicle, node = healthy(position=(0, 0, 1))
    assert watchdog.is_believable(vehicle, node, NOW + unseen, pose(limit - 0.002))
    assert not watchdog.is_believable(vehicle, node, NOW + unseen, pose(limit + 0.002))


@pytest.mark.parametrize(("x", "believed"), [(0.175, False), (0.165, True), (0.07, True)])
def test_a_body_that_jumped_stays_suspect_until_it_jumps_again(x, believed):
    vehicle, node = healthy(position=(0, 0, 1))
    assert not watchdog.is_believable(vehicle, node, NOW + 0.9, pose(0.4))
    assert watchdog.is_believable(vehicle, node, NOW + 1.0, pose(x)) == believed


def test_suspicion_ends_with_the_next_good_pose():
    vehicle, node = healthy(position=(0, 0, 1), suspect=(0.2, 0, 1), suspect_stamp=NOW - 0.01)
    assert watchdog.is_believable(vehicle, node, NOW + 1.0, pose(0.2))


@pytest.mark.parametrize(
    ("predicted", "last", "roll", "used", "believed"),
    [(0, 0, 49.5, 1, True), (0, 0, 50.5, 1, False), (30, 0, 51, 1, True), (0, 30, 51, 1, True), (0, 0, 180, 0, True)],
)
def test_a_flip_is_fifty_degrees_from_both_the_prediction_and_the_last_pose(predicted, last, roll, used, believed):
    vehicle, node = healthy(position=(0, 0, 1), attitude=pose(roll=predicted)[3:], pose=pose(roll=last))
    assert watchdog.is_believable(put(vehicle, use_attitude=used), node, NOW + 0.01, pose(roll=roll)) == believed


@pytest.mark.parametrize(
    ("z", "speed", "airborne", "frozen"),
    [(0.502, 0.002, 0, True), (0.502, 0.0, 0, False), (0.501, 0.002, 0, False), (0.5, 0.002, 1, True)],
)
def test_a_pose_repeated_to_the_bit_is_frozen_in_the_air(z, speed, airborne, frozen):
    vehicle, node = healthy(ground=0.5, pose=pose(z=z), velocity=(speed, 0, 0))
    assert watchdog.is_frozen(vehicle, put(node, airborne=airborne), pose(z=z)) == frozen
    assert not watchdog.is_frozen(vehicle, node, pose(1e-12, z=z))


@pytest.mark.parametrize(
    ("mode", "scattered", "frozen"), [(Mode.IDLE, 14, False), (Mode.IDLE, 15, True), (Mode.SPOOL, 15, False)]
)
def test_on_the_floor_a_repeat_is_frozen_for_good_once_poses_were_seen_to_scatter(mode, scattered, frozen):
    vehicle, node = healthy(mode=mode, pose=pose(z=0))
    assert not any(watchdog.is_frozen(vehicle, node, pose(1e-4, z=0)) for _ in range(scattered))
    assert {watchdog.is_frozen(vehicle, node, pose(z=0)) for _ in range(30)} == {frozen}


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
    bare = Bare()
    put(bare.vehicle, pose_reference=ZERO)
    bare.t += 0.02
    bare.show(body)
    assert not bare.vehicle["sight"]["pose_reference"].any()
    assert names(bare.vehicle["watch"]["raised"]) == {code}
    assert bare.vehicle["sight"]["pose_stamp"] == NOW
    assert bare.vehicle["estimate"]["position"] == pytest.approx((0, 0, 1), abs=1e-6)


@pytest.mark.parametrize("mode", [Mode.IDLE, Mode.FLYING])
def test_a_frozen_pose_is_rejected_with_motors_off_or_on(mode):
    bare = Bare(mode)
    bare.core.observe(NOW + 0.02, np.tile(put(bare.vehicle, liveliness=1)["sight"]["pose"], (3, 1)))
    assert (names(bare.vehicle["watch"]["raised"]), bare.vehicle["sight"]["pose_stamp"]) == ({"pose_rejected"}, NOW)


def test_a_good_pose_is_kept_with_its_reference_and_draws_the_estimate():
    bare = Bare()
    bare.t += 0.02
    bare.show(pose(0.001, roll=1))
    assert bare.vehicle["sight"]["pose"] == pytest.approx(pose(0.001, roll=1), abs=1e-6)
    assert bare.vehicle["sight"]["pose_reference"] == pytest.approx((0, 0, 1))
    assert bare.vehicle["sight"]["pose_stamp"] == bare.vehicle["estimate"]["stamp"] == bare.now
    assert 0 < bare.vehicle["estimate"]["position"][0] < 0.001 and bare.vehicle["estimate"]["attitude"][0] > 0
    assert bare.vehicle["oscillation"]["shake"] > 0


def test_a_pose_is_held_against_the_reference_of_its_own_stamp():
    core, climb = new_core(), hover()
    climb.pieces[0, 1, 2] = 0.01
    core.arm(STANDS)
    assert core.accept(climb, 0.0)
    core.observe(NOW, np.tile(pose(), (3, 1)))
    assert core.vehicles[0]["sight"]["pose_reference"] == pytest.approx((0, 0, 1.55))


@pytest.mark.parametrize(("gap", "counted"), [(0.01, 0.01), (0.08, 0.04)])
def test_a_pose_after_a_gap_counts_for_no_more_shaking_than_any_other(gap, counted):
    bare = Bare()
    bare.t += gap
    bare.show(pose(roll=40))
    assert bare.vehicle["oscillation"]["shake"] == pytest.approx(0.0792 * counted, rel=0.01)


def test_the_first_pose_is_taken_wherever_it_is():
    core = new_core()
    put(core.vehicles[0], mode=Mode.FLYING)
    core.observe(NOW, np.tile(pose(3.0), (3, 1)))
    assert core.vehicles[0]["estimate"]["position"].tolist() == [3, 0, 1]


def test_a_single_marker_needs_no_attitude():
    core = new_core(output="full_state", send_orientation=False)
    core.observe(NOW, np.tile(pose(roll=math.nan), (3, 1)))
    assert core.vehicles[0]["sight"]["pose_stamp"] == NOW
    assert core.vehicles[0]["estimate"]["attitude"].tolist() == [0, 0, 0, 1]


def test_a_vehicle_with_its_motors_off_may_be_carried():
    bare = Bare(Mode.IDLE, z=0.0)
    bare.t += 0.02
    bare.show(pose(0.5))
    assert bare.vehicle["estimate"]["position"] == pytest.approx((0.5, 0, 1), abs=1e-6)
    assert bare.vehicle["oscillation"]["shake"] == 0


@pytest.mark.parametrize(("stamp", "estimated", "taken"), [(-0.01, 0, False), (0.1, 0.2, False), (0.12, 0.2, True)])
def test_a_pose_out_of_order_or_far_behind_the_estimate_is_dropped(stamp, estimated, taken):
    bare = Bare()
    bare.vehicle["estimate"]["stamp"], bare.t = NOW + estimated, bare.t + stamp
    put(bare.vehicle, pose_reference=ZERO)
    bare.show(pose())
    assert (bare.vehicle["sight"]["pose_stamp"], bare.vehicle["sight"]["pose_reference"].any()) == (
        bare.now if taken else NOW,
        taken,
    )


@pytest.mark.parametrize(("gap", "afresh"), [(0.085, False), (0.095, True)])
def test_being_seen_counts_afresh_after_a_gap(gap, afresh):
    bare = Bare()
    bare.t += gap
    bare.show(pose())
    assert bare.vehicle["sight"]["seen_since"] == (bare.now if afresh else NOW)


@pytest.mark.parametrize(
    ("mode", "weighed", "learnt"), [(Mode.SPOOL, 0, True), (Mode.SPOOL, 1, False), (Mode.FLYING, 0, False)]
)
def test_the_tilt_of_the_markers_is_learnt_only_while_it_stands(mode, weighed, learnt):
    bare = Bare(mode)
    put(bare.vehicle, weighed=weighed, lean=(0, 0.1))
    bare.t += 0.02
    bare.show(pose(roll=3))
    assert bare.vehicle["learnt"]["lean"][1] == pytest.approx(0.10827 if learnt else 0.1, abs=1e-5)


@pytest.mark.parametrize(("age", "learnt"), [(0.06, 0.0515), (0.24, 0.053), (0.0, 0.047), (0.26, 0.05), (-0.01, 0.05)])
def test_the_usual_age_of_a_pose_is_learnt_in_small_steps_and_not_from_gaps(age, learnt):
    core = new_core(mocap_latency=0.05)
    for stamp in (1.0, 0.5):
        core.observe(stamp, np.full((3, 7), math.nan))
    core.tick(1.0 + age)
    assert (core.node[0]["mocap"]["pose_latency"], core.node[0]["mocap"]["fresh"]) == pytest.approx(
        (learnt, learnt + 0.07)
    )


@pytest.mark.parametrize(("stamp_uncertainty", "followed"), [(0.0059, True), (0.0061, False)])
def test_neighbours_are_not_followed_on_a_doubtful_stamp(stamp_uncertainty, followed):
    bare = Bare(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    bare.t += 0.02
    bare.show(pose(0.01), stamp_uncertainty)
    assert (bare.vehicle["following"]["correction"][0] > 0) == followed


@pytest.mark.parametrize(
    ("t", "height", "stray"),
    [(-1, 0.039, False), (-1, 0.041, True), (-1, 0.39, True), (-1, 0.41, False), (1, 0.1, False)],
)
def test_any_body_of_the_fleet_that_rises_before_take_off_is_a_stray(t, height, stray):
    core = new_core()
    core.arm(TakeoffPositions(STANDS.takeoff_positions | {2: (0.0, 0.0, 0.0, 0.7)}))
    assert core.accept(hover(), 0.0)
    core.observe(ORIGIN + t, np.array([pose(z=0), pose(z=0), pose(z=0.7 + height)]))
    assert core.node[0]["mocap"]["stray_stamp"] == (ORIGIN + t if stray else -math.inf)


@pytest.mark.parametrize(("unseen", "believed"), [(0.34, True), (0.36, False)])
def test_a_body_that_jumped_has_only_a_moment_to_prove_right(unseen, believed):
    vehicle, node = records(position=(0, 0, 1), pose=pose(), suspect=(0.09, 0, 1), suspect_stamp=unseen - 0.01)
    vehicle["sight"]["pose_stamp"] = 0.0
    assert watchdog.is_believable(vehicle, node, unseen, pose(0.05)) == believed
