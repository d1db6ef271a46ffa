"""Benchmarks of the planner: its time, its memory, the length of its plans, and the share of rooms that it solves."""

import contextlib
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from groundstation.mission.mission import Mission
from groundstation.mission.schema import MAX_GOALS
from groundstation.planning.paper.dynamics import worst_deviation
from groundstation.planning.plan import Plan, make_plan
from hil.benchmarks import rooms, sampling, tight_rooms
from hil.benchmarks.figures import Figure, example
from hil.simulation.flight import Options
from hil.simulation.lockstep import simulate
from hil.world.conditions import IDEAL
from swarmbus.errors import NoSafePlan

TIME_TARGETS = {"hall49": 2, "door9": 10, "gap49": 10, "field1000": 30}  # s of planning that each example may take
QUINTIC_PEAK = 1.875  # the peak speed of the paper's quintic schedule, over its mean speed
_MEGABYTE = 1 << 20 if sys.platform == "darwin" else 1 << 10  # in the unit of ru_maxrss
# A child's peak memory starts from its parent's size, so the command is started from a small process.
_PEAK_OF = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True, check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
_TRANSIT_FACTOR = 1.3  # times its least possible time that a transit may take, which allows for corners
_TRANSIT_EXTRA = 2  # s more, which allows for starting and stopping
_PREDICTION_TOLERANCE = 0.2  # of the predicted deviation, since the error dynamics leave out sampling and the motors


def planning() -> Iterator[Figure]:
    """Measure the planner on the examples. This runs first, so that the process's peak memory is the planner's."""
    make_plan(example("door9"))  # This loads the kernels.
    for name in ("lab6", "pyramid7", "mirror6", *TIME_TARGETS):
        mission, started = example(name), time.perf_counter()
        plan = make_plan(mission)
        took, moving = time.perf_counter() - started, plan.transit.duration - sum(goal.hold for goal in mission.goals)
        if name in TIME_TARGETS:
            yield Figure(
                f"Planning `{name}`", f"{took:.2f} s", "", f"{TIME_TARGETS[name]} s", took <= TIME_TARGETS[name]
            )
        allowed = _TRANSIT_FACTOR * plan.transit_floor + _TRANSIT_EXTRA
        measured = f"{moving:.1f} s, {plan.travel_distance:.2f} m"
        yield Figure(
            f"Transit of `{name}`", measured, f"floor {plan.transit_floor:.1f} s", f"{allowed:.1f} s", moving <= allowed
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MEGABYTE
    yield Figure("Peak memory of all that planning", f"{peak:.0f} MB", "", "1 GB", peak <= 1024)
    yield _long_holds()

    by_paper = make_plan(example("city33"))
    ours = make_plan(by_paper.mission.changed(method="default"))
    travel = f"{ours.travel_distance:.0f} m", f"paper {by_paper.travel_distance:.0f} m"
    yield Figure("`city33` travel", *travel, "no more", ours.travel_distance <= by_paper.travel_distance)
    at_the_limit = QUINTIC_PEAK * by_paper.transit_floor  # if only the speed limit held the paper's plan back
    beside = f"paper {by_paper.duration:.0f} s; {at_the_limit:.0f} s by its speed limit alone"
    yield Figure("`city33` time", f"{ours.duration:.0f} s", beside, "0.65 times", ours.duration <= 0.65 * at_the_limit)
    yield _ideal_flight(by_paper)


def _ideal_flight(plan: Plan) -> Figure:
    """Fly the whole of the paper's case study in the ideal world, and compare it with the error dynamics."""
    assert plan.paper
    result, delta = simulate(plan, Options(conditions=IDEAL)).result, plan.mission.safety.delta
    flown = result.max_deviation
    predicted = worst_deviation(plan.transit, plan.mission.coefficients, plan.topology, plan.paper.gains)
    agrees = abs(flown - predicted) <= _PREDICTION_TOLERANCE * predicted
    return Figure(
        "`city33` deviation under the paper's law, in the ideal world",
        f"{flown:.3f} m, {result.outcome}",
        f"predicted {predicted:.3f} m",
        f"{delta:g} m",
        result.outcome == "completed" and result.collisions == 0 and flown <= delta and agrees,
    )


def _plan_and_save(goals: int, hold: float) -> tuple[float, float]:
    """Return the peak memory of `plan --save` and the size of its file, in MB, for six vehicles that go to and fro."""
    data = {
        "version": 1,
        "grid": {"rows": 2, "columns": 3, "spacing": 0.6},
        "room": {"min": [-3, -3, 0], "max": [4, 3, 3]},
        "goals": [{"center": [1 - number % 2, 0, 1], "hold": hold} for number in range(goals)],
    }
    with tempfile.TemporaryDirectory() as folder:
        mission, saved = Path(folder, "mission.yaml"), Path(folder, "plan.json")
        mission.write_text(yaml.safe_dump(data), encoding="utf-8")
        command = [sys.executable, "-m", "affineswarm", "plan", str(mission), "--save", str(saved)]
        peak = subprocess.run([sys.executable, "-c", _PEAK_OF, *command], capture_output=True, timeout=900, check=True)
        return int(peak.stdout) / _MEGABYTE, saved.stat().st_size / 2**20


def _long_holds() -> Figure:
    _plan_and_save(1, 1.0)  # This compiles what is not cached yet.
    (ordinary, _), (peak, size) = _plan_and_save(1, 1.0), _plan_and_save(MAX_GOALS, 600.0)
    return Figure(
        f"Peak memory of `plan --save`, {MAX_GOALS} goals with 600 s holds",
        f"{peak:.0f} MB, for a file of {size:.1f} MB",
        f"one goal {ordinary:.0f} MB",
        "1.25 times",
        peak <= 1.25 * ordinary,
    )


def _solve(what: str, missions: Iterator[Mission], share: float, time_limit: float = math.inf) -> Figure:
    """Plan each room. A room counts as solved if it is planned within `time_limit` seconds."""
    count, times, confirmed = 0, [], 0
    for mission in missions:
        count += 1
        with contextlib.suppress(NoSafePlan):
            plan = make_plan(mission)
            times.append(plan.planning_time)
            confirmed += sampling.is_safe(mission, plan.positions(np.arange(0, plan.duration, 0.005)), floor=False)
    solved = sum(took <= time_limit for took in times)
    measured = f"{solved} of {count}, median {np.median(times):.2f} s, longest {max(times):.1f} s"
    target = f"{100 * share:g} %" + ("" if math.isinf(time_limit) else f", each within {time_limit:g} s")
    met = solved >= share * count and confirmed == len(times)
    return Figure(what, measured, f"{confirmed} confirmed by sampling", target, met)


def generated_rooms() -> Iterator[Figure]:
    """Measure how many of the generated rooms the planner solves."""
    corner = make_plan(example("corner6"))  # It comes first, since it loads every kernel.
    travel = corner.travel_distance
    yield Figure("Travel in `corner6`", f"{travel:.1f} m", "", "16 m", travel <= 16)
    yield _solve("Generated doors, windows and corridors solved", map(rooms.generate, range(200)), 0.95)
    tight = map(tight_rooms.generate, range(70_000, 70_300))
    yield _solve("Generated corners, vestibules and doors in series solved", tight, 0.98, 10.0)
