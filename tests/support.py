"""Missions and helpers that tests share."""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from groundstation.mission.load import build_mission
from groundstation.planning.plan import make_plan
from hil.benchmarks.figures import example

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="other people's files are not here")

# Real processes run this much slower than real time, so that a stall of half a second upsets nothing.
SLOW = 0.4
COMMAND = [sys.executable, "-m", "affineswarm"]


def vehicles(*positions):
    """Each position is an x and a y. A third number is that vehicle's altitude."""
    return [
        {"name": f"cf{number}", "position": [x, y, 0]} | ({"altitude": altitude[0]} if altitude else {})
        for number, (x, y, *altitude) in enumerate(positions, 1)
    ]


def box(low, high):
    return {"box": {"min": low, "max": high}}


def doorway(x, left, right, sill=0.0, lintel=2.0):
    walls = [
        box([x, -9, 0], [x + 0.2, left, 9]),
        box([x, right, 0], [x + 0.2, 9, 9]),
        box([x, left, lintel], [x + 0.2, right, 9]),
    ]
    return walls + ([box([x, left, 0], [x + 0.2, right, sill])] if sill else [])


def mission_data(**changes):
    """A mission in which three leaders and one follower, cf4, fly one metre."""
    data = {
        "version": 1,
        "vehicles": vehicles((0, 0), (1.4, 0), (0.5, 1.3), (0.6, 0.45)),
        "altitude": 0.5,
        "room": {"min": [-3, -3, 0], "max": [12, 3, 2.5]},
        "goals": [{"center": [1.625, 0.4375, 0.5]}],
    }
    if changes.keys() & {"grid", "fleet"}:
        del data["vehicles"]
    return data | changes


def mission(**changes):
    return build_mission(mission_data(**changes), "test.yaml")


def write_mission(name="mission.yaml", **changes):
    Path(name).write_text(yaml.safe_dump(mission_data(**changes)), encoding="utf-8")
    return Path(name)


@functools.cache
def hop_plan(**control):
    return make_plan(mission(control=control))


@functools.cache
def example_plan(name):
    return make_plan(example(name))


def run(*arguments, status=0, **options):
    """Run a command as a user does. With --json, what it printed is in `.json`."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    done.json = json.loads(done.stdout) if "--json" in arguments else None
    return done


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "The condition did not become true in time."
        time.sleep(0.01)
    return answer


def codes(result, *, at_least_land=True):
    """Return the events of a result as pairs of a vehicle and a code."""
    return {(e.vehicle, e.code) for e in result.events if not at_least_land or e.action not in ("note", "slow", "hold")}
