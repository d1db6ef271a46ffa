"""The phases of a session and their deadlines, among the real cores in lockstep."""

import contextlib
from pathlib import Path

import pytest
from msgspec.structs import replace

from groundstation.flight.session import core as session_core
from groundstation.flight.session import node_setups
from groundstation.flight.session.core import ARM_TIME, END_TIME, SessionCore, SessionPhase
from groundstation.flight.session.node_roster import NODE_GONE, NodeRoster
from groundstation.flight.session.recorder import ResultRecorder
from groundstation.log.plots import PlotTopics
from groundstation.log.reader import read_log
from hil.simulation.flight import write_log
from hil.simulation.links import SimulatedLinks
from swarmbus.errors import Refused
from swarmbus.messages import CommitRequest, EndFlight, Launch, MocapState, Order, Status, TakeoffPositions
from swarmbus.timeouts import CLOSE_TIME
from tests.groundstation.flight.helpers import (
    drop,
    flying,
    has_landed_softly,
    new_simulation,
    open_plan,
    raise_key_error,
    raise_once,
    tracebacks,
)
from tests.support import codes

TRACEBACK = "Traceback (most recent call last):\nKeyError: 'a bug'"


@pytest.fixture(autouse=True)
def short_start_time(monkeypatch):
    """The world would take seconds to simulate the whole of it."""
    for module in (session_core, node_setups):
        monkeypatch.setattr(module, "START_TIME", 4.0)


def connected(plan=None):
    simulation = new_simulation(plan)
    simulation.session.connect()
    return simulation


def take_off(simulation):
    return simulation.start_flight(simulation.session.prepare())


def no_motor_has_started(simulation):
    return not any(node.core and node.core.flight.controller.held for node in simulation.nodes)


def seconds_for(simulation, call):
    began = simulation.now()
    call()
    return simulation.now() - began


def record_phases(monkeypatch):
    phases, enter = [], SessionCore._enter
    monkeypatch.setattr(SessionCore, "_enter", lambda own, phase, now: phases.append(phase) or enter(own, phase, now))
    return phases


def test_two_flights_go_through_every_phase_in_order(monkeypatch):
    phases = record_phases(monkeypatch)
    simulation = connected(open_plan())
    for number in range(2):
        assert simulation.session.core.flight_number == number
        flight = take_off(simulation)
        simulation.run_until(2)
        flight.order("finish")
        assert simulation.run().result.outcome == "completed"
    simulation.session.close()
    flight_phases = [SessionPhase.ARMING, SessionPhase.FLYING, SessionPhase.ENDING, SessionPhase.READY]
    assert phases == [
        *list(SessionPhase)[:4],
        *flight_phases,
        *flight_phases,
        SessionPhase.CLOSING,
        SessionPhase.CLOSED,
    ]


def test_after_a_flight_the_positions_are_where_it_landed_even_without_poses():
    simulation = flying()
    while simulation.session.core.phase is SessionPhase.FLYING:
        simulation.pass_time()
    simulation.bus.freeze("mocap")
    simulation.run()
    assert simulation.session.positions() == pytest.approx(simulation.plan.positions([99.0])[0], abs=0.1)


def test_a_conductor_that_never_starts_is_named():
    simulation = new_simulation()
    simulation.bus.freeze("conductor")
    with pytest.raises(Refused, match="The conductor did not start within 4 s"):
        simulation.session.connect()
    assert 4 < simulation.now() < 4.3


def test_a_node_that_never_answers_fails_preflight_and_may_still_join_later():
    simulation = new_simulation()
    simulation.bus.freeze("radio 1", 8)
    assert 4 < seconds_for(simulation, simulation.session.connect) < 4.5
    with pytest.raises(Refused, match="cf3, cf4: link: its node did not answer"):
        take_off(simulation)
    simulation.session.idle(4)
    take_off(simulation)
    assert simulation.run().result.outcome == "completed"


def test_links_that_never_settle_are_given_up(monkeypatch):
    monkeypatch.setattr(session_core, "SETTLE_TIME", 3.0)
    monkeypatch.setattr(SimulatedLinks, "settled", False)
    simulation = connected()
    assert 3 < simulation.now() < 3.5 and "link" in simulation.session.prepare().preflight.advice("fail")[0]


def test_a_mocap_that_sends_nothing_is_given_up_and_named_by_preflight():
    simulation = new_simulation()
    simulation.bus.freeze("mocap")
    assert 12 < seconds_for(simulation, simulation.session.connect) < 12.5
    with pytest.raises(Refused, match="mocap: no frames"):
        take_off(simulation)


@pytest.mark.parametrize(
    ("lost", "receiver", "words"),
    [(TakeoffPositions, "radio 1", "^cf3, cf4 did not arm within 5 s"), (Launch, None, "conductor did not start the")],
)
def test_a_take_off_that_fails_is_refused_in_time_and_a_later_one_works(lost, receiver, words):
    simulation = connected()
    prepared, began = simulation.session.prepare(), simulation.now()
    drop(simulation, lost, receiver)
    with pytest.raises(Refused, match=words):
        simulation.start_flight(prepared)
    assert ARM_TIME < simulation.now() - began < ARM_TIME + 1.5 and no_motor_has_started(simulation)
    simulation.bus.rules.clear()
    take_off(simulation)
    flight = simulation.run()
    assert (flight.result.outcome, codes(flight.result), has_landed_softly(flight)) == ("completed", set(), True)


def test_a_conductor_that_wakes_after_its_launch_was_given_up_starts_no_motor():
    simulation = connected()
    prepared = simulation.session.prepare()
    simulation.bus.freeze("conductor", ARM_TIME + 0.5)
    with pytest.raises(Refused, match="conductor did not start the flight"):
        simulation.start_flight(prepared)
    simulation.session.idle(8)
    assert simulation.conductor.flight is None and no_motor_has_started(simulation)


def test_a_flight_whose_first_revision_is_never_committed_ends_on_the_floor():
    simulation = connected()
    drop(simulation, CommitRequest)
    take_off(simulation)
    result = simulation.run().result
    assert (result.outcome, codes(result)) == ("aborted", {(None, "reference_stale")})
    assert simulation.flight.is_over and no_motor_has_started(simulation)


@pytest.mark.parametrize("receiver", ["conductor", "radio 1"])
def test_a_flight_ends_even_if_a_process_does_not_acknowledge_that_and_the_next_one_works(receiver):
    simulation = flying(open_plan())
    drop(simulation, EndFlight, receiver)
    simulation.flight.order("finish")
    result = simulation.run().result
    assert result.outcome == "completed" and END_TIME < simulation.t - result.duration < END_TIME + 1
    simulation.bus.rules.clear()
    take_off(simulation)
    simulation.run_until(3)
    assert simulation.session.positions()[:, 2].min() > 0.4


def test_no_node_is_armed_while_the_conductor_may_still_publish_the_references_of_the_last_flight():
    simulation = flying(open_plan())
    drop(simulation, EndFlight, "conductor")
    simulation.flight.order("finish")
    simulation.run()
    with pytest.raises(Refused, match="The last flight's end was not acknowledged"):
        take_off(simulation)
    assert no_motor_has_started(simulation)


def test_a_flight_ends_without_a_node_that_has_died():
    simulation = flying()
    simulation.bus.freeze("radio 1")
    result = simulation.run().result
    assert {("cf3", "node_silent"), ("cf4", "node_silent")} <= codes(result)
    assert simulation.flight.is_over and simulation.t < 2 + NODE_GONE + 3


@pytest.mark.parametrize("traceback", ["", TRACEBACK], ids=["killed", "crashed"])
def test_a_process_that_ends_on_the_floor_refuses_every_take_off(traceback):
    simulation = connected()
    prepared = simulation.session.prepare()
    simulation.session.core.on_process_ended("radio 0", "the radio 0 process ended", traceback, simulation.now())
    for attempt in (simulation.session.prepare, lambda: simulation.start_flight(prepared)):
        with pytest.raises(Refused) as refusal:
            attempt()
        assert (
            str(refusal.value) == f"The swarm cannot take off, because the radio 0 process ended\n{traceback}".strip()
        )


def test_a_bridge_that_has_ended_is_named_by_preflight():
    simulation = new_simulation()
    simulation.bus.freeze("mocap")
    simulation.session.core.on_process_ended("mocap", "the mocap process was killed", "", 0.0)
    assert seconds_for(simulation, simulation.session.connect) < 1
    with pytest.raises(Refused, match="mocap: the mocap's client hung or crashed: the mocap process was killed"):
        take_off(simulation)


@pytest.mark.parametrize("traceback", ["", TRACEBACK], ids=["killed", "crashed"])
def test_a_conductor_that_ends_in_flight_leaves_the_swarm_to_land_and_its_traceback_is_kept(traceback):
    simulation = flying(open_plan(), 3)
    simulation.bus.freeze("conductor")
    simulation.session.core.on_process_ended("conductor", "the conductor process ended", traceback, simulation.now())
    flight = simulation.run()
    assert tracebacks(flight.result.events) == [f"In the conductor process:\n{traceback}"] * bool(traceback)
    assert (None, "reference_stale") in codes(flight.result) and has_landed_softly(flight)
    assert simulation.t - flight.result.duration < 1  # nobody waits for it to acknowledge the end
    with pytest.raises(Refused, match="KeyError" if traceback else "the conductor process ended"):
        simulation.session.prepare()


def test_a_traceback_of_the_bridge_lands_the_swarm():
    simulation = flying(open_plan(), 3)
    simulation.session.core.receive(MocapState([], traceback=TRACEBACK), simulation.now())
    flight = simulation.run()
    assert (tracebacks(flight.result.events), flight.result.duration < 8) == ([TRACEBACK], True)


@pytest.mark.parametrize(
    "phase", [phase for phase in SessionPhase if phase is not SessionPhase.CLOSED], ids=lambda each: each.name
)
@pytest.mark.slow
def test_closing_in_any_phase_ends_with_every_vehicle_on_the_floor_and_every_node_ended(phase):
    simulation = new_simulation(open_plan())
    core, bus = simulation.session.core, simulation.bus
    if phase.value > SessionPhase.READY.value:
        simulation.session.connect()
        flight = take_off(simulation)
        simulation.run_until(2)
        if phase is not SessionPhase.FLYING:
            flight.order("finish")
    if phase is SessionPhase.ARMING:
        simulation.run()
        core.start_flight(*(replace_number(each) for each in (core.flight.arming, core.flight.launch)), None, bus.now)
    elif phase is SessionPhase.CLOSING:
        core.close(bus.now)
    while core.phase is not phase:
        simulation.pass_time(bus.now + 0.0002)
    assert seconds_for(simulation, simulation.session.close) < 11
    assert simulation.world.vehicle_states["on_floor"].all() and (core.flight is None or core.flight.is_over)
    simulation.bus.run_until(bus.now + 0.2)
    assert all(node.core.has_ended(bus.now) for node in simulation.nodes if node.core)
    if phase is SessionPhase.FLYING:
        assert [event.code for event in core.flight.recorder.events.events] == ["operator_land"]
    elif phase is SessionPhase.ARMING:
        assert "closed before take-off" in str(core.flight.refusal)


def replace_number(message):
    return replace(message, flight_number=message.flight_number + 1)


def test_closing_does_not_wait_for_ever_for_a_node_that_will_not_quit():
    simulation = connected()
    drop(simulation, Order, "radio 1")
    assert seconds_for(simulation, simulation.session.close) == pytest.approx(2 * CLOSE_TIME, abs=0.3)


@pytest.mark.parametrize("phase", [SessionPhase.STARTING, SessionPhase.READY])
def test_a_stop_on_the_floor_refuses_the_take_off_and_reaches_every_vehicle(phase):
    simulation = new_simulation() if phase is SessionPhase.STARTING else connected()
    simulation.session.order("stop")
    with pytest.raises(Refused, match="An emergency stop came before take-off"):
        take_off(simulation)
    simulation.session.idle(2)
    assert simulation.session.core.operator.unconfirmed() == []


def test_a_malformed_status_is_counted_and_is_no_error():
    simulation = flying()
    simulation.session.core.receive(Status("radio 0", 0.0, "armed", health=b"x"), simulation.now())
    result = simulation.run().result
    assert (result.outcome, result.messages_dropped["malformed"]) == ("completed", 1)


@pytest.mark.internal_error
@pytest.mark.parametrize("lasts", [False, True], ids=["once", "always"])
@pytest.mark.parametrize(
    ("owner", "method"), [(ResultRecorder, "_on_status"), (NodeRoster, "are_all_down")], ids=["handler", "step"]
)
def test_a_bug_in_flight_is_reported_with_its_traceback_and_the_swarm_lands(owner, method, lasts, monkeypatch):
    monkeypatch.setattr(session_core, "ERROR_LANDING_TIME", 6.0)
    simulation = flying(open_plan(), 3)
    if lasts:
        monkeypatch.setattr(owner, method, raise_key_error)
    else:
        raise_once(monkeypatch, owner, method)
    flight = simulation.run()
    (traceback,) = tracebacks(flight.result.events)
    assert traceback.startswith("In the session:\nTraceback") and traceback.endswith("KeyError: 'a bug'")
    assert (flight.result.outcome, flight.result.duration < 8, has_landed_softly(flight)) == ("aborted", True, True)
    assert simulation.flight.is_over and simulation.t < 10.5 and "malformed" not in flight.result.messages_dropped
    with pytest.raises(Refused, match=r"(?s)Please report it.*KeyError"):
        simulation.session.prepare()
    assert seconds_for(simulation, simulation.session.close) < 7


@pytest.mark.internal_error
@pytest.mark.parametrize("method", ["_start", "_settle", "_why_not_armed", "_end", "_is_running"])
def test_a_bug_that_keeps_a_phase_from_ending_hangs_no_caller(method, monkeypatch):
    monkeypatch.setattr(SessionCore, method, raise_key_error)
    simulation = new_simulation()
    with contextlib.suppress(Refused):
        simulation.session.connect()
        take_off(simulation)
        simulation.run()
    simulation.session.close()
    assert "KeyError: 'a bug'" in str(simulation.session.core.failure) and simulation.now() < 30


def test_a_bug_in_the_logs_thread_is_reported_with_its_traceback_and_costs_only_the_plots(monkeypatch):
    simulation = flying(trace_rate=0.0)
    flight = simulation.run()
    monkeypatch.setattr(PlotTopics, "of_trace", raise_key_error)
    result = write_log(Path("flight.mcap"), simulation.plan, simulation.options, flight)
    assert (result.outcome, result.events[-1].code) == ("completed", "log_error")
    assert result.events[-1].traceback.endswith("KeyError: 'a bug'\n") and read_log(result.log).complete
