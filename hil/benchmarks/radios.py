"""49 vehicles on three dongles: simulated over many seeds, and as real processes on virtual dongles."""

import os
import shutil
import time
from collections.abc import Iterator

import psutil

from groundstation.flight.result import FlightResult
from groundstation.mission.mission import Mission
from groundstation.planning.plan import make_plan
from hil.bench.launch import BenchSession, Hardware, open_bench_session
from hil.benchmarks.figures import Figure, example, grid_mission
from hil.parallel import fly_all
from hil.simulation.flight import Options
from hil.world.faults import parse_fault
from onboard.host.folders import state_folder

SEEDS = 30  # flights, which shows a failure that happens once in ten with 95 % confidence


def simulated() -> Iterator[Figure]:
    for name in ("hall49", "gap49"):
        for output in ("rates", "full_state"):
            plan = make_plan(example(name).with_control(output=output))
            flights = fly_all([(plan, Options(seed, radios=True)) for seed in range(SEEDS)], None, lambda: None)
            results = [flight.result for flight in flights]
            done = sum(result.outcome == "completed" and not result.collisions for result in results)
            worst, mean = max(r.max_deviation for r in results), sum(r.mean_deviation for r in results) / SEEDS
            yield Figure(
                f"`{name}` over radios, `{output}` at {flights[0].control.rate:g} Hz",
                f"{done} of {SEEDS} completed; worst {100 * worst:.1f} cm, mean {100 * mean:.2f} cm",
                "",
                "all; 5 cm, 1.5 cm",
                done == SEEDS and worst <= 0.05 and mean <= 0.015,
            )


def _fly_watching_a_node(bench: BenchSession) -> tuple[FlightResult, float]:
    """Also returns the share of a core that the first node used in the air, with its virtual USB."""
    core, used = bench.session.core, list[tuple[float, float]]()
    node = psutil.Process(bench.subprocesses.processes[core.flight_info.nodes[0].name].pid)

    def watch(t: float) -> None:
        if len(used) <= t < core.plan.duration:
            used.append((time.monotonic(), sum(node.cpu_times()[:2])))

    result = bench.fly(watch)
    return result, (used[-1][1] - used[0][1]) / (used[-1][0] - used[0][0]) if len(used) > 1 else float("nan")


def _on_the_bench(what: str, mission: Mission, capacity: float, target: str, *texts: str) -> Figure:
    """`target` names the outcomes that are acceptable."""
    faults = [parse_fault(text, mission.names) for text in texts]
    with open_bench_session(make_plan(mission), Hardware(capacity=capacity, faults=faults)) as bench:
        budget = bench.session.core.deployment.budget
        measured = f"the slowest dongle measured {min(radio.capacity for radio in budget.radios):.0f} of {capacity:g}"
        if not bench.session.prepare().preflight.passed:
            return Figure(what, "refused", measured, target, "refused" in target)
        result, core = _fly_watching_a_node(bench)
        seen = bench.bench.report()
    assert seen is not None
    faulty = {index for fault in faults if fault.length is None for index in fault.vehicles}
    rest = [speed for index, speed in enumerate(seen.verdict.touchdown_speeds) if index not in faulty]
    landed = max(rest) < 1.2 and not seen.verdict.aloft and not seen.verdict.contacts
    held = result.outcome == "aborted" or result.max_deviation <= mission.safety.delta
    return Figure(
        what,
        f"{result.outcome} at {budget.rate:g} Hz; worst {100 * result.max_deviation:.1f} cm; "
        f"{len(seen.verdict.contacts)} contacts; a node uses {core:.2f} of a core",
        measured,
        f"{target}; 0.33",
        result.outcome in target and landed and held and core < 1 / 3,
    )


def on_the_bench() -> Iterator[Figure]:
    gap49, either = example("gap49"), "completed or refused"
    yield _on_the_bench("`gap49` on the bench", gap49, 1000, "completed")
    yield _on_the_bench("The same with `full_state`", gap49.with_control(output="full_state"), 1000, "completed")
    yield _on_the_bench("`gap49` on slow dongles", gap49, 800, either)
    yield _on_the_bench("`lab6` on a slow PA", example("lab6").with_control(dongle="pa"), 200, either)
    yield _on_the_bench("`gap49`, a 0.3 s fade", gap49, 1000, "completed", "link-loss:cf25@8+0.3")
    yield _on_the_bench("`gap49`, a USB error", gap49, 1000, "completed", "usb-error:cf25@8")
    yield _on_the_bench("`gap49`, one falls silent", gap49, 1000, "aborted", "link-loss:cf25@5")


def connecting() -> Iterator[Figure]:
    """The time from starting the processes until preflight can begin."""
    assert "AFFINESWARM_STATE" in os.environ, "this would empty the user's own cache"
    for output in ("rates", "full_state"):
        plan = make_plan(grid_mission(1, 17, output=output))
        shutil.rmtree(state_folder("tables"))
        for which, target in (("the first time", 30), ("again", 15)):
            started = time.monotonic()
            with open_bench_session(plan, Hardware()) as bench:
                took, passed = time.monotonic() - started, bench.session.prepare().preflight.passed
            what = f"Connecting 17 on one dongle with `{output}`, {which}"
            yield Figure(what, f"{took:.1f} s", "", f"{target} s", passed and took <= target)
