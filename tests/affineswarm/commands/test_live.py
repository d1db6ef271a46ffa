"""What the person at the terminal does during `fly`, with the simulator in place of the processes."""

import re
import signal
import sys
from types import SimpleNamespace

import pytest

from affineswarm.commands import live
from affineswarm.runtime.simulated import SimulatedBackend
from hil.simulation.flight import Options
from tests.support import write_mission


@pytest.fixture
def backends(monkeypatch):
    """`fly` gets a simulation, which is added to this list."""
    made = []

    def simulated(reporter, plan, *_, **__):
        made.append(SimulatedBackend(reporter, plan, Options(radios=True), view=False))
        return made[-1]

    monkeypatch.setattr(live, "RealTimeBackend", simulated)
    return made


def answer_with(monkeypatch, answer):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(readline=answer))


@pytest.mark.parametrize("answer", ["", "no\n"])
def test_without_a_yes_nothing_is_armed(command, backends, monkeypatch, answer):
    answer_with(monkeypatch, lambda: answer)
    assert "Not armed" in command("fly", write_mission(), "--bench", "--json", status=1).json["error"]
    assert backends[0].session.core.flight is None


def test_a_real_vehicle_needs_a_yes_about_its_propellers(command, backends, monkeypatch):
    answer_with(monkeypatch, lambda: "no\n")
    done = command("fly", write_mission(), "--bench", "--real", "cf1", status=1)
    assert re.search(r"cf1: real.*propellers OFF\?", done.stderr) and "Not armed" in done.stderr


def test_preflight_runs_again_after_the_question(command, backends, monkeypatch):
    def move_a_vehicle_and_agree():
        backends[0].simulation.world.vehicle_states["position"][1, 0] += 0.5
        backends[0].idle(3)
        return "yes\n"

    answer_with(monkeypatch, move_a_vehicle_and_agree)
    result = command("fly", write_mission(), "--bench", "--json", status=1).json
    assert result["outcome"] == "refused" and result["preflight"]["failures"][0].startswith("cf2")


@pytest.mark.parametrize(
    ("signals", "outcome"),
    [([signal.SIGINT], "aborted"), ([signal.SIGTERM, signal.SIGHUP], "aborted"), ([signal.SIGINT] * 2, "stopped")],
)
def test_a_signal_lands_and_only_a_second_ctrl_c_stops(command, backends, monkeypatch, signals, outcome):
    pending = list(signals)

    def signal_in_mid_flight(*_):
        simulation = backends[0].simulation
        if pending and simulation.flight and simulation.t > 4 - 0.2 * len(pending):
            signal.raise_signal(pending.pop(0))

    def agree():
        backends[0].simulation.after_stride = signal_in_mid_flight
        return "yes\n"

    answer_with(monkeypatch, agree)
    done = command("fly", write_mission(goals=[{"center": [10, 0.4, 0.5]}]), "--bench", "--json", status=1)
    assert (done.json["outcome"], done.json["max_touchdown_speed"] < 0.6) == (outcome, outcome == "aborted")
    assert "Landing. Ctrl-C again" in done.stderr and ("Stopping all motors" in done.stderr) == (outcome == "stopped")
