import itertools
import math

import numpy as np
import pytest

from onboard import takeoff
from onboard.hop_codes import hop_codes, slot_count
from tests.onboard.helpers import (
    ORIGIN,
    G,
    flag_names,
    new_core,
    pose,
    put,
)

TAKEOFF_Z = 0.7


class ScriptedTakeoff:
    """A vehicle in an identity check of three slots: from t = -1.9, -1.6 and -1.3, and then again.

    Vehicle 0 has no hop to make, 1 hops in the first slot and 2 in the second.
    """

    def __init__(self, index=1, **fields):
        core = new_core(index)
        self.vehicle = put(core.vehicles[0], **{"takeoff_z": TAKEOFF_Z, "hop_code": index} | fields)
        self.node = put(core.node[0], origin=ORIGIN, slot_count=3)

    def at(self, t, height=0.0, tracked=True, path_time=None, reference_height=0.0):
        """The thrust, in shares of the weight."""
        put(self.vehicle, pose=pose(z=TAKEOFF_Z + height), pose_stamp=ORIGIN + t - (0.0 if tracked else 0.1))
        path_time = t if path_time is None else path_time
        thrust, flags = takeoff.step(self.vehicle, self.node, ORIGIN + t, 0.02, float(path_time), reference_height)
        self.flags = flag_names(flags)
        return thrust / G

    @property
    def passed(self):
        return takeoff.has_passed_checks(self.vehicle)

    @property
    def misses(self):
        return self.vehicle.takeoff.misses


def after_estimation(index=1, **fields):
    return ScriptedTakeoff(index, **{"hover_thrust_ratio": 1.0, "newest_slot": -1} | fields)


def identity_check(drives, weight=1.0):
    """Address k drives body drives[k]. Returns the scripts at t = 0, and the highest that any body rose."""
    scripts, heights, speeds, top = (
        [ScriptedTakeoff(k, hop_code=hop_codes(3)[k]) for k in range(3)],
        np.zeros(3),
        np.zeros(3),
        0.0,
    )
    for script in scripts:
        script.node.slot_count = slot_count(3)
    for t in np.arange(-4.9, 0.0, 0.02).tolist():
        thrusts = np.zeros(3)
        for k, script in enumerate(scripts):
            scale = script.vehicle.takeoff.hover_thrust_ratio or 1.0
            share = script.at(t, heights[k], path_time=-1.0)
            script.vehicle.estimate.thrust, thrusts[drives[k]] = share * G, share * scale
            if heights.max() > 0.04:
                script.node.mocap.high_rise_stamp = ORIGIN + t
        speeds += (thrusts / weight - 1) * G * 0.02
        heights = np.maximum(heights + speeds * 0.02, 0.0)
        speeds[heights == 0] = 0.0
        top = max(top, heights.max())
    return scripts, top


@pytest.mark.parametrize("weight", [0.7, 1.3])
def test_a_fleet_passes_both_checks_within_a_centimetre_of_the_floor(weight):
    scripts, top = identity_check((0, 1, 2), weight)
    assert all(script.passed and not script.flags for script in scripts)
    assert [script.vehicle.takeoff.hover_thrust_ratio for script in scripts] == pytest.approx([weight] * 3, rel=0.05)
    assert top < 0.01


@pytest.mark.parametrize("drives", [(1, 0, 2), (0, 2, 1), (2, 1, 0)])
def test_crossed_addresses_are_named_and_the_others_are_not(drives):
    scripts, _ = identity_check(drives)
    assert ["identity" in script.flags for script in scripts] == [body != k for k, body in enumerate(drives)]


@pytest.mark.parametrize("drives", [(1, 2, 0), (2, 0, 1)])
def test_three_addresses_in_a_ring_do_not_pass(drives):
    scripts = identity_check(drives)[0]
    assert any("identity" in script.flags for script in scripts) and not any(script.passed for script in scripts)


def test_thrust_ramps_from_just_over_half_the_weight_and_gives_up_at_one_and_a_half():
    script, thrusts = ScriptedTakeoff(), []
    for k in itertools.takewhile(lambda _: not thrusts or not script.flags, range(200)):
        thrusts.append(script.at(-4.6 + 0.02 * k))
    assert (thrusts[0], thrusts[50], max(thrusts)) == pytest.approx((0.55, 0.8356, 1.5), abs=1e-3)
    assert (len(thrusts), script.flags) == (127, {"no_lift"})


@pytest.mark.parametrize(("readings", "expected"), [(1, set()), (2, {"no_lift"})])
def test_hover_thrust_estimation_ends_when_the_vehicle_feels_a_lift_that_nobody_sees(readings, expected):
    script = ScriptedTakeoff(lift_readings=readings)
    script.at(-4)
    assert script.flags == expected


@pytest.mark.parametrize(("thrust", "weight"), [(1.07, 1.0), (0.0, 0.55 / 1.07)])
def test_a_rise_of_two_millimetres_gives_the_hover_thrust_and_drops_the_thrust(thrust, weight):
    script = ScriptedTakeoff(ramp_thrust=G, thrust=thrust * G)
    assert script.at(-3.02, 0.0017) == pytest.approx(1.0)
    assert script.at(-3, 0.0019) == pytest.approx(0.35 * weight)
    assert script.vehicle.takeoff.hover_thrust_ratio == pytest.approx(weight)
    assert [script.at(-2.91), script.at(-2.89)] == pytest.approx([0.35, 0.88])


def test_untracked_the_ramp_steps_back_once_and_a_rise_in_the_gap_is_no_estimate():
    script = ScriptedTakeoff(ramp_thrust=1.15 * G)
    assert [script.at(-3, tracked=False), script.at(-2.9, tracked=False), script.at(-2.8, 0.01)] == pytest.approx(
        [0.88] * 3
    )
    assert [script.at(-2.7), script.vehicle.takeoff.hover_thrust_ratio] == pytest.approx([1.0, 0.0])
    assert script.at(-2.6, 0.01) < 0.35


@pytest.mark.parametrize(("ramp", "age", "weight"), [(0.64, 0.06, 1.0), (0.62, 0.06, 0.0), (0.64, 0.08, 0.0)])
def test_a_body_that_rises_high_ends_the_ramp_of_whoever_may_be_driving_it(ramp, age, weight):
    script = ScriptedTakeoff(ramp_thrust=ramp * G, thrust=1.15 * G)
    script.node.mocap.high_rise_stamp = ORIGIN - 3 - age
    assert script.at(-3) == pytest.approx(0.35 if weight else ramp)
    assert script.vehicle.takeoff.hover_thrust_ratio == pytest.approx(weight)


@pytest.mark.parametrize(("index", "begins"), [(1, -1.9), (2, -1.6)])
def test_a_vehicle_hops_in_its_own_slot_and_passes_by_it(index, begins):
    script = after_estimation(index, newest_slot=-9)
    assert [script.at(begins - 0.89), script.at(begins - 0.01), script.at(begins + 0.01)] == pytest.approx(
        [0.88, 0.88, 1.18]
    )
    assert not script.passed
    assert [script.at(begins + 0.1, 0.002), script.at(begins + 0.25, 0.002)] == pytest.approx([0.35, 0.35])
    assert script.passed
    assert [script.at(begins + late, path_time=-1) for late in (0.28, 0.5, 0.91)] == pytest.approx([0.88] * 3)
    assert script.passed and not script.flags and script.misses == 0


def test_a_slot_is_not_joined_halfway_after_a_late_hover_thrust_estimate():
    script = ScriptedTakeoff(newest_slot=-9)
    script.at(-1.89, 0.002)
    script.vehicle.takeoff.rose_at = -math.inf
    assert script.at(-1.7) == pytest.approx(0.88)


def test_one_miss_gets_a_harder_pulse_and_two_are_the_wrong_body():
    script = after_estimation()
    assert [script.at(t) for t in (-1.89, -1.59, -1.5, -0.99)] == pytest.approx([1.18, 0.88, 0.88, 1.24])
    assert script.flags == {"take_off_waits"}
    script.at(-0.6)
    assert script.flags == {"take_off_waits", "identity"}
    assert script.at(-0.09) == pytest.approx(0.88)


@pytest.mark.parametrize(
    ("t", "passed", "misses"), [(-1.525, True, 0), (-1.515, False, 1), (-1.225, False, 1), (-1.215, False, 2)]
)
def test_a_response_may_lag_by_the_link_and_a_late_one_is_a_miss(t, passed, misses):
    script = after_estimation(link_latency=0.05)
    script.at(-1.89)
    script.at(t, 0.002)
    assert (script.passed, min(script.misses, 2)) == (passed, misses)


def test_a_rise_too_quick_to_be_a_response_is_somebody_elses():
    script = after_estimation()
    script.at(-1.895)
    script.at(-1.875, 0.002)
    assert script.misses == 2


def test_a_hop_that_nobody_commanded_undoes_the_pass_and_is_named_a_second_before_take_off():
    script = after_estimation(0)
    script.at(-1.5)
    assert script.passed
    script.at(-1.4, 0.002)
    script.at(-1.01)
    assert not script.passed and not script.flags
    assert script.at(-0.99) == script.at(0.5) == pytest.approx(0.88)
    assert script.flags == {"identity", "take_off_waits"}


@pytest.mark.parametrize(("since", "settled"), [(0.39, False), (0.41, True)])
def test_a_body_that_still_bounces_is_neither_blamed_nor_told_to_hop_nor_lifted(since, settled):
    blamed, called = (after_estimation(index, rose_at=ORIGIN - 1.89 - since) for index in (0, 1))
    blamed.at(-1.89, 0.002)
    assert blamed.passed != settled
    assert called.at(-1.89) == pytest.approx(1.18 if settled else 0.88)
    assert after_estimation(0, rose_at=ORIGIN - since).at(0) == pytest.approx(1.0 if settled else 0.88)


@pytest.mark.parametrize(("dip", "passed"), [(0.001, True), (0.0008, False)])
def test_a_body_must_come_halfdescent_before_it_can_rise_again(dip, passed):
    script = after_estimation(0, was_up=1)
    script.at(-1.8, dip)
    script.at(-1.7, 0.002)
    assert script.passed == passed


def test_noise_below_a_hop_does_not_hide_the_next_one():
    script = after_estimation(0)
    script.at(-1.8, 0.001)
    script.at(-1.7, 0.002)
    assert not script.passed


def test_no_pulse_is_sent_untracked_and_the_slot_comes_round_again():
    script = after_estimation()
    assert [script.at(-1.89, tracked=False), script.at(-1.8), script.at(-0.99)] == pytest.approx([0.88, 0.88, 1.18])
    assert script.at(-0.97, 0.002, tracked=False) == pytest.approx(0.88)
    script.at(-0.9, 0.002)
    script.at(-0.5)
    assert (script.passed, script.misses) == (False, 0)
    script.at(-0.09)
    script.at(0.0, 0.002)
    assert script.passed


def test_a_rise_after_the_pulse_was_dropped_proves_nothing():
    script = after_estimation(commanded_slot=0, newest_slot=0)
    script.at(-1.7, 0.002)
    assert (script.passed, script.misses) == (False, 0)


def test_every_hop_of_a_code_must_be_seen():
    script = after_estimation(hop_code=0b1001)
    script.node.slot_count = 5
    for begins, passed in ((-2.5, False), (-1.6, True)):
        assert script.at(begins + 0.01) == pytest.approx(1.18)
        script.at(begins + 0.1, 0.002)
        assert script.passed == passed


@pytest.mark.parametrize(
    ("t", "reference_height", "cut"), [(11.9, 0.049, False), (12.1, 0.0, True), (1.0, 0.051, True)]
)
def test_take_off_waits_for_a_vehicle_that_has_not_passed_but_not_for_ever_nor_once_the_swarm_has_left(
    t, reference_height, cut
):
    script = ScriptedTakeoff(0)
    script.at(t, tracked=False, reference_height=reference_height)
    assert script.flags == {"take_off_waits"} | ({"no_lift"} if cut else set())


@pytest.mark.parametrize(("misses", "abort", "named"), [(1, 0.79, True), (1, 0.81, False), (0, 0.79, False)])
def test_one_miss_is_named_when_the_flight_is_being_called_off(misses, abort, named):
    script = after_estimation(misses=misses)
    script.node.abort = abort
    script.at(0.5)
    assert ("identity" in script.flags) == named


@pytest.mark.parametrize(("height", "expected"), [(0.19, set()), (0.21, {"identity"})])
def test_a_body_far_above_its_takeoff_position_is_driven_by_another_address(height, expected):
    script = ScriptedTakeoff()
    script.at(-4, height)
    assert script.flags == expected


@pytest.mark.parametrize(
    ("path_time", "tracked", "share"),
    [
        (-2, True, 0.88),
        (-0.45, True, 0.88),
        (-0.35, True, 0.895),
        (0.5, True, 1.15),
        (0.69, True, 1.2),
        (0.5, False, 1.0),
    ],
)
def test_lift_off_goes_by_the_path_and_never_above_the_weight_untracked(path_time, tracked, share):
    script = after_estimation(0)
    assert script.at(3, tracked=tracked, path_time=path_time) == pytest.approx(share)
    assert not script.flags


def test_nobody_lifts_before_the_identity_check_is_over():
    assert after_estimation(0).at(-1.01, path_time=0.0) == pytest.approx(0.88)


@pytest.mark.parametrize(
    ("path_time", "readings", "expected"), [(0.69, 3, set()), (0.71, 0, {"no_lift"}), (0.1, 4, {"no_lift"})]
)
def test_a_vehicle_that_is_not_seen_to_lift_is_cut(path_time, readings, expected):
    script = after_estimation(0, lift_readings=readings)
    script.at(path_time)
    assert script.flags == expected


@pytest.mark.parametrize(
    ("lifting", "height", "age", "path_time", "lifted"),
    [
        (1, 0.002, 0, 0.0, True),
        (0, 0.002, 0, 0.5, False),
        (1, 0.0, 0, 0.5, False),
        (1, 0.002, 0.1, 0.19, False),
        (1, 0.0, 0.1, 0.21, True),
    ],
)
def test_it_has_lifted_when_seen_to_or_untracked_with_the_swarm(lifting, height, age, path_time, lifted):
    script = ScriptedTakeoff(lifting=lifting, pose=pose(z=TAKEOFF_Z + height), pose_stamp=ORIGIN - age)
    assert takeoff.has_lifted(script.vehicle, script.node, ORIGIN, path_time) == lifted


@pytest.mark.parametrize(
    ("off", "awaiting", "slot", "tilt", "rate"),
    [(0.01, 1, 0, 0.0, -0.16), (0.04, 1, 0, 0.0, -0.3), (0.04, 0, 0, 0.01, -0.2), (0.04, 1, 1, -0.1, 0.3)],
)
def test_a_hop_tilts_gently_back_and_rights_itself_afterwards(off, awaiting, slot, tilt, rate):
    path = np.array([0.6, 0.8, 0.0])
    script = ScriptedTakeoff(
        pose=pose(*off * path), awaiting_hop=awaiting, commanded_slot=0, newest_slot=slot, hop_tilt=tilt * path
    )
    assert takeoff.update_hop_tilt(script.vehicle, 0.02) == pytest.approx(rate * path)
    assert script.vehicle.takeoff.hop_tilt == pytest.approx((tilt + 0.02 * rate) * path)


def test_a_hop_is_counted_once_and_cuts_the_thrust_for_a_tenth_of_a_second():
    script = after_estimation()
    script.at(-1.89)
    script.at(-1.8, 0.002)
    assert script.at(-1.75) == pytest.approx(0.35)
    for t in (-1.7, -1.1):
        script.at(t, 0.002)
    assert script.passed


def test_a_late_response_in_a_later_round_is_one_miss_and_not_the_wrong_body():
    script = after_estimation(2)
    script.at(-1.59)
    script.at(-1.2, 0.002)
    assert script.misses == 1


@pytest.mark.parametrize(("height", "misses"), [(0.039, 0), (0.041, 1)])
def test_its_own_body_rising_as_far_as_that_counts_as_a_miss(height, misses):
    script = after_estimation(was_up=1)
    script.at(-2.5, height)
    assert script.misses == misses


def test_after_a_miss_it_does_not_steer_by_a_body_that_may_be_anothers():
    script = ScriptedTakeoff(pose=pose(0.02), awaiting_hop=1, commanded_slot=0, newest_slot=0, misses=1)
    assert takeoff.update_hop_tilt(script.vehicle, 0.02) == (0, 0, 0)


def short_takeoff(**fields):
    script = ScriptedTakeoff(**fields)
    script.node.identity_known = True
    return script


def test_the_short_ramp_reaches_the_last_hover_thrust_before_take_off_and_gives_up_a_third_above_it():
    script = short_takeoff()
    thrusts = [script.at(-0.9 + 0.02 * k) for k in range(82)]
    assert (thrusts[0], thrusts[40], thrusts[-1]) == pytest.approx((0.75, 1.0, 1.344), abs=0.005)
    assert not script.flags
    script.at(0.74)
    assert script.flags == {"no_lift"}


@pytest.mark.parametrize(("tracked", "height"), [(False, 0.0), (True, 0.01)])
def test_the_short_ramp_holds_the_swarm_and_cannot_lift_until_the_body_is_seen_on_the_floor(tracked, height):
    script = short_takeoff(ramp_thrust=1.07 * G)
    assert script.at(0.5, height, tracked) == pytest.approx(0.88)
    assert script.flags == {"take_off_waits"}
    assert not takeoff.has_lifted(script.vehicle, script.node, ORIGIN + 0.5, 0.5)
    assert script.at(0.52) == pytest.approx(1.07 + 0.42 * 0.02)
    assert not script.flags
    assert not takeoff.has_lifted(script.vehicle, script.node, ORIGIN + 0.62, 0.62)


def test_the_short_ramp_waits_while_the_swarm_holds():
    script = short_takeoff()
    assert max(script.at(t, path_time=-0.6) for t in np.arange(0, 2, 0.02)) == pytest.approx(0.79)


@pytest.mark.parametrize(
    ("fields", "moment", "expected"),
    [
        ({"lift_readings": 2}, {"t": 0.0}, {"no_lift"}),
        ({}, {"t": 0.69, "reference_height": 0.051}, set()),
        ({}, {"t": 0.71, "reference_height": 0.051}, {"no_lift"}),
        ({}, {"t": 12.1, "height": 0.01}, {"no_lift", "take_off_waits"}),
        ({}, {"t": -0.5, "height": 0.21}, {"identity", "take_off_waits"}),
    ],
)
def test_the_short_take_off_cuts_a_vehicle_that_lifts_unseen_is_left_behind_or_is_too_high(fields, moment, expected):
    script = short_takeoff(**fields)
    script.at(**moment)
    assert script.flags == expected
