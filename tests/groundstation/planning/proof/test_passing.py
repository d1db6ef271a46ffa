import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from groundstation.planning.storage import plan_document, plan_from_document
from swarmbus.errors import NoSafePlan
from tests.groundstation.planning.helpers import (
    goal_at,
    plan_with_holds,
)
from tests.support import mission


@pytest.mark.parametrize("number", [0, 57])
def test_a_long_saved_plan_that_misses_a_goal_by_centimetres_is_refused(number):
    document = plan_document(plan_with_holds())
    document["mission"]["goals"][number]["center"][1] += 0.05
    with pytest.raises(NoSafePlan, match=rf"does not pass goals\[{number}\]"):
        plan_from_document(document, "plan.json")


def test_goals_within_one_long_cruise_are_found_and_only_in_their_order():
    plan = make_plan(mission(goals=[goal_at(8)], limits={"speed": 0.025}))
    assert np.diff(plan.transit.breaks).max() > 280
    document = plan_document(plan)
    document["mission"]["goals"][:0] = [goal_at(3), goal_at(5)]
    plan_from_document(document, "plan.json")
    document["mission"]["goals"][:2] = document["mission"]["goals"][1::-1]
    with pytest.raises(NoSafePlan, match=r"does not pass goals\[1\]"):
        plan_from_document(document, "plan.json")
