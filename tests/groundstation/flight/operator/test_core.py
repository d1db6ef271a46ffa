import math

import pytest
from msgspec.structs import replace

from groundstation.flight.operator.core import ORDER_LIFETIME, REPEAT_PERIOD, OperatorCore
from swarmbus.messages import FlightState, GoalStatus, Order, Status
from tests.groundstation.flight.helpers import RecordingPort, two_node_flight
from tests.support import hop_plan

GOAL = GoalStatus(0, 0.0, 3.0, False, False, math.nan, [], 0, "")
FLYING = FlightState(0.0, 3.0, "note", 1.0, 0.5, False, [], GOAL)
HELD = replace(FLYING, action="hold", held_by_operator=True)
LANDING = replace(FLYING, action="land", aborted=True)
PAUSED = replace(FLYING, goal_status=replace(GOAL, paused=True))
FINISHING = replace(FLYING, goal_status=replace(GOAL, finishing=True))


class SteppedOperator:
    def __init__(self, *orders):
        self.port, self.now = RecordingPort(), 0.0
        self.core = OperatorCore(two_node_flight(hop_plan().mission), self.port)
        for kind in orders:
            self.core.give_order(kind, 0.0)

    def sends(self, seconds, *received):
        """The inbox and the kind of each order that is sent in this time, after these messages have arrived."""
        for body in received:
            self.core.receive(body, self.now)
        end = self.now + seconds
        while self.core.next_step < end - 1e-9:
            self.now = max(self.now, self.core.next_step)
            self.core.step(self.now)
        self.now, sent, self.port.sent = end, self.port.sent, []
        assert all(isinstance(body, Order) for _, body in sent)
        return [(inbox, body.order) for inbox, body in sent]

    def kinds(self, seconds, *received):
        return {kind for _, kind in self.sends(seconds, *received)}


@pytest.mark.parametrize(
    ("kind", "not_yet", "confirmation"),
    [
        ("hold", FLYING, HELD),
        ("resume", HELD, FLYING),
        ("pause", HELD, PAUSED),
        ("proceed", PAUSED, FLYING),
        ("finish", FLYING, FINISHING),
        ("finish", PAUSED, LANDING),
        ("land", FINISHING, LANDING),
        ("land", replace(HELD, aborted=True), LANDING),
        ("fail", FLYING, LANDING),
        ("error", FLYING, LANDING),
    ],
)
def test_an_order_is_repeated_until_the_conductors_state_confirms_it(kind, not_yet, confirmation):
    operator = SteppedOperator(kind)
    assert operator.sends(5 * REPEAT_PERIOD, confirmation) == [("conductor/in", kind)] * 5  # that state was older
    assert operator.kinds(0.1, not_yet) == {kind}
    assert (operator.sends(1, confirmation), operator.core.pending) == ([], None)


@pytest.mark.parametrize(("kind", "lasts"), [("hold", False), ("proceed", False), ("land", True), ("finish", True)])
def test_only_an_order_that_ends_the_flight_is_repeated_for_ever(kind, lasts):
    operator = SteppedOperator(kind)
    operator.sends(ORDER_LIFETIME + 0.1)
    assert bool(operator.sends(10)) == lasts


def test_a_newer_order_replaces_a_hold_and_a_landing_replaces_a_normal_end():
    assert SteppedOperator("hold", "resume").kinds(1) == {"resume"}
    assert SteppedOperator("hold", "finish", "land").kinds(1) == {"land"}
    assert SteppedOperator("fail", "land", "finish").kinds(1) == {"fail"}


@pytest.mark.parametrize(("ending", "confirmation"), [("land", LANDING), ("finish", FINISHING)])
def test_a_hold_neither_replaces_an_unconfirmed_landing_nor_is_lost(ending, confirmation):
    operator = SteppedOperator(ending, "hold")
    assert [operator.kinds(5), operator.kinds(1, confirmation)] == [{ending}, {"hold"}]


def test_a_second_landing_cancels_the_hold_that_waits_and_the_end_of_the_flight_cancels_all():
    operator = SteppedOperator("land", "hold", "land")
    assert [operator.kinds(1), operator.kinds(1, LANDING)] == [{"land"}, set()]
    operator = SteppedOperator("land", "hold")
    operator.core.cancel_orders()
    assert operator.sends(1, LANDING) == []


def test_a_stop_goes_to_every_node_until_every_vehicle_has_confirmed_it():
    operator = SteppedOperator("stop", "land")
    assert operator.sends(REPEAT_PERIOD) == [("a/in", "stop"), ("b/in", "stop")]
    first = Status("a", 0.0, "armed", stopped={"cf1": True, "cf2": True})
    second = Status("b", 0.0, "armed", stopped={"cf3": True, "cf4": False})
    operator.core.cancel_orders()
    operator.sends(60, first, second)
    assert (operator.kinds(1), operator.core.unconfirmed()) == ({"stop"}, ["cf4"])
    assert operator.sends(1, replace(second, stopped={"cf3": True, "cf4": True})) == []


def test_a_stop_whose_socket_has_not_connected_is_tried_every_millisecond():
    operator = SteppedOperator("stop")
    operator.port.is_connected = False
    assert len(operator.sends(0.01)) == 2 * 10


def test_a_node_is_not_blamed_for_the_time_in_which_this_program_was_paused():
    core = SteppedOperator().core
    core.step(0.0)
    assert core.silence("a") == math.inf
    core.receive(Status("a", 0.0, "armed"), 0.0)
    silences = [core.step(now, waited) or core.silence("a") for now, waited in ((0.4, 0), (2.4, 2), (9, 0), (9.3, 0))]
    assert silences == pytest.approx([0.4, 2.4, 0.0, 0.3])
