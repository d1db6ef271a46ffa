"""Latency, missed ticks and memory, through the real processes on the bench."""

from collections.abc import Iterator

import msgspec
import numpy as np
import psutil

from groundstation.planning.plan import make_plan
from hil.bench.launch import BenchSession, Hardware, open_bench_session
from hil.benchmarks.figures import Figure, grid_mission, spread
from hil.benchmarks.taps import Tap
from hil.world.conditions import Conditions
from swarmbus.bus import free_endpoints
from swarmbus.clock import Every


def _start_tap(bench: BenchSession, tap: Tap) -> None:
    bench.subprocesses.start(tap.role, "hil.benchmarks.taps", tap, answers=True)


def _read_tap(bench: BenchSession, role: str) -> dict[str, list[float]]:
    process = bench.subprocesses.processes[role]
    process.terminate()
    return msgspec.msgpack.decode(process.communicate(timeout=10)[0], type=dict[str, list[float]])


def latency() -> Iterator[Figure]:
    with open_bench_session(make_plan(grid_mission(7, 7, hold=30, output="wrench")), Hardware()) as bench:
        flight_info, relay = bench.session.core.flight_info, free_endpoints(1)[0].outbox
        _start_tap(bench, Tap("relay", flight_info, relay))
        _start_tap(bench, Tap("observer", flight_info, relay))
        outcome = bench.fly().outcome
        seen = _read_tap(bench, "observer")
    ratio = np.median(seen["node"]) / np.median(seen["relay"])
    yield Figure(
        "Pose published to command out, 49 vehicles",
        f"{spread(seen['node'])}; {ratio:.2f} times the relay",
        f"bare relay: {spread(seen['relay'])}",
        "1.4 times the relay; 5 ms",
        bool(outcome == "completed" and ratio <= 1.4 and np.percentile(seen["node"], 99) <= 5e-3),
    )


def endurance(minutes: float) -> Iterator[Figure]:
    for side, rate in ((7, 100), (1, 500)):
        yield from _endure(side, rate, minutes)


def _endure(side: int, rate: int, minutes: float) -> Iterator[Figure]:
    plan = make_plan(grid_mission(side, side, hold=min(600, 60 * minutes), output="wrench", rate=rate))
    with open_bench_session(plan, Hardware(conditions=Conditions(drain=0.0))) as bench:  # no battery lasts so long
        flight_info, sample_due, megabytes = bench.session.core.flight_info, Every(1.0), []
        node = psutil.Process(bench.subprocesses.processes[flight_info.nodes[0].name].pid)

        def watch(t: float) -> None:
            if "empty loop" not in bench.subprocesses.processes:
                _start_tap(bench, Tap("empty loop", flight_info, rate=rate))
            if 5 < t < plan.transit.duration and sample_due.due(t):
                megabytes.append(node.memory_info().rss / 1e6)

        result = bench.fly(watch)
        floor = _read_tap(bench, "empty loop")["missed"][0]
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
