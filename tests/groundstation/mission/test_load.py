import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from groundstation.mission.load import as_placed, load_mission
from groundstation.planning.plan import make_plan
from swarmbus.errors import InputError, NoSafePlan
from tests.groundstation.mission.helpers import FLEET, with_fleet
from tests.support import box, mission, mission_data, vehicles, write_mission


def test_a_grid_is_named_from_the_least_corner_with_x_running_fastest():
    grid = mission(grid={"rows": 2, "columns": 3, "spacing": 0.5, "center": [1, 0]})
    assert grid.starts[[0, 1, 3]].tolist() == [[0.5, -0.25, 0.5], [1, -0.25, 0.5], [0.5, 0.25, 0.5]]
    assert grid.center == (1, 0, 0.5)


def test_keys_and_choices_may_be_in_any_case():
    loaded = mission(Safety={"DELTA": "5e-2"}, method="Paper", control={"Output": "Full_State"})
    assert (loaded.safety.delta, loaded.method, loaded.control.output) == (0.05, "paper", "full_state")


BAD_INPUT = {
    "unknown key 'obstacels'. Did you mean 'obstacles'": {"obstacels": []},
    r"goals\[0\]: unknown key 'hld'": {"goals": [{"center": [1, 1, 1], "hld": 1}]},
    r"vehicles\[1\] \(cf2\).position\[0\] is nan": {"vehicles": vehicles((0, 0), (math.nan, 1))},
    "cf1 and cf2 are 0.000 m apart.*0.14 m. Move one": {"vehicles": vehicles((1, 1), (1, 1))},
    "safety.delta is -1, but should be greater than or equal to 0.001": {"safety": {"delta": -1}},
    "safety.delta is '0,1'.*not a comma": {"safety": {"delta": "0,1"}},
    "limits.speed is True": {"limits": {"speed": True}},
    "version is 2": {"version": 2},
    "more than one vehicle is named cf1": {"vehicles": vehicles((0, 0)) + vehicles((1, 0))},
    "must be below max": {"obstacles": [box([1, 1, 1], [2, 0, 2])]},
    "exactly one of box, sphere and cylinder": {"obstacles": [{}]},
    "matrix gives the whole of Q": {"goals": [{"center": [1, 1, 1], "scale": [1, 1, 1], "matrix": np.eye(3).tolist()}]},
    "leaders names cf9": {"leaders": ["cf1", "cf2", "cf9"]},
    "leaders names 2 vehicles.*dimension 2 has 3": {"leaders": ["cf1", "cf2"]},
    "span too little": {"vehicles": vehicles((0, 0), (1, 0.01), (2, 0), (1, 1)), "leaders": ["cf1", "cf2", "cf3"]},
    "past the limit of 2000": {"grid": {"rows": 1000, "columns": 1000, "spacing": 1}},
    "at most 1000 items": {"obstacles": [box([5, 2, 0], [6, 3, 1])] * 1001},
    "absent.yaml: cannot be read": {"fleet": "absent.yaml"},
    "airframe 'cf99' is neither": {"airframe": "cf99"},
    "has the uri 'radio:80'": {"vehicles": [{"name": "a", "position": [0, 0, 0], "uri": "radio:80"}]},
    "a has z = -0.2, more than 0.15 m below the floor": {"vehicles": [{"name": "a", "position": [0, 0, -0.2]}]},
    "a has z = 740, not below the ceiling": {"vehicles": [{"name": "a", "position": [0, 0, 740]}]},
    "a platform for each would pass 1000 obstacles": {
        "vehicles": [{"name": "a", "position": [0, 0, 1]}],
        "obstacles": [box([5, 2, 0], [6, 3, 1])] * 1000,
    },
}
UNSAFE = {
    "a stands at z = 1 and starts at 0.5.*Raise `altitude`": {"vehicles": [{"name": "a", "position": [0, 0, 1]}]},
    r"goals\[0\] puts cf1 at .* obstacles\[0\] \(box\); it must keep radius \+ delta = 0.17": {
        "obstacles": [box([0.9, -0.3, 0], [1.1, 0.1, 2])]
    },
    "the initial formation puts cf1 .* the ceiling": {"altitude": 2.45},
    "cf1 and cf2 0.300 m apart sideways.*0.34 m sideways.*lower safety.delta to 0.0(8|79)": {
        "vehicles": vehicles((0, 0), (0.3, 0))
    },
    r"landing below goals\[0\] takes .* obstacles\[0\]": {
        "obstacles": [box([4.3, -1, 0], [6, 1, 0.4])],
        "goals": [{"center": [5, 0, 1]}],
    },
    r"landing below goals\[0\] has cf1 and cf2": {
        "vehicles": vehicles((0, 0), (0, 1)),
        "goals": [{"center": [2, 0, 1.2], "rotation_deg": [90, 0, 0]}],
    },
}


@pytest.mark.parametrize("message", BAD_INPUT | UNSAFE)
def test_a_bad_mission_is_refused_with_what_where_and_the_limit(message):
    with pytest.raises(NoSafePlan if message in UNSAFE else InputError, match=message) as refusal:
        make_plan(load_mission(write_mission(**(BAD_INPUT | UNSAFE)[message])))
    assert ".yaml" in str(refusal.value) or "cf99" in message


def test_a_mission_may_say_what_each_type_is_and_is_told_if_it_contradicts_one():
    named = with_fleet("cf21", "racer", airframes={"racer": "cf21bl"})
    assert (named.vehicles[0].airframe.mass, named.warnings) == (0.0434, [])
    assert "Brushless by its name" in with_fleet("cf21", "cf21bl", airframe="cf21").warnings[0]


@pytest.mark.parametrize(
    ("line", "words", "not_words"),
    [
        ("obstacles: [{cylinder: {center: [2500, 300], radius: 400}}]", r"obstacles\[0\] .cylinder.*millim", "comma"),
        ("obstacles: [{box: {min: [250, 0, 0], max: [270, 50, 200]}}]", r"obstacles\[0\] .box.*centim", "comma"),
        ("obstacles: [{cylinder: {center: [3, 0], radius: 0,4}}]", "radius has a decimal comma", "unknown"),
        ("obstacles: [{cylinder: {center: [3, 0], radius:0.4}}]", "space after its colon", "unknown"),
        ("obstacles: [{cylinder: {center: [3, 0], radius: 40 cm}}]", "Leave out the unit", "comma"),
        ("obstacles: [{cylinder: {center: [3, 0, 1], radius: 0.4}}]", "takes 2 values, not 3", "comma"),
        ("obstacles: [{cylinder: {center: [3,5, 1], radius: 0.4}}]", "not a comma", "Remove"),
        ("obstacles: [{sphere: {center: [3, 1], radius: 0.4}}]", "too few values", "missing"),
        ("goals: [{center: [2, 0, 1], scale: 0.8}]", r"scale is 0.8, but takes a list.*\[0.8, 0.8", "tuple"),
        ("safety:", "safety is empty", "dictionary"),
        ("fleet: mission.yaml", "is a mission, where a fleet file is expected", "robots"),
    ],
)
def test_a_message_names_the_real_cause(line, words, not_words):
    key = line.partition(":")[0]
    data = {name: value for name, value in mission_data(**{key: None}).items() if name != key}
    Path("mission.yaml").write_text(yaml.safe_dump(data) + line)
    with pytest.raises(InputError, match=words) as refusal:
        load_mission(Path("mission.yaml"))
    assert not_words not in str(refusal.value)


def test_as_placed_the_formation_is_where_they_stand_and_the_goals_stay():
    Path("fleet.yaml").write_text(FLEET.replace("[0.9, 0, 0]", "[0, 0, 0]"))
    unmeasured = load_mission(write_mission(fleet="fleet.yaml"), to_measure=True)
    plan = make_plan(as_placed(unmeasured, np.array([[-1.0, 1.0, 0.0], [-1.0, 2.0, 0.0]])))
    start, end = plan.positions([0, plan.duration])
    assert unmeasured.unmeasured and start.tolist() == [[-1, 1, 0], [-1, 2, 0]]
    np.testing.assert_allclose(end, [[1.625, -0.0625, 0], [1.625, 0.9375, 0]], atol=1e-9)
