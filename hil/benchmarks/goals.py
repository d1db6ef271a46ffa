"""How soon a goal that is given in flight moves 49 vehicles, on the bench in real time."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.replanner import parse_goal
from groundstation.flight.session.session import Flight
from groundstation.log.reader import read_log
from groundstation.log.tracks import Tracks
from groundstation.log.writer import LogWriter
from groundstation.planning.plan import make_open_plan
from hil.bench.launch import Hardware, open_bench_session
from hil.benchmarks.figures import Figure, example

IN_THE_OPEN = [[1, -1, 1], [0, 1, 1.4], [1.5, 0, 0.8], [-0.5, -1, 1.2], [1, 1, 1], [0, 0, 1]]
THROUGH_THE_GAP = [[11, 0, 1], [0, 0, 1], [10, -1, 1.3], [1, -1, 1]]
WINDOW = 2.0  # s before and after each call, in which missed ticks are counted
MOVED = 0.001  # m by which a reference must have changed to count as moving


@dataclass(frozen=True)
class Call:
    t: float
    missed_before: int
    missed_after: int


def _script(flight: Flight) -> list[Call]:
    """Give the goals as `Swarm.go` does."""
    client, calls = GoalClient(flight), []
    client.replanner.load_kernels()

    def missed_by(t: float) -> int:
        client.wait(lambda: flight.t >= t, t)
        return sum(status.ticks.missed for status in list(flight.recorder.statuses.values()))

    for center in IN_THE_OPEN + THROUGH_THE_GAP:
        client.wait(lambda: client.has_arrived)
        first, second, t = missed_by(flight.t), missed_by(flight.t + WINDOW), flight.t
        client.take_goal(parse_goal({"center": center}))
        calls.append(Call(t, second - first, missed_by(t + WINDOW) - second))
    client.wait(lambda: client.has_arrived)
    flight.order("finish")
    while not flight.is_over:
        flight.pass_time()
    return calls


def _until_all_move(tracks: Tracks, t: float) -> float:
    """The seconds from t until every vehicle's reference moves, by the nodes' traces."""
    starts = []
    for times, rows in zip(tracks.times, tracks.rows, strict=True):
        references = rows["reference"][times >= t]
        starts.append(times[times >= t][(np.linalg.norm(references - references[0], axis=1) > MOVED).argmax()])
    return float(max(starts) - t)


def new_goals() -> Iterator[Figure]:
    plan = make_open_plan(example("gap49"))
    with tempfile.TemporaryDirectory() as folder, open_bench_session(plan, Hardware()) as bench:
        session, path = bench.session, Path(folder, "flight.mcap")
        with LogWriter(path, plan, session.core.deployment.control, "bench", {}) as log:
            flight = session.start_flight(session.prepare(), log)
            calls = _script(flight)
        result, tracks = flight.measured_result(), read_log(path).tracks
    delays, flew = [_until_all_move(tracks, call.t) for call in calls], result.outcome == "completed"
    for where, own, target in (
        ("in open space", delays[: len(IN_THE_OPEN)], 0.5),
        ("through the gap", delays[len(IN_THE_OPEN) :], 1.5),
    ):
        measured = f"median {np.median(own):.2f} s, worst {max(own):.2f} s of {len(own)}"
        yield Figure(f"From a goal {where} until all 49 move", measured, "", f"{target} s", flew and max(own) <= target)
    before, after = sum(call.missed_before for call in calls), sum(call.missed_after for call in calls)
    ticks = round(len(calls) * WINDOW * session.core.deployment.budget.rate * len(session.core.flight_info.nodes))
    yield Figure(
        f"Ticks missed in the {WINDOW:g} s after each goal",
        f"{after} of {ticks} ({result.outcome})",
        f"{before} in the {WINDOW:g} s before",
        "no more",
        flew and after <= before,
    )
