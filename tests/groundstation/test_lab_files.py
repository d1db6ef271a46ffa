"""Nothing in a lab's files that bears on safety is passed over in silence, and a message names the real cause."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import affineswarm
from firmware_params.parameters import parameter_set
from groundstation.mission.load import as_placed, load_mission
from groundstation.mission.robot_types import airframe_of
from groundstation.planning.plan import make_plan
from groundstation.planning.storage import plan_document
from groundstation.settings import gains_set_aside
from swarmbus.errors import InputError
from tests.support import box, hop_plan, mission, mission_data, write_mission

FLEET = """\
robots:
  cf1: {enabled: true, uri: "radio://0/60/2M/E7E7E7E701", initial_position: [0, 0, 0], type: cf21}
  cf2:
    enabled: true
    uri: radio://0/60/2M/E7E7E7E702
    initial_position: [0.9, 0, 0]
    type: cf21
robot_types:
  cf21:
    motion_capture: {tracking: vendor}
    battery: {voltage_warning: 3.8, voltage_critical: 3.7}
"""


def with_fleet(old="", new="", encoding="utf-8", **changes):
    assert old in FLEET
    Path("fleet.yaml").write_bytes(FLEET.replace(old, new).encode(encoding))
    return mission(fleet="fleet.yaml", **changes)


def test_what_nothing_uses_is_passed_over():
    unused = "  wand: {connection: false, battery: 3}\n  old: {big_quad: maybe}\nall: {broadcasts: {num_repeats: 15}}\n"
    spare = "  cf3: {enabled: false, initial_position: [1], uri: 5, type: gone}\nrobot_types:\n"
    Path("fleet.yaml").write_bytes(("# Дроны\n" + FLEET.replace("robot_types:\n", spare) + unused).encode("cp1251"))
    loaded = mission(fleet="fleet.yaml")
    assert (loaded.names, loaded.warnings) == (["cf1", "cf2"], [])


def test_a_key_in_the_other_crazyswarms_spelling_is_read():
    loaded = with_fleet("voltage_critical", "voltageCritical")
    assert (loaded.vehicles[0].voltage_critical, loaded.warnings) == (3.7, [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("voltage_critical", "voltage_critcal", "battery.voltage_critcal is not read. If it means `voltage_critical`"),
        ("    uri:", "    url:", "robots.cf2.url is not read. If it means `uri`"),
        ("    battery:", "    batery:", "If it means `battery`"),
        ("    type: cf21\n", "    type: cf21\n    battery: {voltage_critical: 3.9}\n", "not read at that level"),
        ("voltage_critical: 3.7", "voltage_critical: ", "voltage_critical is empty"),
        ("    type: cf21\n", "    type: cf_21\n", "'cf_21' is not under robot_types.* If it means cf21"),
        ("    type: cf21\n", "", "robots.cf2 has no `type`"),
        ("cf21", "racer", "cf1, cf2: the type 'racer' is not one that we know, so it is flown as cf21 .32 g."),
        ("    motion_capture:", "    big_quad: true\n    motion_capture:", "not a stock Crazyflie"),
        ("vendor", "vendr", "'vendr', which is taken as vendor"),
        ("3.7", "0.37", "no pack falls to"),
        ("3.7", "3700", "above a full pack"),
        ("robot_types:", "cf3: {uri: 'usb://0'}\nrobot_types:", "cf3 has a uri but is not under `robots`"),
    ],
)
def test_a_slip_in_a_fleet_file_is_named(old, new, words):
    assert re.search(words, " ".join(with_fleet(old, new).warnings))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("    enabled: true", "    enable: false", "robots.cf2.enable is no known key.*Write `enabled`"),
        ("    enabled: true", "    disabled: true", "Write `enabled`"),
        ("    enabled: true", "    enabled:", "robots.cf2.enabled is empty"),
        ("[0.9, 0, 0]", "[0, 0, 0]", "calibrate frame test.yaml"),
        ("    initial_position: [0.9, 0, 0]\n", "", "no initial position for cf2.*calibrate frame"),
        ("[0.9, 0, 0]", "[0,9, 0, 0]", "robots.cf2.initial_position.*not a comma"),
    ],
)
def test_a_fleet_is_refused_where_a_guess_could_start_motors(old, new, words):
    with pytest.raises(InputError, match=words):
        with_fleet(old, new)


def test_a_battery_limit_that_no_pack_meets_still_plans_but_is_not_flown():
    plan = make_plan(with_fleet("3.7", "7.4"))
    with pytest.raises(InputError, match=r"voltage_critical is 7\.4 V"):
        affineswarm.simulate(plan)


@pytest.mark.parametrize(("name", "encoding"), [("Zoë", "cp1252"), ("дрон", "cp1251"), ("機体", "shift_jis")])
def test_a_name_in_a_legacy_code_page_is_named(name, encoding):
    (warning,) = with_fleet("cf2:", f"{name}:", encoding).warnings
    assert "fleet.yaml is not in UTF-8" in warning and "line 3" in warning


def test_type_names_tell_their_airframes():
    names = {
        "cf21bl": ("cf21bl", "cfbl", "CF21_BL_deck", "myBrushless"),
        "cf21plus": ("cf21plus", "cf2.1+"),
        "cf21": ("cf21", "cf21_mocap_deck", "cf21_blue", "defaultSingleMarker", "CF21SingleMarker", "defaultCF3"),
        "other": ("medium", "cf21_bolt", "big_frame"),
        None: ("dot", "cf21b", "blimp", "cf3"),
    }
    assert {kind: {airframe_of(name) for name in own} for kind, own in names.items()} == {k: {k} for k in names}


def test_a_mission_may_say_what_each_type_is_and_is_told_if_it_contradicts_one():
    named = with_fleet("cf21", "racer", airframes={"racer": "cf21bl"})
    assert (named.vehicles[0].airframe.mass, named.warnings) == (0.0434, [])
    assert "Brushless by its name" in with_fleet("cf21", "cf21bl", airframe="cf21").warnings[0]


def test_crazyswarms_types_give_battery_limits_and_its_stock_gains_are_set_aside():
    Path("fleet.yaml").write_text("crazyflies: [{id: 1, initialPosition: [0, 0, 0], type: default}]")
    gains = {"ctrlMel": {"kp_xy": 0.4, "kd_z": 0.4}}
    kinds = {"default": {"batteryVoltateCritical": 3.7, "markerConfiguration": 0, "firmwareParams": gains}}
    types = {"crazyflieTypes": kinds, "markerConfigurations": {0: {"points": {0: [0, 0, 0.02]}}}}
    Path("crazyflieTypes.yaml").write_text(yaml.safe_dump(types))
    loaded = mission(fleet="fleet.yaml")
    (vehicle,), (warning,) = loaded.vehicles, gains_set_aside(loaded)
    written = parameter_set("full_state", vehicle.airframe, vehicle.parameters).values
    assert (vehicle.voltage_critical, written["ctrlMel.kp_xy"], written["ctrlMel.kd_z"]) == (3.7, 0.16, 0.4)
    assert "ctrlMel.kp_xy would not fly" in warning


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
def test_a_mission_that_hardly_means_what_it_says_gets_one_warning(changes, words):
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


def test_as_placed_the_formation_is_where_they_stand_and_the_goals_stay():
    Path("fleet.yaml").write_text(FLEET.replace("[0.9, 0, 0]", "[0, 0, 0]"))
    unmeasured = load_mission(write_mission(fleet="fleet.yaml"), to_measure=True)
    plan = make_plan(as_placed(unmeasured, np.array([[-1.0, 1.0, 0.0], [-1.0, 2.0, 0.0]])))
    start, end = plan.positions([0, plan.duration])
    assert unmeasured.unmeasured and start.tolist() == [[-1, 1, 0], [-1, 2, 0]]
    np.testing.assert_allclose(end, [[1.625, -0.0625, 0], [1.625, 0.9375, 0]], atol=1e-9)
