"""A flight made of nothing but its sockets, and a monitor whose clock the test steps."""

import contextlib
import itertools
import time

import numpy as np
from msgspec.structs import replace

from groundstation.console import views
from groundstation.console.monitor import FlightMonitor, find_flights
from groundstation.flight.flight_registry import FlightInfo, Footprint, NodeInfo, register_flight, unregister_flight
from swarmbus.bus import Bus, free_endpoints
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import FlightState, Order, Status
from tests.support import until

_flight_numbers = itertools.count()


def flight_info(mission="lab", vehicles=("cf1", "cf2"), **changes):
    """One node flies all the vehicles."""
    node, conductor, mocap = free_endpoints(3)
    nodes = [NodeInfo("node", node, list(range(len(vehicles))))]
    room = Footprint((-2, -2), (2, 2), 0.0)
    flight_id = f"flight{next(_flight_numbers):04}"
    return replace(FlightInfo(flight_id, mission, list(vehicles), nodes, conductor, mocap, 0.1, room, []), **changes)


class MockFlight:
    """A node and a conductor on real sockets. They publish what the test sets, and keep the orders that arrive."""

    def __init__(self, info, *, registered=True):
        self.info, self.stage, self.mode, self.flight_number, self.events = info, "armed", Mode.FLYING, 0, []
        self.state = FlightState(0.0, 3.0, "note", 1.0, 0.5, False, [])
        self.confirms_stops, self.stops, self.orders = True, 0, []
        self._buses = Bus("node", info.flight), Bus("conductor", info.flight)
        self._buses[0].serve(info.nodes[0].endpoint)
        self._buses[1].serve(info.conductor)
        if registered:
            register_flight(info)

    def step(self):
        if not self._buses:
            return
        node, conductor = self._buses
        self.stops += sum(envelope.body == Order("stop") for envelope in node.receive())
        self.orders += [envelope.body.order for envelope in conductor.receive()]
        health = np.zeros(len(self.info.vehicles), HEALTH)
        health["index"], health["mode"] = range(len(health)), self.mode
        stopped = dict.fromkeys(self.info.vehicles, self.confirms_stops) if self.stops else {}
        status = Status("node", 0.0, self.stage, health=health.tobytes(), events=self.events, stopped=stopped)
        node.publish(replace(status, flight_number=self.flight_number))
        if self.state:
            conductor.publish(self.state)

    def close(self):
        unregister_flight(self.info)
        for bus in self._buses:
            bus.close()
        self._buses = ()


class SteppedConsole(contextlib.ExitStack):
    """A monitor without its threads. Messages take real time to arrive, but `now` moves only when the test says."""

    def __init__(self, given=None):
        super().__init__()
        self.now, self.flights = 100.0, []
        self.monitor = FlightMonitor(lambda: find_flights(given))
        self.callback(self.monitor.close)

    def start_flight(self, info, **options):
        self.flights.append(MockFlight(info, **options))
        self.callback(self.flights[-1].close)
        return self.flights[-1]

    def step(self):
        for flight in self.flights:
            flight.step()
        self.monitor.search(self.now)
        self.monitor.step(self.now)

    def until(self, condition):
        until(lambda: self.step() or condition(), 20)

    def until_banner(self, *phrases):
        self.until(lambda: all(phrase in self.banner for phrase in phrases))

    def advance(self, seconds):
        """Move the clock on in steps that are too short for a running flight to count as silent."""
        for _ in range(round(seconds / 0.2)):
            self.now += 0.2
            self.step()
            time.sleep(0.003)

    @property
    def banner(self):
        return views.banner(self.monitor.snapshot, self.now).plain
