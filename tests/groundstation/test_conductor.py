"""The conductor against stand-in nodes, on a stepped clock."""

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil.benchmarks import sampling
from swarmbus.arrays import read_reference
from swarmbus.events import Code
from swarmbus.layouts import Mode
from tests.groundstation.rig import Rig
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


@pytest.mark.parametrize("cut", [{"deaf": "b"}, {"mute": "b"}, {"deaf": "b", "mute": "b"}])
def test_both_sides_of_a_split_network_stop_in_step(cut):
    rig = Rig(example_plan("door9")).run(6)
    rig.run(6.15, deaf=cut.get("deaf", ())).run(7.5, **cut)  # what b last received, it has also confirmed
    np.testing.assert_array_equal(rig.rest_of_flight("a"), rig.rest_of_flight("b"))
    assert rig.rest_of_flight()[-1, :, 0].mean() < 5.5
    assert (("cf9", "node_silent") in rig.codes()) == ("mute" in cut)


def test_a_split_between_a_reference_and_its_confirmation_costs_one_extension():
    rig = Rig(example_plan("door9")).run(6).run(7.5, deaf="b", mute="b")
    assert 0 < np.abs(rig.rest_of_flight("a")[-1] - rig.rest_of_flight("b")[-1]).max() <= 0.1 + 1e-9


def test_a_brief_outage_changes_nothing():
    plan = example_plan("door9")
    rig = Rig(plan).run(6).run(6.4, deaf="b", mute="b").run(9)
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
    assert rig.held["b"].fenced == [0] * (("cf1", "fence") in expected)


def test_the_clock_of_a_flight_leaves_time_to_spool_up_and_tells_its_progress_and_end():
    plan = example_plan("lab6")
    rig, length = Rig(plan), plan.nominal_path[0].curve.duration
    assert rig.conductor.origin == pytest.approx(5.8 + 0.7)
    assert rig.conductor.state(0.0).progress == 0
    assert rig.run(1).conductor.state(rig.now).progress == pytest.approx(rig.t / length, abs=0.005)
    assert 0 < rig.conductor.end - rig.conductor.origin - read_reference(rig.held["a"]).end < 0.5
    assert rig.order("hold").conductor.supervisor.events[0].t == pytest.approx(rig.t)


def test_an_unconfirmed_reference_is_withdrawn_after_a_quarter_of_a_second():
    rig = Rig(example_plan("door9")).run(1)
    known = rig.held["b"].revision
    rig.run(rig.t + 0.35, deaf="b")
    assert [message.revision - known for _, message in rig.history[-4:]] == [1, 1, 1, 0]


def test_the_first_reference_is_repeated_until_it_is_confirmed():
    rig = Rig(example_plan("door9")).run(-3, deaf="b")
    assert {message.revision for _, message in rig.history} == {1}


def test_nothing_changes_while_a_node_is_silent_though_it_has_confirmed():
    rig = Rig(example_plan("door9")).run(1)
    last = rig.held["a"]
    assert rig.go(0.3, silent={"b"}).held["a"] is last
