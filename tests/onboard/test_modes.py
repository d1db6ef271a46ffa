import math

import numpy as np
import pytest

from onboard.modes import next_mode
from onboard.records import Drive
from swarmbus.events import Code
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import Neighbour, TakeoffPositions
from tests.onboard.bare import ORIGIN, STANDS, Bare, G, holding, hover, names, new_core, pose, put, reading, records

IDLE, SPOOL, FLYING, TOUCHDOWN, LANDED, DESCENDING, CUT, STOPPED, RETURNING = Mode
DESCENDS = {Code.POSE_LOST, Code.POSE_FALSE, Code.CONTROL_LOST, Code.LINK_LOST}
CUTS = {Code.NO_LIFT, Code.IDENTITY, Code.TUMBLE, Code.FENCE, Code.FIRMWARE_LOCKED, Code.HEADING_WRONG}
# What follows on any other code, on a descent and on a cut: while the mode lasts, and when it is done.
TABLE = {
    IDLE: ((IDLE, CUT, CUT), (IDLE, CUT, CUT)),
    SPOOL: ((SPOOL, CUT, CUT), (FLYING, CUT, CUT)),
    FLYING: ((FLYING, DESCENDING, CUT), (FLYING, DESCENDING, CUT)),
    TOUCHDOWN: ((TOUCHDOWN, TOUCHDOWN, CUT), (LANDED, LANDED, CUT)),
    LANDED: ((LANDED, LANDED, LANDED), (LANDED, LANDED, LANDED)),
    DESCENDING: ((DESCENDING, DESCENDING, CUT), (CUT, CUT, CUT)),
    CUT: ((CUT, CUT, CUT), (CUT, CUT, CUT)),
    STOPPED: ((STOPPED, STOPPED, STOPPED), (STOPPED, STOPPED, STOPPED)),
    RETURNING: ((RETURNING, DESCENDING, CUT), (FLYING, DESCENDING, CUT)),
}


def after(mode, *codes, t=5.0, done=False, **fields):
    node = put(records()[1], **{"end": 20.0} | fields)
    return Mode(next_mode(int(mode), sum(1 << code for code in codes), float(t), node, done))


@pytest.mark.parametrize("done", [False, True])
@pytest.mark.parametrize("mode", Mode)
def test_every_code_in_every_mode_does_what_the_table_says(mode, done):
    otherwise, on_descent, on_cut = TABLE[mode][done]
    expected = dict.fromkeys(Code, otherwise) | dict.fromkeys(DESCENDS, on_descent) | dict.fromkeys(CUTS, on_cut)
    expected[Code.OPERATOR_STOP] = STOPPED
    if mode == DESCENDING and not done:
        expected[Code.POSE_RETURNED] = RETURNING
    t, node = -9.0 if mode == IDLE else 5.0, put(records()[1], end=20.0)
    assert {code: next_mode(int(mode), 1 << code, t, node, done) for code in Code} == expected
    assert next_mode(int(mode), 0, t, node, done) == otherwise


def test_the_worst_of_several_codes_wins():
    assert after(FLYING, *Code) == STOPPED
    assert after(FLYING, Code.POSE_LOST, Code.TUMBLE) == CUT
    assert {after(DESCENDING, Code.POSE_RETURNED, code) for code in DESCENDS} == {DESCENDING}
    assert after(DESCENDING, Code.POSE_RETURNED, Code.BATTERY_LOW) == RETURNING


def test_the_clock_starts_the_motors_and_ends_the_flight():
    assert [after(IDLE, t=-4.91), after(IDLE, t=-4.89)] == [IDLE, SPOOL]
    assert [after(FLYING, t=19.99, abort=3), after(FLYING, t=20)] == [FLYING, TOUCHDOWN]


@pytest.mark.parametrize("mode", [IDLE, SPOOL])
def test_a_flight_called_off_or_over_leaves_a_vehicle_on_the_floor(mode):
    assert after(mode, t=-1.01, abort=-1) == SPOOL
    assert after(mode, t=-1, abort=-1, done=True) == after(mode, t=20, done=True) == LANDED


def test_a_flight_that_begins_in_the_air_waits_for_a_reference_and_has_no_touchdown():
    assert after(IDLE, t=-9, airborne=1, end=math.inf) == IDLE
    assert [after(IDLE, t=-9, airborne=1), after(FLYING, t=20, airborne=1)] == [FLYING, LANDED]


def test_a_healthy_vehicle_hovers_without_an_event():
    bare = Bare().tick().tick()
    assert (bare.mode, bare.command["drive"], bare.events(), bare.core.finished) == (FLYING, Drive.RATES, [], False)
    assert bare.thrust == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(("telemetry", "code"), [({"locked": True}, "firmware_locked"), ({"tilt": 1.3}, "tumble")])
@pytest.mark.parametrize("mode", [IDLE, SPOOL, FLYING, DESCENDING, RETURNING])
def test_telemetry_can_cut_the_motors_in_the_same_tick_and_for_good(mode, telemetry, code):
    bare = Bare(mode).tick(**telemetry)
    assert (bare.mode, bare.command["drive"], bare.thrust) == (CUT, Drive.STOP, 0)
    assert ("cf", code) in bare.events()
    assert bare.tick().mode == CUT and code in bare.flags and bare.core.finished


def test_a_tilt_stays_flagged_and_a_rejected_pose_does_not():
    bare = Bare()
    bare.t += 0.01
    bare.show(pose(0.5))
    assert bare.tick(tilt=0.8).flags == {"tilt", "pose_rejected"}
    assert (bare.tick().flags, bare.mode) == ({"tilt"}, FLYING)


@pytest.mark.parametrize(("mode", "t"), [(IDLE, -5.0), (LANDED, 21.0)])
def test_nothing_is_held_against_a_vehicle_whose_motors_are_off(mode, t):
    bare = Bare(mode, t, z=0.0).tick(locked=True, battery=2.0)
    assert (bare.mode, bare.flags, bare.command["drive"], bare.thrust) == (mode, set(), Drive.OFF, 0)
    assert bare.vehicle["watch"]["battery_good_stamp"] == bare.now


def test_no_motor_starts_on_a_vehicle_that_was_never_seen():
    core = new_core()
    core.arm(STANDS)
    assert core.accept(hover(), 0.0)
    core.hear_telemetry(reading(ORIGIN - 4.5))
    assert core.tick(ORIGIN - 4.5)["drive"].tolist() == [Drive.STOP]
    assert "pose_lost" in names(core.vehicles[0]["watch"]["flags"])


@pytest.mark.parametrize("mode", Mode)
def test_a_stop_ends_every_mode(mode):
    bare = Bare(mode)
    bare.core.stop(bare.now)
    assert (bare.tick().mode, bare.command["drive"], bare.thrust) == (STOPPED, Drive.STOP, 0)
    bare.t += 1.5
    bare.core.stop(bare.now)
    assert bare.events() == [(None, "operator_stop")]


@pytest.mark.parametrize(("fenced", "mode"), [([1], CUT), ([0, 2], FLYING)])
@pytest.mark.parametrize("x", [0.0, 1.0])
def test_a_fenced_vehicle_is_cut_even_by_a_reference_that_is_refused(fenced, mode, x):
    bare = Bare(index=1)
    assert bare.core.accept(hover(x, fenced=fenced), bare.now) == (x == 0)
    assert (bare.tick().mode, bare.thrust == 0) == (mode, mode == CUT)


@pytest.mark.parametrize(("x", "mode"), [(0.049, SPOOL), (0.051, CUT)])
def test_a_vehicle_that_slides_while_spooling_up_is_cut(x, mode):
    assert Bare(SPOOL, -4.0, z=0.0).move(x, 0.0).tick().mode == mode


@pytest.mark.parametrize(("x", "mode"), [(0.29, FLYING), (0.31, DESCENDING)])
def test_a_vehicle_far_from_its_reference_leaves_the_swarm(x, mode):
    bare = Bare().move(x).tick().tick()
    assert bare.mode == mode and "deviation_bound" in bare.flags


def test_what_the_take_off_finds_cuts_the_motors():
    bare = Bare(SPOOL, -4.0, z=0.0).move(z=0.25).tick().tick()
    assert (bare.mode, bare.flags) == (CUT, {"identity"})


def test_spooling_up_waits_no_longer_than_the_reference_stays_on_the_stand():
    for z, expected in ((0.74, set()), (0.76, {"no_lift"})):
        bare = Bare(SPOOL, z=z).move(z=0.7)
        put(bare.vehicle, stand=0.7)
        assert bare.tick().flags == {"take_off_waits"} | expected


def test_the_weight_that_was_found_scales_every_thrust_from_then_on():
    bare = Bare(SPOOL, -3.0, z=0.0, model={"ground_effect": 0.2}).move(z=0.003)
    bare.vehicle["estimate"]["thrust"] = bare.vehicle["estimate"]["sent_thrust"][0] = 1.07 * 1.2 * G
    assert bare.tick().thrust == pytest.approx(0.35 * 1.2)
    assert (bare.vehicle["estimate"]["thrust"], bare.vehicle["learnt"]["rate_gain"]) == pytest.approx((1.07 * G, 50))
    assert bare.move(z=0.0).tick(0.05).tick(0.06).thrust == pytest.approx(0.88 * 1.2)


@pytest.mark.parametrize(("output", "field", "sign"), [("rates", "disturbance", 1), ("full_state", "trim", -1)])
@pytest.mark.parametrize(("seen", "surplus"), [(True, 0.35 - 0.1 * G), (False, 0.0)])
def test_lift_off_hands_over_to_the_controller_with_the_thrust_that_it_took(output, field, sign, seen, surplus):
    bare = Bare(SPOOL, 0.3, z=0.003, output=output)
    put(bare.vehicle, weighed=1, lifting=1, thrust=1.1 * G)["estimate"]["sent_thrust"][0] = 1.1 * G
    assert bare.tick(0.02 if seen else 0.08, seen).mode == FLYING
    assert holding(bare.vehicle, field)[field][2] == pytest.approx(sign * surplus, abs=0.01)
    assert bare.command["tracked"] == (seen and output == "full_state")


def test_a_spooling_vehicle_that_is_seen_on_its_stand_is_not_flying():
    bare = Bare(SPOOL, 0.3, z=0.0)
    put(bare.vehicle, weighed=1, lifting=1)
    assert (bare.tick().mode, bare.thrust) == (SPOOL, pytest.approx(1.096))


@pytest.mark.parametrize(("t", "descent", "z"), [(1.0, 0.0, 0.703), (1.0, 1e-9, 0.7), (3.0, 0.0, 0.7)])
def test_a_vehicle_that_lifts_early_waits_just_above_its_stand(t, descent, z):
    bare = Bare(t=t, z=0.7, output="full_state")
    put(bare.vehicle, stand=0.7)
    assert bare.core.accept(hover(z=0.7, descent=descent), bare.now)
    assert bare.tick().command["position"][2] == pytest.approx(z)


def test_a_follower_is_sent_where_its_neighbours_draw_it():
    bare = Bare(output="full_state", neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    put(bare.vehicle, correction=(0.03, 0, 0))
    assert bare.tick(seen=False).command["position"] == pytest.approx((0.03, 0, 1), abs=1e-6)


def test_thrust_fades_at_touchdown_and_is_off_within_half_a_second():
    bare = Bare(t=19.99, z=0.0)
    assert [bare.tick(dt).thrust for dt in (0.02, 0.2, 0.19)] == pytest.approx([0.75, 0.375, 0.01875])
    assert (bare.tick().mode, bare.command["drive"], bare.thrust, bare.core.finished) == (LANDED, Drive.OFF, 0, True)


@pytest.mark.parametrize(
    ("t", "descent", "stand", "rest", "ground"),
    [(1, 0, 0.7, 0.2, 0.7), (5, 0, 0.7, 0.2, 0.2), (5, 0, 0.2, 0.7, 0.2), (5, 1e-6, 0.2, 0.7, 0.7)],
)
def test_the_ground_is_the_stand_then_the_lower_of_stand_and_site_then_the_site(t, descent, stand, rest, ground):
    bare = Bare(t=t, index=1)
    put(bare.vehicle, stand=stand)
    assert bare.core.accept(hover(descent=descent, landing_z=np.array([9, rest, 9]).tobytes()), bare.now)
    assert bare.tick().vehicle["state"]["ground"] == ground


def test_a_first_reference_needs_an_armed_node_and_time_to_spool_up():
    core, airborne = new_core(), new_core(airborne=True)
    assert not core.accept(hover(), 0.0)
    core.arm(STANDS)
    airborne.arm(STANDS)
    assert not core.accept(hover(), ORIGIN - 4.89)
    assert core.accept(hover(), ORIGIN - 4.91) and airborne.accept(hover(), ORIGIN)


def test_the_stands_are_taken_once_and_not_in_flight():
    core = new_core(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    core.arm(TakeoffPositions({0: (0.01, 0.02, 0.03, 0.7), 1: (0.04, 0.05, 0.06, 0.2)}))
    assert core.accept(hover(), 0.0)
    core.arm(STANDS)
    vehicle = core.vehicles[0]
    assert (vehicle["stand"], vehicle["formation_weights"][4:].tolist()) == (0.7, [0.01, 0.02, 0.03, 0.7])
    assert vehicle["neighbour_formation_weights"][0, 4:].tolist() == [0.04, 0.05, 0.06, 0.2]
    assert core.accept(hover(landing_z=np.array([0.1, 0.3, 0.0]).tobytes()), 0.0)
    assert (vehicle["formation_weights"][7], vehicle["neighbour_formation_weights"][0, 7]) == (0.1, 0.3)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_link_slower_than_told_lowers_the_gains_unless_they_are_fixed(fixed):
    core = new_core(model={"fixed_gains": fixed})
    put(core.vehicles[0], link_latency=0.1)
    core.arm(STANDS)
    share = 1.0 if fixed else 4.7 / 6.4
    assert core.vehicles[0]["gains"] == pytest.approx([20 * share, 150 * share**2, 500 * share**3, 625 * share**4])


@pytest.mark.parametrize(
    ("change", "taken"),
    [({"x": 0.019}, True), ({"x": 0.021}, False), ({"z": 0.979}, False), ({"origin": ORIGIN + 1}, False)],
)
def test_a_reference_may_part_from_the_held_one_by_a_fifth_of_delta(change, taken):
    bare = Bare()
    assert bare.core.accept(hover(revision=2, abort=4.0, **change), bare.now) == taken
    assert (bare.core.status(bare.now).held, bare.node["abort"]) == ((2, 4.0) if taken else (1, math.inf))


@pytest.mark.parametrize("field", ["down", "fenced"])
def test_a_reference_that_names_a_stranger_is_malformed(field):
    with pytest.raises(ValueError, match="outside the fleet"):
        Bare().core.accept(hover(**{field: [3]}), ORIGIN)


def test_references_are_stale_once_their_authority_has_run_out():
    bare = Bare()
    assert bare.core.accept(hover(authority=5.03), bare.now)
    assert [bare.tick().flags, bare.tick().flags] == [set(), {"reference_stale"}]


@pytest.mark.parametrize(("t", "dt", "expected"), [(5, 0.119, set()), (-4, 0.121, {"loop_overrun"}), (-6, 0.2, set())])
def test_a_tick_a_tenth_of_a_second_late_is_noted_once_motors_may_turn(t, dt, expected):
    assert Bare(LANDED, t).tick().tick(dt).flags == expected


def test_a_loop_that_loses_half_of_two_seconds_has_stalled():
    assert "loop_stalled" not in Bare(LANDED).tick().tick(1.01).flags
    assert "loop_stalled" in Bare(LANDED).tick().tick(1.03).flags
    assert "loop_stalled" in Bare(LANDED).tick().tick(0.62).tick(0.62).flags
    assert "loop_stalled" not in Bare(LANDED).tick().tick(0.59).tick(0.59).flags


def test_lost_time_is_forgotten_while_the_loop_runs_on_time():
    bare = Bare(LANDED).tick().tick(0.9)
    for _ in range(15):
        bare.tick(0.033)
    assert "loop_stalled" not in bare.tick(0.3).flags


def test_a_late_tick_is_integrated_as_three_periods_at_most():
    bare = Bare(SPOOL, -4.0, z=0.0).tick().tick(0.3)
    assert bare.vehicle["spooling"]["creep"] == pytest.approx(0.55 * G * (1 + 0.42 * 0.02) * (1 + 0.42 * 0.06))


@pytest.mark.parametrize(("mode", "age", "x"), [(FLYING, 0.1, 0.1), (FLYING, 5.0, 0.62), (CUT, 0.1, 0.0)])
def test_the_ground_is_told_the_flags_the_ages_and_where_it_is_by_now(mode, age, x):
    bare = Bare(mode, index=2)
    put(bare.vehicle, velocity=(1, 0, 0), flags=1 << Code.POSE_FALSE, predicted=0.07, telemetry_stamp=bare.now - 1)
    [row] = np.frombuffer(bare.core.status(bare.now + age).health, HEALTH)
    assert (row["index"], row["mode"], names(row["flags"]), row["predicted"]) == (2, mode, {"pose_false"}, 0.07)
    told = (*row["position"], row["velocity"][0], row["pose_age"], row["link_age"])
    assert told == pytest.approx((x, 0, 1, 1, age, age + 1), abs=1e-6)


@pytest.mark.parametrize(("t", "latency"), [(-5.0, 0.047), (-4.9, 0.05)])
def test_the_usual_age_of_a_pose_is_not_learnt_once_motors_may_turn(t, latency):
    assert Bare(IDLE, t, z=0.0, mocap_latency=0.05).tick().node["mocap"]["pose_latency"] == pytest.approx(latency)


@pytest.mark.parametrize(
    ("mode", "t", "abort", "speed", "by_paper"),
    [
        (FLYING, 5, math.inf, 1.0, True),
        (FLYING, 1, math.inf, 1.0, False),
        (FLYING, 16, math.inf, 1.0, False),
        (FLYING, 5, 4.0, 1.0, False),
        (FLYING, 5, math.inf, 0.99, False),
        (RETURNING, 5, math.inf, 1.0, False),
    ],
)
def test_the_papers_law_flies_only_the_transit_as_planned(mode, t, abort, speed, by_paper):
    thrusts = []
    for gains in (None, (1.0, 1.0, 1.0, 1.0), (1.0, 1.0, 1.0, 100.0)):
        bare, slowed = Bare(mode, t, paper_gains=gains).move(z=0.98), hover(abort=abort)
        slowed.timing[:, 0] *= speed
        assert bare.core.accept(slowed, bare.now)
        put(bare.vehicle, offset=(0, 0, -0.1))
        thrusts.append(bare.tick().thrust)
    assert len(set(thrusts)) == (3 if by_paper else 1)


@pytest.mark.parametrize(("parting", "taken"), [(0.0199, True), (0.0201, False)])
def test_references_are_compared_where_they_will_be_at_the_next_tick(parting, taken):
    bare, leaving = Bare(), hover(-55.02 + parting)
    leaving.pieces[0, 1, 0] = 1.0
    assert bare.core.accept(leaving, bare.now) == taken


def test_a_hop_leans_towards_the_stand():
    bare = Bare(SPOOL, -1.89, z=0.0, index=1).move(0.01, 0.0)
    put(bare.vehicle, weighed=1, newest_slot=-1)
    assert (bare.tick().thrust, bare.command["rates"][1]) == pytest.approx((1.18, -0.16))


def test_a_climbing_reference_is_not_held_down_to_the_waiting_height():
    assert Bare(t=1.0, z=0.5, output="full_state").tick().command["position"][2] == pytest.approx(0.5)


def test_the_command_is_for_where_the_vehicle_will_be_when_it_arrives():
    bare = Bare(output="full_state", model={"link_latency": 0.05})
    put(bare.vehicle, velocity=(1, 0, 0))
    assert bare.tick(seen=False).command["external_position"][0] == pytest.approx(0.07)
