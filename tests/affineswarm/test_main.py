"""The entry point: exit statuses, errors, help and completion."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import COMMAND, box, write_mission


def test_exit_statuses(command):
    write_mission()
    aborted = command("simulate", "mission.yaml", "--fault", "abort@2", "--json", status=1).json
    assert aborted["events"] == [
        {"t": pytest.approx(2, abs=0.03), "vehicle": None, "code": "operator_land", "action": "land"}
    ]
    assert "Did you mean" in command("plan", write_mission("typo.yaml", obstacels=[]), "--json", status=2).json["error"]
    assert (
        "blocks"
        in command(
            "plan",
            write_mission("wall.yaml", goals=[{"center": [8, 0, 1]}], obstacles=[box([4, -3, 0], [5, 3, 3])]),
            status=3,
        ).stderr
    )
    assert "No flight is running" in command("stop", status=1).stderr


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
def test_bad_arguments_are_refused_and_nothing_is_lost(command, arguments, message):
    before = write_mission().read_text()
    assert message in command(*arguments, status=2).stderr
    assert Path("mission.yaml").read_text() == before


def test_json_has_an_error_for_a_bad_flag(command):
    assert "--sed" in command("simulate", "mission.yaml", "--json", "--sed", 3, status=2).json["error"]


def test_short_help_and_shell_completion(command, monkeypatch):
    assert "--fault" in command("simulate", "-h").stdout and "--install-completion" in command("-h").stdout
    typed = {"_AFFINESWARM_COMPLETE": "complete_bash", "COMP_WORDS": "affineswarm rep", "COMP_CWORD": "1"}
    for name, value in typed.items():
        monkeypatch.setenv(name, value)
    assert command().stdout.split() == ["report", "replay"]


@pytest.mark.processes
@pytest.mark.parametrize("flags", [[], ["--timeout", "1"]])
def test_the_stop_command_loads_no_slow_library(flags):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "stop", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    loaded = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "zmq" in loaded and not loaded & {"numpy", "numba", "scipy", "yaml", *["typer", "pydantic"] * (not flags)}
