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
    try:
        while not flight.is_over:
            _serve_next_goal(flight, client)
    except SwarmError:  # the connection was closed
        pass
    except Exception as error:
        _report(error, flight)


def _serve_next_goal(flight: Flight, client: GoalClient) -> None:
    runner = flight.session.runner
    with runner.lock:
        goal = flight.goals.take()
    if goal is None:
        flight.pass_time()
        return
    answer = answer_goal(goal, flight, client)
    with runner.lock:
        flight.goals.answer(answer)


def answer_goal(goal: Goal, flight: Flight, client: GoalClient) -> Answer:
    """Plan one goal, and wait until it is committed or refused."""
    try:
        client.take_goal(parse_goal(msgspec.structs.asdict(goal) | {"id": None}))
    except SwarmError as refusal:
        return Answer(goal.id, False, str(refusal))
    except Exception as error:
        _report(error, flight)
        return Answer(goal.id, False, "affineswarm raised an error while planning this goal, so the swarm is landing.")
    return Answer(goal.id, True)


def _report(error: Exception, flight: Flight) -> None:
    """A bug in this thread lands the swarm, and is reported with its traceback."""
    runner = flight.session.runner
    with runner.lock:
        flight.session.core.on_own_error(error, runner.now())
