"""Holding until touchdown, waiting for a dropout and landing clear of it, in whole flights of the conductor."""

import functools
import math

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from groundstation.planning.timing.landing_site import BlockedArea
from groundstation.planning.timing.schedule import LEAD, Scheduler
from hil.benchmarks import sampling
from swarmbus.events import Action, Code
from swarmbus.layouts import KNOT
from tests.groundstation.flight.conductor.rig import STEP, Rig
from tests.support import box, example_plan, hop_plan, mission, vehicles

HOLDING, FLYING, LANDING = ("hold", 0, True), ("note", 1, False), ("land", 1, False)
WAITING = ("hold", 0, False)


@functools.cache
def corridor(crate=False, **limits):
    """Two vehicles fly 16 m along x, one of them 0.4 m higher."""
    changes = {
        "vehicles": vehicles((0, 0, 1), (0, 1, 1.4)),
        "room": {"min": [-1, -1, 0], "max": [17, 2, 2.5]},
        "obstacles": [box([4, -1, 0], [11, 2, 0.5])] * crate,
        "goals": [{"center": [16, 0.5, 1.2]}],
    }
    return make_plan(mission(**changes, limits=limits))


def passing(plan, x):
    times = np.arange(0, plan.duration, KNOT)
    return times[np.argmax(plan.positions(times)[:, 0, 0] >= x)]


def hovers(rig):
    """Where the swarm is. This checks that it stays there for as long as its authority lasts."""
    positions = rig.rest_of_flight()[: round(0.8 / STEP)]
    assert np.ptp(positions, axis=0).max() < 1e-9
    return positions[0]


def test_an_undisturbed_landing_is_one_final_reference():
    rig = Rig(hop_plan()).run(hop_plan().nominal_path[0].curve.duration)
    last = rig.held["a"]
    assert (last.authority, last.abort) == (math.inf, math.inf)
    assert rig.go(5).held["a"] is last and rig.state == FLYING
    assert rig.order("land").go(1).held["a"] is last and rig.state == LANDING


@pytest.mark.parametrize(
    "limits", [{}, {"speed": 0.6}, {"speed": 2, "acceleration": 3}, {"acceleration": 0.5}], ids=str
)
@pytest.mark.slow
def test_an_operators_hold_hovers_at_any_moment_of_the_landing_or_says_that_it_is_too_late(limits):
    plan = make_plan(mission(vehicles=vehicles((0, 0, 0.8), (0, 1, 1)), goals=[{"center": [3, 0, 0.9]}], limits=limits))
    arrival, late, undisturbed = plan.nominal_path[0].curve.duration, [], Rig(plan)
    for t in np.arange(arrival - 0.85, plan.duration + 0.3, 0.2):
        rig = undisturbed.run(t).fork().order("hold").go(4)
        if rig.state == HOLDING:
            assert not late and hovers(rig)[:, 2].min() >= 0.15 - 1e-9
            assert rig.whole_flight()[round((arrival + 3.5) / STEP) : round((rig.t + 3.5) / STEP), :, 2].min() >= 0.029
            rig.order("resume").go(10)
            assert (rig.held["a"].authority, rig.held["a"].abort) == (math.inf, math.inf)
        else:
            late.append(plan.positions([t])[0, :, 2].min())
            assert [event.code for event in rig.conductor.supervisor.events] == ["operator_hold", "hold_too_late"]
        descent = rig.whole_flight()[round((arrival + 3.5) / STEP) :, :, 2]
        assert np.abs(np.diff(descent, axis=0)).max() <= 0.5 * STEP + 1e-9
        assert np.abs(np.diff(descent, 2, axis=0)).max() <= min(1.5, plan.mission.limits.acceleration) * STEP**2 + 1e-9
        assert np.abs(descent[-1]).max() < 1e-9 and not rig.state[2] and rig.state[0] != "hold"
    assert 0 < max(late) < 0.35


def after_the_raw_descent(plan):
    timing = Scheduler(plan.nominal_path[0]).as_planned()
    return Rig(plan).run((timing.first + np.argmax(timing.raw[:, 1] == 1) - 3) * KNOT - LEAD)


def test_a_hold_that_was_too_late_is_said_once_and_not_tried_again():
    rig = after_the_raw_descent(level_flight(1)).go(0.5)
    last = rig.held["a"]
    assert rig.order("hold").go(0.5).held["a"] is last and rig.state == FLYING
    assert [event.code for event in rig.conductor.supervisor.events] == ["operator_hold", "hold_too_late"]


def test_only_an_operators_hold_turns_the_descent_round():
    rig = after_the_raw_descent(level_flight(0.6, 0.8)).order("hold").go(3)
    assert rig.state == HOLDING and hovers(rig)[:, 2] == pytest.approx([0.15, 0.2])
    rig = after_the_raw_descent(corridor())
    last, rig.health["flags"][0] = rig.held["a"], 1 << Code.DEVIATION_HIGH
    assert rig.go(0.3).held["a"] is last and rig.state == FLYING and not rig.codes()


@pytest.mark.parametrize("order", ["resume", "land"])
@pytest.mark.parametrize("after", [0.1, 0.3, 0.6, 1.0])
def test_a_turn_that_is_cut_short_keeps_within_the_braking_bound(order, after):
    rig = after_the_raw_descent(corridor()).order("hold").go(after)
    rig.overrides = {"rate": 1.0}
    descent = rig.order(order).go(1).whole_flight()[round((corridor().nominal_path[0].curve.duration + 3.5) / STEP) :]
    assert np.abs(np.diff(descent, 2, axis=0)).max() <= 1.5 * STEP**2
    assert np.abs(descent[-1, :, 2]).max() < 1e-9
    assert math.isfinite(rig.held["a"].abort) == (order == "land")
    assert rig.state == (LANDING if order == "land" else FLYING)


def test_the_descent_obeys_the_supervisors_rate_and_lands_if_a_node_falls_silent():
    plan = corridor()
    rig = Rig(plan).run(plan.nominal_path[0].curve.duration + 0.5).go(1.6, rate=0.3, action=Action.SLOW)
    assert rig.state == ("slow", 0.3, False)
    assert np.diff(rig.rest_of_flight()[:2, 1, 2]) / STEP == pytest.approx(-0.15, rel=0.05)
    assert rig.go(2, rate=0.0, action=Action.HOLD).state == WAITING and hovers(rig)[0, 2] > 0.3
    rig.run(rig.t + 2, no_statuses="b")
    assert rig.state[1] == 1 and rig.state[0] == "land" and (None, "reference_stale") in rig.codes()
    assert np.abs(rig.whole_flight()[-1, :, 2]).max() < 1e-9


@pytest.mark.parametrize("x", [2, 4.2, 9], ids=["in place", "back", "forward"])
@pytest.mark.parametrize("after", [0.1, 1.2, 2.0])
def test_an_abort_waits_and_then_goes_on_to_where_it_was_bound(x, after):
    plan = corridor(crate=True)
    rig = Rig(plan).run(passing(plan, x)).order("land").go(after)
    abort, landed = rig.held["a"].abort, rig.rest_of_flight()[-1]
    assert rig.state == LANDING and 0.99 * KNOT < abort - (rig.t - after) < 3.01 * KNOT
    assert rig.go(3, must_wait=True).state == WAITING and hovers(rig)[:, 2].min() >= 0.3
    assert rig.held["a"].abort == abort and math.isfinite(rig.held["a"].authority)
    np.testing.assert_allclose(rig.rest_of_flight()[-1], landed, atol=1e-9)
    assert rig.go(0.1, must_wait=False).state == LANDING
    assert (rig.held["a"].abort, rig.held["a"].authority) == (abort, math.inf)
    flown = rig.whole_flight()
    np.testing.assert_allclose(flown[-1], landed, atol=1e-9)
    assert sampling.is_safe(plan.mission, flown, floor=False)


def test_waiting_comes_before_the_landing_and_is_no_abort_in_itself():
    rig = Rig(corridor()).run(8).go(3, must_wait=True, action=Action.DESCEND)
    assert rig.state == WAITING and hovers(rig)[0, 2] == pytest.approx(1)
    assert rig.held["a"].abort == rig.held["a"].authority
    assert rig.go(0.1, action=Action.STOP).state[0] == "stop"
    assert rig.go(0.1, must_wait=False, action=Action.DESCEND).state == ("descend", 1, False)


@pytest.mark.slow
def test_a_swarm_that_is_too_low_to_wait_lands_at_once():
    plan, waited, undisturbed = corridor(), [], Rig(corridor())
    arrival = plan.nominal_path[0].curve.duration
    for t in [*np.arange(-1, 2.5, 0.3), *np.arange(arrival, plan.duration, 0.3)]:
        rig = undisturbed.run(t).fork()
        height, twin = rig.rest_of_flight()[0, 0, 2], rig.fork().go(3, action=Action.DESCEND)
        if rig.go(3, must_wait=True, action=Action.DESCEND).state == WAITING:
            waited.append(t)
            assert hovers(rig)[0, 2] >= 0.3 and height >= (0.25 if t < arrival else 0.3)  # a climb goes on a little
        else:
            assert height < (0.36 if t < arrival else 0.7)
            np.testing.assert_array_equal(rig.whole_flight(), twin.whole_flight())
    assert min(waited) < 2.5 and max(waited) > arrival + 0.5


def test_a_vehicle_that_is_down_is_not_the_lowest():
    plan = make_plan(mission(vehicles=vehicles((0, 0, 0.25), (0, 1, 1)), goals=[{"center": [5, 0.5, 0.625]}]))
    assert Rig(plan).run(5).go(1, must_wait=True, down=[0]).state == WAITING
    assert Rig(plan).run(5).go(1, must_wait=True, down=[1]).state == LANDING


def landing(*discs, plan=None, x=8, wait=3):
    """How far from its hover cf2 lands along x, when cf1 lies in discs given relative to that hover."""
    plan = plan or corridor()
    rig = Rig(plan).run(passing(plan, x)).go(wait, must_wait=True, action=Action.DESCEND)
    here = hovers(rig)[1]
    rig.go(
        0.1,
        must_wait=False,
        blocked_areas=[BlockedArea(0, here[0] + dx, here[1] + dy, radius) for dx, dy, radius in discs],
    )
    chosen = rig.held["a"]
    assert (
        rig.go(0.5, blocked_areas=[BlockedArea(0, *rig.rest_of_flight()[-1, 1, :2], 0.5)] * bool(discs)).held["a"]
        is chosen
    )
    flown = rig.whole_flight()
    assert sampling.is_safe(plan.mission, flown, floor=False) and np.abs(flown[-1, :, 2]).max() < 1e-9
    return flown[-1, 1, 0] - here[0]


@pytest.mark.parametrize(
    ("discs", "least", "most"),
    [
        ([], 0, 0),
        ([(0, -1, 0.9)], 0, 0),  # only below cf1's own position in the formation
        ([(0.2, 0, 0.8)], -0.71, -0.6),
        ([(-0.2, 0, 0.8)], 0.6, 0.71),
        ([(-0.2, 0, 0.8), (1.5, 0, 1)], -1.11, -1),
        ([(1, 0, 9)], -6, -5.7),  # nowhere is clear
        ([(0, 0, math.inf), (math.nan, 0, 1)], 0, 0),
    ],
)
def test_the_swarm_lands_at_the_nearest_site_clear_of_dropouts_and_chooses_once(discs, least, most):
    assert least - 1e-9 <= landing(*discs) <= most + 1e-9


def test_it_lands_clear_of_a_dropout_only_where_that_is_certified():
    assert landing((0, 0, 1), plan=corridor(crate=True), x=10.9) > 1 - 1e-9


def test_an_abort_under_way_is_redirected_until_its_descent_begins():
    plan = corridor(crate=True)
    for after, moved in ((1.6, True), (2.4, True), (6, False)):
        rig = Rig(plan).run(passing(plan, 4.2)).order("land").go(after)
        abort, bound = rig.held["a"].abort, rig.rest_of_flight()[-1, 1]
        landed = rig.go(0.1, blocked_areas=[BlockedArea(0, *bound[:2], 0.5)]).whole_flight()[-1, 1]
        assert (np.linalg.norm(landed - bound) >= 0.5, rig.held["a"].abort) == (moved, abort)


def test_a_dropout_does_not_make_a_swarm_take_off():
    rig = Rig(corridor()).run(0.3).go(0.1, action=Action.CUT, blocked_areas=[BlockedArea(0, 0, 1, 0.5)])
    assert rig.whole_flight()[..., 2].max() < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_any_run_of_orders_is_smooth_and_safe_and_ends_on_the_floor(seed):
    random, plan = np.random.default_rng(seed), example_plan("pyramid7")
    rig = Rig(plan).run(random.uniform(2, plan.duration - 2))
    for _ in range(14):
        overrides = [
            {"must_wait": True},
            {"must_wait": False},
            {"must_wait": False, "blocked_areas": [BlockedArea(0, random.uniform(0, 6), 0, 1)]},
            {"rate": random.choice([0.0, 0.3, 1.0])},
        ][random.integers(4)]
        rig.order(random.choice(["hold", "resume", "land"], p=[0.3, 0.6, 0.1])).go(random.uniform(0.1, 1), **overrides)
        assert np.abs(rig.rest_of_flight(step=0.5)[-1, :, 2]).max() < 1e-9
    assert sampling.is_safe(plan.mission, rig.whole_flight(), floor=False)


def test_a_flight_that_ends_in_the_air_can_be_held_to_its_end():
    plan = make_plan(mission(airborne=True, vehicles=vehicles((0, 0, 1), (0, 1, 1)), goals=[{"center": [3, 0.5, 1]}]))
    rig = Rig(plan).run(plan.duration - 0.9).order("hold").go(3)
    assert rig.state == HOLDING and hovers(rig)[0, 0] < 3
    np.testing.assert_allclose(rig.order("resume").go(5).whole_flight()[-1, 0], [3, 0, 1], atol=1e-9)


@functools.cache
def level_flight(altitude, other=None, **changes):
    spots, middle = vehicles((0, 0, altitude), (0, 1, other or altitude)), (altitude + (other or altitude)) / 2
    return make_plan(mission(vehicles=spots, goals=[{"center": [3, 0.5, middle]}], **changes))


@pytest.mark.parametrize(("altitude", "state"), [(0.29, LANDING), (0.31, WAITING)])
def test_the_limit_for_waiting_is_thirty_centimetres(altitude, state):
    plan = level_flight(altitude)
    assert Rig(plan).run(3).go(0.1, must_wait=True).state == state


def test_the_limit_for_a_hold_is_three_centimetres():
    plan, heights = level_flight(1), []
    for early in (-0.1, 0, 0.1):
        rig = Rig(plan).run(after_the_raw_descent(plan).t - early - LEAD)
        rig.health["flags"][0] = 1 << Code.DEVIATION_HIGH
        if rig.go(1.5).state == WAITING:
            heights.append(hovers(rig)[0, 2])
    assert 0.03 <= min(heights) < 0.06


@pytest.mark.parametrize("airborne", [False, True])
@pytest.mark.parametrize("overrides", [{}, {"must_wait": True}, {"rate": 0.5}], ids=str)
def test_the_limit_of_all_changes_is_the_end_of_the_flight(airborne, overrides):
    plan = level_flight(1, airborne=airborne)
    rig = Rig(plan).run(plan.duration + 1.9)
    last = rig.held["a"]
    assert rig.order("hold").go(0.2, **overrides).held["a"] is last and rig.state == FLYING
    assert overrides or (None, "hold_too_late") in rig.codes()


def test_a_swarm_once_too_low_neither_waits_later_nor_looks_for_another_site():
    rig = Rig(level_flight(1)).run(1.2).go(0.1, must_wait=True, action=Action.DESCEND)
    last = rig.held["a"]
    assert rig.state[0] == "descend" and rig.rest_of_flight()[:, 1, 2].max() > 0.35
    assert rig.go(1.5, blocked_areas=[BlockedArea(0, 0, 1, 0.5)]).held["a"] is last


@pytest.mark.parametrize(
    ("altitudes", "t", "moves"), [((1, 1), 2, True), ((0.25, 0.25), 3, True), ((0.4, 2), 2, False)], ids=str
)
def test_a_swarm_once_off_the_ground_moves_clear_of_a_dropout(altitudes, t, moves):
    plan = level_flight(*altitudes)
    x = Rig(plan).run(t).go(0.1, action=Action.CUT).rest_of_flight()[-1, 1, 0]
    rig = Rig(plan).run(t).go(0.1, action=Action.CUT, blocked_areas=[BlockedArea(0, x, 1, 0.5)])
    assert (abs(rig.rest_of_flight()[-1, 1, 0] - x) >= 0.5) == moves


def test_a_swarm_that_waits_again_still_lands_where_it_chose():
    rig = Rig(level_flight(1)).run(4).go(0.1, action=Action.CUT, blocked_areas=[BlockedArea(0, 1.5, 1, 1)])
    chosen = rig.rest_of_flight()[-1]
    assert rig.go(0.3, must_wait=True).go(0.1, must_wait=False).state == ("cut", 1, False)
    np.testing.assert_allclose(rig.rest_of_flight()[-1], chosen, atol=1e-9)


def test_a_swarm_once_descending_is_left_alone_by_a_dropout():
    plan = level_flight(1)
    rig = Rig(plan).run(plan.duration - 2)
    last = rig.held["a"]
    assert rig.go(0.2, action=Action.CUT, blocked_areas=[BlockedArea(0, 3, 1, 1)]).held["a"] is last


def test_an_airborne_mission_has_no_surface_to_mind():
    rig = Rig(level_flight(1, airborne=True)).run(1).go(0.3, must_wait=True, action=Action.CUT)
    assert rig.state == WAITING
    stop = rig.rest_of_flight()[-1]
    rig.go(0.1, must_wait=False, blocked_areas=[BlockedArea(0, *stop[1, :2], 0.5)])
    np.testing.assert_allclose(rig.rest_of_flight()[-1], stop, atol=1e-9)
