"""What the tests of the ground station's cores share: a port that only records, and simulations of several nodes."""

import functools
from collections import Counter

from groundstation.flight.deployment import describe_flight
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.radio_assignment import assign_radios
from groundstation.planning.plan import make_open_plan
from hil.simulation.flight import Options
from hil.simulation.lockstep import Simulation, start_simulation
from hil.simulation.memory_bus import LOST
from hil.world.faults import parse_faults
from swarmbus.messages import Endpoint
from tests.support import hop_plan, mission, vehicles


class RecordingPort:
    """Implements `Port`. It keeps all that a core publishes and sends."""

    flight, sender = "", "test"

    def __init__(self):
        self.published, self.sent, self.dropped, self.is_connected = [], [], Counter(), True

    def subscribe(self, address, kinds):
        pass

    def unsubscribe(self, address, kinds):
        pass

    def dial(self, inbox):
        pass

    def publish(self, body):
        self.published.append(body)

    def send(self, inbox, body):
        self.sent.append((inbox, body))
        return self.is_connected

    def published_of(self, kind):
        return [body for body in self.published if isinstance(body, kind)]


def endpoint(name):
    return Endpoint(f"{name}/out", f"{name}/in")


def two_node_flight(loaded):
    """The node "a" flies the first half of the vehicles, and "b" flies the others."""
    indices, half = list(range(len(loaded.vehicles))), len(loaded.vehicles) // 2
    nodes = [NodeInfo("a", endpoint("a"), indices[:half]), NodeInfo("b", endpoint("b"), indices[half:])]
    return describe_flight(loaded, nodes, endpoint("conductor"), endpoint("mocap"), 1.0)


@functools.cache
def open_plan():
    """The four vehicles of `mission` climb on two nodes, and then wait for goals."""
    return make_open_plan(mission(goals=[], control={"radios": 2}))


def new_simulation(plan=None):
    """Before the session has connected. The nodes are "radio 0" with cf1 and cf2, and "radio 1" with cf3 and cf4."""
    return Simulation(plan or hop_plan(radios=2), Options())


def flying(plan=None, t=2.0, faults=(), **options):
    """A simulation on the same two nodes, run up to this t."""
    plan = plan or hop_plan(radios=2)
    simulation = start_simulation(plan, Options(faults=parse_faults(faults, plan.mission), **options))
    simulation.run_until(t)
    return simulation


def drop(simulation, kind, receiver=None):
    """Lose every message of this kind from now on, or only those to one process."""
    simulation.bus.rules.append(
        lambda _, to, body, __: LOST if isinstance(body, kind) and receiver in (None, to) else 0
    )


def raise_key_error(*_, **__):
    raise KeyError("a bug")


def raise_once(monkeypatch, owner, name):
    """Make the next call of a method raise, and let the later ones work."""
    method = getattr(owner, name)

    def broken(*_, **__):
        monkeypatch.setattr(owner, name, method)
        raise_key_error()

    monkeypatch.setattr(owner, name, broken)


def tracebacks(events):
    return [event.traceback for event in events if event.code == "internal_error"]


def has_landed_softly(flight):
    return flight.result.collisions == 0 and max(flight.verdict.touchdown_speeds) < 1.2


def six_on(*radios, **control):
    """Six vehicles, which take turns at these radios. Each radio is the part "DONGLE/CHANNEL/RATE" of a uri."""
    spots = vehicles(*((0.5 * k, 0) for k in range(6)))
    listed = [spot | {"uri": f"radio://{radios[k % len(radios)]}/E7E7E7E70{k}"} for k, spot in enumerate(spots)]
    return assign_radios(mission(vehicles=listed, control=control))
