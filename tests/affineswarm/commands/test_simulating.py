"""The command `simulate`."""

from pathlib import Path

import numpy as np
import pytest

from groundstation.log.reader import read_log
from onboard.core import NodeController
from tests.affineswarm.helpers import csv_rows
from tests.support import write_mission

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


def test_simulate_writes_a_log_and_a_csv_that_agree_with_its_figures(command):
    result = command("simulate", write_mission(), "--seed", 4, "--json", "--csv", "flight.csv").json
    assert result.keys() >= FLIGHT_KEYS and result["real_time_factor"] > 0
    table = np.array(
        [[float(row[key]) for key in ("x", "y", "z", "ref_x", "ref_y", "ref_z")] for row in csv_rows("flight.csv")]
    )
    assert np.linalg.norm(table[:, :3] - table[:, 3:], axis=1).max() == pytest.approx(result["max_deviation"], abs=5e-4)
    assert not table[-4:, 2].any()
    assert Path(command("report", result["log"], "--json").json["report"]).exists()


def test_a_refusal_gives_its_cause_once(command):
    write_mission(others=[{"name": "visitor", "position": [2.2, 0, 1.7]}], safety={"keep_away": 0.8})
    done = command("simulate", "mission.yaml", "--json", status=1)
    assert done.json["outcome"] == "refused" and "m from cf2" in done.json["reason"]
    assert done.stderr.count(done.json["preflight"]["failures"][0]) == 1


@pytest.mark.internal_error
def test_an_exception_in_a_nodes_tick_reaches_the_terminal_the_json_and_the_log_and_replays(command, monkeypatch):
    tick = NodeController.tick

    def tick_with_a_bug(controller, now):
        if controller.held and now > controller.held.message.origin + 2:
            raise ZeroDivisionError("a bug in the tick")
        return tick(controller, now)

    monkeypatch.setattr(NodeController, "tick", tick_with_a_bug)
    done = command("simulate", write_mission(), "--log", "flight.mcap", "--json", status=1)
    (error,) = (event for event in done.json["events"] if event["code"] == "internal_error")
    (logged,) = (event for event in read_log(Path("flight.mcap")).events if event.code == "internal_error")
    replayed = command("replay", "flight.mcap", "--json", status=1)
    command("report", "flight.mcap")
    page = Path("flight.html").read_text(encoding="utf-8")
    for text in (done.stderr, error["traceback"], logged.traceback, replayed.stderr, page):
        assert "in tick_with_a_bug" in text and "ZeroDivisionError: a bug in the tick" in text
    (crash,) = replayed.json["crashes"]
    assert (done.json["outcome"], replayed.json["differences"]) == ("aborted", [])
    assert [error["t"], crash["t"]] == pytest.approx([2, 2], abs=0.02) and "It is raised again here" in replayed.stderr
