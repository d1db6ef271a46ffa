import numpy as np
import pytest

from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.plan import make_plan
from tests.groundstation.planning.helpers import confirm_by_sampling
from tests.support import example_plan, mission


@pytest.mark.parametrize("name", ["lab6", "pyramid7", "hall49", "door9", "gap49", "mirror6", "demo"])
def test_the_examples_are_safe_and_near_their_floor(name):
    plan = example_plan(name)
    confirm_by_sampling(plan, 0.02)
    assert plan.transit.duration - sum(goal.hold for goal in plan.mission.goals) <= 1.3 * plan.transit_floor + 2
    assert name != "door9" or plan.travel_distance <= 9


def test_the_swarm_passes_through_goals_without_stopping_and_with_continuous_snap():
    goals = [
        {"center": [3, 1, 1]},
        {"center": [5, -1, 1.5], "rotation_deg": [0, 0, 45]},
        {"center": [8, 0, 1], "hold": 1.5},
    ]
    plan = make_plan(mission(goals=goals))
    times = np.arange(0, plan.duration, 0.002)
    positions = plan.positions(times)
    for transform, resting in zip(mission_transforms(plan.mission)[1:], (False, False, True), strict=True):
        misses = np.linalg.norm(positions - plan.mission.coefficients @ transform, axis=2).max(axis=1)
        moment = misses.argmin()
        assert misses[moment] <= 0.011
        assert (
            (misses < 1e-9).sum() * 0.002 >= 1.5
            if resting
            else np.linalg.norm(positions[moment + 1] - positions[moment], axis=1).max() > 0.4 * 0.002
        )
    inner = plan.transit.breaks[1:-1]
    np.testing.assert_allclose(plan.transit.at(inner - 1e-9, 4), plan.transit.at(inner + 1e-9, 4), atol=1e-4)
