import math
from pathlib import Path

import numpy as np
import pytest

from groundstation.mission.fleet import read_fleet
from groundstation.mission.load import load_mission
from groundstation.planning.geometry.goals import mission_poses
from groundstation.planning.plan import make_plan
from swarmbus.errors import InputError, NoSafePlan
from tests.support import SHARED, box, mission, needs_shared, vehicles, write_mission

FLEETS = {
    "IMRCLab-crazyswarm2-crazyflies": (1, "cf231", "radio://0/80/2M/E7E7E7E7E7"),
    "USC-ACTLab-crazyswarm-allCrazyflies": (2, "cf40", "radio://0/100/2M/E7E7E7E728"),
    "USC-ACTLab-crazyswarm-usc49": (49, "cf49", "radio://0/100/2M/E7E7E7E731"),
    "tothelast-crazyswarm_ws-crazyflies": (6, "cf6", "radio://0/120/2M/E7E7E7E706"),
    "labicon-crazyswarm2-crazyflies": (2, "cf04", "radio://*/100/2M/E7E7E7E704"),
    "xxinyue-917-crazyswarm2-crazyflies": (5, "drone5", "radio://0/3/2M/E7E7E7E7E6"),
    "lis-epfl-crazyswarm-allCrazyflies": (16, "cf16", "radio://0/80/2M/E7E7E7E710"),
}


@needs_shared
@pytest.mark.parametrize("name", FLEETS)
def test_real_fleet_files_are_read_unchanged_and_plan(name):
    loaded = mission(fleet=str(SHARED / f"fleets/{name}.yaml"), goals=[{"center": [5, 0, 1]}])
    assert (len(loaded.vehicles), loaded.names[-1], loaded.vehicles[-1].uri) == FLEETS[name]
    assert make_plan(loaded).summary()["certificate"]["safe"]


@needs_shared
@pytest.mark.parametrize(("name", "system"), [("IMRCLab", "optitrack"), ("UD-IDS-LAB", "vicon")])
def test_real_mocap_files_are_read_unchanged(name, system):
    mocap = mission(mocap=str(SHARED / f"fleets/{name}-crazyswarm2-motion_capture.yaml")).mocap
    assert (mocap.type, mocap.hostname) == (system, "127.0.0.1")


def test_a_fleets_parameters_go_from_all_to_type_to_vehicle_and_people_are_left_out():
    Path("fleet.yaml").write_text(
        """
robots:
  a: {uri: "usb://0", initial_position: [0, 0, 0], type: small, firmware_params: {kalman: {x: 3}}}
  b: {enabled: false, initial_position: [0, 0, 0]}
  person: {initial_position: [1, 0, 0], type: marker}
robot_types:
  small: {firmware_params: {kalman: {x: 2, y: 2}}, battery: {voltage_critical: 3.75}}
  marker: {connection: none}
all: {firmware_params: {kalman: {x: 1, y: 1, z: 1e-3}}}
"""
    )
    (entry,), _ = read_fleet(Path("fleet.yaml"))
    assert (entry.parameters, entry.voltage_critical) == ({"kalman.x": 3, "kalman.y": 2, "kalman.z": 0.001}, 3.75)
    assert mission(fleet="fleet.yaml").warnings[0].startswith("person is tracked but is no vehicle")


def test_a_grid_is_named_from_the_least_corner_with_x_running_fastest():
    grid = mission(grid={"rows": 2, "columns": 3, "spacing": 0.5, "center": [1, 0]})
    assert grid.starts[[0, 1, 3]].tolist() == [[0.5, -0.25, 0.5], [1, -0.25, 0.5], [0.5, 0.25, 0.5]]
    assert grid.center == (1, 0, 0.5)


def test_a_goal_is_relative_to_the_centre_and_scales_before_it_turns():
    loaded = mission(center=[1, 0, 0.5], goals=[{"center": [5, 1, 1], "rotation_deg": [0, 0, 90], "scale": [2, 1, 1]}])
    np.testing.assert_allclose(
        (loaded.coefficients @ mission_poses(loaded)[1])[:2], [[5, -1, 1], [5, 1.8, 1]], atol=1e-12
    )


def test_keys_and_choices_may_be_in_any_case():
    loaded = mission(Safety={"DELTA": "5e-2"}, method="Paper", control={"Output": "Full_State"})
    assert (loaded.safety.delta, loaded.method, loaded.control.output) == (0.05, "paper", "full_state")


def test_without_a_vehicle_the_others_keep_their_places():
    whole = mission(leaders=["cf1", "cf2", "cf3"])
    rest = make_plan(whole.without("cf2"))
    np.testing.assert_allclose(rest.positions([99])[0], make_plan(whole).positions([99])[0][[0, 2, 3]], atol=1e-9)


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
    "a stand for each would pass 1000 obstacles": {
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
