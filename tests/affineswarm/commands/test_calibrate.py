"""`calibrate frame`, and the fleet file that it writes."""

from pathlib import Path

import pytest

import affineswarm
from calibration.fleet_copy import repositioned
from groundstation.mission.fleet import read_fleet
from tests.affineswarm.helpers import FLEET, MEASURED_POSES, UNMEASURED
from tests.support import write_mission


def test_measured_positions_go_into_a_copy_that_differs_in_nothing_else(command):
    Path("fleet.yaml").write_text(FLEET)
    Path("poses.csv").write_text(MEASURED_POSES)
    found = command("calibrate", "frame", "poses.csv", "--fleet", "fleet.yaml", "--json").json
    copy = FLEET.replace("[0, 0, 0]", "[0.25, 0.0, 0.0]").replace("[0, 1, 0]", "[1.25, 0.5, 0.0]")
    assert (Path("fleet.yaml").read_text(), Path(found["fleet"]).read_text()) == (FLEET, copy)
    calibrated = affineswarm.load(write_mission(fleet=found["fleet"], airframe=found["profile"]))
    assert ([vehicle.airframe.mass for vehicle in calibrated.vehicles], calibrated.warnings) == ([0.0434, 0.032], [])


def test_a_fleet_that_holds_only_positions_is_replaced(command):
    for poses in (MEASURED_POSES, MEASURED_POSES.replace("1.25", "2.5").replace("cf2", "cf7")):
        Path("poses.csv").write_text(poses)
        assert command("calibrate", "frame", "poses.csv", "--fleet", "new.yaml", "--json").json["fleet"] == "new.yaml"
    assert read_fleet(Path("new.yaml"))[0][1].position == (2.5, 0.5, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1251"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            "- id: '07'\n  initialPosition:\n  - 0  # x\n  - 0\n  - 0\n",
            "- id: '07'\n  initialPosition:\n  - 1.0  # x\n  - 2.0\n  - 0.0\n",
        ),
        ("crazyflies:\n - id: 7\n", "crazyflies:\n - initialPosition: [1.0, 2.0, 0.0]\n   id: 7\n"),
        ("robots: {cf7: {initial_position: , uri: x}}", "robots: {cf7: {initial_position: [1.0, 2.0, 0.0] , uri: x}}"),
        (
            "z: &z [0, 0, 0]\nrobots: {cf7: {initial_position: *z}}",
            "z: &z [0, 0, 0]\nrobots: {cf7: {initial_position: [1.0, 2.0, 0.0]}}",
        ),
    ],
)
def test_positions_are_replaced_however_they_are_written(before, after, encoding):
    before, after = (f"# Дроны\n{text}".replace("\n", "\r\n").encode(encoding) for text in (before, after))
    Path("fleet.yaml").write_bytes(before)
    text, saved_as = repositioned(Path("fleet.yaml"), {"cf7": [1, 2, 0]})
    assert text.encode(saved_as) == after


@pytest.mark.processes
@pytest.mark.parametrize("tracking", ["bodies", "single"])
def test_a_fleet_that_was_never_measured_is_measured(command, tracking):
    Path("fleet.yaml").write_text(UNMEASURED)
    write_mission(fleet="fleet.yaml", mocap={"tracking": tracking})
    copy = Path(command("calibrate", "frame", "mission.yaml", "--bench", "--json").json["fleet"])
    first, second = (entry.position for entry in read_fleet(copy)[0])
    assert second[0] - first[0] == pytest.approx(0.6, abs=0.1) and "# cf3 is in for repair" in copy.read_text()
