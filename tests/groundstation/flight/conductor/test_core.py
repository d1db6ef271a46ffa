"""The life cycle of the conductor: first alone on a port that only records, and then with bugs in whole flights."""

import math

import pytest

from groundstation.flight.conductor.core import STATION_TIMEOUT, ConductorCore
from groundstation.flight.conductor.flight import FlightConductor
from groundstation.flight.conductor.path_updates import PathUpdates
from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.replanner import parse_goal
from swarmbus.errors import SwarmError
from swarmbus.messages import (
    VERSION,
    Answer,
    CommitReply,
    CommitRequest,
    EndFlight,
    Envelope,
    FlightState,
    Goal,
    InvalidGoal,
    Launch,
    Order,
    PeoplePositions,
    Ping,
    Pong,
    Reference,
    Status,
)
from tests.groundstation.flight.helpers import (
    RecordingPort,
    flying,
    has_landed_softly,
    open_plan,
    raise_key_error,
    raise_once,
    tracebacks,
    two_node_flight,
)
from tests.support import hop_plan


class LoneConductor:
    """The test plays the session, the nodes and the bridge."""

    def __init__(self, plan=None):
        self.plan, self.port, self.now = plan or hop_plan(), RecordingPort(), 0.0
        self.core = ConductorCore(self.plan, two_node_flight(self.plan.mission), self.port)

    def receive(self, *bodies):
        for body in bodies:
            self.core.receive(Envelope(VERSION, "", "sender", 0, body), self.now)
        return self

    def run(self, seconds=0.0):
        end = self.now + seconds
        while self.core.next_step <= end:
            self.now = max(self.now, self.core.next_step)
            self.core.step(self.now)
        self.now = end
        return self

    def launch(self, number=0):
        return self.receive(Launch(self.plan.mission.nominal_positions.tolist(), number)).run()

    def acknowledge(self, nodes="ab", number=0):
        revision = self.last(Reference).revision
        return self.receive(*(Status(n, self.now, "armed", acknowledged=revision, flight_number=number) for n in nodes))

    def last(self, kind):
        return self.port.published_of(kind)[-1]

    def codes(self):
        return [event.code for event in self.last(FlightState).events]


def test_before_a_launch_it_only_answers_pings():
    conductor = LoneConductor().receive(Order("land"), Status("a", 0, "ready"), CommitReply(0, 1), Ping(7.0)).run(5)
    assert conductor.port.published == [Pong("sender", 7.0, 0.0, 0)]
    assert conductor.core.next_step == math.inf and conductor.core.may_exit(5)
    assert conductor.launch().codes() == []


def test_a_repeated_launch_is_only_a_heartbeat():
    conductor = LoneConductor().launch()
    flight = conductor.core.flight
    assert conductor.run(0.1).launch().launch().core.flight is flight
    assert {(each.revision, each.origin) for each in conductor.port.published_of(Reference)} == {(1, flight.origin)}


def test_the_bridge_is_asked_once_every_node_has_acknowledged_and_until_it_replies():
    conductor = LoneConductor().launch().acknowledge("a").run(0.06)
    assert conductor.port.sent == [] and len(conductor.port.published_of(Reference)) == 3
    conductor.acknowledge("b").run(0.06)
    assert conductor.port.sent[:2] == [("mocap/in", CommitRequest(1, 0.35))] * 2
    asked = len(conductor.port.sent)
    conductor.receive(CommitReply(conductor.now, 1)).run(0.1)
    assert (len(conductor.port.sent), conductor.last(Reference).committed) == (asked, 1)


def test_the_countdown_starts_again_if_the_request_reached_the_bridge_too_late():
    conductor = LoneConductor().launch().acknowledge().run(0.45)
    first = conductor.last(Reference)
    assert first.revision == 1  # only the bridge can tell whether it was committed
    again = conductor.receive(CommitReply(0.45, -1)).run(0.06).last(Reference)
    assert (again.revision, again.committed, again.origin) == (2, -1, pytest.approx(first.origin + 0.5))


def test_the_end_of_a_flight_makes_way_for_the_next_whose_revisions_count_on():
    conductor = LoneConductor().launch().receive(Order("land")).run(0.1)
    assert conductor.codes() == ["operator_land"]
    conductor.receive(EndFlight(0), EndFlight(0), Ping(0.0))
    assert (conductor.core.flight, conductor.core.next_step, conductor.last(Pong).flight_number) == (None, math.inf, 1)
    state = conductor.launch(1).last(FlightState)
    assert (state.flight_number, state.events, state.aborted, conductor.last(Reference).revision) == (1, [], False, 2)


def test_the_late_messages_of_an_earlier_flight_are_ignored():
    conductor = LoneConductor().launch().receive(EndFlight(0))
    assert conductor.launch(0).core.flight is None
    flight = conductor.launch(1).core.flight
    conductor.acknowledge(number=0).receive(EndFlight(0), CommitReply(0.0, 1))
    assert (conductor.core.flight, flight.handshake.committed, conductor.port.sent) == (flight, None, [])


def test_a_conductor_that_missed_the_end_of_a_flight_catches_up():
    assert LoneConductor().launch().receive(EndFlight(1), Ping(0.0)).last(Pong).flight_number == 2


def test_a_launch_without_every_position_is_counted_as_malformed():
    conductor = LoneConductor().receive(Launch([(0, 0, 0)])).run(1)
    assert (conductor.core.flight, conductor.port.dropped) == (None, {"malformed": 1})


@pytest.mark.parametrize(
    "body",
    [Status("a", 0.0, "armed", health=b"x"), PeoplePositions(0.0, [(0, 0, 0)])],
    ids=repr,
)
def test_a_malformed_message_is_counted_and_changes_nothing(body):
    conductor = LoneConductor().launch().receive(body).run(0.1)
    assert (conductor.last(FlightState).dropped, conductor.codes()) == ({"malformed": 1}, [])
    assert conductor.last(FlightState).flight_number == 0


@pytest.mark.parametrize(("order", "codes"), [("pause", []), ("finish", ["operator_land"])])
def test_a_mission_is_not_paused_and_to_finish_it_is_to_abort_it(order, codes):
    assert LoneConductor().launch().receive(Order(order)).run(0.1).codes() == codes


def test_only_a_flight_that_takes_goals_reports_their_status():
    assert LoneConductor().launch().last(FlightState).goal_status is None
    assert LoneConductor(open_plan()).launch().last(FlightState).goal_status.update == 0


def test_a_goal_is_refused_with_its_reason_or_relayed_to_the_session():
    goal = Goal("g", [1, 0, 1])
    assert "fly --listen" in LoneConductor().launch().receive(goal).last(Answer).reason
    conductor = LoneConductor(open_plan())
    assert "not taken off" in conductor.receive(goal).last(Answer).reason
    assert conductor.launch().receive(goal).port.published[-1] == goal
    assert conductor.receive(InvalidGoal("h", "why")).last(Answer) == Answer("h", False, "why")
    assert "is gone" in conductor.run(STATION_TIMEOUT + 0.1).receive(goal).last(Answer).reason


def test_without_the_sessions_heartbeat_the_swarm_lands_and_then_the_conductor_may_exit():
    simulation = flying(open_plan(), 3)
    simulation.bus.freeze("session")
    conductor, bus = simulation.conductor, simulation.bus
    bus.run_until(bus.now + STATION_TIMEOUT - 0.15)
    assert not conductor.flight.supervisor.events and not conductor.may_exit(bus.now)
    bus.run_until(bus.now + 5)
    assert [event.code for event in conductor.flight.supervisor.events] == ["station_lost"]
    assert simulation.world.vehicle_states["on_floor"].all()
    assert conductor.may_exit(conductor.flight.end + 15.1)


@pytest.mark.internal_error
@pytest.mark.parametrize("lasts", [False, True], ids=["once", "always"])
@pytest.mark.parametrize("method", ["step", "state", "receive_status", "receive_commit_reply", "order"])
@pytest.mark.slow
def test_a_bug_in_the_conductor_is_reported_with_its_traceback_and_the_swarm_lands(method, lasts, monkeypatch):
    simulation = flying(open_plan(), 3)
    if lasts:
        monkeypatch.setattr(FlightConductor, method, raise_key_error)
    else:
        raise_once(monkeypatch, FlightConductor, method)
    if method == "order":
        simulation.flight.order("hold")
    simulation.run_until(3.3)
    assert simulation.flight.state.aborted
    flight = simulation.run()
    found = tracebacks(flight.result.events)
    assert found and all(text.startswith("In the conductor:\nTraceback") for text in found)
    assert found[0].endswith("KeyError: 'a bug'") and "malformed" not in flight.result.messages_dropped
    assert (flight.result.outcome, flight.result.duration < 9.5, has_landed_softly(flight)) == ("aborted", True, True)
    with pytest.raises(SwarmError, match=r"(?s)Please report it.*KeyError"):
        simulation.session.prepare()


@pytest.mark.internal_error
def test_a_bug_in_certifying_a_goal_lands_the_swarm_and_the_goal_is_not_flown(monkeypatch):
    simulation = flying(open_plan(), 3)
    monkeypatch.setattr(PathUpdates, "certify", raise_key_error)
    with pytest.raises(SwarmError, match="landing"):
        GoalClient(simulation.flight).take_goal(parse_goal({"center": [5, 0, 0.5]}))
    flight = simulation.run()
    assert len(tracebacks(flight.result.events)) == 1 and has_landed_softly(flight)
    assert simulation.session.positions()[:, 0].max() < 1.5


@pytest.mark.internal_error
def test_a_bug_at_the_launch_is_reported_and_no_motor_starts(monkeypatch):
    hop_plan(radios=2)
    monkeypatch.setattr(FlightConductor, "_start_countdown", raise_key_error)
    simulation = flying(t=0)
    result = simulation.run().result
    assert (result.outcome, len(tracebacks(result.events))) == ("aborted", 1)
    assert not any(controller.held for controller in simulation.controllers)
