"""What a core needs from the bus. The ZeroMQ bus and the simulator's in-memory bus both provide it."""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from typing import Protocol

from swarmbus.messages import VERSION, Body, Envelope, Goal, InvalidGoal, Order, Setup, Telemetry

# The most streams, each of one kind from one sender, whose order is checked. It only has to bound the memory that
# short-lived senders take: a stream that is forgotten loses nothing but that check on its next message.
MAX_STREAMS = 1024
# These kinds may come from programs that do not know the flight's id.
_WITHOUT_FLIGHT_ID = (Goal, InvalidGoal, Order, Setup, Telemetry)


class Port(Protocol):
    """One process's connection to the bus. No method waits, and any message may be lost or late."""

    flight: str  # the id that messages must carry; while it is empty, the messages of any flight are accepted
    sender: str
    dropped: Counter[str]  # the messages that were dropped, by reason

    def subscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        """Receive these kinds from the process that publishes at `address`."""

    def unsubscribe(self, address: str, kinds: Iterable[type[Body]]) -> None: ...

    def dial(self, inbox: str) -> None:
        """Connect now, so that the first `send` to this inbox does not fail."""

    def publish(self, body: Body) -> None: ...

    def send(self, inbox: str, body: Body) -> bool:
        """Send a message to one process. Returns False if that process is not connected, or is not reading."""


class EnvelopeFilter:
    """Decides which of the messages that arrive may be delivered."""

    def __init__(self) -> None:
        self._newest: OrderedDict[tuple[str, type], int] = OrderedDict()

    def reason_to_drop(self, envelope: Envelope, flight: str) -> str | None:
        body = envelope.body
        if envelope.version != VERSION:
            return "other_version"
        if flight and envelope.flight != flight and (envelope.flight or not isinstance(body, _WITHOUT_FLIGHT_ID)):
            return "other_flight"
        stream = (envelope.sender, type(body))
        is_stop = isinstance(body, Order) and body.order == "stop"  # it is never too late to obey a stop
        if envelope.sequence <= self._newest.get(stream, -1) and not is_stop:
            return "out_of_order"
        self._newest[stream] = envelope.sequence
        self._newest.move_to_end(stream)
        if len(self._newest) > MAX_STREAMS:
            self._newest.popitem(last=False)
        return None
