"""A thread that plans the goals that other programs send to a real-time flight."""

import threading

import msgspec

from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.replanner import parse_goal
from groundstation.flight.session.session import Flight
from swarmbus.errors import SwarmError
from swarmbus.messages import Answer, Goal


def start_goal_server(flight: Flight, client: GoalClient) -> None:
    """The thread ends with the flight."""
    threading.Thread(target=_serve, args=(flight, client), name="affineswarm goals", daemon=True).start()


def _serve(flight: Flight, client: GoalClient) -> None:
    runner = flight.session.runner
    while not flight.is_over:
        with runner.lock:
            goal = flight.goals.take()
        if goal is None:
            flight.pass_time()
            continue
        answer = answer_goal(goal, flight, client)
        with runner.lock:
            flight.goals.answer(answer)


def answer_goal(goal: Goal, flight: Flight, client: GoalClient) -> Answer:
    """Plan one goal. A bug in the planner lands the swarm, and is reported with its traceback."""
    try:
        client.take_goal(parse_goal(msgspec.structs.asdict(goal) | {"id": None}))
    except SwarmError as refusal:
        return Answer(goal.id, False, str(refusal))
    except Exception as error:
        runner = flight.session.runner
        with runner.lock:
            flight.session.core.on_own_error(error, runner.now())
        return Answer(
            goal.id, False, "affineswarm raised an error while it planned this goal, and the swarm is landing."
        )
    return Answer(goal.id, True)
