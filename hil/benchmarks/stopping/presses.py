"""Press the stop key in a real console, and measure the time until a stop is on the air for every vehicle."""

import contextlib
import json
import math
import os
import pty
import select
import subprocess
import sys
import time
import tty
from collections.abc import Iterator

import numpy as np

from groundstation.flight.subprocesses import Subprocesses
from groundstation.planning.plan import Plan, make_plan
from hil.bench.launch import BenchSession, Hardware, RunningBench, connect_to_bench
from hil.benchmarks.figures import Figure, grid_mission, spread
from hil.benchmarks.stopping.bench import record_path
from swarmbus.bus import free_endpoints

PERIOD = 0.3  # s between presses, on average
FIRST = 3.0  # the t of the first press, at which the swarm is in the air
AFTER_DEATH = 4.0  # s for which a swarm whose conductor is dead is still in the air
_CONSOLE = """
from groundstation.flight.operator.client import Operator
Operator.order = lambda *_: None  # which would repeat the stop that the button has sent
from affineswarm.__main__ import main
main()
"""


class _Unlatched(RunningBench):
    """Its nodes and vehicles fly on after a stop, so that one flight can time many presses."""

    server_module, node_module = "hil.benchmarks.stopping.bench", "hil.benchmarks.stopping.node"


class _Enough(Exception):
    pass


@contextlib.contextmanager
def _terminal() -> Iterator[tuple[int, int]]:
    """The end that a keyboard writes to, and the end that a program reads."""
    ends = pty.openpty()
    try:
        yield ends
    finally:
        for end in ends:
            os.close(end)


@contextlib.contextmanager
def _console() -> Iterator[int]:
    settings = os.environ | {"TERM": "xterm-256color", "COLUMNS": "120", "LINES": "60"}
    command = [sys.executable, "-c", _CONSOLE, "console"]
    with (
        _terminal() as (keyboard, terminal),
        subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal, env=settings) as process,
    ):
        try:
            yield keyboard
        finally:
            process.kill()


def _press(bench: BenchSession, keyboards: tuple[int, int], most: int, dead: bool, seed: int) -> list[list[float]]:
    """Press the two keyboards in turn, and return the times of each one's presses."""
    random, pressed, due = np.random.default_rng(seed), [list[float](), list[float]()], FIRST

    def watch(t: float) -> None:
        nonlocal due
        while select.select([keyboards[0]], [], [], 0)[0]:
            os.read(keyboards[0], 1 << 16)  # a terminal that is not read would block the console
        if dead and t > FIRST - 0.3:
            bench.subprocesses.processes["conductor"].kill()
        if t < due:
            return
        which = len(pressed[0]) - len(pressed[1])
        if not which and (len(pressed[0]) == most or (dead and t > FIRST + AFTER_DEATH)):
            raise _Enough
        time.sleep(random.uniform(0, 0.02))  # this loop wakes with the nodes' messages, and a person does not
        pressed[which].append(time.monotonic())
        os.write(keyboards[which], b" ")
        due = t + PERIOD / 2

    with contextlib.suppress(_Enough):
        bench.fly(watch)
    return pressed


def _one_flight(plan: Plan, most: int, dead: bool, seed: int) -> tuple[list[float], list[float]]:
    """For each press, the seconds until a stop was on the air for every vehicle. And the same for the bare relay."""
    with Subprocesses() as subprocesses, _terminal() as (relay_keyboard, relay_terminal):
        tty.setraw(relay_terminal)
        address, module = free_endpoints(1)[0].inbox, "hil.benchmarks.stopping.relay"
        receiver = subprocesses.start("receiver", module, (address, None), answers=True)
        subprocesses.start("keys", module, (address, relay_terminal), sockets=[relay_terminal])
        bench = _Unlatched(plan.mission, Hardware(seed), subprocesses)
        with _console() as keyboard, connect_to_bench(plan, bench, subprocesses) as connected:
            ours, bare = _press(connected, (keyboard, relay_keyboard), most, dead, seed)
            bench.report()  # which makes it write its record of the stops
            for process in subprocesses.processes.values():
                process.kill()
        relayed = [float(line) for line in receiver.communicate(timeout=10)[0].split()]
    vehicles, times = np.array(json.loads(record_path().read_text())).reshape(-1, 2).T
    each = [times[vehicles == index] for index in range(len(plan.mission.vehicles))]
    slowest = [max(own[own > press].min(initial=math.inf) for own in each) - press for press in ours]
    return slowest, [arrival - press for press, arrival in zip(bare, relayed, strict=True)]


def stop_latency(presses: int) -> Iterator[Figure]:
    plan = make_plan(grid_mission(7, 7, hold=60))
    for dead in (False, True):
        ours, bare = list[float](), list[float]()
        for seed in range(presses):
            if len(ours) < presses:
                more, floor = _one_flight(plan, min(presses - len(ours), 100), dead, seed)
                ours, bare = ours + more, bare + floor
        yield Figure(
            f"Stop key to the air for all 49, conductor {'dead' if dead else 'alive'} ({len(ours)} presses)",
            spread(ours),
            f"bare relay: {spread(bare)}",
            "10 ms, 25 ms",
            bool(np.median(ours) <= 0.01 and np.percentile(ours, 99) <= 0.025),
        )
