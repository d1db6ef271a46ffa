"""Choosing the route of a failsafe descent, alone and within a flight."""

import functools
import math
from unittest import mock

import numpy as np
import pytest

from groundstation.flight.conductor import emergency_descent
from groundstation.flight.conductor.emergency_descent import choose_descent_route, common_descent_routes, expected_drift
from groundstation.planning.plan import make_plan
from onboard.failsafe_descent import preview
from swarmbus.events import Code
from swarmbus.layouts import Mode
from swarmbus.messages import DescentRoute
from tests.groundstation.flight.conductor.rig import Rig
from tests.support import box, mission, vehicles

TABLE = box([5.9, -0.1, 0], [6.1, 0.1, 0.7])


@functools.cache
def room(name="empty"):
    obstacles = {"empty": [], "table": [TABLE], "stage": [box([4, -2, 0], [8, 2, 0.7])]}[name]
    return mission(obstacles=obstacles)


def chosen(own, *others, name="empty"):
    """The route that is chosen among vehicles that hover."""
    return choose_descent_route(
        room(name), np.tile(own, (50, 1)) * 1.0, np.tile(np.reshape(others, (-1, 3)), (50, 1, 1)), 0.02
    )[0]


def least_gap(choice, own, others):
    """The least distance between centres during its descent."""
    along, _, down = preview(math.hypot(*choice.offset), choice.side_after, choice.down_after, 0.1, 50).T
    way = own + np.column_stack([np.outer(along, choice.offset) / math.hypot(*choice.offset), down])
    return np.linalg.norm(way[way[:, 2] > 0, None] - others, axis=2).min()


def test_an_unseen_vehicle_drifts_faster_than_in_proportion():
    assert expected_drift(np.array([0.0, 1.0, 2.0])) == pytest.approx([0.02, 0.07, 0.1716], abs=1e-4)


@pytest.mark.parametrize("others", [[], [(8, 0, 0.5)], [(6, 0, 2.2)]])
def test_with_nobody_in_its_way_it_goes_straight_down_at_once(others):
    assert chosen((6, 0, 1), *others) == DescentRoute((0.0, 0.0), 0.0, 0.0, 0.02)


@pytest.mark.parametrize("way", [(1, 0), (0, 1), (-(0.75**0.5), 0.5), (-0.5, -(0.75**0.5))])
def test_it_steps_away_from_a_vehicle_below(way):
    choice = chosen((6, 0, 1.5), (6 + 0.1 * way[0], 0.1 * way[1], 0.5))
    assert choice.offset == pytest.approx(-0.8 * np.array(way))
    assert choice.side_after == 0


def test_it_goes_aside_first_when_a_vehicle_is_just_below():
    choice = chosen((6, 0, 1.0), (6, 0, 0.7))
    assert (choice.side_after, choice.down_after) == (0.0, 0.6)
    assert least_gap(choice, (6, 0, 1.0), [(6, 0, 0.7)]) > 0.29


def test_it_descends_first_when_it_is_ringed_by_others():
    ring = [(6 + 0.4 * math.cos(angle), 0.4 * math.sin(angle), 2.0) for angle in np.arange(8) * math.tau / 8]
    choice = chosen((6, 0, 2.0), *ring, (6, 0, 0.5))
    assert choice.side_after >= 0.45 and choice.down_after == 0
    assert least_gap(choice, (6, 0, 2.0), [*ring, (6, 0, 0.5)]) > 0.35


def test_it_does_not_step_from_one_vehicle_into_another():
    assert chosen((6, 0, 1.5), (6.1, 0, 0.5), (5.0, 0, 0.5)).offset[0] > -0.3


def test_it_keeps_off_a_wall_but_would_rather_meet_one_than_a_vehicle():
    assert chosen((6, 2.8, 1.5)).offset[1] < -0.4
    assert chosen((6, 2.2, 1.5), (6, 2.1, 0.5), (5.4, 1.8, 0.5), (6.6, 1.8, 0.5), (6, 1.4, 0.5)).offset[1] > 0.6


def test_it_rests_on_a_wide_top_and_keeps_off_its_side():
    assert chosen((3.8, 0, 0.6), name="stage").offset[0] < -0.4
    assert chosen((6, 0, 1.5), name="stage") == DescentRoute(
        (0.0, 0.0), 0.0, 0.6, pytest.approx(0.72)
    )  # it may yet be seen


def test_what_is_below_the_top_that_it_rests_on_is_not_in_its_way():
    assert chosen((6, 0, 1.0), (6, 0, -0.5), name="stage").offset == (0.0, 0.0)


def test_once_it_descends_it_does_not_count_on_climbing_with_its_reference():
    own = np.linspace((6, 0, 1.0), (6, 0, 4.2), 50)
    assert choose_descent_route(room(), own, np.tile((6.1, 0, 0.3), (50, 1, 1)), 0.02)[0].offset == pytest.approx(
        (-0.8, 0)
    )
    assert choose_descent_route(room(), own, np.tile((6, 0, 2.2), (50, 1, 1)), 0.02)[0] == DescentRoute(
        (0.0, 0.0), 0.0, 0.0, 0.02
    )


def test_until_it_descends_it_is_expected_to_climb_with_its_reference():
    own = np.linspace((6, 0, 1.0), (6, 0, 3.45), 50)
    with mock.patch.object(emergency_descent, "clearances", wraps=emergency_descent.clearances) as measured:
        choose_descent_route(room(), own, np.zeros((50, 0, 3)), 0.02)
    highest = measured.call_args.args[0].reshape(-1, 50, 3)[..., 2].max(axis=0)
    assert highest[[0, 5, 12]] == pytest.approx([1.0, 1.25, 1.6])


@pytest.mark.parametrize(("gap", "steps_away"), [(1.0, True), (1.15, False)])
def test_from_a_metre_up_it_wants_a_metre_between_its_rim_and_a_wall(gap, steps_away):
    assert (chosen((6, 3 - gap, 1.0)).offset[1] < 0) == steps_away


def test_vehicles_unseen_together_wait_alike_and_go_straight_down():
    descent_routes = common_descent_routes(room("table"), np.array([(6, 0, 1.5), (7, 0, 1.5)]), np.array([0.02, 0.03]))
    assert descent_routes == [DescentRoute((0.0, 0.0), 0.0, 0.65, pytest.approx(rest)) for rest in (0.72, 0.03)]


@functools.cache
def eight():
    spots = (0, 0), (2.4, 0), (0, 2.4), (2.2, 2.1), (0.7, 0.6), (1.5, 0.7), (0.8, 1.5), (1.6, 1.45)
    room = {"min": [-3, -3, 0], "max": [12, 6, 2.5]}
    return make_plan(mission(vehicles=vehicles(*spots), altitude=1, room=room, goals=[{"center": [7, 1.1, 1]}]))


def under_way(t=7.0):
    rig = Rig(eight()).run(t)
    rig.health["mode"], rig.health["pose_age"], rig.health["position"] = Mode.FLYING, 0.0, eight().mission.starts
    return rig


def asked(rig):
    """One step, and the arguments of every descent route that was chosen in it."""
    with mock.patch.object(
        emergency_descent,
        "choose_descent_route",
        return_value=(DescentRoute((0.5, 0.0), 0.0, 0.0, 0.0), np.ones((50, 3))),
    ) as choose:
        rig.go(0.1)
    return [call.args[1:] for call in choose.call_args_list]


def test_a_hidden_vehicle_is_given_one_descent_route_which_goes_when_it_is_seen_again():
    rig = under_way(1.0)
    rig.health["pose_age"][4] = 0.45
    assert [len(asked(rig)), len(asked(rig)), list(rig.published.descent_routes)] == [1, 0, [4]]
    rig.health["pose_age"][4] = 0.0
    assert rig.go(0.1).published.descent_routes == {}
    rig.health["pose_age"][4] = 0.45
    assert len(asked(rig)) == 1


@pytest.mark.parametrize(("mode", "leaves_in"), [(Mode.FLYING, 0.17), (Mode.DESCENDING, 0.0)])
def test_a_descent_route_is_chosen_for_the_swarm_as_it_will_brake_and_without_those_that_are_down(mode, leaves_in):
    rig = under_way()
    rig.health["pose_age"][4], rig.health["mode"][4], rig.health["flags"][7] = 0.45, mode, 1 << Code.TUMBLE
    flown = rig.sample(rig.held["a"], [rig.t + leaves_in])[0][0]
    [(own, others, legs)] = asked(rig)
    np.testing.assert_allclose(own[0], flown[4], atol=1e-3)
    np.testing.assert_allclose(others[0], flown[[0, 1, 2, 3, 5, 6]], atol=1e-3)
    assert (len(own), legs, rig.published.down) == (50, 0, [7])
    assert 0.3 < own[-1, 0] - own[0, 0] < 1.3
    np.testing.assert_allclose(own[25:], np.tile((own[-1, 0], own[-1, 1], 1.0), (25, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("hidden", "down", "together"), [(6, 0, False), (7, 0, True), (2, 6, True), (2, 5, False), (1, 7, False)]
)
def test_many_dropouts_or_dropouts_with_nobody_else_come_down_together(hidden, down, together):
    rig = under_way(1.0)
    rig.health["pose_age"][:hidden], rig.health["flags"][8 - down :] = 0.45, 1 << Code.TUMBLE
    assert len(asked(rig)) == (0 if together else hidden)
    expected = DescentRoute((0.0, 0.0), 0.0, 0.65, 0.0) if together else DescentRoute((0.5, 0.0), 0.0, 0.0, 0.0)
    assert rig.published.descent_routes == dict.fromkeys(range(hidden), expected)


def test_a_fence_reaches_the_nodes():
    rig = under_way(1.0)
    rig.health["position"][5, 2] = 2.6
    assert rig.go(0.1).published.fenced == [5]


def test_a_swarm_too_low_to_wait_is_expected_to_land_and_not_to_hover():
    rig = under_way(0.3)
    rig.health["mode"][0] = Mode.DESCENDING
    rig.go(0.2)
    rig.health["mode"][4] = Mode.DESCENDING
    flown = rig.sample(rig.held["a"], rig.t + 0.1 * np.arange(50))[0]
    [(own, _, _)] = asked(rig)
    np.testing.assert_allclose(own, flown[:, 4], atol=1e-6)
    assert own[-1, 2] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("silent", "stale"), [("", False), ("b", True), ("ab", False)])
def test_lapsed_references_are_reported_unless_every_node_is_silent(silent, stale):
    rig = under_way(1.0)
    assert ((None, "reference_stale") in rig.run(3.0, no_statuses=silent).codes()) == stale


def test_a_descent_route_rests_on_the_floor_wherever_that_is():
    raised = {"min": [-3, -3, 0.3], "max": [3, 3, 3]}
    pair = [{"name": f"cf{k}", "position": [0, k, 0.3]} for k in (0, 1)]
    rig = Rig(make_plan(mission(vehicles=pair, altitude=1, room=raised, goals=[{"center": [1, 0, 1]}]))).run(-4)
    rig.health["mode"], rig.health["pose_age"] = Mode.FLYING, 0.45
    assert rig.go(0.1).published.descent_routes[0].landing_z == pytest.approx(0.3)


def test_it_does_not_count_on_a_top_that_it_may_as_well_miss():
    assert chosen((6.09, 0, 1.5), name="table").landing_z == 0.02


def test_two_that_are_lost_together_keep_clear_of_each_others_routes():
    rig = under_way(1.0)
    rig.health["pose_age"][[4, 5]] = 0.45
    (_, first, _), (_, second, _) = asked(rig)
    assert (first.shape[1], second.shape[1]) == (6, 7) and (second[:, -1] == 1).all()
