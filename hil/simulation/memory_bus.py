"""A bus in memory, on a simulated clock. It runs the cores as processes, and delays and drops their messages.

Everything happens in the order of one queue of events, so the same seed gives the same run.
"""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from swarmbus.messages import VERSION, Body, Endpoint, Envelope, Journal, Poses, Reference, Samples, Trace
from swarmbus.port import EnvelopeFilter

LOST = math.inf  # as a delay
SESSION, CONDUCTOR, MOCAP = "session", "conductor", "mocap"  # names of processes. A node has its own name
# The session receives these only for the log and the live view. They are never disturbed and draw no random number, so
# that a flight is the same whether or not it is recorded or watched.
_ONLY_OBSERVED = (Trace, Journal, Samples, Reference)

# A rule takes the sender's name, the receiver's name, a message and the time, and returns an extra delay or LOST.
Rule = Callable[[str, str, Body, float], float]


@dataclass(frozen=True)
class NetworkConditions:
    """How the messages between processes fare. Poses are exempt, because the world already delays and drops them.

    The defaults are assumptions, and are worse than a wired network, so that every flight exercises the repeats.
    """

    latency: float = 0.0003  # s at the least, which is about what ZeroMQ takes on one computer
    jitter: float = 0.0005  # s: the mean of a further, exponential delay
    late: float = 0.01  # the share of messages that a busy process holds up
    late_delay: float = 0.025  # s by which it holds them up at most, as in the world's radio links
    loss: float = 0.005  # the share of messages that is lost. ZeroMQ drops messages when a queue is full


PERFECT_NETWORK = NetworkConditions(0.0, 0.0, 0.0, 0.0, 0.0)


class Process(Protocol):
    @property
    def next_step(self) -> float: ...

    def receive(self, envelope: Envelope, now: float) -> None: ...

    def step(self, now: float) -> None: ...


class MemoryPort:
    """Implements `Port` for one simulated process."""

    def __init__(self, bus: "MemoryBus", name: str, endpoint: Endpoint | None, flight: str) -> None:
        self._bus, self.name, self.sender, self.flight = bus, name, name, flight
        self._outbox = endpoint.outbox if endpoint else ""
        self._sequence = itertools.count(1)
        self.dropped: Counter[str] = Counter()
        self.filter = EnvelopeFilter()
        self.process: Process | None = None
        self.scheduled = math.inf  # the time of its next step in the queue
        self.pauses: list[tuple[float, float]] = []  # spans in which it is frozen. An endless one is its death
        self.last_arrivals: dict[str, float] = {}  # by sender, since a connection keeps the order of its messages

    def subscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        for kind in kinds:
            self._bus.subscribers.setdefault((address, kind), []).append(self)

    def unsubscribe(self, address: str, kinds: Iterable[type[Body]]) -> None:
        for kind in kinds:
            self._bus.subscribers[address, kind].remove(self)

    def dial(self, inbox: str) -> None:
        """Nothing has to connect."""

    def publish(self, body: Body) -> None:
        if receivers := self._bus.subscribers.get((self._outbox, type(body))):
            self._bus.transmit(Envelope(VERSION, self.flight, self.name, next(self._sequence), body), receivers)  # type: ignore[arg-type]

    def send(self, inbox: str, body: Body) -> bool:
        envelope = Envelope(VERSION, self.flight, self.name, next(self._sequence), body)  # type: ignore[arg-type]
        self._bus.transmit(envelope, [self._bus.inboxes[inbox]])
        return True


class MemoryBus:
    def __init__(self, conditions: NetworkConditions, random: np.random.Generator) -> None:
        self.now = 0.0
        self.ports: dict[str, MemoryPort] = {}
        self.inboxes: dict[str, MemoryPort] = {}
        self.subscribers: dict[tuple[str, type[Body]], list[MemoryPort]] = {}
        self.rules: list[Rule] = []  # faults, on top of the conditions
        self._events: list[tuple[float, int, MemoryPort, Envelope | None]] = []
        self._order = itertools.count()
        blocks = (_draw_delays(conditions, random) for _ in itertools.count())
        self._next_delay: Callable[[], float] = itertools.chain.from_iterable(blocks).__next__

    def open_port(self, name: str, endpoint: Endpoint | None = None, flight: str = "") -> MemoryPort:
        port = self.ports[name] = MemoryPort(self, name, endpoint, flight)
        if endpoint:
            self.inboxes[endpoint.inbox] = port
        return port

    def start(self, port: MemoryPort, process: Process) -> None:
        port.process = process
        self.schedule(port)

    def schedule(self, port: MemoryPort) -> None:
        """Queue a process's next step. Call this after changing its state from outside."""
        assert port.process is not None
        if (due := port.process.next_step) < port.scheduled:
            port.scheduled = due = max(due, self.now)
            heapq.heappush(self._events, (due, next(self._order), port, None))

    def freeze(self, name: str, seconds: float = math.inf) -> None:
        """Stop a process from now on, as SIGSTOP does. Its messages wait for it. With no end, it is dead."""
        self.ports[name].pauses.append((self.now, self.now + seconds))

    def transmit(self, envelope: Envelope, receivers: list[MemoryPort]) -> None:
        now, sender, kind = self.now, envelope.sender, type(envelope.body)
        for port in receivers:
            arrival = now
            if kind is not Poses and not (kind in _ONLY_OBSERVED and port.name == SESSION):
                if (delay := self._next_delay()) == LOST:
                    continue
                arrival = port.last_arrivals[sender] = max(now + delay, port.last_arrivals.get(sender, now))
            for rule in self.rules:
                arrival += rule(sender, port.name, envelope.body, now)
            if arrival < LOST:
                heapq.heappush(self._events, (arrival, next(self._order), port, envelope))

    def run_until(self, end: float) -> None:
        events = self._events
        while events and events[0][0] <= end:
            now, _, port, envelope = heapq.heappop(events)
            process = port.process
            if process is None or (envelope is None and now != port.scheduled):  # that step has been moved
                continue
            self.now = now
            if port.pauses and self._is_paused(port, envelope):
                continue
            if envelope is None:
                port.scheduled = math.inf
                process.step(now)
            elif reason := port.filter.reason_to_drop(envelope, port.flight):
                port.dropped[reason] += 1
            else:
                process.receive(envelope, now)
            self.schedule(port)
        self.now = max(self.now, end)

    def _is_paused(self, port: MemoryPort, envelope: Envelope | None) -> bool:
        """If so, the event is put off until the pause ends. Waiting messages are read before the next step."""
        end = next((end for start, end in port.pauses if start <= self.now < end), None)
        if end is None:
            return False
        if envelope is None:
            port.scheduled = end = end + 1e-9
        if end < math.inf:
            heapq.heappush(self._events, (end, next(self._order), port, envelope))
        return True


def _draw_delays(conditions: NetworkConditions, random: np.random.Generator) -> list[float]:
    """A block of them, since each call of a generator costs as much as dozens of numbers."""
    count = 1024
    late = conditions.late_delay * random.random(count) * (random.random(count) < conditions.late)
    delays = conditions.latency + conditions.jitter * random.exponential(size=count) + late
    return list(np.where(random.random(count) < conditions.loss, LOST, delays).tolist())
