"""The node's life cycle, in the simulator, which runs it with the real session and conductor."""

import functools
import math

import msgspec
import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil.simulation.flight import Options
from hil.simulation.links import SimulatedLinks
from hil.simulation.lockstep import Simulation, start_simulation
from hil.simulation.memory_bus import CONDUCTOR, SESSION
from hil.world.conditions import IDEAL
from hil.world.faults import parse_fault
from hil.world.vehicle_state import State
from onboard.core import NodeController, compile_flight_code
from onboard.journal import Crashed, NodeEntry
from onboard.node.core import SetupWaiter
from onboard.sensing import observe_all
from onboard.vehicle import tick_all
from swarmbus.errors import Refused
from swarmbus.messages import EndFlight, Journal, Launch, Order, Poses, Reference, TakeoffPositions
from tests.support import codes, hop_plan, mission

MID_FLIGHT = 3.0


def two_nodes():
    return hop_plan(radios=2)


def send(simulation, node, body):
    port = simulation.bus.ports.get("stranger") or simulation.bus.open_port("stranger")
    port.flight = simulation.session.core.flight_info.flight
    port.send(simulation.session.core.flight_info.nodes[node].endpoint.inbox, body)


def wait(simulation, seconds):
    simulation.bus.run_until(simulation.now() + seconds)


def firmware_states(simulation):
    return [State(state) for state in simulation.world.vehicle_states["state"]]


def test_a_stop_before_the_setup_is_latched_and_reaches_the_vehicles():
    simulation = Simulation(two_nodes(), Options())
    simulation.bus.freeze(SESSION, 0.5)
    for _ in range(3):  # the bus may lose one
        send(simulation, 0, Order("stop"))
    with pytest.raises(Refused, match="emergency stop"):
        simulation.session.connect()
    simulation.session.close()
    assert firmware_states(simulation)[:2] == [State.LOCKED] * 2


def test_a_setup_that_contradicts_itself_is_ignored():
    simulation, waiter = Simulation(hop_plan(), Options()), SetupWaiter()
    (setup,) = simulation.session.core.deployment.setups(hop_plan().topology, False).values()
    waiter.receive(msgspec.structs.replace(setup, control=msgspec.structs.replace(setup.control, fleet_size=3)))
    assert waiter.setup is None
    waiter.receive(setup)
    assert waiter.setup is setup


@pytest.mark.parametrize("radios", [False, True])
@pytest.mark.parametrize(("seconds", "unconfirmed"), [(12, []), (100, ["cf2"])])
def test_an_unconfirmed_stop_is_repeated_for_long_and_then_named(radios, seconds, unconfirmed):
    plan = make_plan(mission(control={"stop_watchdog": False}))
    faults = tuple(parse_fault(text, plan.mission.names) for text in (f"link-loss:cf2@-6.4+{seconds}", "stop@-6.3"))
    simulation = start_simulation(plan, Options(faults=faults, radios=radios))
    result = simulation.run().result
    assert (result.outcome, result.details["unconfirmed_stops"]) == ("stopped", unconfirmed)
    assert simulation.t == pytest.approx(min(seconds, 30) - 6.3, abs=1.5)
    assert firmware_states(simulation)[0] == State.LOCKED


def break_method(monkeypatch, simulation, name, seconds, owner=NodeController):
    """From now on, and for so long, the method raises a KeyError in the first node."""
    method, end = getattr(owner, name), simulation.now() + seconds
    first = simulation.controllers[0] if owner is NodeController else simulation.nodes[0].core._links

    def broken(self, *arguments):
        if self is first and simulation.now() < end:
            raise KeyError("a bug")
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, broken)


def tracebacks(result):
    return [event.traceback for event in result.events if event.code == "internal_error" and event.traceback]


@pytest.mark.internal_error
@pytest.mark.parametrize(
    ("owner", "name"),
    [
        *((NodeController, name) for name in ("tick", "observe", "accept", "receive_telemetry", "status", "trace")),
        *((SimulatedLinks, name) for name in ("send", "readings", "radios", "samples")),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_passing_exception_is_reported_with_its_traceback_and_the_swarm_lands_unharmed(monkeypatch, owner, name):
    simulation = start_simulation(two_nodes(), Options(trace_rate=0.0))
    simulation.run_until(MID_FLIGHT)
    break_method(monkeypatch, simulation, name, 0.21, owner)
    flight = simulation.run()
    (traceback,) = tracebacks(flight.result)
    assert traceback.startswith("In the node 'radio 0':") and traceback.endswith("KeyError: 'a bug'")
    assert (flight.result.outcome, flight.result.collisions, flight.result.details["messages_dropped"]) == (
        "aborted",
        0,
        {},
    )
    assert max(flight.verdict.touchdown_speeds) < 0.6
    with pytest.raises(Refused, match="KeyError: 'a bug'"):
        simulation.session.prepare()


@pytest.mark.internal_error
def test_ticks_that_keep_raising_cut_that_nodes_vehicles_and_end_its_journal_and_the_others_land(monkeypatch):
    simulation = start_simulation(two_nodes(), Options(trace_rate=0.0))
    simulation.run_until(MID_FLIGHT)
    break_method(monkeypatch, simulation, "tick", math.inf)
    flight = simulation.run()
    cut_at = [time - simulation.world.origin for time in flight.verdict.powered_until]
    assert cut_at[:2] == pytest.approx([MID_FLIGHT + 0.29] * 2, abs=0.05) and min(cut_at[2:]) > MID_FLIGHT + 1.5
    assert firmware_states(simulation)[:2] == [State.LOCKED] * 2 and max(flight.verdict.touchdown_speeds[2:]) < 0.6
    pages = [page for page in flight.recording if isinstance(page, Journal) and page.source == "radio 0"]
    last = msgspec.msgpack.decode(pages[-1].entries, type=list[NodeEntry])[-1]
    assert isinstance(last, Crashed) and "KeyError: 'a bug'" in last.traceback
    assert last.now - simulation.world.origin == pytest.approx(MID_FLIGHT, abs=0.02)


@pytest.mark.internal_error
def test_a_stop_works_although_the_controller_raises_everywhere(monkeypatch):
    simulation = start_simulation(two_nodes(), Options())
    simulation.run_until(MID_FLIGHT)
    for name in ("tick", "observe", "stop", "status", "receive_telemetry"):
        break_method(monkeypatch, simulation, name, math.inf)
    simulation.flight.order("stop")
    simulation.run_until(MID_FLIGHT + 0.2)
    assert firmware_states(simulation) == [State.LOCKED] * 4
    assert simulation.run().result.details["unconfirmed_stops"] == []


@pytest.mark.internal_error
def test_an_exception_in_a_links_thread_lands_the_swarm(monkeypatch):
    simulation = start_simulation(hop_plan(), Options())
    simulation.run_until(MID_FLIGHT)
    monkeypatch.setattr(SimulatedLinks, "take_errors", lambda _: ["Traceback\nKeyError: 'in a thread'"])
    result = simulation.run().result
    assert tracebacks(result) == ["In the node 'radio 0':\nTraceback\nKeyError: 'in a thread'"]
    assert (result.outcome, result.collisions) == ("aborted", 0)


def test_malformed_and_untimely_messages_change_nothing_and_the_malformed_are_counted():
    simulation = start_simulation(hop_plan(), Options(conditions=IDEAL))
    simulation.run_until(MID_FLIGHT)
    held = simulation.controllers[0].held.message
    for body in (
        Reference(999, held.origin, b"", b"x", 0.0, b"", 0.0, 0.0, (0.0, 1.0)),
        msgspec.structs.replace(held, down=[4]),
        msgspec.structs.replace(held, revision=999, landing_z=b"short"),
        Poses(0.0, b"short"),
        Poses(1e11, bytes(4 * 56)),
        msgspec.structs.replace(
            held, revision=999, origin=held.origin - 50, down=[0], committed=999
        ),  # another flight's
        TakeoffPositions({}),
        EndFlight(0),
        Order("quit"),
    ):
        send(simulation, 0, body)
    result = simulation.run().result
    assert (result.outcome, result.events, result.details["messages_dropped"]) == ("completed", [], {"malformed": 5})


def test_a_late_reference_of_the_last_flight_does_not_disturb_the_next():
    simulation = start_simulation(hop_plan(), Options())
    simulation.run()
    held = simulation.controllers[0].held.message

    def deliver_before_the_launch(sender, receiver, body, now):
        if isinstance(body, Launch) and simulation.nodes[0].core.flight.controller.held is None:
            simulation.nodes[0].core.receive(msgspec.structs.replace(held, committed=held.revision), now)
            return 0.02  # A frame of poses, which names the old revision as committed, comes first.
        return 0.0

    simulation.bus.rules.append(deliver_before_the_launch)
    simulation.start_flight(simulation.session.prepare())
    wait(simulation, 6)
    assert simulation.world.vehicle_states["position"][:, 2].min() > 0.4
    assert simulation.controllers[0].held.message.origin > held.origin


def test_the_kernels_whose_type_checks_a_node_skips_get_the_same_types_in_flight_as_when_they_are_loaded(monkeypatch):
    seen = {observe_all: set(), tick_all: set()}

    def record_types(function, *arguments):
        seen[function].add(
            tuple((x.dtype, x.ndim, x.flags.carray) if isinstance(x, np.ndarray) else type(x) for x in arguments)
        )
        return function(*arguments)

    monkeypatch.setattr("onboard.sensing.observe_all", functools.partial(record_types, observe_all))
    monkeypatch.setattr("onboard.core.tick_all", functools.partial(record_types, tick_all))
    simulation = start_simulation(two_nodes(), Options())
    simulation.run_until(MID_FLIGHT)
    simulation.flight.order("land")
    controller = simulation.controllers[0]
    compile_flight_code(controller.control, controller.setups)
    simulation.run()
    assert [len(types) for types in seen.values()] == [1, 1]


def test_a_node_that_is_left_alone_lands_and_releases_its_vehicles_after_half_a_minute():
    simulation = start_simulation(hop_plan(), Options())
    simulation.run_until(MID_FLIGHT)
    for name in (CONDUCTOR, SESSION):
        simulation.bus.freeze(name)
    links = simulation.nodes[0].core._links
    wait(simulation, 28)
    assert simulation.controllers[0].finished and not links.closed
    wait(simulation, 3)
    assert links.closed and codes(simulation.controllers[0].status(0.0)) == {(None, "reference_stale")}
