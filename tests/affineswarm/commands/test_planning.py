"""The commands `plan` and `init`."""

from pathlib import Path

import pytest

import affineswarm
from tests.affineswarm.helpers import FLEET, UNMEASURED, csv_rows
from tests.support import SHARED, needs_shared, write_mission


def test_plan_prints_its_keys_and_writes_its_files(command):
    outputs = (
        "--csv",
        "plan.csv",
        "--csv-rate",
        20,
        "--save",
        "plan.json",
        "--preview",
        "plan.html",
        "--picture",
        "plan.svg",
        "--export",
        "out",
    )
    done = command("plan", write_mission(), "--json", *outputs)
    assert {
        "vehicles",
        "dimension",
        "leaders",
        "topology",
        "duration",
        "travel_distance",
        "planning_time",
        "certificate",
    } <= done.json.keys()
    assert (done.json["leaders"], sum(done.json["topology"]["cf4"].values())) == (
        ["cf1", "cf2", "cf3"],
        pytest.approx(1),
    )
    assert "cf1 and cf4" in done.stderr  # where the margin is least
    table = csv_rows("plan.csv")
    assert list(table[0].items()) == [
        ("t", "0.0"),
        ("vehicle", "cf1"),
        ("phase", "takeoff"),
        ("x", "0.0"),
        ("y", "0.0"),
        ("z", "0.0"),
    ]
    assert (list(dict.fromkeys(row["phase"] for row in table)), table[4]["t"], table[-1]["z"]) == (
        ["takeoff", "transit", "land"],
        "0.05",
        "0.0",
    )
    assert len(list(Path("out").iterdir())) == 4 and Path("plan.html").exists() and Path("plan.svg").exists()
    assert command("simulate", "plan.json", "--output", "wrench", "--json").json["outcome"] == "completed"


def test_init_writes_missions_that_fly(command):
    Path("my fleet.yaml").write_text(
        "crazyflies:\n- {id: 1, initialPosition: [3, 1, 0]}\n- {id: 2, initialPosition: [3.35, 1, 0]}"
    )
    command("init")
    command("init", "missions/two.yaml", "--fleet", "my fleet.yaml")
    assert {affineswarm.simulate(name).outcome for name in ("mission.yaml", "missions/two.yaml")} == {"completed"}


def test_init_keeps_each_type_takes_the_mocap_file_and_ends_with_a_summary(command):
    Path("lab").mkdir()
    Path("lab/crazyflies.yaml").write_text(FLEET)
    Path("lab/motion_capture.yaml").write_text("/tracking: {ros__parameters: {type: vicon, hostname: 127.0.0.1}}")
    summary = command("init", "--fleet", "lab/crazyflies.yaml").stderr
    loaded = affineswarm.load("mission.yaml")
    assert ([v.profile for v in loaded.vehicles], loaded.mocap.type, loaded.warnings) == (
        ["cf21bl", "cf21"],
        "vicon",
        [],
    )
    assert "cf21bl, 43 g (cf1)" in summary and "radio 0 has 2 on channel 80" in summary and "cannot" not in summary
    assert summary.endswith("Next: affineswarm simulate mission.yaml --over-radio\n")


@pytest.mark.parametrize(
    ("fleet", "words"),
    [
        (UNMEASURED, "calibrate frame mission.yaml"),
        (FLEET.replace("[0, 1, 0]", "[0, 1000, 0]"), "in metres"),
        (FLEET.replace("/80/", "/120/"), "channel above 100"),
        (FLEET.replace("[0, 1, 0]", "[0, 0.2, 0]"), "Spread them out"),
    ],
)
def test_init_says_what_cannot_be_flown(command, fleet, words):
    Path("fleet.yaml").write_text(fleet)
    assert words in command("init", "--fleet", "fleet.yaml").stderr.partition("It cannot be flown yet")[2]


def test_init_takes_a_fleet_off_its_table(command):
    Path("fleet.yaml").write_text(FLEET.replace(", 0]", ", 0.7]"))
    command("init", "--fleet", "fleet.yaml")
    assert affineswarm.simulate("mission.yaml").outcome == "completed"


@needs_shared
@pytest.mark.slow
def test_every_real_fleet_goes_from_init_to_a_flight_or_to_the_thing_to_change(command):
    fleets = [*SHARED.glob("cases/fleet-*"), *(p for p in SHARED.glob("fleets/*.yaml") if "motion" not in p.name)]
    for number, fleet in enumerate(fleets):
        command("init", number, "--fleet", fleet)
        unmeasured = "unmeasured" in fleet.name
        answer = command("simulate", number, "--over-radio", "--json", status=2 * unmeasured).json
        assert "calibrate frame" in answer["error"] if unmeasured else answer["outcome"] == "completed"
