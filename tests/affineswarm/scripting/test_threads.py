"""`land()` and `stop()` from a second thread, and while standard error is blocked."""

import logging
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import affineswarm
from tests.affineswarm.helpers import full_pipe
from tests.affineswarm.scripts import connected, room, true_positions
from tests.support import codes, until


def call_from_a_thread(swarm, pool, method, when):
    """Calls the method as soon as `when()` holds. A stop has been ordered before the simulation goes on."""
    simulation, futures = swarm._backend.simulation, []

    def after_stride(*_):
        if not futures and when():
            futures.append(pool.submit(getattr(swarm, method)))
            if method == "stop":
                until(lambda: simulation.session.core.operator.stopping)

    simulation.after_stride = after_stride
    return futures


MOMENTS = {
    "arming": lambda swarm: swarm._is_starting,
    "countdown": lambda swarm: swarm._running and swarm.t < 0,
    "climb": lambda swarm: swarm.t > 1,
    "transit": lambda swarm: swarm.t > 5,
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("method", ["land", "stop"])
@pytest.mark.slow
def test_a_second_thread_ends_the_flight_once_and_the_with_block_is_left_quietly(method, moment):
    with ThreadPoolExecutor() as pool:
        with connected(room(), cut_short=True, log="flight.mcap") as swarm:
            futures = call_from_a_thread(swarm, pool, method, lambda: MOMENTS[moment](swarm))
            swarm.take_off()
            swarm.go([9, 0.4, 0.5])
            swarm.sleep(math.inf)
        futures[0].result(60)
    expected = ("completed", set()) if method == "land" else ("stopped", {"operator_stop"})
    assert (swarm.result.outcome, {code for _, code in codes(swarm.result)}) == expected
    assert swarm.results == [swarm.result] and [path.name for path in Path().glob("*.mcap")] == ["flight.mcap"]
    assert true_positions(swarm)[:, 2].max() < 0.05


def test_a_stop_from_a_second_thread_during_preflight_lets_no_flight_begin():
    with ThreadPoolExecutor() as pool, connected(room(), cut_short=True) as swarm:
        session, prepare = swarm._backend.session, swarm._backend.session.prepare
        call_from_a_thread(swarm, pool, "stop", lambda: True)
        session.prepare = lambda height: session.idle(0.5) or prepare(height)  # as if the survey were not complete
        swarm.take_off()
    assert (swarm.result.outcome, swarm.results, session.core.flight) == ("refused", [], None)


@pytest.mark.parametrize("method", ["land", "stop"])
def test_a_script_that_only_sleeps_learns_that_a_second_thread_has_ended_the_flight(method):
    with connected(room(), cut_short=True) as swarm, ThreadPoolExecutor() as pool:
        swarm.take_off()
        pool.submit(getattr(swarm, method)).result(60)
        swarm.sleep(0.1)
    assert [result.outcome for result in swarm.results] == ["completed" if method == "land" else "stopped"]


def test_stop_works_while_standard_error_is_blocked(monkeypatch):
    reader, writer = full_pipe()
    monkeypatch.setattr(logging.getLogger("affineswarm"), "propagate", False)  # as if logging were not set up
    with open(reader) as pager, open(writer, "w") as blocked, ThreadPoolExecutor() as pool:
        monkeypatch.setattr(sys, "stderr", blocked)
        swarm = affineswarm.connect(room())
        swarm.take_off()
        swarm._reporter.say("This message blocks.")
        try:
            pool.submit(swarm.stop).result(60)
            assert swarm.result.outcome == "stopped" and true_positions(swarm)[:, 2].max() < 0.05
        finally:
            lines = (line for line in pager if line.strip())
            assert (next(lines), next(lines)[:10]) == ("This message blocks.\n", "Stopped in")
            swarm._reporter.flush()
            monkeypatch.undo()
