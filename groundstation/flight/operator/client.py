"""The operator's end of the bus: what the console, `affineswarm stop` and Ctrl-C have in common."""

import threading
import time
from collections import deque

from groundstation.flight.flight_registry import FlightInfo
from swarmbus.bus import Bus
from swarmbus.messages import Body, Envelope, FlightState, Goal, Order, OrderKind, PeoplePositions, Reference, Status

REPEAT = 0.02  # wall seconds between repeats of an order that is not yet confirmed
ORDER_LIFETIME = 3.0  # holds and their ends lapse unconfirmed after this; stop and land never do
LANDINGS = ("land", "fail")


class Operator:
    """Hears every node and the conductor, and repeats orders until they are confirmed."""

    def __init__(self, flight_info: FlightInfo, also: tuple[type[Body], ...] = ()) -> None:
        self.flight_info = flight_info
        self.bus = Bus("operator", flight_info.flight, flight_info.keys)
        self.statuses: dict[str, Status] = {}
        self.heard: dict[str, float] = {}  # wall time of each node's newest status
        self.state: FlightState | None = None
        self.state_heard = -float("inf")
        self.reference: Reference | None = None  # these three, only if it has been asked to hear them
        self.goals: deque[Goal] = deque(maxlen=64)
        self.sightings: deque[PeoplePositions] = deque(maxlen=16)
        self.stopping = False
        self.pending: OrderKind | None = None
        self._ordered = self._repeated = self._polled = self._awake_since = 0.0
        for node in flight_info.nodes:
            self.bus.dial(node.endpoint.inbox)
            self.bus.subscribe(node.endpoint.outbox, (Status, *also))
        self.bus.dial(flight_info.conductor.inbox)
        self.bus.subscribe(flight_info.conductor.outbox, (FlightState, *also))

    def close(self) -> None:
        self.bus.close()

    def order(self, kind: OrderKind) -> None:
        if kind == "stop":
            self.stopping = True
        elif self.pending not in LANDINGS:
            self.pending, self._ordered = kind, time.monotonic()
        self._repeat()

    def silence(self, node: str) -> float:
        """Wall seconds for which this operator has listened to a node in vain; infinite if it was never heard."""
        if node not in self.heard:
            return float("inf")
        return self._polled - max(self.heard[node], self._awake_since)

    def unconfirmed(self) -> list[str]:
        """The vehicles that have not confirmed a stop."""
        confirmed = {name for status in self.statuses.values() for name, done in status.stopped.items() if done}
        return [name for name in self.flight_info.vehicles if name not in confirmed]

    def poll(self, timeout: float = 0.0) -> list[Envelope]:
        envelopes = self.bus.receive(timeout)
        now = time.monotonic()
        # After a pause of its own, a reader has not caught up until it has been listening again for a while.
        self._awake_since = now if now - self._polled > 0.5 + timeout else self._awake_since
        self._polled = now
        for envelope in envelopes:
            if isinstance(envelope.body, Status):
                self.statuses[envelope.body.node] = envelope.body
                self.heard[envelope.body.node] = now
            elif isinstance(envelope.body, FlightState):
                self.state, self.state_heard = envelope.body, now
            elif isinstance(envelope.body, Reference):
                self.reference = envelope.body
            elif isinstance(envelope.body, Goal):
                self.goals.append(envelope.body)
            elif isinstance(envelope.body, PeoplePositions):
                self.sightings.append(envelope.body)
        if self.pending and self._settled(self.pending, now):
            self.pending = None
        if now - self._repeated >= REPEAT:
            self._repeat()
        return envelopes

    def _settled(self, kind: OrderKind, now: float) -> bool:
        state = self.state if self.state_heard > self._ordered else None
        if kind == "finish" and state and state.goal_status:
            return state.goal_status.finishing
        if kind in (*LANDINGS, "finish"):
            return state is not None and state.action not in ("note", "slow", "hold")
        if kind in ("pause", "proceed"):
            obeyed = bool(state and state.goal_status and state.goal_status.paused == (kind == "pause"))
        else:
            obeyed = state is not None and state.held_by_operator == (kind == "hold")
        return obeyed or now - self._ordered > ORDER_LIFETIME

    def _repeat(self) -> None:
        if self.stopping:
            if self.unconfirmed():
                # A send that found no connection yet is tried again at the very next poll.
                sent = [self.bus.send(node.endpoint.inbox, Order("stop")) for node in self.flight_info.nodes]
                self._repeated = time.monotonic() if all(sent) else 0.0
        elif self.pending:
            self.bus.send(self.flight_info.conductor.inbox, Order(self.pending))
            self._repeated = time.monotonic()


class StopButton:
    """Sends a stop once, on sockets of its own, and so waits for no thread that is reading an operator's."""

    def __init__(self, flight_info: FlightInfo) -> None:
        self._bus, self._lock = Bus("button", flight_info.flight, flight_info.keys), threading.Lock()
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


def stop_flights(cards: list[FlightInfo], deadline: float) -> list[str]:
    """Stop all motors of these flights. Returns the vehicles that had not confirmed after `deadline` seconds."""
    operators = [Operator(flight_info) for flight_info in cards]
    try:
        for operator in operators:
            operator.order("stop")
        end = time.monotonic() + deadline
        while time.monotonic() < end and any(operator.unconfirmed() for operator in operators):
            for operator in operators:
                operator.poll(0.001)
        return [name for operator in operators for name in operator.unconfirmed()]
    finally:
        for operator in operators:
            operator.close()
