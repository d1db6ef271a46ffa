from pathlib import Path

import pytest

import affineswarm
from groundstation.planning.plan import make_plan
from swarmbus.errors import InputError
from tests.groundstation.mission.helpers import with_fleet
from tests.support import box, mission


def test_a_battery_limit_that_no_battery_meets_still_plans_but_is_not_flown():
    plan = make_plan(with_fleet("3.7", "7.4"))
    with pytest.raises(InputError, match=r"voltage_critical is 7\.4 V"):
        affineswarm.simulate(plan)


def goal(**keys):
    return {"goals": [{"center": [2, 0, 1]} | keys]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"obstacles": [box([20, 0, 0], [21, 1, 1])]}, "nothing of obstacles[0] (box) is in the room"),
        ({"obstacles": None}, "nothing after obstacles"),
        ({"airframe": None}, "nothing after airframe"),
        (goal(rotation_deg=[0, 0, 1.5708]), "write [0.0, 0.0, 90.0]"),
        (goal(rotation_deg=[0, 0, 360]), "To turn by 360°"),
        (goal(rotation_deg=[0, 0, 270]), "the short way"),
        ({"control": {"heading_deg": 3.14}}, "If you meant radians"),
        ({"safety": {"radius": 0.007}}, "propellers reach"),
        ({"room": {"min": [-3000, -3000, 0], "max": [3000, 3000, 2500]}}, "2500 m high"),
    ],
)
def test_a_mission_with_a_probable_mistake_gets_one_warning(changes, words):
    (warning,) = mission(**changes).warnings
    assert words in warning


def test_ordinary_turns_and_walls_that_reach_outside_get_none():
    turns = [{"center": [2, 0, 1], "rotation_deg": [0, 0, yaw]} for yaw in (5, 22.5, 170, -170, -90, 0)]
    assert mission(goals=turns, obstacles=[box([4, -9, 0], [5, 0, 9])]).warnings == []


def test_a_profile_value_that_no_crazyflie_has_is_named():
    Path("lab.yaml").write_text("{version: 1, base: cf21, all: {arm: 46}, vehicles: {cf2: {battery_low: 0.32}}}")
    warnings = " ".join(mission(airframe="lab.yaml").warnings)
    assert (
        "arm is 46 m" in warnings and "for cf2, arm is 46 m, where a Crazyflie's is 0.03 to 0.08; battery" in warnings
    )
