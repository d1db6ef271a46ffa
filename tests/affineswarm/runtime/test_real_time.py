"""A script on the bench."""

import subprocess
import sys
from pathlib import Path

import pytest

from groundstation.flight.flight_registry import running_flights
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from tests.support import SLOW, vehicles, write_mission

pytestmark = pytest.mark.processes

SCRIPT = f"""
import affineswarm

swarm = affineswarm.connect("mission.yaml", "bench", time_scale={SLOW}, reset=True)
assert all(setup.reset for setup in swarm._backend.session.core._setups._setups.values())
clock = swarm._backend.session.runner.now
for goal in ([0.3, 0, 0.3], None, None):
    called = clock()
    swarm.take_off(height=0.3, wait=False)
    while swarm.positions()[:, 2].min() < 0.03:
        swarm.sleep(0.02)
    print(clock() - called)
    if len(swarm.results) == 2:
        swarm.wait()
        swarm.go([5, 0, 0.3], wait=False)
        swarm.hold()
        swarm.resume()
        raise ZeroDivisionError  # with no `with` block to land the swarm
    if goal:
        swarm.go(goal)
    swarm.land()
"""


def test_a_script_flies_three_flights_on_one_connection_and_lands_when_it_raises():
    write_mission(vehicles=vehicles((0, -0.4), (0, 0.4)), goals=[])
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=400)
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr, done.stderr
    first, *later = map(float, done.stdout.split())
    assert len(later) == 2 and max(later) < first  # they have no identity check. The lockstep tests bound the time
    paths = sorted(Path("flights").glob("*.mcap"))
    logs = [read_log(path) for path in paths]
    assert [log.summary["outcome"] for log in logs] == ["completed", "completed", "aborted"]
    assert {"script_hold", "script_failed"} <= {event.code for event in logs[2].events}
    for path, log in zip(paths, logs, strict=True):
        assert log.complete and log.summary["collisions"] == 0 and replay(path).summary()["identical"]
        assert max(log.summary["bench"]["verdict"]["touchdown_speeds"]) < 0.6
    assert running_flights() == []
