import math

import pytest

from onboard import watchdog
from onboard.maths.vectors import ZERO
from swarmbus.layouts import Mode
from tests.onboard.helpers import NOW, G, ScriptedVehicle, flag_names, healthy, new_core, pose, put, reading, records

SLOW, HOLD = {"deviation_margin"}, {"deviation_margin", "deviation_high"}
LAND = HOLD | {"deviation_bound"}


def tracking(error, drift=0.0, delta=0.1):
    vehicle, node = records()
    return flag_names(
        watchdog.check_tracking(vehicle, put(node, delta=delta), (error, 0.0, 0.0), (drift, 0.0, 0.0), False, 0.02)
    )


def checked(**fields):
    return flag_names(watchdog.check_vehicle(*healthy(**fields), NOW))


@pytest.mark.parametrize(("x", "lifting", "cut"), [(0.14, 0, False), (0.16, 0, True), (0.06, 1, True)])
def test_one_that_has_missed_may_slide_further_until_the_identity_check_names_it(x, lifting, cut):
    scripted = ScriptedVehicle(Mode.SPOOL, -4.0, z=0.0).move(x, 0.0)
    put(scripted.vehicle, misses=1, lifting=lifting)
    assert (scripted.tick().mode == Mode.CUT) == cut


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
    raised = [flag_names(watchdog.check_tracking(vehicle, node, ZERO, ZERO, on, dt)) for on, dt in script]
    assert raised == [set(), set(), {"saturation"}, set(), set(), {"saturation"}]


@pytest.mark.parametrize(
    ("age", "expected"), [(0.069, set()), (0.071, {"pose_gap"}), (0.619, {"pose_gap"}), (0.621, {"pose_lost"})]
)
@pytest.mark.parametrize("latency", [0.0, 0.1])
def test_a_pose_ages_into_a_gap_and_a_loss_beyond_its_usual_latency(age, expected, latency):
    vehicle, _ = healthy(pose_stamp=NOW - age - latency)
    assert flag_names(watchdog.check_vehicle(vehicle, new_core(mocap_latency=latency).node[0], NOW)) == expected


def test_what_was_never_received_is_lost():
    assert flag_names(watchdog.check_vehicle(*records(), NOW)) == {"pose_lost", "link_lost", "battery_low"}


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
        assert flag_names(watchdog.check_vehicle(vehicle, node, NOW + after)) == expected


def test_three_readings_of_unexplained_lift_make_a_flying_pose_false():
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
        core.receive_telemetry(reading(stamp, lift=limit + excess))
        counts.append(vehicle.watchdog.lift_readings)
    assert counts == [1, 2, 2, 0, 0]


def test_only_newer_telemetry_is_taken():
    core = new_core()
    for telemetry in (reading(2, 3.5, True, tilt=0.3), reading(1), reading(math.nan)):
        core.receive_telemetry(telemetry)
    assert [core.vehicles[0].watchdog[field] for field in ("telemetry_stamp", "battery", "locked", "imu_tilt")] == [
        2,
        3.5,
        1,
        0.3,
    ]
