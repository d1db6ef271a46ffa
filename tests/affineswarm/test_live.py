"""The commands that start processes, as a person at a terminal meets them."""

import contextlib
import json
import re
import signal
import subprocess
from pathlib import Path

import psutil
import pytest
import yaml

from groundstation.flight.flight_registry import running_flights
from groundstation.flight.operator.client import Operator
from groundstation.log.reader import read_log
from swarmbus.arrays import read_health
from swarmbus.layouts import Mode
from tests.support import COMMAND, SLOW, run, until, vehicles, write_mission

pytestmark = pytest.mark.processes
ON_THE_BENCH = ("--bench", "--time-scale", str(SLOW), "--json")


def alive(processes):
    with contextlib.suppress(psutil.NoSuchProcess):
        return [process for process in processes if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
    return alive(processes)


@contextlib.contextmanager
def in_mid_flight():
    """Yields the `fly` process and an operator listening in. Afterwards no child of it may be left."""
    write_mission(goals=[{"center": [10, 0.4, 0.5]}])
    command = [*COMMAND, "fly", "mission.yaml", "--yes", "--log", "flight.mcap", *ON_THE_BENCH]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as fly:
        subprocesses = []
        try:
            with contextlib.closing(Operator(until(running_flights)[0])) as operator:
                until(lambda: operator.poll(0.01) and operator.state and operator.state.t > 3.5)
                subprocesses = psutil.Process(fly.pid).children()
                assert len(subprocesses) == 4
                yield fly, operator
            until(lambda: not alive(subprocesses))
        finally:
            for process in (fly, *alive(subprocesses)):
                process.kill()


def result_of(fly):
    output = fly.communicate(timeout=120)[0]
    assert fly.returncode == 1
    return json.loads(output)


def test_the_demo_flies_six_through_a_door_and_says_where_the_report_is():
    done = run("demo", "--time-scale", SLOW, "--json")
    assert (done.json["outcome"], done.json["collisions"], len(done.json["bench"]["states"])) == ("completed", 0, 6)
    assert f"Report: {Path(done.json['report']).resolve()}" in done.stderr and Path(done.json["report"]).exists()
    assert running_flights() == []


def test_one_ctrl_c_lands():
    with in_mid_flight() as (fly, _):
        fly.send_signal(signal.SIGINT)
        result = result_of(fly)
    assert result["outcome"] == "aborted" and max(result["bench"]["verdict"]["touchdown_speeds"]) < 0.6


def test_a_second_ctrl_c_stops():
    with in_mid_flight() as (fly, operator):
        fly.send_signal(signal.SIGINT)
        until(lambda: operator.poll(0.01) and operator.state.action == "land")
        fly.send_signal(signal.SIGINT)
        assert result_of(fly)["outcome"] == "stopped"


def test_the_stop_command_finds_the_flight_by_itself():
    with in_mid_flight() as (fly, _):
        assert "all 4 vehicles confirmed" in run("stop").stderr
        assert result_of(fly)["bench"]["states"] == ["locked"] * 4


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_swarm_lands_without_the_program_that_started_it_and_the_log_opens(how):
    with in_mid_flight() as (fly, operator):
        fly.send_signal(how)
        until(lambda: operator.poll(0.01) and operator.statuses["radio 0"].stage == "finished")
        assert (read_health(operator.statuses["radio 0"], 4)["mode"] == Mode.LANDED).all()
        assert [event.code for event in operator.state.events] == ["station_lost"]
        assert read_log(Path("flight.mcap")).tracks.duration > 2.5
        if how == signal.SIGSTOP:
            fly.send_signal(signal.SIGCONT)
            assert result_of(fly)["outcome"] == "aborted"


def test_ctrl_c_before_take_off_leaves_no_process():
    command = [*COMMAND, "fly", write_mission(), *ON_THE_BENCH]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as fly:
        assert any("Type yes" in line for line in fly.stderr)
        subprocesses = psutil.Process(fly.pid).children()
        fly.send_signal(signal.SIGINT)
        assert fly.wait(120) == 1
    assert len(subprocesses) == 4 and not alive(subprocesses)


def test_without_a_yes_nothing_is_armed():
    assert "Not armed" in run("fly", write_mission(), *ON_THE_BENCH, status=1, input="").json["error"]


def test_an_overloaded_radio_refuses_arming():
    result = run("fly", write_mission(), "--yes", "--rate", 100, "--bench-capacity", 300, *ON_THE_BENCH, status=1).json
    measured = re.search(r"needs 417 packets/s .* of the (\d+) that it carries", result["preflight"]["failures"][0])
    assert result["outcome"] == "refused" and int(measured[1]) <= 303


def test_a_real_vehicle_on_the_bench_is_named_in_a_question_about_its_propellers():
    alone = write_mission("desk.yaml", vehicles=vehicles((0, 0)))
    with subprocess.Popen([*COMMAND, "bench", alone], stderr=subprocess.DEVNULL) as desk:
        try:
            until(Path("bench.yaml").exists)
            uri = yaml.safe_load(Path("bench.yaml").read_text())["vehicles"][0]["uri"]
            write_mission(vehicles=[vehicles((0, 0))[0] | {"uri": uri}])
            done = run("fly", "mission.yaml", "--bench", "--real", "cf1", status=1, input="no\n")
        finally:
            desk.terminate()
    assert re.search("cf1: real.*propellers OFF\\?", done.stderr) and "Not armed" in done.stderr


def test_a_bench_on_its_own_is_checked_and_surveyed_like_a_real_lab():
    with subprocess.Popen([*COMMAND, "bench", write_mission(), "--off", "cf2"], stderr=subprocess.DEVNULL) as bench:
        try:
            until(Path("bench.yaml").exists)
            survey = run("calibrate", "frame", "bench.yaml", "--json").json
            links = {
                name: checks["link"]["verdict"]
                for name, checks in run("check", "bench.yaml", "--json", status=1).json["checks"].items()
            }
        finally:
            bench.terminate()
    assert survey["vehicles"]["cf3"]["position"] == pytest.approx([0.5, 1.3, 0], abs=0.031)
    assert links == {"cf1": "ok", "cf2": "fail", "cf3": "ok", "cf4": "ok"}
