"""Outputs, `init` and `calibrate frame`, on a lab's own files. Commands run in this process where they start none."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import affineswarm
from affineswarm.__main__ import main
from calibration.fleet_copy import repositioned
from firmware_params.user_files.writing import writing
from groundstation.log.reader import read_log
from groundstation.mission.fleet import read_fleet
from swarmbus.errors import InputError
from tests.support import SHARED, SLOW, hop_plan, needs_shared, run, vehicles, write_mission

FLEET = """\
fileversion: 3
robots:
  cf1: {enabled: true, uri: radio://0/80/2M/E7E7E7E701, initial_position: [0, 0, 0], type: cf21bl}  # the new one
  cf2:
      enabled: True
      uri: 'radio://0/80/2M/E7E7E7E702'
      initial_position: [0, 1, 0]
      type: cf21
  # cf3 is in for repair
  cf3: {enabled: false, uri: radio://0/80/2M/E7E7E7E703, initial_position: [1, 1, 0], type: cf21bl}
robot_types:
  cf21: {motion_capture: {tracking: vendor}}
  cf21bl:
    battery: {voltage_warning: 3.9, voltage_critical: 3.8}
all: {firmware_params: {locSrv: {extPosStdDev: 1e-3}}}
"""
UNMEASURED = FLEET.replace("[0, 1, 0]", "[0, 0, 0]")
STANDS = "vehicle,x,y,z,qx,qy,qz,qw\n" + "cf1,0.25,0,0.04,0,0,0,1\ncf2,1.25,0.5,0.04,0,0,0,1\n" * 12


@pytest.fixture
def command(monkeypatch, capsys):
    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["affineswarm", *map(str, arguments)])
        monkeypatch.setattr("gc.freeze", lambda: None)
        monkeypatch.setattr("gc.set_threshold", lambda _: None)
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == status, err
        return json.loads(out) if "--json" in arguments else err

    return call


@pytest.fixture
def lab():
    Path("fleet.yaml").write_text(FLEET)
    Path("stands.csv").write_text(STANDS)
    Path("notes.txt").write_text("Packs 3 and 4 are swollen.\n")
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
    flags += [("calibrate", "frame", "stands.csv", "--base", "child.yaml", "--out")]
    for arguments in flags:
        for path in lab:
            assert str(path) in command(*arguments, path, status=2)
    for name in ("fleet.yaml", "notes.txt"):
        command("simulate", "mission.yaml", "--log", name, status=2)
        with pytest.raises(InputError, match="left as it is"):
            affineswarm.save_plan(hop_plan(), name)
    command("calibrate", "frame", "stands.csv", "--fleet", "mission.yaml", status=2)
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
    second = command("simulate", "mission.yaml", "--log", "flight.mcap", "--json")
    assert (second["log"], second["earlier_log"]) == ("flight.mcap", "flight-2.mcap")
    assert [read_log(Path(name)).summary["outcome"] for name in ("flight-2.mcap", "flight.mcap")] == [
        "stopped",
        "completed",
    ]


def test_an_export_names_the_files_of_an_older_plan(command):
    command("plan", write_mission(), "--export", "out")
    assert "also holds cf4.csv" in command("plan", "mission.yaml", "--export", "out", "--without", "cf4")


def test_json_has_an_error_for_a_bad_flag(command):
    assert "--sed" in command("simulate", "mission.yaml", "--json", "--sed", 3, status=2)["error"]


def test_measured_positions_go_into_a_copy_that_differs_in_nothing_else(command, lab):
    found = command("calibrate", "frame", "stands.csv", "--fleet", "fleet.yaml", "--json")
    copy = FLEET.replace("[0, 0, 0]", "[0.25, 0.0, 0.0]").replace("[0, 1, 0]", "[1.25, 0.5, 0.0]")
    assert (Path("fleet.yaml").read_text(), Path(found["fleet"]).read_text()) == (FLEET, copy)
    calibrated = affineswarm.load(write_mission(fleet=found["fleet"], airframe=found["profile"]))
    assert ([vehicle.airframe.mass for vehicle in calibrated.vehicles], calibrated.warnings) == ([0.0434, 0.032], [])


def test_a_fleet_that_holds_only_positions_is_replaced(command):
    for takeoff_positions in (STANDS, STANDS.replace("1.25", "2.5").replace("cf2", "cf7")):
        Path("stands.csv").write_text(takeoff_positions)
        assert command("calibrate", "frame", "stands.csv", "--fleet", "new.yaml", "--json")["fleet"] == "new.yaml"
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


def test_init_keeps_each_type_takes_the_mocap_file_and_ends_with_a_verdict(command):
    Path("lab").mkdir()
    Path("lab/crazyflies.yaml").write_text(FLEET)
    Path("lab/motion_capture.yaml").write_text("/tracking: {ros__parameters: {type: vicon, hostname: 127.0.0.1}}")
    verdict = command("init", "--fleet", "lab/crazyflies.yaml")
    loaded = affineswarm.load("mission.yaml")
    assert ([v.profile for v in loaded.vehicles], loaded.mocap.type, loaded.warnings) == (
        ["cf21bl", "cf21"],
        "vicon",
        [],
    )
    assert "cf21bl, 43 g (cf1)" in verdict and "radio 0 has 2 on channel 80" in verdict and "cannot" not in verdict
    assert verdict.endswith("Next: affineswarm simulate mission.yaml --over-radio\n")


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
    assert words in command("init", "--fleet", "fleet.yaml").partition("It cannot be flown yet")[2]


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
        answer = command("simulate", number, "--over-radio", "--json", status=2 * unmeasured)
        assert "calibrate frame" in answer["error"] if unmeasured else answer["outcome"] == "completed"


@pytest.mark.processes
@pytest.mark.parametrize("tracking", ["bodies", "single"])
def test_a_fleet_that_was_never_measured_is_measured(tracking):
    Path("fleet.yaml").write_text(UNMEASURED)
    write_mission(fleet="fleet.yaml", mocap={"tracking": tracking})
    copy = Path(run("calibrate", "frame", "mission.yaml", "--bench", "--json").json["fleet"])
    first, second = (entry.position for entry in read_fleet(copy)[0])
    assert second[0] - first[0] == pytest.approx(0.6, abs=0.1) and "# cf3 is in for repair" in copy.read_text()


@pytest.mark.processes
def test_as_placed_flies_from_where_they_stand_and_not_from_the_file():
    write_mission(vehicles=vehicles((0.5, 0.5), (1.5, 0.9)))
    bench = subprocess.Popen([sys.executable, "-m", "affineswarm", "bench", "mission.yaml"], stderr=subprocess.PIPE)
    try:
        next(line for line in bench.stderr if b"Serving" in line)
        stale = yaml.safe_load(Path("bench.yaml").read_text())
        for vehicle in stale["vehicles"]:
            vehicle["position"] = [0, 0, 0]
        del stale["center"]
        Path("stale.yaml").write_text(yaml.safe_dump(stale))
        checks = run("check", "stale.yaml", "--as-placed", "--json").json["checks"]
    finally:
        bench.terminate()
        bench.communicate(timeout=30)
    assert [checks[name]["mark"]["value"] for name in ("cf1", "cf2")] == ["0 cm", "0 cm"]
    flown = run("fly", "stale.yaml", "--bench", "--as-placed", "--yes", "--time-scale", SLOW, "--json").json
    assert flown["outcome"] == "completed"


@pytest.mark.processes
def test_a_users_file_that_hides_one_of_our_packages_is_named():
    for name in ("onboard.py", "calibration.py"):
        Path(name).write_text("raise SystemExit('this must not run')")
    Path("script.py").write_text("import affineswarm\nprint(affineswarm.load('mission.yaml').names[0])")
    write_mission()
    hidden = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert "onboard.py hides affineswarm's own `onboard`" in hidden.stderr and "Traceback" not in hidden.stderr
    assert "Rename it" in run("plan", "mission.yaml", status=2).stderr
    Path("onboard.py").unlink()
    assert subprocess.check_output([sys.executable, "script.py"], text=True, timeout=120) == "cf1\n"


@pytest.mark.processes
def test_it_runs_with_no_cache_or_home_to_write_in(tmp_path):
    Path("file").touch()
    homeless = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_STATE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "file/x"))
    settings = os.environ | homeless | {"TMPDIR": str(tmp_path), "AFFINESWARM_STATE": ""}
    assert "Certified" in run("plan", write_mission(), env=settings).stderr
    assert "No flight is running" in run("stop", env=settings, status=1).stderr
