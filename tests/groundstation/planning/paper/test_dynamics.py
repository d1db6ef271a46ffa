"""The paper's error dynamics, and the mistake in its printed law that docs/method.md lists."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import affineswarm
from groundstation.planning.geometry.curve import Curve, to_vehicles
from groundstation.planning.paper.dynamics import worst_deviation
from groundstation.planning.paper.method import FLOWN_SHARE
from groundstation.planning.plan import make_plan
from onboard.tuning import decay_rate, equal_poles
from tests.groundstation.planning.helpers import TRIANGLE
from tests.support import example_plan, mission


@pytest.mark.slow
def test_city33_stays_within_delta_on_gains_chosen_against_the_spectrum():
    plan = example_plan("city33")
    assert plan.topology.spectrum.real.min() == pytest.approx(0.13, abs=0.01)
    assert (
        decay_rate(equal_poles(3), plan.topology.spectrum, paper_law=True)
        < 0
        < decay_rate(plan.paper.gains, plan.topology.spectrum, paper_law=True)
    )
    whole = worst_deviation(plan.transit, plan.mission.coefficients, plan.topology, plan.paper.gains)
    assert whole <= FLOWN_SHARE * 0.115

    # The whole flight takes 19 minutes, and `make bench` flies it. This one has the same formation, gains and change of
    # shape through a singular Q, and is timed for the same deviation, but it goes only 20 m.
    near = plan.mission.goals[0].model_copy(update={"center": (1935, 235, 43)})
    gains, plan = plan.paper.gains, make_plan(plan.mission.changed(goals=[near]))
    assert plan.paper.gains == gains
    result = affineswarm.simulate(plan, ideal=True)
    assert (result.outcome, result.collisions) == ("completed", 0)
    predicted = worst_deviation(plan.transit, plan.mission.coefficients, plan.topology, plan.paper.gains)
    assert predicted == pytest.approx(whole, rel=0.02)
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


def test_the_integration_stops_early_only_above_its_limit():
    plan = make_plan(mission(**TRIANGLE, goals=[{"center": [4, 0, 1.2]}]))
    arguments = plan.transit, plan.mission.coefficients, plan.topology, plan.paper.gains
    worst = worst_deviation(*arguments)
    assert worst_deviation(*arguments, limit=worst) == worst
    assert worst / 10 < worst_deviation(*arguments, limit=worst / 10) < worst


def test_the_printed_law_would_trail_by_metres():
    k1, k2, k3, k4 = equal_poles(5)
    trailing = solve_ivp(
        lambda t, s: [*s[1:], k4 * (t - s[0]) - k3 * s[1] - k2 * s[2] - k1 * s[3]], (0, 10), [0] * 4, max_step=0.01
    )
    assert (10 - trailing.y[0, -1]) * example_plan("hall49").topology.magnification > 5
