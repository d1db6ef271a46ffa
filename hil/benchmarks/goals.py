"""How soon a goal that is given in flight moves 49 vehicles, on the bench in real time."""

import contextlib
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from groundstation.flight.session.core import Session
from groundstation.flight.session.goal_server import GoalServer
from groundstation.flight.session.replanner import parse_goal
from groundstation.log.reader import read_log
from groundstation.log.tracks import Tracks
from groundstation.log.writer import LogWriter
from groundstation.planning.plan import make_open_plan
from hil.bench.launch import Hardware, open_bench_flight
from hil.benchmarks.figures import Figure, example

IN_THE_OPEN = [[1, -1, 1], [0, 1, 1.4], [1.5, 0, 0.8], [-0.5, -1, 1.2], [1, 1, 1], [0, 0, 1]]
THROUGH_THE_GAP = [[11, 0, 1], [0, 0, 1], [10, -1, 1.3], [1, -1, 1]]
WINDOW = 2.0  # s before and after each call, in which missed ticks are counted
MOVED = 0.001  # m


@dataclass(frozen=True)
class Call:
    t: float
    missed_before: int
    missed_after: int


def _script(session: Session, goal_server: GoalServer) -> list[Call]:
    """As `Swarm.go` does, from a thread beside the flight's loop."""
    goal_client, calls = goal_server.goal_client, []

    def missed_by(t: float) -> int:
        goal_client.wait(lambda: goal_server.t >= t, t)
        return sum(status.ticks.missed for status in list(session.operator.statuses.values()))

    try:
        for center in IN_THE_OPEN + THROUGH_THE_GAP:
            goal_client.wait(lambda: goal_client.has_arrived)
            first, second, t = missed_by(goal_server.t), missed_by(goal_server.t + WINDOW), goal_server.t
            goal_client.steer(parse_goal({"center": center}))
            calls.append(Call(t, second - first, missed_by(t + WINDOW) - second))
        goal_client.wait(lambda: goal_client.has_arrived)
    finally:
        goal_server.order("finish")
    return calls


def _until_all_move(tracks: Tracks, t: float) -> float:
    """By the references that the nodes flew."""
    starts = []
    for times, rows in zip(tracks.times, tracks.rows, strict=True):
        references = rows["reference"][times >= t]
        starts.append(times[times >= t][(np.linalg.norm(references - references[0], axis=1) > MOVED).argmax()])
    return float(max(starts) - t)


def new_goals() -> Iterator[Figure]:
    plan = make_open_plan(example("gap49"))
    with tempfile.TemporaryDirectory() as folder, open_bench_flight(plan, Hardware()) as flight:
        session, path = flight.session, Path(folder, "flight.mcap")
        with (
            ThreadPoolExecutor(1) as thread,
            contextlib.closing(GoalServer(session)) as goal_server,
            LogWriter(path, plan, session.deployment.control, "bench", {}) as log,
        ):
            script = thread.submit(_script, session, goal_server)
            result = flight.fly(lambda _: goal_server.serve(), log)
        calls, tracks = script.result(), read_log(path).tracks
    delays, flew = [_until_all_move(tracks, call.t) for call in calls], result.outcome == "completed"
    for where, own, target in (
        ("in open space", delays[: len(IN_THE_OPEN)], 0.5),
        ("through the gap", delays[len(IN_THE_OPEN) :], 1.5),
    ):
        measured = f"median {np.median(own):.2f} s, worst {max(own):.2f} s of {len(own)}"
        yield Figure(f"From a goal {where} until all 49 move", measured, "", f"{target} s", flew and max(own) <= target)
    before, after = sum(call.missed_before for call in calls), sum(call.missed_after for call in calls)
    ticks = round(len(calls) * WINDOW * session.deployment.budget.rate * len(session.flight_info.nodes))
    yield Figure(
        f"Ticks missed in the {WINDOW:g} s after each goal",
        f"{after} of {ticks} ({result.outcome})",
        f"{before} in the {WINDOW:g} s before",
        "no more",
        flew and after <= before,
    )
