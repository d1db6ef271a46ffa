"""Flying on unlabelled markers: tracking errors over many seeds, and the time that a frame takes."""

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from groundstation.mission.mission import Mission
from groundstation.mocap.tracking.tracker import Tracker
from groundstation.planning.plan import Plan, make_plan
from groundstation.settings import fleet_markers
from hil.benchmarks.figures import Figure, example, grid_mission
from hil.parallel import Job, fly_all
from hil.simulation.flight import Options
from hil.world.clouds import Clouds
from hil.world.conditions import LAB, Conditions
from hil.world.faults import Fault
from onboard.takeoff import spool_time

SEEDS = 30  # flights, which shows a failure that happens once in ten with 95 % confidence
FRAMES = 400  # that are timed, which is enough for a steady median
CLUTTERED = Conditions(reflections=20, ghosts=0.1)


def _frame_time(mission: Mission) -> tuple[float, float]:
    """The median seconds for a frame of a swarm at 1 m/s, by our tracker and by a bare assignment of the points."""
    count, tracker = len(mission.vehicles), Tracker(fleet_markers(mission))
    clouds = Clouds(mission, LAB, 3e-4, np.random.default_rng(0))
    poses, unnamed = (
        np.hstack([mission.nominal_positions, np.tile([0.0, 0, 0, 1], (count, 1))]),
        np.full((count, 7), math.nan),
    )
    ours, bare, seen, before = [], [], 0, np.zeros((1, 3))
    for frame in range(FRAMES):
        poses[:, :3] += min(1.0, max(0.0, 0.02 * (frame - 10))) * np.array([0.008, 0.006, 0.0])
        cloud = clouds.frame(poses, 0.01 * frame, [])
        started = time.perf_counter()
        located = tracker.locate(0.01 * frame, unnamed, cloud)
        ours.append(time.perf_counter() - started)
        seen += int((np.linalg.norm(located[:, :3] - poses[:, :3], axis=1) < 0.02).sum())
        if frame % 20 == 1:
            started = time.perf_counter()
            linear_sum_assignment(cdist(before, cloud))
            bare.append(time.perf_counter() - started)
        before = cloud
    assert seen > 0.97 * FRAMES * count, "a tracker that finds nothing is quick"
    return float(np.median(ours)), float(np.median(bare))


def tracker_speed() -> Iterator[Figure]:
    for tracking, target in (("single", 0.3e-3), ("pattern", 2e-3)):
        (small, bare), (large, _) = (_frame_time(grid_mission(*n, tracking=tracking)) for n in ((7, 7), (14, 35)))
        beside = f"distances and an assignment: {1e3 * bare:.3f} ms"
        yield Figure(
            f"A frame of 49, {tracking}", f"{1e3 * small:.3f} ms", beside, f"{1e3 * target:g} ms", small <= target
        )
        yield Figure(f"Of 490, {tracking}", f"{large / small:.1f} times that", "", "15 times", large <= 15 * small)


def _deviations(what: str, plan: Plan, target: float, seeds: int) -> Figure:
    flights = fly_all([(plan, Options(seed, radios=True)) for seed in range(seeds)], None, lambda: None)
    results = [flight.result for flight in flights]
    done, worst = sum(result.outcome == "completed" for result in results), max(r.max_deviation for r in results)
    measured = f"{done} of {seeds} completed at {flights[0].control.rate:g} Hz; worst {100 * worst:.1f} cm"
    return Figure(what, measured, "", f"all; {100 * target:g} cm", done == seeds and worst <= target)


def single_markers(seeds: int = SEEDS) -> Iterator[Figure]:
    yield _deviations("`gap49` on single markers", make_plan(example("gap49", "single")), 0.06, seeds)
    hover = make_plan(grid_mission(2, 3, hold=300, travel=0.0, tracking="single"))
    yield _deviations("Six hover for five minutes on single markers", hover, 0.1, seeds)


def _cluttered_job(random: np.random.Generator, plan: Plan) -> Job:
    """A gap in the poses of one vehicle, several or all, and a reflection beside one of them at about that time."""
    count = len(plan.mission.vehicles)
    start, length = random.uniform(-spool_time(count), plan.duration), random.uniform(0.02, 0.5)
    hidden = tuple(random.permutation(count)[: random.choice([1, 1, 2, 3, count])].tolist())
    gap = Fault("occlude", hidden, start, length) if len(hidden) < count else Fault("mocap-loss", (), start, length)
    ghost = Fault("ghost", hidden[:1], start + random.uniform(-0.3, length), random.uniform(0.1, 3.0))
    return plan, Options(int(random.integers(1 << 31)), CLUTTERED, (gap, ghost), radios=count > 17)


def cluttered_jobs(runs: int) -> list[Job]:
    """One run in fifty is of 49 vehicles over radios, and one in five on patterns."""
    small = [
        make_plan(example(*which)) for which in (*[("lab6", "single"), ("door9", "single")] * 2, ("door9", "pattern"))
    ]
    large, random = make_plan(example("gap49", "single")), np.random.default_rng(0)
    return [_cluttered_job(random, large if run % 50 == 49 else small[run % 5]) for run in range(runs)]


def identities(runs: int) -> Iterator[Figure]:
    results = [flight.result for flight in fly_all(cluttered_jobs(runs), None, lambda: None)]
    done = sum(result.outcome == "completed" for result in results)
    wrong = sum(result.details.get("wrong_identities", 0) > 0 for result in results)
    yield Figure(
        f"{runs} runs with gaps, reflections and ghosts",
        f"{done} completed, {wrong} with a wrong identity, {sum(result.collisions for result in results)} contacts",
        "",
        "99 %, none",
        done >= 0.99 * runs and not wrong,
    )
