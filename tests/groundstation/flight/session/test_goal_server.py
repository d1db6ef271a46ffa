"""Other programs' goals, on their way through the conductor to the session and back."""

import threading

import pytest

from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.goal_server import answer_goal, start_goal_server
from groundstation.flight.session.replanner import Replanner
from hil.world.conditions import IDEAL
from swarmbus.messages import Answer, Goal
from tests.groundstation.flight.helpers import flying, has_landed_softly, open_plan, raise_key_error, tracebacks


class OtherProgram:
    """A process on the simulated bus that sends goals, and keeps the answers."""

    next_step = float("inf")

    def __init__(self):
        self.simulation = flying(open_plan(), 3, conditions=IDEAL)  # so that no message is lost
        self.flight, self.answers = self.simulation.flight, []
        self.client = GoalClient(self.flight)
        self._conductor = self.simulation.session.core.flight_info.conductor
        self._port = self.simulation.bus.open_port("other program")
        self._port.subscribe(self._conductor.outbox, (Answer,))
        self.simulation.bus.start(self._port, self)

    def receive(self, envelope, now):
        self.answers.append(envelope.body)

    def send(self, *goals):
        for goal in goals:
            self._port.send(self._conductor.inbox, goal)
        self.flight.pass_time()

    def plan_the_waiting_goal(self):
        self.flight.goals.answer(answer_goal(self.flight.goals.take(), self.flight, self.client))
        self.flight.pass_time()


@pytest.mark.parametrize("others", [260, 5000])
def test_an_id_that_is_repeated_after_many_others_is_answered_again_and_not_flown(others):
    program, first = OtherProgram(), Goal("first", [2, 0.4, 0.5])
    program.send(first)
    program.plan_the_waiting_goal()
    program.send(*(Goal(str(number), [0.6, 0.4, 0.5]) for number in range(others)))
    program.plan_the_waiting_goal()
    assert len(program.answers) == 1 + others and sum(answer.taken for answer in program.answers) == 2
    program.send(first)
    assert program.answers[-1] == program.answers[0] == Answer("first", True)
    assert program.flight.goals.take() is None and program.flight.state.goal_status.update == 2


@pytest.mark.parametrize(("center", "words"), [([50, 0, 1], "goal"), ([1, 0], "center")])
def test_a_goal_that_cannot_be_flown_is_refused_with_its_reason_and_the_flight_goes_on(center, words):
    program = OtherProgram()
    program.send(Goal("bad", center))
    program.plan_the_waiting_goal()
    (answer,) = program.answers
    assert (answer.taken, words in answer.reason, program.flight.state.aborted) == (False, True, False)


@pytest.mark.internal_error
@pytest.mark.parametrize("broken", ["the planner", "the queue"])
def test_a_bug_in_the_goal_thread_is_reported_with_its_traceback_and_the_swarm_lands(broken, monkeypatch):
    program = OtherProgram()
    program.send(Goal("g", [2, 0.4, 0.5]))
    monkeypatch.setattr(
        *(Replanner, "take_goal") if broken == "the planner" else (program.flight.goals, "take"), raise_key_error
    )
    start_goal_server(program.flight, program.client)
    for thread in [thread for thread in threading.enumerate() if thread.name == "affineswarm goals"]:
        thread.join(60)  # in a simulation, its waiting makes the time pass
    flight = program.simulation.run()
    (traceback,) = tracebacks(flight.result.events)
    assert traceback.startswith("In the session:") and traceback.endswith("KeyError: 'a bug'")
    assert (flight.result.outcome, flight.result.duration < 8, has_landed_softly(flight)) == ("aborted", True, True)
    assert broken == "the queue" or "raised an error" in program.answers[0].reason
