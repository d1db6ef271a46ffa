"""`method: paper`, and the slips in the paper that docs/method.md lists."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import affineswarm
from groundstation.planning.geometry import features
from groundstation.planning.geometry.curve import Curve, to_vehicles
from groundstation.planning.paper.dynamics import worst_deviation
from groundstation.planning.plan import make_plan
from onboard.tuning import decay_rate, equal_poles
from swarmbus.errors import NoSafePlan
from tests.support import box, example_plan, mission, vehicles

TRIANGLE = {"method": "paper", "vehicles": vehicles((0, 0), (0.8, 0.1), (0.4, 0.8)), "altitude": 1.2}


@pytest.mark.slow
def test_city33_gives_the_papers_figures_and_arrives():
    plan = example_plan("city33")
    summary = plan.summary()
    expected = {
        "beta5": 0,
        "beta6": 2.0735,
        "d_min": 0.4387,
        "d_max": 38.0555,
        "lambda_min": 0.9802,
        "lambda_max": 1.1243,
    }
    assert {name: summary["paper"][name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert (len(summary["boundary"]), summary["duration"] >= plan.paper.t_star) == (11, True)
    assert plan.paper.d_min / 2 - 0.1 == pytest.approx(0.11935, abs=1e-5)

    # Q_f (r_i0 - d0) + d_f, with u2 = (-sin β6, cos β6, 0), after several waypoints; and z is left alone.
    u2, offsets = (
        np.array([-np.sin(plan.paper.beta6), np.cos(plan.paper.beta6), 0]),
        plan.mission.starts - [1935, 215, 43],
    )
    np.testing.assert_allclose(
        plan.positions([plan.duration])[0], offsets - 1.8 * np.outer(offsets @ u2, u2) + [731, 1935, 43], atol=1e-5
    )


@pytest.mark.slow
def test_city33_stays_within_delta_on_gains_chosen_against_the_spectrum():
    plan = example_plan("city33")
    assert plan.topology.spectrum.real.min() == pytest.approx(0.13, abs=0.01)
    assert (
        decay_rate(equal_poles(3), plan.topology.spectrum, paper_law=True)
        < 0
        < decay_rate(plan.paper.gains, plan.topology.spectrum, paper_law=True)
    )
    result = affineswarm.simulate(plan, ideal=True)
    assert (result.outcome, result.collisions) == ("completed", 0)
    predicted = worst_deviation(plan.transit, plan.mission.coefficients, plan.topology, plan.paper.gains)
    assert result.max_deviation == pytest.approx(predicted, rel=0.2)
    assert result.max_deviation <= 0.115


def test_t_star_is_where_the_error_dynamics_reach_delta():
    plan = make_plan(mission(**TRIANGLE, goals=[{"center": [4, 0, 1.2]}]))
    ratio = plan.paper.t_star / plan.transit.duration
    at_t_star = Curve(plan.transit.breaks * ratio, plan.transit.pieces / ratio ** np.arange(6)[:, None])
    k1, k2, k3, k4 = plan.paper.gains

    def leader(t, state):
        """Its own position and derivatives, so the jumps in the quintic's jerk are felt."""
        wanted = [
            to_vehicles(at_t_star.at(t, order), plan.mission.coefficients)[0, 0] * (t < at_t_star.duration or not order)
            for order in range(4)
        ]
        return [*state[1:], np.dot([k4, k3, k2, k1], wanted - state)]

    times = np.linspace(0, at_t_star.duration + 3, 400)
    flown = solve_ivp(leader, times[[0, -1]], [0, 0, 0, 0], t_eval=times, max_step=0.01).y[0]
    assert np.abs(flown - to_vehicles(at_t_star.at(times), plan.mission.coefficients)[:, 0, 0]).max() == pytest.approx(
        0.1, rel=0.03
    )


def test_the_printed_law_would_trail_by_metres():
    k1, k2, k3, k4 = equal_poles(5)
    trailing = solve_ivp(
        lambda t, s: [*s[1:], k4 * (t - s[0]) - k3 * s[1] - k2 * s[2] - k1 * s[3]], (0, 10), [0] * 4, max_step=0.01
    )
    assert (10 - trailing.y[0, -1]) * example_plan("hall49").topology.magnification > 5


def test_the_best_axis_of_the_seven_is_found_among_many_local_maxima():
    points = np.array([(x, y, 1) for x, y in [(0, 0), (4, 0), (0, 4), (3, 3), (1, 1.2), (2.2, 1.1), (1.6, 2.3)]])
    angles = features.best_separating_angles(points)
    assert angles == pytest.approx((0, 3.0245), abs=1e-4)
    assert features.separation_along(points, features.euler_matrix([0, *angles])[0]) == pytest.approx(0.46736, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_no_random_axis_beats_the_search_in_three_dimensions(seed):
    random = np.random.default_rng(seed)
    points, axes = random.normal(size=(9, 3)), random.normal(size=(200_000, 3))
    tried = np.diff(np.sort(axes @ points.T, axis=1), axis=1).min(axis=1) / np.linalg.norm(axes, axis=1)
    assert (
        features.separation_along(points, features.euler_matrix([0, *features.best_separating_angles(points)])[0])
        >= tried.max()
    )


@given(st.lists(st.integers(-3, 3), min_size=9, max_size=9))
def test_any_q_has_nine_features_even_singular_or_mirrored(entries):
    q = np.reshape(entries, (3, 3)) / 2
    theta = features.decompose(q, np.array([0, 0.2, 1.0]))
    assert theta[0] >= 0
    np.testing.assert_allclose(features.compose(theta), q, atol=1e-6)


def test_a_turning_paper_plan_flies_from_the_floor_in_the_lab_world():
    goals = [
        {"center": [4, 0, 1.2], "rotation_deg": [0, 0, 70], "scale": [1.2, 1.1, 1], "hold": 1},
        {"center": [5, 0, 1.2]},
    ]
    assert affineswarm.simulate(mission(**TRIANGLE, goals=goals)).outcome == "completed"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vehicles": None, "grid": {"rows": 3, "columns": 3, "spacing": 0.5}}, "d_min = 0.1581.*below 0.0091"),
        ({"safety": {"containment_radius": 0.5}}, "above λ_max"),
        ({"altitude": 0.5}, "containment ball's centre is 0.500 m from the floor"),
        (
            {"obstacles": [box([2, -3, 0], [2.2, -0.5, 3]), box([2, 0.5, 0], [2.2, 3, 3])]},
            "no way .* for a containment ball",
        ),
    ],
)
def test_the_papers_tests_refuse_what_they_cannot_prove(changes, message):
    with pytest.raises(NoSafePlan, match=message):
        make_plan(mission(**TRIANGLE | {"goals": [{"center": [4, 0, 1.2]}]} | changes))
