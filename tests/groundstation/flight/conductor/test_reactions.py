"""The real table of transitions, from every state and for every combination of demands."""

import functools
import itertools

import numpy as np
import pytest

from groundstation.flight.conductor.reactions import TIMINGS, TRANSITIONS, Demand, Reaction, react
from groundstation.planning.plan import make_plan
from groundstation.planning.timing.schedule import Scheduler
from tests.groundstation.flight.helpers import flying, has_landed_softly
from tests.support import example_plan, mission

LANDING_STATES = (Reaction.WAITING_FOR_DROPOUT, Reaction.LANDING, Reaction.HOLDING_LANDING)
HOVERING_STATES = (Reaction.HOLDING, Reaction.WAITING_FOR_DROPOUT, Reaction.HOLDING_LANDING)
DEMANDS = [
    Demand(dropout, land, hold != "none", hold == "operator", float(hold == "none"), np.ones(4, bool), lambda t: None)
    for dropout, land, hold in itertools.product([False, True], [False, True], ["none", "supervisor", "operator"])
]


@functools.cache
def situation(name):
    """A scheduler, its undisturbed timing, and the t at which the swarm reacts."""
    plan = make_plan(mission(altitude=1, goals=[{"center": [6, 0.4, 1]}]))
    scheduler = Scheduler(plan.nominal_path[0])
    if name in ("lifting off", "cruising"):
        t = 0.2 if name == "lifting off" else 6.0
        return scheduler, scheduler.opening(t - 0.1), t
    return scheduler, scheduler.as_planned(), plan.duration + (1.0 if name == "landed" else -0.9)


def expected_state(state, demand, can_hold, can_wait):
    """What docs/safety.md says, written without the table."""
    if state is Reaction.LANDING_AT_ONCE:
        return state
    if state is Reaction.TOUCHING_DOWN:
        return Reaction.LANDING_AT_ONCE if demand.dropout or demand.land else state
    if demand.dropout:
        return Reaction.WAITING_FOR_DROPOUT if can_wait else Reaction.LANDING_AT_ONCE
    is_landing = demand.land or state in LANDING_STATES
    if demand.hold and can_hold:
        return Reaction.HOLDING_LANDING if is_landing else Reaction.HOLDING
    if demand.operator_hold and state in LANDING_STATES:
        return Reaction.LANDING_AT_ONCE
    if is_landing:
        return Reaction.LANDING
    return Reaction.TOUCHING_DOWN if demand.operator_hold else Reaction.FOLLOWING_PATH


@pytest.mark.parametrize("state", Reaction, ids=lambda state: state.name)
@pytest.mark.parametrize(
    ("name", "can_hold", "can_wait"),
    [("cruising", True, True), ("lifting off", True, False), ("touching down", False, False), ("landed", False, False)],
)
def test_every_demand_leads_to_the_right_state_and_to_a_timing_that_ends_on_the_floor(state, name, can_hold, can_wait):
    scheduler, timing, t = situation(name)
    for demand in DEMANDS:
        reached, revised = react(state, demand, scheduler, timing, t)
        assert reached is expected_state(state, demand, can_hold, can_wait), demand
        assert revised.raw[-1, 1] == 1 and (revised.rate == 0) == (reached in HOVERING_STATES)
        assert revised.final or reached not in (Reaction.LANDING, Reaction.LANDING_AT_ONCE)
        assert revised is timing or can_hold  # a landing that cannot be held is left as it is


def test_every_state_has_a_timing_and_transitions_and_none_leads_from_a_landing_back_to_the_path():
    assert set(TRANSITIONS) == set(TIMINGS) == set(Reaction)
    for state in (*LANDING_STATES, Reaction.LANDING_AT_ONCE):
        assert {target for _, target in TRANSITIONS[state]} <= {*LANDING_STATES, Reaction.LANDING_AT_ONCE}


def ordered(result):
    return [event.code for event in result.events if event.action != "note" or "hold" in event.code]


def stays_in_the_air(simulation, until):
    """Whether the vehicles really hover from now until this t, and the operator reads that they do."""
    before = simulation.session.positions()
    simulation.run_until(until)
    state, after = simulation.flight.state, simulation.session.positions()
    is_shown = (state.action, state.held_by_operator, state.aborted) == ("hold", True, True)
    return is_shown and np.abs(after - before).max() < 0.05 and after[:, 2].min() > 0.1


@pytest.mark.parametrize("hold", ["hold@7+5", "hold@6.001+6"], ids=["later", "before the landing is confirmed"])
def test_the_operator_holds_an_emergency_landing_and_it_goes_on_afterwards(hold):
    simulation = flying(example_plan("lab6"), 8.5, ["abort@6", hold])
    assert stays_in_the_air(simulation, 11.9)
    flight = simulation.run()
    assert ordered(flight.result) == ["operator_land", "operator_hold"]
    assert flight.result.outcome == "aborted" and 12 < flight.result.duration < 18 and has_landed_softly(flight)


def test_the_order_to_land_ends_the_operators_hold_of_a_landing():
    simulation = flying(example_plan("lab6"), 8.5, ["abort@6", "hold@7+50"])
    assert stays_in_the_air(simulation, 10)
    simulation.flight.order("land")
    flight = simulation.run()
    assert flight.result.duration < 16 and has_landed_softly(flight)


def test_the_order_to_land_ends_the_operators_hold_of_a_mission():
    flight = flying(t=0, faults=["hold@2.5+50", "abort@5"]).run()
    assert ordered(flight.result) == ["operator_hold", "operator_land"]
    assert 5 < flight.result.duration < 9 and has_landed_softly(flight)


def test_after_a_fault_a_hold_is_refused_and_the_landing_goes_on_as_it_was():
    plan = example_plan("lab6")
    undisturbed = flying(plan, 0, ["battery:cf2@4"]).run().result
    (cause,) = [event for event in undisturbed.events if event.action == "land"]
    simulation = flying(plan, cause.t + 1.0, ["battery:cf2@4", f"hold@{cause.t + 0.5}+20"])
    assert (simulation.flight.state.action, simulation.flight.state.held_by_operator) == ("land", False)
    result = simulation.run().result
    assert ordered(result) == [cause.code, "hold_refused"]
    assert result.duration == pytest.approx(undisturbed.duration, abs=0.15)
