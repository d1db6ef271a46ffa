"""How each vehicle is tracked, from a lab's own files."""

from pathlib import Path

import pytest
import yaml

from groundstation.flight.deployment import deploy
from groundstation.mission.load import load_mission
from groundstation.settings import with_markers_that_can_fly
from swarmbus.errors import InputError
from tests.support import SHARED, mission, needs_shared


@needs_shared
@pytest.mark.parametrize(("name", "system"), [("IMRCLab", "optitrack"), ("UD-IDS-LAB", "vicon")])
def test_real_mocap_files_are_read_unchanged(name, system):
    mocap = mission(mocap=str(SHARED / f"fleets/{name}-crazyswarm2-motion_capture.yaml")).mocap
    assert (mocap.type, mocap.hostname) == (system, "127.0.0.1")


FOUR = {f"p{k}": point for k, point in enumerate([[0.03, 0, 0], [0, -0.03, 0], [-0.015, 0, 0], [0, 0.03, 0]])}


def write(name, data):
    Path(name).write_text(yaml.safe_dump(data))


def lab(sets=None, beside="motion_capture.yaml", **changes):
    kinds = {"dot": {"marker": "ball"}, "deck": {"tracking": "librigidbodytracker", "marker": "four"}}
    kinds |= {"own": {"tracking": "vendor", "marker": "ball"}, "off": {"enabled": False, "marker": "ball"}}
    robots = {name: {"initial_position": [k, 0.3 * k * k, 0], "type": name} for k, name in enumerate(kinds)}
    write("fleet.yaml", {"robots": robots, "robot_types": {k: {"motion_capture": v} for k, v in kinds.items()}})
    sets = sets or {"ball": {"offset": [0, 0, -0.04], "points": {"p0": [0.01, 0, 0.06]}}, "four": {"points": FOUR}}
    write(
        beside,
        {"/tracking": {"ros__parameters": {"type": "vicon", "hostname": "127.0.0.1", "marker_configurations": sets}}},
    )
    return mission(fleet="fleet.yaml", airframe="cf21", **changes)


@pytest.mark.parametrize("changes", [{}, {"beside": "elsewhere.yaml", "mocap": "elsewhere.yaml"}])
def test_marker_sets_come_from_the_labs_motion_capture_file(changes):
    loaded = lab(**changes)
    assert loaded.tracking == {"deck": "pattern", "dot": "single", "off": "bodies", "own": "bodies"}
    assert loaded.vehicles[1].markers == [pytest.approx((0.01, 0, 0.02))] and not loaded.warnings
    assert loaded.control.output == "full_state"


@pytest.mark.parametrize(("tracking", "output"), [("bodies", "rates"), ("single", "full_state"), ("pattern", "rates")])
def test_the_mission_may_say_how_all_are_tracked(tracking, output):
    loaded = lab(mocap={"tracking": tracking})
    assert (set(loaded.tracking.values()), loaded.control.output) == ({tracking}, output)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([[0, 0, 0], [0.1, 0, 0]], "has 2 points"),
        ([[0, 0, 0], [0.03, 0, 0], [0.07, 0, 0]], "in a line"),
        ([[0, 0, 22], [-42, 42, 0], [42, 42, 0]], "in metres"),
    ],
)
def test_a_set_that_cannot_be_tracked_is_refused(points, words):
    with pytest.raises(InputError, match=f"marker set four.*{words}"):
        lab({"four": {"points": points}})


def test_crazyswarms_types_file_is_read_where_it_lies_beside_the_fleet():
    listed = [
        {"id": k, "initialPosition": [k, k * k, 0], "type": t} for k, t in enumerate(["default", "defaultSingleMarker"])
    ]
    write("fleet.yaml", {"crazyflies": listed})
    assert list(mission(fleet="fleet.yaml").tracking.values()) == ["bodies", "single"]
    types = {"crazyflieTypes": {"default": {"markerConfiguration": 0}}, "markerConfigurations": {"0": {"points": FOUR}}}
    write("crazyflieTypes.yaml", types)
    assert list(mission(fleet="fleet.yaml").tracking.values()) == ["pattern", "single"]


@pytest.mark.parametrize("output", ["rates", "wrench"])
def test_a_named_output_is_kept_and_is_simulated_on_bodies_with_a_warning(output):
    simulated = with_markers_that_can_fly(lab(control={"output": output}))
    assert (simulated.control.output, simulated.tracking["dot"], simulated.tracking["deck"]) == (
        output,
        "bodies",
        "pattern",
    )
    assert "rigid bodies for dot" in simulated.warnings[0]


def test_a_system_that_cannot_be_read_still_loads_and_a_flight_is_pointed_to_vrpn():
    with pytest.raises(InputError, match=r"nokov.*VRPN"):
        deploy(mission(mocap={"type": "nokov", "hostname": "127.0.0.1"})).bridge_job()


@needs_shared
def test_real_fleets_are_tracked_as_their_labs_track_them():
    assert set(load_mission(SHARED / "missions/lab6.yaml").tracking.values()) == {"single"}
    mixed = mission(fleet=str(SHARED / "cases/fleet-markers.yaml"))
    assert list(mixed.tracking.values()) == ["single", "pattern", "pattern"] and "four_balls" in mixed.warnings[0]
