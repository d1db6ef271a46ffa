"""Orders and stops on real sockets and the wall clock, for the console, `affineswarm stop` and a session."""

import contextlib
import threading
import time

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.operator.core import OperatorCore
from swarmbus.bus import Bus
from swarmbus.messages import Envelope, Order, OrderKind

_STOP_POLL_TIME = 0.001  # wall seconds. A stop cannot be sent until the sockets have connected, so it is retried often


class Operator(OperatorCore):
    """An operator's end of the bus. Only one thread may use it."""

    def __init__(self, flight_info: FlightInfo) -> None:
        self.bus = Bus("operator", flight_info.flight, flight_info.keys)
        super().__init__(flight_info, self.bus)

    def close(self) -> None:
        self.bus.close()

    def order(self, kind: OrderKind) -> None:
        """Send an order now. `poll` repeats it until it is confirmed."""
        now = time.monotonic()
        self.give_order(kind, now)
        self.step(now)

    def poll(self, timeout: float = 0.0) -> list[Envelope]:
        """Wait at most `timeout` seconds for messages, take note of them, and return them."""
        envelopes = self.bus.receive(timeout)
        now = time.monotonic()
        for envelope in envelopes:
            self.receive(envelope.body, now)
        self.step(now, timeout)
        return envelopes


class StopButton:
    """Sends a stop once, on sockets of its own. So it never waits for a thread that uses an operator's sockets."""

    def __init__(self, flight_info: FlightInfo) -> None:
        self._bus = Bus("button", flight_info.flight, flight_info.keys)
        self._lock = threading.RLock()  # a signal handler may press the button while its thread is already doing so
        self._inboxes = [node.endpoint.inbox for node in flight_info.nodes]
        for inbox in self._inboxes:
            self._bus.dial(inbox)

    def press(self) -> None:
        with self._lock:
            for inbox in self._inboxes:
                self._bus.send(inbox, Order("stop"))

    def close(self) -> None:
        with self._lock:
            self._inboxes = []
            self._bus.close()


def stop_flights(flights: list[FlightInfo], timeout: float) -> list[str]:
    """Stop all motors of these flights. Returns the vehicles that had not confirmed after `timeout` seconds."""
    with contextlib.ExitStack() as opened:
        operators = [opened.enter_context(contextlib.closing(Operator(flight))) for flight in flights]
        for operator in operators:
            operator.order("stop")
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline and any(operator.unconfirmed() for operator in operators):
            for operator in operators:
                operator.poll(_STOP_POLL_TIME)
        return [name for operator in operators for name in operator.unconfirmed()]
