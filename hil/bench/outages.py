"""The fault `ground-loss:VEHICLE` on the bench. Each end of the link drops what the other end sends."""

import math
import socket
from typing import NamedTuple

from swarmbus.bus import Bus
from swarmbus.clock import Clock
from swarmbus.messages import Body, Envelope, Pong, Reference, Status


class Outage(NamedTuple):
    """One node is cut off from the conductor between two values of t, in the first flight."""

    node: str
    inbox: str
    start: float
    end: float


class OutageBus(Bus):
    def __init__(self, name: str, flight: str, keys: str, outages: list[Outage], time_scale: float) -> None:
        super().__init__(name, flight, keys)
        self._outages, self._clock = outages, Clock(time_scale)
        self._origin, self._is_origin_final = math.inf, False

    def publish(self, body: Body) -> None:
        if self._outages:
            self._note_origin(body)
        super().publish(body)

    def receive(self, timeout: float = 0.0, wake: socket.socket | None = None) -> list[Envelope]:
        envelopes = super().receive(timeout, wake)
        return [envelope for envelope in envelopes if not self._is_lost(envelope.body)] if self._outages else envelopes

    def _note_origin(self, body: Body) -> None:
        if isinstance(body, Reference) and not self._is_origin_final:
            self._origin, self._is_origin_final = body.origin, body.committed >= 0

    def _is_lost(self, body: Body) -> bool:
        self._note_origin(body)
        t = self._clock.now() - self._origin
        nodes = [outage.node for outage in self._outages if outage.start <= t < outage.end]
        return body.node in nodes if isinstance(body, Status) else bool(nodes) and isinstance(body, Reference | Pong)
