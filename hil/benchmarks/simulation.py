"""How fast the flight code and the simulator are."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from groundstation.planning.plan import Plan, make_plan
from hil.benchmarks.figures import Figure, example, grid_mission
from hil.simulation.flight import Options
from hil.simulation.lockstep import simulate, start_simulation
from hil.world.vehicle_state import STEP


def _speed(plan: Plan, runs: int = 3) -> float:
    """How many times faster than real time it simulates, while it records as the command `simulate` does."""
    return median(simulate(plan, Options(seed, trace_rate=0.0)).result.real_time_factor for seed in range(runs))


def flight_code() -> Iterator[Figure]:
    """Time the calls of one node's controller over a whole flight, with Python's overhead."""
    simulation = start_simulation(make_plan(example("hall49").with_control(radios=1)), Options())
    (controller,), spent = simulation.controllers, dict[str, list[float]]()

    def timed(name: str, call: Any) -> Any:
        def wrapper(*arguments: Any) -> Any:
            started = time.perf_counter()
            answer = call(*arguments)
            spent.setdefault(name, []).append(time.perf_counter() - started)
            return answer

        return wrapper

    for name in ("observe", "tick"):
        setattr(controller, name, timed(name, getattr(controller, name)))
    simulation.run()
    for _ in range(1000):
        timed("nothing", lambda: None)()
    each = 1e6 * (median(spent["observe"]) + median(spent["tick"])) / 49
    floor = f"an empty call {1e6 * median(spent['nothing']):.2f} µs"
    yield Figure("Flight code for a vehicle and a tick, 49 in a node", f"{each:.2f} µs", floor, "5 µs", each <= 5)


def simulator(peers: Path | None) -> Iterator[Figure]:
    hall = make_plan(example("hall49"))
    speed = _speed(hall, runs=5)
    yield Figure("`simulate` on `hall49`", f"{speed:.0f} times real time", "", "50 times", speed >= 50)
    if peers:
        script = Path(__file__).with_name("peers.py")
        command = [str(peers.absolute()), "-P", str(script)]
        with tempfile.TemporaryDirectory() as folder:  # MuJoCo, under crazyflow, drops a log where it is started
            output = subprocess.run(command, capture_output=True, text=True, timeout=900, check=True, cwd=folder).stdout
        theirs = json.loads(output.splitlines()[-1])
        # As for the peers: the best of several runs, and nothing recorded.
        ours = 49 * max(simulate(hall, Options(seed)).result.real_time_factor for seed in range(5)) / STEP
        for name, target in (("crazyflow", 3), ("rotorpy", 1000)):
            measured = f"{ours:,.0f}: {ours / theirs[name]:.1f} times"
            yield Figure(
                f"Vehicle-steps a second against {name}",
                measured,
                f"{theirs[name]:,.0f}",
                f"{target} times",
                ours >= target * theirs[name],
            )

    few, many = (
        1e6 / _speed(make_plan(grid_mission(rows, columns))) / (rows * columns) for rows, columns in ((7, 7), (14, 35))
    )
    yield Figure(
        "Cost of a vehicle-second at 490", f"{many:.0f} µs", f"{few:.0f} µs at 49", "1.5 times", many <= 1.5 * few
    )
    field = make_plan(example("field1000"))
    result, delta = simulate(field, Options(trace_rate=0.0)).result, field.mission.safety.delta
    met = result.outcome == "completed" and result.max_deviation <= delta and result.real_time_factor > 1
    measured = (
        f"{result.outcome}, worst {100 * result.max_deviation:.1f} cm, {result.real_time_factor:.1f} times real time"
    )
    yield Figure("`field1000`", measured, "", f"δ = {100 * delta:g} cm, real time", met)


def outside_check() -> Iterator[Figure]:
    from hil.benchmarks.outside_check import fly_on_rotorpy

    result = fly_on_rotorpy().result
    met = result.outcome == "completed" and result.max_deviation <= 0.1
    yield Figure(
        "Four vehicles on RotorPy's model",
        f"{result.outcome}, worst {100 * result.max_deviation:.1f} cm",
        "",
        "δ = 10 cm",
        met,
    )
