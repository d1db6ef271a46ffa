import numpy as np
import pytest

import affineswarm
from groundstation.planning.plan import make_plan
from swarmbus.errors import NoSafePlan
from tests.groundstation.planning.helpers import TRIANGLE
from tests.support import box, example_plan, mission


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
