import json
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from groundstation.mission.schema import MAX_GOALS
from groundstation.planning.plan import make_plan
from groundstation.planning.storage import plan_document
from swarmbus.errors import InputError, NoSafePlan
from tests.groundstation.planning.helpers import (
    goal_at,
    plan_with_holds,
    saved_and_read,
    table_plan,
)
from tests.support import box, example_plan, hop_plan, mission


def test_a_saved_plan_flies_the_same():
    affineswarm.save_plan(example_plan("door9"), "door.plan")
    saved, fresh = (affineswarm.simulate(source) for source in ("door.plan", example_plan("door9")))
    assert (saved.outcome, saved.max_deviation) == ("completed", pytest.approx(fresh.max_deviation))


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (
            lambda plan: plan["mission"]["obstacles"].append(box([6, -2, 0], [6.01, 2, 2])),
            NoSafePlan,
            r"clearance .* obstacles\[3\]",
        ),
        (lambda plan: plan["mission"]["limits"].update(speed=0.5), NoSafePlan, "speed of cf"),
        (lambda plan: plan["mission"]["goals"][0].update(center=[8, 0.5, 1]), NoSafePlan, "jumps by 0.5"),
        (
            lambda plan: plan["mission"]["goals"].insert(0, {"center": [2, 1, 1.5]}),
            NoSafePlan,
            r"does not pass goals\[0\]",
        ),
        (lambda plan: plan["pieces"][40][0].__setitem__(2, 1.01), NoSafePlan, "jumps"),
        (lambda plan: plan["pieces"].pop(), InputError, "damaged"),
        (lambda plan: plan.update(version=2), InputError, "version 2"),
    ],
)
def test_a_saved_plan_is_certified_again_on_loading(edit, error, message):
    affineswarm.save_plan(example_plan("door9"), "door.json")
    document = json.loads(Path("door.json").read_text())
    edit(document)
    Path("door.json").write_text(json.dumps(document))
    with pytest.raises(error, match=message):
        affineswarm.plan("door.json")


def saved(change=lambda mission: None, **options):
    document = json.loads(json.dumps(plan_document(hop_plan())))
    change(document["mission"])
    Path("plan.json").write_text(json.dumps(document, **options))
    return "plan.json"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m["vehicles"][1].update(name="cf1"), "more than one vehicle is named cf1"),
        (lambda m: m.update(leaders=["cf1", "cf2", "cf9"]), "leaders names cf9"),
        (lambda m: [v.update(uri="radio://0/80/2M") for v in m["vehicles"]], "share radio"),
        (lambda m: m["vehicles"][0].update(markers=[[0, 0, 22]]), "in metres"),
        (lambda m: m.update(obstacles=[box([900, 0, 0], [1100, 900, 2000])]), "millimetres"),
        (lambda m: m.update(method="other"), "method is 'other'"),
        (lambda m: m.update(floor=-1), "outside its room"),
    ],
)
def test_a_saved_plan_passes_the_checks_of_a_mission(change, words):
    with pytest.raises(InputError, match=f"plan.json.*{words}"):
        affineswarm.plan(saved(change))


def test_the_order_of_a_plans_keys_does_not_matter():
    assert affineswarm.plan(saved(sort_keys=True, indent=2)).duration == hop_plan().duration


def test_a_long_hold_is_one_piece_and_the_saved_plan_is_small_and_opens():
    plan = plan_with_holds()
    assert np.isclose(np.diff(plan.transit.breaks), 600).sum() == MAX_GOALS
    assert len(plan.transit.pieces) < 40 * MAX_GOALS and len(plan._timing[1]) < 7000
    assert saved_and_read(plan).duration == plan.duration > 600 * MAX_GOALS
    assert Path("plan.json").stat().st_size < 3e6
    assert plan.travel_distance == pytest.approx(MAX_GOALS, rel=1e-3)


def test_a_saved_plan_of_a_whole_day_opens():
    goals = [goal_at(10 - 9 * (number % 2), 600) for number in range(60)]
    plan = make_plan(mission(goals=goals, limits={"speed": 0.01}))
    assert saved_and_read(plan).duration > 24 * 3600 and len(plan.transit.pieces) < 3000


def test_a_saved_plan_keeps_its_implied_platforms():
    plan = table_plan("unlisted table, floor 2 cm low")
    affineswarm.save_plan(plan, "plan.json")
    saved = affineswarm.plan("plan.json")
    assert saved.mission.implied_platforms == ["cf1", "cf2", "cf3"]
    assert '"implied_stands": ["cf1", "cf2", "cf3"]' in Path("plan.json").read_text()
    np.testing.assert_array_equal(saved.nominal_path[0].sites, plan.nominal_path[0].sites)
