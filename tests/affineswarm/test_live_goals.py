"""Goals in flight on the bench: from another program, and from a script that does not end well."""

import contextlib
import itertools
import json
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq

import affineswarm
from groundstation.flight.flight_registry import running_flights
from groundstation.flight.operator.client import Operator, stop_flights
from groundstation.flight.session.process_manager import ProcessManager
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from swarmbus.arrays import read_health
from swarmbus.layouts import Mode
from tests.affineswarm.scripts import connected
from tests.affineswarm.test_live import ON_THE_BENCH, alive
from tests.support import COMMAND, SLOW, box, mission, until, write_mission

pytestmark = pytest.mark.processes


class Stranger:
    """Another program, written from docs/messages.md."""

    def __init__(self, inbox, outbox):
        self.context, self.sequence = zmq.Context(), itertools.count()
        self.push, self.answers = self.context.socket(zmq.PUSH), self.context.socket(zmq.SUB)
        self.push.connect(inbox)
        self.answers.connect(outbox)
        self.answers.subscribe(b"answer ")

    def send(self, kind, **body):
        message = {"version": 1, "flight": "", "sender": "stranger", "sequence": next(self.sequence)}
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


def test_another_program_sends_goals_and_hears_the_answers_while_the_view_is_served():
    write_mission(obstacles=[box([3, -1, 0], [4, 2, 2])])
    command = [*COMMAND, "fly", "mission.yaml", "--yes", "--listen", "--view", "--log", "flight.mcap", *ON_THE_BENCH]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as fly:
        try:
            said = "".join(itertools.takewhile(lambda line: "Arming" not in line, fly.stderr))
            with urllib.request.urlopen(re.search(r"http://127\.0\.0\.1:\d+", said)[0], timeout=60) as page:
                assert b"<html" in page.read()
            with (
                contextlib.closing(Stranger(*re.findall(r"tcp://[\d.]+:\d+", said))) as stranger,
                contextlib.closing(Operator(running_flights()[0])) as operator,
            ):
                until(lambda: operator.poll(0.01) and operator.state)
                assert "obstacles[0]" in stranger.ask("a", center=[3.5, 0.4, 1])["reason"]
                assert "center" in stranger.ask("b", center=[1, 2])["reason"]
                for _ in range(2):
                    assert stranger.ask("c", center=[1.2, 0.4, 0.6], heading_deg=20)["taken"]
                goal_status = lambda: operator.poll(0.01) and operator.state.goal_status  # noqa: E731
                until(lambda: (now := goal_status()) and now.course and now.arrived)
                until(lambda: stranger.send("order", order="finish") or ((now := goal_status()) and now.finishing))
            result = json.loads(fly.communicate(timeout=200)[0])
        finally:
            fly.kill()
    assert (result["outcome"], [goal["taken"] for goal in result["goals"]]) == ("completed", [False, True])
    assert replay(Path("flight.mcap")).differences == []


def test_a_script_cannot_take_off_after_a_stop_even_if_it_asked_for_a_reset(monkeypatch):
    asked, hire = [], ProcessManager.__init__
    monkeypatch.setattr(ProcessManager, "__init__", lambda *given: asked.append(given[-1]) or hire(*given))
    with connected(mission(goals=[]), where="bench", reset=True, time_scale=SLOW) as swarm:
        assert stop_flights(running_flights(), 60) == []
        with pytest.raises(affineswarm.SwarmError, match=r"emergency stop.*reset=True"):
            swarm.take_off()
    assert (asked, swarm.result.outcome) == ([True], "refused")


SCRIPT = f"""
import os, signal, time
import affineswarm
from groundstation.flight.session import goal_server
from groundstation.planning.live import legs

swarm = affineswarm.connect("mission.yaml", "bench", time_scale={SLOW}, log="flight.mcap")
swarm.take_off()
swarm.go([9, 0.4, 0.5], wait=False)
swarm.sleep(1)
swarm.hold()
swarm.resume()
"""
ENDINGS = {
    "is killed": ("os.kill(os.getpid(), signal.SIGKILL)", "station_lost"),
    "raises outside a with block": ("1 / 0", "script_failed"),
    "hangs in planning": (
        "goal_server.PLANNING_PATIENCE, legs.find_route = 1.0, lambda *_: time.sleep(600)\nswarm.go([0, 0, 1])",
        "script_failed",
    ),
}


@pytest.mark.parametrize("how", ENDINGS)
def test_the_swarm_lands_when_its_script(how):
    (ending, code), subprocesses = ENDINGS[how], []
    write_mission(goals=[])
    with subprocess.Popen([sys.executable, "-c", SCRIPT + ending], stderr=subprocess.DEVNULL) as script:
        try:
            with contextlib.closing(Operator(until(running_flights)[0])) as operator:
                until(lambda: operator.poll(0.01) and operator.state)
                subprocesses = psutil.Process(script.pid).children()
                until(lambda: operator.poll(0.01) and operator.statuses["radio 0"].stage == "finished")
            health = read_health(operator.statuses["radio 0"], 4)
            assert (health["mode"] == Mode.LANDED).all() and 0.5 < health["position"][:, 0].mean() < 8
            assert {"script_hold", code} <= {event.code for event in operator.state.events}
            if how.startswith("raises"):
                assert script.wait(120) == 1 and read_log(Path("flight.mcap")).summary["outcome"] == "aborted"
        finally:
            for process in (script, *alive(subprocesses)):
                process.kill()
