"""Simulated flights on two nodes and their radios, in which a device fails or a process is frozen or killed."""

import math

import pytest

from hil.simulation.memory_bus import CONDUCTOR, MOCAP, SESSION
from hil.world.vehicle_state import State
from swarmbus.messages import Poses, Reference, Trace
from tests.hil.flights import assert_landed, assert_unharmed, far_plan, run_until, start
from tests.support import codes, hop_plan

MID_FLIGHT = 3.5  # s


def in_mid_flight(*faults):
    return run_until(start(far_plan(), *faults, radios=True), MID_FLIGHT)


def powered_until(simulation):
    """The t at which each vehicle's motors last turned."""
    return simulation.world.vehicle_states["powered_until"] - simulation.world.origin


@pytest.mark.parametrize(
    ("faults", "expected", "faulty"),
    [
        ("gust:cf4@1.5+1 occlude:cf2@2.5+0.1 abort@3.5", (None, "operator_land"), []),
        ("battery:cf2@1", ("cf2", "battery_low"), []),
        ("ground-loss@3.5", (None, "reference_stale"), []),
        ("occlude:cf1@3.5", ("cf1", "pose_lost"), []),
        ("swap:cf2,cf3@3.5", ("cf3", "pose_lost"), [1, 2]),
        ("mocap-loss@3.5", ("cf4", "pose_lost"), []),
        ("motor:cf3@3.5", ("cf3", "tumble"), [2]),
        ("link-loss:cf3@3.5", ("cf3", "link_lost"), [2]),
    ],
)
def test_each_fault_lands_the_vehicles_of_both_nodes(faults, expected, faulty):
    simulation = in_mid_flight(*faults.split())
    flight = simulation.run()
    assert flight.result.outcome == "aborted" and expected in codes(flight.result) and not flight.is_stuck
    assert_landed(flight.verdict, [k for k in range(4) if k not in faulty])
    assert expected[1] != "link_lost" or powered_until(simulation)[2] < MID_FLIGHT + 1.1


@pytest.mark.parametrize("seconds", [math.inf, 3.0], ids=["killed", "frozen"])
@pytest.mark.parametrize(
    ("process", "expected"),
    [(CONDUCTOR, (None, "reference_stale")), (MOCAP, ("cf1", "pose_lost")), ("radio 1", ("cf4", "node_silent"))],
)
def test_the_swarm_lands_when_a_process_is_killed_or_frozen_in_mid_flight(process, expected, seconds):
    simulation = in_mid_flight()
    simulation.bus.freeze(process, seconds)
    flight = simulation.run()
    assert flight.result.outcome == "aborted" and expected in codes(flight.result) and not flight.is_stuck
    assert_landed(flight.verdict, [0, 1] if process == "radio 1" else range(4))
    assert powered_until(simulation)[2:].max() < MID_FLIGHT + (1.5 if process == "radio 1" else 7)


def test_the_swarm_lands_without_the_session():
    simulation = in_mid_flight()
    simulation.bus.freeze(SESSION)
    flight = run_until(simulation, MID_FLIGHT + 8).conclude()
    assert powered_until(simulation).max() < MID_FLIGHT + 7.5
    assert_unharmed(flight)


def test_a_stop_reaches_every_vehicle_with_the_conductor_dead_and_names_one_that_cannot_confirm():
    simulation = in_mid_flight("link-loss:cf2@3.3")
    simulation.bus.freeze(CONDUCTOR)
    simulation.session.order("stop")
    result = simulation.run().result
    assert (result.outcome, result.details["unconfirmed_stops"]) == ("stopped", ["cf2"])
    assert powered_until(simulation)[[0, 2, 3]].max() < MID_FLIGHT + 0.1
    assert simulation.world.vehicle_states["state"].tolist() == [State.LOCKED] * 4  # cf2 by its own watchdog


def test_nonsense_on_the_bus_stops_no_loop():
    simulation = run_until(start(hop_plan()), MID_FLIGHT)
    flight_info = simulation.session.core.flight_info
    sender = simulation.bus.open_port("stranger", flight=flight_info.flight)
    empty = Reference(99, 0.0, b"", b"x", 0.0, b"", 0.0, 0.0, (0.0, 1.0))
    for endpoint in (flight_info.conductor, flight_info.mocap, *(node.endpoint for node in flight_info.nodes)):
        for body in (empty, Poses(0.0, b"short"), Poses(1e11, bytes(4 * 56)), Trace([7], b"", b"")):
            sender.send(endpoint.inbox, body)
    result = simulation.run().result
    assert (result.outcome, result.details["messages_dropped"]) == ("completed", {"malformed": 3})
