"""The public functions, and the files that each release stored."""

import json
import math
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from affineswarm import InputError
from groundstation.log.reader import read_log
from groundstation.report.reports import write_report
from tests.affineswarm.helpers import RELEASED
from tests.support import ROOT, hop_plan, mission_data, write_mission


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


OPTIONS = [
    {"seed": 3, "faults": ["gust:cf1@3", "occlude:cf2@4+0.1"], "without": ["cf4"], "rate": 50, "loss": 0.05},
    {
        "over_radio": True,
        "radios": 2,
        "output": "full_state",
        "world": "heavy.yaml",
        "mocap_rate": 120,
        "mocap_burst": 2,
    },
    {"ideal": True},
]


def as_flags(options):
    for name, value in options.items():
        flag = "--fault" if name == "faults" else f"--{name.replace('_', '-')}"
        for each in value if isinstance(value, list) else [value]:
            yield from [flag] if each is True else [flag, each]


def comparable(summary):
    return json.loads(json.dumps(summary | {"log": None, "real_time_factor": None}))


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options)))
@pytest.mark.slow
def test_simulate_gives_what_the_command_gives_with_the_same_options(command, options):
    Path("heavy.yaml").write_text("version: 1\nbase: cf21\nall: {mass: 0.035}\n")
    flags = as_flags(options | {"csv": "command.csv", "csv_rate": 10})
    printed = command("simulate", write_mission(), "--json", *flags).json
    result = affineswarm.simulate(mission_data(), csv="api.csv", csv_rate=10, log=Path("api.mcap"), **options)
    assert comparable(result.summary()) == comparable(printed) and result.outcome == "completed"
    assert Path("api.csv").read_text() == Path("command.csv").read_text() and read_log(result.log).complete
    assert [key for key in printed if not hasattr(result, key)] == [] and not hasattr(result, "max_deviations")
    assert pickle.loads(pickle.dumps(result)).links == result.summary()["links"]


def test_simulate_has_every_option_of_the_command(command):
    flags = set(re.findall(r"^  --([\w-]+)", command("simulate", "-h").stdout, re.MULTILINE)) - {"json"}
    options = affineswarm.simulate.__kwdefaults__
    assert {"faults" if flag == "fault" else flag.replace("-", "_") for flag in flags} == options.keys()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": -1}, "seed is -1, but must be a whole number, 0 or more"),
        ({"seed": 1.5}, "whole number"),
        ({"seed": None}, "seed is None"),
        ({"runs": 0}, "runs is 0, but must be a whole number, from 1 to 100000"),
        ({"csv_rate": math.nan}, "csv_rate is nan"),
        ({"rate": "100"}, "rate is '100', but must be a number, from 10 to 500"),
        ({"loss": 5}, "from 0 to 0.9"),
        ({"mocap_rate": math.inf}, "from 30 to 500"),
        ({"mocap_burst": 0}, "from 1 to 16"),
        ({"radios": 0}, "radios"),
        ({"output": "thrust"}, "full_state"),
        ({"without": "cf9"}, "has no vehicle cf9"),
        ({"without": [4]}, "without holds 4"),
        ({"faults": "gale@1"}, "there is no kind 'gale'"),
        ({"faults": [("stop", 1)]}, "list of strings"),
        ({"world": "absent.yaml"}, "neither a file"),
        ({"world": {"mass": 0.04}}, "must be a file's path"),
        ({"log": True}, "log is True"),
        ({"csv": "mission.yaml"}, "mission.yaml"),
        ({"dask": "local"}, "Give `runs` too"),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_a_bad_option_of_simulate_is_named(options, words):
    with pytest.raises(InputError, match=words):
        affineswarm.simulate(write_mission(), **options)


def test_numpy_numbers_and_any_seed_of_the_last_release_are_taken():
    options = {"faults": "stop@0", "log": "flight.mcap"}
    assert affineswarm.simulate(hop_plan(), seed=np.int64(3), loss=np.float32(0), **options).summary()["seed"] == 3
    assert affineswarm.simulate(hop_plan(), seed=2**100, **options).outcome == "stopped"


def test_a_dict_is_read_as_its_file_would_be():
    data = mission_data(goals=[{"center": np.array([1.625, 0.4375, 0.5])}], altitude=np.float64(0.5))
    times = np.arange(0, 8.0)
    assert affineswarm.load(data).names == hop_plan().mission.names
    assert np.array_equal(affineswarm.plan(data).positions(times), affineswarm.plan(write_mission()).positions(times))
    affineswarm.save_plan(affineswarm.plan(data), "plan.json")
    assert affineswarm.plan("plan.json").duration == hop_plan().duration
    with pytest.raises(InputError, match="Did you mean 'obstacles'"):
        affineswarm.load(data | {"obstacels": []})


@pytest.mark.parametrize("function", ["load", "plan", "simulate", "connect"])
def test_a_mission_of_another_type_is_named(function):
    with pytest.raises(InputError, match="of type list"):
        getattr(affineswarm, function)([mission_data()])


@pytest.mark.processes
def test_many_runs_work_from_a_script_with_no_main_guard_and_name_their_worst_seed(command):
    Path("script.py").write_text(
        "import affineswarm, json\n"
        "with open('starts.txt', 'a') as starts: starts.write('started\\n')\n"
        "print(json.dumps(affineswarm.simulate('mission.yaml', runs=2, seed=10).summary()))"
    )
    write_mission()
    summary = json.loads(subprocess.check_output([sys.executable, "script.py"], timeout=400))
    assert Path("starts.txt").read_text() == "started\n" and summary["outcomes"] == {"completed": 2}
    worst = command("simulate", "mission.yaml", "--runs", 1, "--seed", summary["worst_seed"], "--json")
    assert worst.json.keys() == summary.keys() and f"The worst run was --seed {summary['worst_seed']}" in worst.stderr
    alone = affineswarm.simulate("mission.yaml", seed=summary["worst_seed"])
    assert alone.max_deviation == summary["worst_deviation"]["max"] == worst.json["worst_deviation"]["max"]
