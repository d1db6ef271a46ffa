import csv
import os
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from groundstation.log.reader import read_log
from groundstation.report.reports import write_report
from tests.support import ROOT, box, run, write_mission

FLIGHT_KEYS = {
    "outcome",
    "duration",
    "max_deviation",
    "mean_deviation",
    "min_separation",
    "collisions",
    "events",
    "real_time_factor",
}
RELEASED = ROOT / "tests/affineswarm/released"


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.processes
def test_plan_prints_its_keys_and_writes_its_files():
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
    done = run("plan", write_mission(), "--json", *outputs)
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
    table = rows("plan.csv")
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
    assert run("simulate", "plan.json", "--output", "wrench", "--json").json["outcome"] == "completed"


@pytest.mark.processes
def test_simulate_writes_a_log_and_a_csv_that_agree_with_its_figures():
    result = run("simulate", write_mission(), "--seed", 4, "--json", "--csv", "flight.csv").json
    assert result.keys() >= FLIGHT_KEYS and result["real_time_factor"] > 0
    table = np.array(
        [[float(row[key]) for key in ("x", "y", "z", "ref_x", "ref_y", "ref_z")] for row in rows("flight.csv")]
    )
    assert np.linalg.norm(table[:, :3] - table[:, 3:], axis=1).max() == pytest.approx(result["max_deviation"], abs=5e-4)
    assert not table[-4:, 2].any()
    assert Path(run("report", result["log"], "--json").json["report"]).exists()


@pytest.mark.processes
def test_exit_statuses():
    write_mission()
    aborted = run("simulate", "mission.yaml", "--fault", "abort@2", "--json", status=1).json
    assert aborted["events"] == [{"t": 2.0, "vehicle": None, "code": "operator_land", "action": "land"}]
    assert "Did you mean" in run("plan", write_mission("typo.yaml", obstacels=[]), "--json", status=2).json["error"]
    assert (
        "blocks"
        in run(
            "plan",
            write_mission("wall.yaml", goals=[{"center": [8, 0, 1]}], obstacles=[box([4, -3, 0], [5, 3, 3])]),
            status=3,
        ).stderr
    )
    assert "No flight is running" in run("stop", status=1).stderr


@pytest.mark.processes
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("plan", "absent.yaml"), "cannot be read"),
        (("plan", "mission.yaml", "--csv", "mission.yaml"), "that this command reads"),
        (("plan", "mission.yaml", "--csv", "a.csv", "--csv-rate", "nan"), "Invalid value"),
        (("simulate", "mission.yaml", "--without", "cf9"), "has no vehicle cf9"),
        (("fly", "mission.yaml", "--fault", "stop@1"), "Add --bench"),
        (("fly", "mission.yaml"), "has no uri"),
        (("init", "mission.yaml"), "exists already"),
        (("report", "mission.yaml"), "not an affineswarm flight log"),
        (("onboard", "--host", "0.0.0.0"), "needs keys"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_lost(arguments, message):
    before = write_mission().read_text()
    assert message in run(*arguments, status=2).stderr
    assert Path("mission.yaml").read_text() == before


@pytest.mark.processes
def test_init_writes_missions_that_fly_and_a_rehearsal_names_its_worst_seed():
    Path("my fleet.yaml").write_text(
        "crazyflies:\n- {id: 1, initialPosition: [3, 1, 0]}\n- {id: 2, initialPosition: [3.35, 1, 0]}"
    )
    run("init")
    run("init", "missions/two.yaml", "--fleet", "my fleet.yaml")
    assert affineswarm.simulate("missions/two.yaml").outcome == "completed"
    spread = run("simulate", "mission.yaml", "--runs", 4, "--seed", 10, "--json").json
    assert (
        affineswarm.simulate("mission.yaml", seed=spread["worst_seed"]).max_deviation
        == spread["worst_deviation"]["max"]
    )


def test_the_public_api_is_what_the_manual_names():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(f"`{name}" in manual and getattr(affineswarm, name) for name in affineswarm.__all__)


@pytest.mark.parametrize("folder", sorted(RELEASED.iterdir()), ids=lambda folder: folder.name)
def test_what_each_release_stored_still_opens_whole(folder):
    mission, plan, log = (
        affineswarm.load(folder / "mission.yaml"),
        affineswarm.plan(folder / "plan.json"),
        read_log(folder / "flight.mcap"),
    )
    assert mission.vehicles[1].airframe.mass == plan.mission.vehicles[1].airframe.mass == 0.033
    assert affineswarm.simulate(plan).outcome == "completed"
    assert (log.complete, log.mission.names, [event.code for event in log.events]) == (
        True,
        ["a", "b"],
        ["operator_land"],
    )
    assert log.tracks.sampled(10).positions[:, :, 2].max() > 0.1
    write_report(log, Path("report.html"))


def test_stored_people_headings_and_goals_in_flight_are_kept():
    plan, log = affineswarm.plan(RELEASED / "0.2.0/plan.json"), read_log(RELEASED / "0.2.0/flight.mcap")
    assert ([other.name for other in plan.mission.others], plan.mission.safety.keep_away) == (["wand"], 0.3)
    assert [turn.angle for turn in plan.turns] == [pytest.approx(np.radians(30))]
    assert [goal["taken"] for goal in log.summary["goals"]] == [False, True]


@pytest.mark.processes
def test_replay_says_that_a_log_gives_its_commands_and_why_an_older_one_cannot():
    affineswarm.simulate(write_mission(), log="flight.mcap")
    done = run("replay", "flight.mcap", "--json")
    assert (done.json["identical"], done.json["differences"]) == (True, []) and done.json["ticks"] > 1000
    assert "older release" in run("replay", RELEASED / "0.1.0/flight.mcap", "--json", status=2).json["error"]


@pytest.mark.processes
def test_short_help_and_shell_completion():
    assert "--fault" in run("simulate", "-h").stdout and "--install-completion" in run("-h").stdout
    typed = {"_AFFINESWARM_COMPLETE": "complete_bash", "COMP_WORDS": "affineswarm rep", "COMP_CWORD": "1"}
    assert run(env=os.environ | typed).stdout.split() == ["report", "replay"]


@pytest.mark.processes
def test_the_first_run_shows_its_compiling_and_the_second_has_none(tmp_path):
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (run("plan", write_mission(), env=cold).stderr for _ in range(2))
    assert first.count("Compiling") >= 4 and "Compiling" not in second and "Certified" in second
