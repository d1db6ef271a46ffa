import itertools
import math

import numpy as np
import pytest

from onboard import takeoff
from swarmbus.layouts import Mode
from tests.onboard.bare import ORIGIN, Bare, G, names, new_core, pose, put

TAKEOFF_COLUMNS = 0.7


class Pad:
    """A vehicle in a roll call of three slots: from t = -1.9, -1.6 and -1.3, and round again.

    Vehicle 0 has no hop to make, 1 hops in the first slot and 2 in the second.
    """

    def __init__(self, index=1, **fields):
        core = new_core(index)
        self.vehicle = put(core.vehicles[0], **{"stand": TAKEOFF_COLUMNS, "code": index} | fields)
        self.node = put(core.node[0], origin=ORIGIN, slots=3)

    def at(self, t, height=0.0, seen=True, progress=None, climbed=0.0):
        """The thrust, in shares of the weight."""
        put(self.vehicle, pose=pose(z=TAKEOFF_COLUMNS + height), pose_stamp=ORIGIN + t - (0.0 if seen else 0.1))
        progress = t if progress is None else progress
        thrust, flags = takeoff.spool(self.vehicle, self.node, ORIGIN + t, 0.02, float(progress), climbed)
        self.flags = names(flags)
        return thrust / G

    @property
    def proven(self):
        return takeoff.is_proven(self.vehicle)

    @property
    def misses(self):
        return self.vehicle["spooling"]["misses"]


def weighed(index=1, **fields):
    return Pad(index, **{"weighed": 1.0, "newest_slot": -1} | fields)


def roll_call(drives, weight=1.0):
    """Address k drives body drives[k]. Returns the pads at t = 0, and the highest that any body rose."""
    pads, heights, speeds, top = [Pad(k, code=takeoff.codes(3)[k]) for k in range(3)], np.zeros(3), np.zeros(3), 0.0
    for pad in pads:
        pad.node["slots"] = takeoff.slots(3)
    for t in np.arange(-4.9, 0.0, 0.02).tolist():
        thrusts = np.zeros(3)
        for k, pad in enumerate(pads):
            scale = pad.vehicle["spooling"]["weighed"] or 1.0
            share = pad.at(t, heights[k], progress=-1.0)
            pad.vehicle["estimate"]["thrust"], thrusts[drives[k]] = share * G, share * scale
            if heights.max() > 0.04:
                pad.node["mocap"]["stray_stamp"] = ORIGIN + t
        speeds += (thrusts / weight - 1) * G * 0.02
        heights = np.maximum(heights + speeds * 0.02, 0.0)
        speeds[heights == 0] = 0.0
        top = max(top, heights.max())
    return pads, top


@pytest.mark.parametrize("weight", [0.7, 1.3])
def test_a_fleet_is_weighed_and_proven_within_a_centimetre_of_the_floor(weight):
    pads, top = roll_call((0, 1, 2), weight)
    assert all(pad.proven and not pad.flags for pad in pads)
    assert [pad.vehicle["spooling"]["weighed"] for pad in pads] == pytest.approx([weight] * 3, rel=0.05)
    assert top < 0.01


@pytest.mark.parametrize("drives", [(1, 0, 2), (0, 2, 1), (2, 1, 0)])
def test_crossed_addresses_are_named_and_the_others_are_not(drives):
    pads, _ = roll_call(drives)
    assert ["identity" in pad.flags for pad in pads] == [body != k for k, body in enumerate(drives)]


@pytest.mark.parametrize("drives", [(1, 2, 0), (2, 0, 1)])
def test_three_addresses_in_a_ring_do_not_pass(drives):
    pads = roll_call(drives)[0]
    assert any("identity" in pad.flags for pad in pads) and not any(pad.proven for pad in pads)


@pytest.mark.parametrize(
    ("size", "slots", "hops"), [(1, 1, 0), (3, 4, 1), (6, 7, 1), (7, 6, 2), (57, 13, 2), (58, 11, 3)]
)
def test_codes_differ_and_leave_three_slots_between_hops(size, slots, hops):
    codes = takeoff.codes(size)
    assert len(set(codes)) == len(codes) == size
    assert not any(code & code >> 1 or code & code >> 2 for code in codes)
    assert (takeoff.slots(size), max(code.bit_count() for code in codes)) == (slots, hops)
    assert takeoff.spool_time(size) == pytest.approx(3.7 + 0.3 * slots)


def test_thrust_creeps_from_just_over_half_the_weight_and_gives_up_at_one_and_a_half():
    pad, thrusts = Pad(), []
    for k in itertools.takewhile(lambda _: not thrusts or not pad.flags, range(200)):
        thrusts.append(pad.at(-4.6 + 0.02 * k))
    assert (thrusts[0], thrusts[50], max(thrusts)) == pytest.approx((0.55, 0.8356, 1.5), abs=1e-3)
    assert (len(thrusts), pad.flags) == (127, {"no_lift"})


@pytest.mark.parametrize(("readings", "expected"), [(1, set()), (2, {"no_lift"})])
def test_weighing_ends_when_the_vehicle_feels_a_lift_that_nobody_sees(readings, expected):
    pad = Pad(lift_readings=readings)
    pad.at(-4)
    assert pad.flags == expected


@pytest.mark.parametrize(("thrust", "weight"), [(1.07, 1.0), (0.0, 0.55 / 1.07)])
def test_a_rise_of_two_millimetres_gives_the_weight_and_drops_the_thrust(thrust, weight):
    pad = Pad(creep=G, thrust=thrust * G)
    assert pad.at(-3.02, 0.0017) == pytest.approx(1.0)
    assert pad.at(-3, 0.0019) == pytest.approx(0.35 * weight)
    assert pad.vehicle["spooling"]["weighed"] == pytest.approx(weight)
    assert [pad.at(-2.91), pad.at(-2.89)] == pytest.approx([0.35, 0.88])


def test_a_noisy_mocap_must_see_a_higher_rise():
    assert new_core(position_noise=0.001).node[0]["lifted"] == pytest.approx(0.006)


def test_unseen_the_creep_steps_back_once_and_a_rise_in_the_gap_is_no_weight():
    pad = Pad(creep=1.15 * G)
    assert [pad.at(-3, seen=False), pad.at(-2.9, seen=False), pad.at(-2.8, 0.01)] == pytest.approx([0.88] * 3)
    assert [pad.at(-2.7), pad.vehicle["spooling"]["weighed"]] == pytest.approx([1.0, 0.0])
    assert pad.at(-2.6, 0.01) < 0.35


@pytest.mark.parametrize(("creep", "age", "weight"), [(0.64, 0.06, 1.0), (0.62, 0.06, 0.0), (0.64, 0.08, 0.0)])
def test_a_stray_body_ends_the_creep_of_whoever_may_be_driving_it(creep, age, weight):
    pad = Pad(creep=creep * G, thrust=1.15 * G)
    pad.node["mocap"]["stray_stamp"] = ORIGIN - 3 - age
    assert pad.at(-3) == pytest.approx(0.35 if weight else creep)
    assert pad.vehicle["spooling"]["weighed"] == pytest.approx(weight)


@pytest.mark.parametrize(("index", "begins"), [(1, -1.9), (2, -1.6)])
def test_a_vehicle_hops_in_its_own_slot_and_is_proven_by_it(index, begins):
    pad = weighed(index, newest_slot=-9)
    assert [pad.at(begins - 0.89), pad.at(begins - 0.01), pad.at(begins + 0.01)] == pytest.approx([0.88, 0.88, 1.18])
    assert not pad.proven
    assert [pad.at(begins + 0.1, 0.002), pad.at(begins + 0.25, 0.002)] == pytest.approx([0.35, 0.35])
    assert pad.proven
    assert [pad.at(begins + late, progress=-1) for late in (0.28, 0.5, 0.91)] == pytest.approx([0.88] * 3)
    assert pad.proven and not pad.flags and pad.misses == 0


def test_a_slot_is_not_joined_halfway_after_a_late_weighing():
    pad = Pad(newest_slot=-9)
    pad.at(-1.89, 0.002)
    pad.vehicle["spooling"]["rose_at"] = -math.inf
    assert pad.at(-1.7) == pytest.approx(0.88)


def test_one_miss_gets_a_harder_pulse_and_two_are_the_wrong_body():
    pad = weighed()
    assert [pad.at(t) for t in (-1.89, -1.59, -1.5, -0.99)] == pytest.approx([1.18, 0.88, 0.88, 1.24])
    assert pad.flags == {"take_off_waits"}
    pad.at(-0.6)
    assert pad.flags == {"take_off_waits", "identity"}
    assert pad.at(-0.09) == pytest.approx(0.88)


@pytest.mark.parametrize(
    ("t", "proven", "misses"), [(-1.525, True, 0), (-1.515, False, 1), (-1.225, False, 1), (-1.215, False, 2)]
)
def test_an_answer_may_lag_by_the_link_and_a_late_one_is_a_miss(t, proven, misses):
    pad = weighed(link_latency=0.05)
    pad.at(-1.89)
    pad.at(t, 0.002)
    assert (pad.proven, min(pad.misses, 2)) == (proven, misses)


def test_a_rise_too_quick_to_be_an_answer_is_somebody_elses():
    pad = weighed()
    pad.at(-1.895)
    pad.at(-1.875, 0.002)
    assert pad.misses == 2


def test_a_hop_that_nobody_called_undoes_the_proof_and_is_named_a_second_before_take_off():
    pad = weighed(0)
    pad.at(-1.5)
    assert pad.proven
    pad.at(-1.4, 0.002)
    pad.at(-1.01)
    assert not pad.proven and not pad.flags
    assert pad.at(-0.99) == pad.at(0.5) == pytest.approx(0.88)
    assert pad.flags == {"identity", "take_off_waits"}


@pytest.mark.parametrize(("since", "settled"), [(0.39, False), (0.41, True)])
def test_a_body_that_still_bounces_is_neither_blamed_nor_called_nor_lifted(since, settled):
    blamed, called = (weighed(index, rose_at=ORIGIN - 1.89 - since) for index in (0, 1))
    blamed.at(-1.89, 0.002)
    assert blamed.proven != settled
    assert called.at(-1.89) == pytest.approx(1.18 if settled else 0.88)
    assert weighed(0, rose_at=ORIGIN - since).at(0) == pytest.approx(1.0 if settled else 0.88)


@pytest.mark.parametrize(("dip", "proven"), [(0.001, True), (0.0008, False)])
def test_a_body_must_come_halfway_down_before_it_can_rise_again(dip, proven):
    pad = weighed(0, was_up=1)
    pad.at(-1.8, dip)
    pad.at(-1.7, 0.002)
    assert pad.proven == proven


def test_noise_below_a_hop_does_not_hide_the_next_one():
    pad = weighed(0)
    pad.at(-1.8, 0.001)
    pad.at(-1.7, 0.002)
    assert not pad.proven


def test_no_pulse_is_sent_unseen_and_the_slot_comes_round_again():
    pad = weighed()
    assert [pad.at(-1.89, seen=False), pad.at(-1.8), pad.at(-0.99)] == pytest.approx([0.88, 0.88, 1.18])
    assert pad.at(-0.97, 0.002, seen=False) == pytest.approx(0.88)
    pad.at(-0.9, 0.002)
    pad.at(-0.5)
    assert (pad.proven, pad.misses) == (False, 0)
    pad.at(-0.09)
    pad.at(0.0, 0.002)
    assert pad.proven


def test_a_rise_after_the_pulse_was_dropped_proves_nothing():
    pad = weighed(called_slot=0, newest_slot=0)
    pad.at(-1.7, 0.002)
    assert (pad.proven, pad.misses) == (False, 0)


def test_every_hop_of_a_code_must_be_answered():
    pad = weighed(code=0b1001)
    pad.node["slots"] = 5
    for begins, proven in ((-2.5, False), (-1.6, True)):
        assert pad.at(begins + 0.01) == pytest.approx(1.18)
        pad.at(begins + 0.1, 0.002)
        assert pad.proven == proven


@pytest.mark.parametrize(("t", "climbed", "cut"), [(11.9, 0.049, False), (12.1, 0.0, True), (1.0, 0.051, True)])
def test_take_off_waits_for_the_unproven_but_not_for_ever_nor_once_the_swarm_has_left(t, climbed, cut):
    pad = Pad(0)
    pad.at(t, seen=False, climbed=climbed)
    assert pad.flags == {"take_off_waits"} | ({"no_lift"} if cut else set())


@pytest.mark.parametrize(("misses", "abort", "named"), [(1, 0.79, True), (1, 0.81, False), (0, 0.79, False)])
def test_one_miss_is_named_when_the_flight_is_being_called_off(misses, abort, named):
    pad = weighed(misses=misses)
    pad.node["abort"] = abort
    pad.at(0.5)
    assert ("identity" in pad.flags) == named


@pytest.mark.parametrize(("height", "expected"), [(0.19, set()), (0.21, {"identity"})])
def test_a_body_far_above_its_stand_is_driven_by_another_address(height, expected):
    pad = Pad()
    pad.at(-4, height)
    assert pad.flags == expected


@pytest.mark.parametrize(
    ("progress", "seen", "share"),
    [
        (-2, True, 0.88),
        (-0.45, True, 0.88),
        (-0.35, True, 0.895),
        (0.5, True, 1.15),
        (0.69, True, 1.2),
        (0.5, False, 1.0),
    ],
)
def test_lift_off_goes_by_the_path_and_never_above_the_weight_unseen(progress, seen, share):
    pad = weighed(0)
    assert pad.at(3, seen=seen, progress=progress) == pytest.approx(share)
    assert not pad.flags


def test_nobody_lifts_before_the_roll_call_is_over():
    assert weighed(0).at(-1.01, progress=0.0) == pytest.approx(0.88)


@pytest.mark.parametrize(
    ("progress", "readings", "expected"), [(0.69, 3, set()), (0.71, 0, {"no_lift"}), (0.1, 4, {"no_lift"})]
)
def test_a_vehicle_that_is_not_seen_to_lift_is_cut(progress, readings, expected):
    pad = weighed(0, lift_readings=readings)
    pad.at(progress)
    assert pad.flags == expected


@pytest.mark.parametrize(
    ("lifting", "height", "age", "progress", "lifted"),
    [
        (1, 0.002, 0, 0.0, True),
        (0, 0.002, 0, 0.5, False),
        (1, 0.0, 0, 0.5, False),
        (1, 0.002, 0.1, 0.19, False),
        (1, 0.0, 0.1, 0.21, True),
    ],
)
def test_it_has_lifted_when_seen_to_or_unseen_with_the_swarm(lifting, height, age, progress, lifted):
    pad = Pad(lifting=lifting, pose=pose(z=TAKEOFF_COLUMNS + height), pose_stamp=ORIGIN - age)
    assert takeoff.has_lifted(pad.vehicle, pad.node, ORIGIN, progress) == lifted


@pytest.mark.parametrize(
    ("off", "calling", "slot", "lean", "rate"),
    [(0.01, 1, 0, 0.0, -0.16), (0.04, 1, 0, 0.0, -0.3), (0.04, 0, 0, 0.01, -0.2), (0.04, 1, 1, -0.1, 0.3)],
)
def test_a_hop_leans_gently_home_and_rights_itself_afterwards(off, calling, slot, lean, rate):
    way = np.array([0.6, 0.8, 0.0])
    pad = Pad(pose=pose(*off * way), calling=calling, called_slot=0, newest_slot=slot, hop_lean=lean * way)
    assert takeoff.lean_home(pad.vehicle, 0.02) == pytest.approx(rate * way)
    assert pad.vehicle["spooling"]["hop_lean"] == pytest.approx((lean + 0.02 * rate) * way)


def test_a_hop_is_counted_once_and_cuts_the_thrust_for_a_tenth_of_a_second():
    pad = weighed()
    pad.at(-1.89)
    pad.at(-1.8, 0.002)
    assert pad.at(-1.75) == pytest.approx(0.35)
    for t in (-1.7, -1.1):
        pad.at(t, 0.002)
    assert pad.proven


def test_a_late_answer_in_a_later_round_is_one_miss_and_not_the_wrong_body():
    pad = weighed(2)
    pad.at(-1.59)
    pad.at(-1.2, 0.002)
    assert pad.misses == 1


@pytest.mark.parametrize(("height", "stray"), [(0.039, False), (0.041, True)])
def test_a_body_four_centimetres_up_is_a_stray(height, stray):
    bare = Bare(Mode.SPOOL, -3.0, z=0.0)
    bare.core.observe(bare.now, np.array([pose(z=0), pose(z=0), pose(z=height)]))
    assert (bare.node["mocap"]["stray_stamp"] == bare.now) == stray


@pytest.mark.parametrize(("height", "misses"), [(0.039, 0), (0.041, 1)])
def test_its_own_body_rising_as_far_as_that_counts_as_a_miss(height, misses):
    pad = weighed(was_up=1)
    pad.at(-2.5, height)
    assert pad.misses == misses


def test_after_a_miss_it_does_not_steer_by_a_body_that_may_be_anothers():
    pad = Pad(pose=pose(0.02), calling=1, called_slot=0, newest_slot=0, misses=1)
    assert takeoff.lean_home(pad.vehicle, 0.02) == (0, 0, 0)


@pytest.mark.parametrize(("x", "lifting", "cut"), [(0.14, 0, False), (0.16, 0, True), (0.06, 1, True)])
def test_one_that_has_missed_may_slide_further_until_the_roll_call_names_it(x, lifting, cut):
    bare = Bare(Mode.SPOOL, -4.0, z=0.0).move(x, 0.0)
    put(bare.vehicle, misses=1, lifting=lifting)
    assert (bare.tick().mode == Mode.CUT) == cut
