"""The conductor of one flight against stand-in nodes, on a stepped clock."""

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil.benchmarks import sampling
from swarmbus.arrays import read_reference
from swarmbus.events import Code
from swarmbus.layouts import Mode
from tests.groundstation.flight.conductor.rig import Rig
from tests.support import doorway, example_plan, mission


def window_plan():
    grid = {"rows": 2, "columns": 2, "spacing": 0.6}
    return make_plan(
        mission(grid=grid, altitude=1, obstacles=doorway(2, -0.4, 0.4, 1.2, 1.8), goals=[{"center": [4, 0, 1]}])
    )


def stacked_plan():
    goals = [{"center": [2, 0, 1.3], "rotation_deg": [90, 0, 0], "hold": 2}, {"center": [4, 0, 1]}]
    return make_plan(mission(grid={"rows": 2, "columns": 2, "spacing": 0.9}, altitude=1, goals=goals))


@pytest.mark.parametrize(
    "make", [lambda: example_plan("pyramid7"), lambda: example_plan("door9"), window_plan, stacked_plan]
)
@pytest.mark.slow
def test_whatever_a_node_holds_ends_safely_on_the_floor(make):
    plan = make()
    rig, limits = Rig(plan), plan.mission.limits
    for t in np.arange(-3, plan.duration - 1, 0.3):
        positions = rig.run(t).rest_of_flight()
        assert sampling.is_safe(plan.mission, positions, floor=False)
        assert np.abs(positions[-1, :, 2]).max() < 1e-9
        assert np.linalg.norm(np.diff(positions, axis=0), axis=2).max(initial=0) <= 0.02 * limits.speed + 1e-9
        assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=2).max(initial=0) <= 0.02**2 * (
            limits.acceleration + 1.5
        )
    assert not rig.codes()


def test_an_undisturbed_flight_is_the_plan():
    plan = example_plan("lab6")
    rig = Rig(plan)
    for t in (0.5, 6, 11, plan.duration - 2):
        now = rig.run(t).now - rig.conductor.origin
        np.testing.assert_allclose(rig.rest_of_flight()[0], plan.positions([now])[0], atol=1e-9)


@pytest.mark.parametrize(
    "lost", [{"no_references": "b"}, {"no_statuses": "b"}, {"no_references": "b", "no_statuses": "b"}], ids=str
)
def test_both_sides_of_a_split_network_fly_exactly_the_same_landing(lost):
    rig = Rig(example_plan("door9")).run(6)
    committed = rig.held["a"].revision
    rig.run(7.5, **lost)
    assert rig.held["a"].revision == rig.held["b"].revision == rig.published.committed == committed
    np.testing.assert_array_equal(rig.rest_of_flight("a"), rig.rest_of_flight("b"))
    assert rig.whole_flight()[-1, :, 0].mean() < 5.5
    assert (("cf9", "node_silent") in rig.codes()) == ("no_statuses" in lost)


@pytest.mark.parametrize("order", ["hold", "land"])
def test_a_revision_that_one_node_stored_without_acknowledging_it_is_flown_by_no_node(order):
    rig = Rig(example_plan("door9")).run(6)
    committed = rig.held["a"]
    rig.order(order).run(6.5, no_statuses="b")
    assert rig.published.revision > committed.revision and rig.held["a"] is rig.held["b"] is committed
    assert rig.go(0.4).state[0] == order
    assert sampling.is_safe(rig.plan.mission, rig.whole_flight(), floor=False)


def test_a_brief_outage_changes_nothing():
    plan = example_plan("door9")
    rig = Rig(plan).run(6).run(6.4, no_references="b", no_statuses="b").run(9)
    np.testing.assert_allclose(rig.rest_of_flight()[0], plan.positions([rig.now - rig.conductor.origin])[0], atol=1e-9)
    assert not rig.codes()


def test_the_schedule_slows_as_the_margin_shrinks_recovers_and_lands_if_it_lasts():
    rig, rates = Rig(example_plan("hall49")).run(5), []
    rig.health["mode"][0] = Mode.FLYING
    for predicted, flags in ((0.065, 1), (0.08, 1), (0.02, 0)):
        rig.health["predicted"][0], rig.health["flags"][0] = predicted, flags << Code.DEVIATION_MARGIN
        rates.append(rig.run(rig.now - rig.conductor.origin + 3).conductor.supervisor.rate)
    assert rates == pytest.approx([0.86, 0.44, 1.0])
    rig.health["predicted"][0], rig.health["flags"][0] = 0.084, 1 << Code.DEVIATION_MARGIN
    assert rig.run(25).codes() == {(None, "margin_lasting")}


@pytest.mark.parametrize(
    ("position", "expected"),
    [
        ((-0.17, -0.6, 1), {("cf1", "separation"), ("cf2", "separation")}),
        ((3.92, -1, 1), {("cf1", "clearance")}),
        ((-2.05, 0, 1), {("cf1", "clearance"), ("cf1", "fence")}),
        ((-0.25, -0.6, 1), set()),
    ],
)
def test_the_supervisor_watches_the_real_distances(position, expected):
    plan = example_plan("door9")
    rig = Rig(plan).run(4)
    rig.health["mode"], rig.health["pose_age"], rig.health["position"] = Mode.FLYING, 0.01, plan.mission.starts
    rig.health["position"][0] = position
    assert rig.run(4.2).codes() == expected
    assert rig.published.fenced == [0] * (("cf1", "fence") in expected)


def test_the_clock_of_a_flight_leaves_time_for_the_identity_check_and_gives_its_progress_and_end():
    plan = example_plan("lab6")
    rig, length = Rig(plan), plan.nominal_path[0].curve.duration
    assert rig.conductor.origin == pytest.approx(5.8 + 0.7)
    assert rig.conductor.state(0.0).progress == 0
    assert rig.run(1).conductor.state(rig.now).progress == pytest.approx(rig.t / length, abs=0.005)
    assert 0 < rig.conductor.end - rig.conductor.origin - read_reference(rig.held["a"]).end < 0.5
    assert rig.order("hold").conductor.supervisor.events[0].t == pytest.approx(rig.t)


def test_a_proposal_that_a_node_does_not_acknowledge_makes_way_for_a_newer_one():
    rig = Rig(example_plan("door9")).run(1)
    committed = rig.held["b"].revision
    proposed = [rig.step(no_references="b").published.revision - committed for _ in range(4)]
    assert proposed == [1, 1, 1, 2] and rig.held["a"].revision == rig.published.committed == committed


def test_the_countdown_starts_again_until_every_node_has_acknowledged_it():
    rig = Rig(example_plan("door9"))
    origin = rig.conductor.origin
    for _ in range(10):
        rig.step(no_references="b")
    assert not rig.held and rig.published.committed == -1
    assert rig.go(0.1).held["b"].origin == rig.conductor.origin == pytest.approx(origin + 0.9, abs=0.11)
    assert rig.run(3).state == ("note", 1, False) and not rig.codes()


def test_a_node_that_was_silent_and_answers_again_lands_with_the_others():
    rig = Rig(example_plan("door9")).run(6).run(6.7, no_statuses="b").go(0.6)
    assert ("cf9", "node_silent") in rig.codes() and rig.state[0] == "land"
    assert rig.held["a"] is rig.held["b"] and rig.published.down == rig.nodes["b"]
    assert sampling.is_safe(rig.plan.mission, rig.whole_flight(), floor=False)


def test_a_countdown_that_is_never_acknowledged_is_given_up_with_nothing_committed():
    rig = Rig(example_plan("door9")).run(1, no_references="b")
    assert rig.now < 3 + 6.5 + 1.2 and not rig.step().held and (None, "reference_stale") in rig.codes()


@pytest.mark.parametrize(("order", "latest"), [("hold", 0.2), ("land", 0.3)])
def test_at_full_speed_the_handshake_puts_off_the_braking_by_at_most_two_knots(order, latest):
    plan = example_plan("hall49")
    rig = Rig(plan).run(plan.duration / 2)
    ordered_at, undisturbed = rig.t, rig.held["a"]
    times = ordered_at + np.arange(0, 0.8, 0.02)
    revised = rig.order(order).go(0.2).held["a"]
    gaps = np.abs(rig.sample(revised, times)[0] - rig.sample(undisturbed, times)[0]).max(axis=(1, 2))
    assert ordered_at + 0.05 < times[np.argmax(gaps > 1e-9)] <= ordered_at + latest + 0.021
