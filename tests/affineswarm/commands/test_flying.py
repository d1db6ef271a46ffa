"""The commands that start real processes. Each test costs many seconds, so it proves several pieces of wiring."""

import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import msgpack
import psutil
import pytest
import yaml
import zmq

from groundstation.flight.flight_registry import running_flights
from groundstation.flight.operator.client import Operator
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from swarmbus.arrays import read_health
from swarmbus.layouts import Mode
from tests.affineswarm.helpers import alive, fill
from tests.support import (
    COMMAND,
    SLOW,
    box,
    until,
    vehicles,
    write_mission,
)

pytestmark = pytest.mark.processes
ON_THE_BENCH = ("--bench", "--time-scale", str(SLOW), "--json")


@contextlib.contextmanager
def in_mid_flight(stderr=subprocess.DEVNULL):
    """Yields the `fly` process and an operator who listens in. Afterwards none of its subprocesses may be left."""
    write_mission(goals=[{"center": [10, 0.4, 0.5]}])
    command = [*COMMAND, "fly", "mission.yaml", "--yes", "--log", "flight.mcap", *ON_THE_BENCH]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr) as fly:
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


def test_the_demo_flies_six_through_a_door_and_says_where_the_report_is(command):
    done = command("demo", "--time-scale", SLOW, "--json")
    assert (done.json["outcome"], done.json["collisions"], len(done.json["bench"]["states"])) == ("completed", 0, 6)
    assert f"Report: {Path(done.json['report']).resolve()}" in done.stderr and Path(done.json["report"]).exists()
    assert running_flights() == []


def test_ctrl_c_lands_and_then_stops_while_the_terminal_is_blocked_and_the_stop_command_finds_the_flight(command):
    reader, writer = os.pipe()
    with open(reader) as pager, in_mid_flight(writer) as (fly, operator):
        fill(writer)
        os.close(writer)
        fly.send_signal(signal.SIGINT)
        until(lambda: operator.poll(0.01) and operator.state.action == "land")
        fly.send_signal(signal.SIGINT)
        until(lambda: operator.poll(0.01) and not operator.unconfirmed())
        assert "all 4 vehicles confirmed" in command("stop", "--timeout", 60).stderr
        assert "Stopped in" in pager.read()
        result = json.loads(fly.communicate(timeout=120)[0])
    assert (fly.returncode, result["outcome"], result["bench"]["states"]) == (1, "stopped", ["locked"] * 4)


def test_the_swarm_lands_when_the_program_that_started_it_is_killed_and_the_log_opens():
    with in_mid_flight() as (fly, operator):
        fly.kill()
        until(lambda: operator.poll(0.01) and operator.statuses["radio 0"].stage == "finished")
        health = read_health(operator.statuses["radio 0"], 4)
        assert (health["mode"] == Mode.LANDED).all() and 0.5 < health["position"][:, 0].mean() < 8
        assert [event.code for event in operator.state.events] == ["station_lost"]
        assert read_log(Path("flight.mcap")).tracks.duration > 2.5


class OtherProgram:
    """Another program, written from docs/messages.md."""

    def __init__(self, inbox, outbox):
        self.context, self.sequence = zmq.Context(), itertools.count()
        self.push, self.answers = self.context.socket(zmq.PUSH), self.context.socket(zmq.SUB)
        self.push.connect(inbox)
        self.answers.connect(outbox)
        self.answers.subscribe(b"answer ")

    def send(self, kind, **body):
        message = {"version": 1, "flight": "", "sender": "other program", "sequence": next(self.sequence)}
        self.push.send(kind.encode() + b" " + msgpack.packb(message | {"body": {"kind": kind} | body}))

    def ask(self, name, **goal):
        def answer():
            self.send("goal", id=name, **goal)
            while self.answers.poll(200):
                if (body := msgpack.unpackb(self.answers.recv().partition(b" ")[2])["body"])["id"] == name:
                    return body
            return None

        return until(answer)

    def close(self):
        self.context.destroy(linger=0)


def send_goals(program, operator):
    until(lambda: operator.poll(0.01) and operator.state)
    assert "obstacles[0]" in program.ask("a", center=[3.5, 0.4, 1])["reason"]
    assert "center" in program.ask("b", center=[1, 2])["reason"]
    assert "past the limit of 16,384" in program.ask("huge", center=[0.5] * 390_000)["reason"]  # 3.5 MB
    assert "Did you mean 'rotation_deg'?" in program.ask("typo", center=[1, 0, 1], rotation_dge=[0, 0, 9])["reason"]
    assert program.ask("c", center=[1.2, 0.4, 0.6], heading_deg=20)["taken"]
    program.send("goal", center=[1, 0, 1])  # without an id it cannot be answered, and is only counted
    for number in range(260):
        assert not program.ask(f"other {number}", center=[])["taken"]
    assert program.ask("c", center=[1.2, 0.4, 0.6], heading_deg=20)["taken"]

    def goal_status():
        return operator.poll(0.01) and operator.state.goal_status

    until(lambda: (now := goal_status()) and now.update and now.arrived)
    until(lambda: program.send("order", order="finish") or ((now := goal_status()) and now.finishing))


def test_another_program_sends_goals_to_an_unmeasured_fleet_while_the_view_is_served():
    write_mission(vehicles=vehicles((0, 0), (0, 0)), obstacles=[box([3, -1, 0], [4, 2, 2])])
    flags = ("--yes", "--listen", "--view", "--as-placed", "--log", "flight.mcap", *ON_THE_BENCH)
    with subprocess.Popen(
        [*COMMAND, "fly", "mission.yaml", *flags], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as fly:
        try:
            said = "".join(itertools.takewhile(lambda line: "Arming" not in line, fly.stderr))
            with urllib.request.urlopen(re.search(r"http://127\.0\.0\.1:\d+", said)[0], timeout=60) as page:
                assert b"<html" in page.read()
            with (
                contextlib.closing(OtherProgram(*re.findall(r"tcp://[\d.]+:\d+", said))) as program,
                contextlib.closing(Operator(running_flights()[0])) as operator,
            ):
                send_goals(program, operator)
            result = json.loads(fly.communicate(timeout=200)[0])
        finally:
            fly.kill()
    assert (result["outcome"], [goal["taken"] for goal in result["goals"]]) == ("completed", [False, True])
    assert result["messages_dropped"] == {"malformed": 1}  # every other message had an answer
    assert replay(Path("flight.mcap")).differences == []


def test_an_overloaded_radio_refuses_arming(command):
    result = command(
        "fly", write_mission(), "--yes", "--rate", 100, "--bench-capacity", 300, *ON_THE_BENCH, status=1
    ).json
    measured = re.search(r"needs 417 packets/s .* of the (\d+) that it carries", result["preflight"]["failures"][0])
    assert result["outcome"] == "refused" and int(measured[1]) <= 303


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """The mission of an `affineswarm bench` that runs on its own, with cf2 switched off."""
    folder = tmp_path_factory.mktemp("bench")
    command = [*COMMAND, "bench", write_mission(folder / "mission.yaml"), "--off", "cf2"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as process:
        try:
            assert any(b"Serving" in line for line in process.stderr)
            yield (folder / "bench.yaml").read_text()
        finally:
            process.terminate()


def test_a_bench_on_its_own_is_surveyed_and_checked_like_a_real_lab(command, bench):
    Path("bench.yaml").write_text(bench)
    survey = command("calibrate", "frame", "bench.yaml", "--json").json
    assert survey["vehicles"]["cf3"]["position"] == pytest.approx([0.5, 1.3, 0], abs=0.031)
    stale = yaml.safe_load(bench)
    for vehicle in stale["vehicles"]:
        vehicle["position"] = [0, 0, 0]
    del stale["center"]
    Path("stale.yaml").write_text(yaml.safe_dump(stale))
    checks = command("check", "stale.yaml", "--as-placed", "--json", status=1).json["checks"]
    assert [own["link"]["verdict"] for own in checks.values()] == ["ok", "fail", "ok", "ok"]
    assert [own["mark"]["value"] for own in checks.values()] == ["0 cm"] * 4


def test_ctrl_c_at_the_question_about_a_real_vehicles_propellers_leaves_no_process(command, bench, monkeypatch):
    subprocesses, before = [], psutil.Process().children()

    def press_ctrl_c():
        subprocesses.extend(child for child in psutil.Process().children() if child not in before)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(sys, "stdin", SimpleNamespace(readline=press_ctrl_c))
    write_mission(vehicles=[vehicles((0, 0))[0] | {"uri": yaml.safe_load(bench)["vehicles"][0]["uri"]}])
    done = command("fly", "mission.yaml", "--bench", "--real", "cf1", status=1)
    assert re.search(r"cf1: real.*propellers OFF\?", done.stderr) and "Interrupted before take-off" in done.stderr
    assert len(subprocesses) == 4 and not alive(subprocesses)
