"""No command's output replaces one of a lab's own files."""

import os
from pathlib import Path

import pytest

import affineswarm
from affineswarm import InputError
from firmware_params.user_files.writing import writing
from groundstation.log.reader import read_log
from tests.affineswarm.helpers import FLEET, MEASURED_POSES
from tests.support import hop_plan, write_mission


@pytest.fixture
def lab():
    Path("fleet.yaml").write_text(FLEET)
    Path("poses.csv").write_text(MEASURED_POSES)
    Path("notes.txt").write_text("Batteries 3 and 4 are swollen.\n")
    Path("lab.yaml").write_text("version: 1\nbase: cf21\nall: {mass: 0.033}\n")
    Path("child.yaml").write_text("version: 1\nbase: lab.yaml\n")
    write_mission(fleet="fleet.yaml")
    os.link("mission.yaml", "linked.yaml")
    affineswarm.simulate(hop_plan(), faults=["stop@0"], log="flight.mcap")
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_no_output_replaces_an_input_or_a_file_of_another_kind(command, lab):
    flags = [("plan", "mission.yaml", flag) for flag in ("--save", "--csv", "--preview", "--picture", "--export")]
    flags += [("simulate", "mission.yaml", "--csv"), ("fly", "mission.yaml", "--bench", "--csv")]
    flags += [("report", "flight.mcap", "--out"), ("bench", "mission.yaml", "--out")]
    flags += [("calibrate", "frame", "poses.csv", "--base", "child.yaml", "--out")]
    for arguments in flags:
        for path in lab:
            assert str(path) in command(*arguments, path, status=2).stderr
    for name in ("fleet.yaml", "notes.txt"):
        command("simulate", "mission.yaml", "--log", name, status=2)
        with pytest.raises(InputError, match="left as it is"):
            affineswarm.save_plan(hop_plan(), name)
    command("calibrate", "frame", "poses.csv", "--fleet", "mission.yaml", status=2)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == lab


def test_a_file_of_the_same_kind_is_replaced_whole_or_not_at_all(command):
    outputs = ("--save", "a", "--csv", "b", "--preview", "c", "--picture", "d", "--export", "e")
    command("plan", write_mission(), *outputs)
    Path("a").chmod(0o640)
    Path("link").symlink_to("a")
    command("plan", write_mission(altitude=0.7), *outputs)
    assert affineswarm.plan("a").mission.starts[0, 2] == 0.7
    affineswarm.save_plan(hop_plan(), "link")
    with pytest.raises(KeyboardInterrupt), writing(Path("a")) as file:
        file.write("{")
        raise KeyboardInterrupt
    assert (affineswarm.plan("a").mission.starts[0, 2], Path("a").stat().st_mode & 0o777) == (0.5, 0o640)


def test_a_log_name_used_twice_keeps_both_flights(command):
    write_mission()
    command("simulate", "mission.yaml", "--log", "flight.mcap", "--fault", "stop@0", status=1)
    second = command("simulate", "mission.yaml", "--log", "flight.mcap", "--json").json
    assert (second["log"], second["earlier_log"]) == ("flight.mcap", "flight-2.mcap")
    assert [read_log(Path(name)).summary["outcome"] for name in ("flight-2.mcap", "flight.mcap")] == [
        "stopped",
        "completed",
    ]


def test_an_export_names_the_files_of_an_older_plan(command):
    command("plan", write_mission(), "--export", "out")
    assert "also holds cf4.csv" in command("plan", "mission.yaml", "--export", "out", "--without", "cf4").stderr
