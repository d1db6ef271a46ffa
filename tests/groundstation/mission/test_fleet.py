"""Nothing in a lab's fleet file that affects safety is ignored in silence."""

import re
from pathlib import Path

import pytest
import yaml

from firmware_params.parameters import parameter_set
from groundstation.mission.fleet import read_fleet
from groundstation.planning.plan import make_plan
from groundstation.settings import ignored_gains_warnings
from swarmbus.errors import InputError
from tests.groundstation.mission.helpers import FLEET, with_fleet
from tests.support import SHARED, mission, needs_shared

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
    assert mission(fleet="fleet.yaml").warnings[0].startswith("person is tracked but is not a vehicle")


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
        ("3.7", "0.37", "no battery falls to"),
        ("3.7", "3700", "above a full battery"),
        ("robot_types:", "cf3: {uri: 'usb://0'}\nrobot_types:", "cf3 has a uri but is not under `robots`"),
    ],
)
def test_a_mistake_in_a_fleet_file_is_named(old, new, words):
    assert re.search(words, " ".join(with_fleet(old, new).warnings))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("    enabled: true", "    enable: false", "robots.cf2.enable is not a known key.*Write `enabled`"),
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


@pytest.mark.parametrize(("name", "encoding"), [("Zoë", "cp1252"), ("дрон", "cp1251"), ("機体", "shift_jis")])
def test_a_name_in_a_legacy_code_page_is_named(name, encoding):
    (warning,) = with_fleet("cf2:", f"{name}:", encoding).warnings
    assert "fleet.yaml is not in UTF-8" in warning and "line 3" in warning


def test_crazyswarms_types_give_battery_limits_and_its_stock_gains_are_set_aside():
    Path("fleet.yaml").write_text("crazyflies: [{id: 1, initialPosition: [0, 0, 0], type: default}]")
    gains = {"ctrlMel": {"kp_xy": 0.4, "kd_z": 0.4}}
    kinds = {"default": {"batteryVoltateCritical": 3.7, "markerConfiguration": 0, "firmwareParams": gains}}
    types = {"crazyflieTypes": kinds, "markerConfigurations": {0: {"points": {0: [0, 0, 0.02]}}}}
    Path("crazyflieTypes.yaml").write_text(yaml.safe_dump(types))
    loaded = mission(fleet="fleet.yaml")
    (vehicle,), (warning,) = loaded.vehicles, ignored_gains_warnings(loaded)
    written = parameter_set("full_state", vehicle.airframe, vehicle.parameters).values
    assert (vehicle.voltage_critical, written["ctrlMel.kp_xy"], written["ctrlMel.kd_z"]) == (3.7, 0.16, 0.4)
    assert "ctrlMel.kp_xy would not fly" in warning
