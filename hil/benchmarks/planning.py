"""How fast and how good the planner is."""

import resource
import sys
import time
from collections.abc import Iterator

import numpy as np

from groundstation.planning.plan import make_plan
from hil.benchmarks import rooms, sampling
from hil.benchmarks.figures import Figure, example
from swarmbus.errors import NoSafePlan

TIME_TARGETS = {"hall49": 2, "door9": 10, "gap49": 10, "field1000": 30}  # s
QUINTIC_PEAK = 1.875  # times its mean speed


def planning() -> Iterator[Figure]:
    """Comes first, so that the process's peak memory is the planner's."""
    make_plan(example("door9"))  # loads the kernels
    for name in ("lab6", "pyramid7", "mirror6", *TIME_TARGETS):
        mission, started = example(name), time.perf_counter()
        plan = make_plan(mission)
        took, moving = time.perf_counter() - started, plan.transit.duration - sum(goal.hold for goal in mission.goals)
        if name in TIME_TARGETS:
            yield Figure(
                f"Planning `{name}`", f"{took:.2f} s", "", f"{TIME_TARGETS[name]} s", took <= TIME_TARGETS[name]
            )
        allowed = 1.3 * plan.transit_floor + 2
        measured = f"{moving:.1f} s, {plan.travel_distance:.2f} m"
        yield Figure(
            f"Transit of `{name}`", measured, f"floor {plan.transit_floor:.1f} s", f"{allowed:.1f} s", moving <= allowed
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    yield Figure("Peak memory of all that planning", f"{peak:.0f} MB", "", "1 GB", peak <= 1024)

    by_paper = make_plan(example("city33"))
    ours = make_plan(by_paper.mission.changed(method="default"))
    travel = f"{ours.travel_distance:.0f} m", f"paper {by_paper.travel_distance:.0f} m"
    yield Figure("`city33` travel", *travel, "no more", ours.travel_distance <= by_paper.travel_distance)
    at_the_limit = QUINTIC_PEAK * by_paper.transit_floor  # were the paper's law no hindrance
    beside = f"paper {by_paper.duration:.0f} s; {at_the_limit:.0f} s by its speed limit alone"
    yield Figure("`city33` time", f"{ours.duration:.0f} s", beside, "0.65 times", ours.duration <= 0.65 * at_the_limit)


def generated_rooms(count: int = 200) -> Iterator[Figure]:
    times, confirmed = [], 0
    for seed in range(count):
        mission = rooms.generate(seed)
        try:
            plan = make_plan(mission)
        except NoSafePlan:
            continue
        times.append(plan.planning_time)
        confirmed += sampling.is_safe(mission, plan.positions(np.arange(0, plan.duration, 0.005)), floor=False)
    measured = f"{len(times)} of {count}, median {np.median(times):.2f} s, longest {max(times):.1f} s"
    met = len(times) >= 0.95 * count and confirmed == len(times)
    yield Figure("Generated rooms solved", measured, f"{confirmed} confirmed by sampling", "95 %", met)
