"""Give orders to a flight, and repeat them until they are confirmed. It owns no socket, thread or clock."""

import math

from groundstation.flight.flight_registry import FlightInfo
from swarmbus.messages import Body, FlightState, Order, OrderKind, Status
from swarmbus.port import Port

REPEAT_PERIOD = 0.02  # s between repeats of an order that is not confirmed. That is about one tick of a node
# Seconds after which a hold, or the end of a hold, is no longer repeated. The conductor may have refused it. A stop
# and a landing are repeated until they are confirmed.
ORDER_LIFETIME = 3.0
# Seconds between two steps that show that this program itself was paused. It cannot blame a node for that silence.
OWN_PAUSE = 0.5
_RECONNECT_PERIOD = 0.001  # s between tries of a stop whose socket has not connected yet, which takes about that long
_LANDINGS = ("land", "fail", "error")
_ENDINGS = ("finish", *_LANDINGS)


class OperatorCore:
    """Keeps the newest status of each node and the conductor's newest state. `now` may be on any steady clock."""

    def __init__(self, flight_info: FlightInfo, port: Port) -> None:
        self.flight_info, self._port = flight_info, port
        self.statuses: dict[str, Status] = {}
        self._arrivals: dict[str, float] = {}  # when each node's newest status arrived
        self.state: FlightState | None = None
        self.stopping = False  # any thread may set this
        self.pending: OrderKind | None = None  # the order that is being repeated
        self._next_order: OrderKind | None = None
        self._ordered_at = self._repeated_at = self._stepped_at = self._awake_since = -math.inf
        for node in flight_info.nodes:
            port.dial(node.endpoint.inbox)
            port.subscribe(node.endpoint.outbox, (Status,))
        port.dial(flight_info.conductor.inbox)
        port.subscribe(flight_info.conductor.outbox, (FlightState,))

    def give_order(self, kind: OrderKind, now: float) -> None:
        """The next step sends it. A hold or a resume that follows a landing waits until that landing is confirmed."""
        if kind == "stop":
            self.stopping = True
        elif self.pending in _ENDINGS and kind not in _ENDINGS:
            self._next_order = kind
        elif self.pending in _LANDINGS:  # one landing is enough, and the first names the cause
            self._next_order = None
        else:
            self.pending, self._next_order, self._ordered_at = kind, None, now
        self._repeated_at = -math.inf

    def cancel_orders(self) -> None:
        """Forget the orders for a flight that has ended. A stop stays in force."""
        self.pending = self._next_order = None

    def silence(self, node: str) -> float:
        """The seconds for which this program has waited for a node's next status. It is infinite if none ever came."""
        if node not in self._arrivals:
            return math.inf
        return self._stepped_at - max(self._arrivals[node], self._awake_since)

    def unconfirmed(self) -> list[str]:
        """The vehicles that have not confirmed a stop."""
        confirmed = {name for status in self.statuses.values() for name, done in status.stopped.items() if done}
        return [name for name in self.flight_info.vehicles if name not in confirmed]

    def receive(self, body: Body, now: float) -> None:
        if isinstance(body, Status):
            self.statuses[body.node], self._arrivals[body.node] = body, now
        elif isinstance(body, FlightState):
            self.state = body
            if self.pending and self._is_obeyed(self.pending, body):
                self.pending, self._next_order = self._next_order, None
                self._ordered_at, self._repeated_at = now, self._repeated_at if self.stopping else -math.inf

    @property
    def next_step(self) -> float:
        has_order = bool(self.unconfirmed()) if self.stopping else self.pending is not None
        return self._repeated_at + REPEAT_PERIOD if has_order else math.inf

    def step(self, now: float, waited: float = 0.0) -> None:
        """Send what is due. `waited` is how long the caller chose to wait for messages since the last step."""
        if now - self._stepped_at > OWN_PAUSE + waited:
            self._awake_since = now
        self._stepped_at = now
        if self.pending not in (None, *_ENDINGS) and now - self._ordered_at > ORDER_LIFETIME:
            self.pending = None
        if now < self.next_step - 1e-9:
            return
        if self.stopping:
            sent = [self._port.send(node.endpoint.inbox, Order("stop")) for node in self.flight_info.nodes]
            self._repeated_at = now if all(sent) else now - REPEAT_PERIOD + _RECONNECT_PERIOD
        elif self.pending:
            self._port.send(self.flight_info.conductor.inbox, Order(self.pending))
            self._repeated_at = now

    def _is_obeyed(self, kind: OrderKind, state: FlightState) -> bool:
        if self._repeated_at < self._ordered_at:  # it has not been sent yet
            return False
        goal = state.goal_status
        if kind in _LANDINGS:
            return state.aborted and not (kind == "land" and state.held_by_operator)
        if kind == "finish":
            return state.aborted or bool(goal and goal.finishing)
        if kind in ("pause", "proceed"):
            return bool(goal and goal.paused == (kind == "pause"))
        return state.held_by_operator == (kind == "hold")
