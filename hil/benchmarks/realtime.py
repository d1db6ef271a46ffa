"""Latency, missed ticks, memory and the emergency stop, through the real processes on the bench."""

import contextlib
import os
import pty
import select
import subprocess
import sys
import time
from collections.abc import Iterator

import msgspec
import numpy as np
import psutil

from groundstation.flight.session import Session
from groundstation.planning.plan import make_plan
from hil.bench.launch import BenchFlight, Hardware, open_bench_flight
from hil.benchmarks.figures import Figure, grid_mission
from hil.benchmarks.taps import Tap
from hil.world.conditions import Conditions
from swarmbus.bus import free_endpoints
from swarmbus.clock import Every


def _start_tap(session: Session, tap: Tap) -> None:
    session.children.start(tap.role, "hil.benchmarks.taps", tap, answers=True)


def _read_tap(session: Session, role: str) -> dict[str, list[float]]:
    process = session.children.processes[role]
    process.terminate()
    return msgspec.msgpack.decode(process.communicate(timeout=10)[0], type=dict[str, list[float]])


def _spread(seconds: list[float]) -> str:
    return f"median {1e3 * np.median(seconds):.2f} ms, 99th percentile {1e3 * np.percentile(seconds, 99):.2f} ms"


def latency() -> Iterator[Figure]:
    with open_bench_flight(make_plan(grid_mission(7, 7, hold=30, output="wrench")), Hardware()) as flight:
        relay = free_endpoints(1)[0].outbox
        _start_tap(flight.session, Tap("relay", flight.session.card, relay))
        _start_tap(flight.session, Tap("observer", flight.session.card, relay))
        outcome = flight.fly().outcome
        seen = _read_tap(flight.session, "observer")
    met = outcome == "completed" and np.median(seen["node"]) <= 1e-3 and np.percentile(seen["node"], 99) <= 5e-3
    yield Figure(
        "Pose published to command out, 49 vehicles",
        _spread(seen["node"]),
        f"bare relay: {_spread(seen['relay'])}",
        "1 ms, 5 ms",
        bool(met),
    )


def endurance(minutes: float) -> Iterator[Figure]:
    for side, rate in ((7, 100), (1, 500)):
        yield from _endure(side, rate, minutes)


def _endure(side: int, rate: int, minutes: float) -> Iterator[Figure]:
    plan = make_plan(grid_mission(side, side, hold=min(600, 60 * minutes), output="wrench", rate=rate))
    with open_bench_flight(plan, Hardware(conditions=Conditions(drain=0.0))) as flight:  # no pack lasts so long
        session, sample_due, megabytes = flight.session, Every(1.0), []
        node = psutil.Process(session.children.processes[session.card.nodes[0].name].pid)

        def watch(t: float) -> None:
            if "empty loop" not in session.children.processes:
                _start_tap(session, Tap("empty loop", session.card, rate=rate))
            if 5 < t < plan.transit.duration and sample_due.due(t):
                megabytes.append(node.memory_info().rss / 1e6)

        result = flight.fly(watch)
        floor = _read_tap(session, "empty loop")["missed"][0]
    ticks, name = result.details["tick"], f"a {rate} Hz node with {side * side} for {result.duration / 60:.0f} min"
    missed = ticks["missed"] / (ticks["count"] + ticks["missed"])
    met = result.outcome == "completed" and missed <= floor + 0.001
    yield Figure(
        f"Ticks missed by {name}",
        f"{missed:.3%} ({result.outcome})",
        f"an empty loop {floor:.3%}",
        "that plus 0.1 %",
        met,
    )
    flat = max(megabytes) <= 250 and megabytes[-1] - megabytes[0] < 2
    yield Figure(
        f"Memory of {name}", f"{megabytes[-1]:.1f} MB", f"{megabytes[0]:.1f} MB at the start", "flat, 250 MB", flat
    )


@contextlib.contextmanager
def _console() -> Iterator[int]:
    """The real console on a pseudo-terminal; yields the end that a keyboard writes to."""
    keyboard, terminal = pty.openpty()
    settings = os.environ | {"TERM": "xterm-256color", "COLUMNS": "120", "LINES": "35"}
    command = [sys.executable, "-m", "affineswarm", "console"]
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal, env=settings) as process:
        try:
            yield keyboard
        finally:
            process.kill()
            os.close(keyboard)
            os.close(terminal)


class _Pressed(Exception):
    pass


def _press_stop(flight: BenchFlight, keyboard: int, at: float, kill_conductor: bool) -> tuple[float, float]:
    """Seconds from the key press until the last vehicle's socket has the stop, and until its firmware has."""
    session, pressed = flight.session, list[float]()

    def watch(t: float) -> None:
        while select.select([keyboard], [], [], 0)[0]:
            os.read(keyboard, 1 << 16)  # a terminal that is not read would block the console
        if kill_conductor and t > at - 0.3:
            session.children.processes["conductor"].kill()
        if t > at and not pressed:
            pressed.append(time.monotonic())
            os.write(keyboard, b" ")
        if pressed and (not session.operator.unconfirmed() or t > at + 3):
            raise _Pressed

    with contextlib.suppress(_Pressed):
        flight.fly(watch)
    report = flight.bench.finish()
    for process in session.children.processes.values():
        process.kill()
    assert report is not None
    return max(report.stop_heard) - pressed[0], max(report.stop_delivered) - pressed[0]


def stop_latency(presses: int) -> Iterator[Figure]:
    """A stop is latched, so every press takes a flight of its own."""
    plan, random = make_plan(grid_mission(4, 4, hold=10, radios=4)), np.random.default_rng(0)
    with _console() as keyboard:
        for kill_conductor in (False, True):
            samples = []
            for seed in range(presses):
                with open_bench_flight(plan, Hardware(seed)) as flight:
                    samples.append(_press_stop(flight, keyboard, random.uniform(1.0, 1.5), kill_conductor))
            heard, delivered = np.transpose(samples).tolist()
            what = (
                f"Stop, 16 vehicles on 4 radios, conductor {'dead' if kill_conductor else 'alive'} ({presses} presses)"
            )
            beside = f"with the modelled radio, latency and losses: {_spread(delivered)}"
            yield Figure(what, _spread(heard), beside, "20 ms", bool(np.percentile(heard, 99) <= 0.02))
