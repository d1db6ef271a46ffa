"""The in-memory bus: who receives a message and when, and what a frozen process does."""

import math

import numpy as np
import pytest

from hil.simulation.memory_bus import LOST, PERFECT_NETWORK, SESSION, MemoryBus, NetworkConditions
from swarmbus.messages import Endpoint, Ping, Poses, Trace


class Listener:
    """A process that notes what it receives, and when it steps."""

    def __init__(self, period):
        self.received, self.steps, self._period = [], [], period
        self.next_step = period

    def receive(self, envelope, now):
        self.received.append((now, envelope.body))

    def step(self, now):
        self.steps.append((now, len(self.received)))
        self.next_step = now + self._period


def new_bus(conditions=PERFECT_NETWORK, seed=0):
    return MemoryBus(conditions, np.random.default_rng(seed))


def add(bus, name, period=math.inf, flight="flight"):
    port = bus.open_port(name, Endpoint(f"{name}/out", f"{name}/in"), flight)
    bus.start(port, Listener(period))
    return port


def send_pings(bus, sender, count, period):
    """Each ping to "b" carries the time at which it was sent."""
    for _ in range(count):
        sender.send("b/in", Ping(bus.now))
        bus.run_until(bus.now + period)
    bus.run_until(bus.now + 1)


def test_a_publication_reaches_only_those_that_subscribe_to_its_kind():
    bus = new_bus()
    a, b, c = (add(bus, name) for name in "abc")
    b.subscribe("a/out", (Ping,))
    c.subscribe("a/out", (Poses,))
    a.publish(Ping(1.0))
    b.unsubscribe("a/out", (Ping,))
    a.publish(Ping(2.0))
    bus.run_until(1)
    assert (b.process.received, c.process.received) == ([(0, Ping(1.0))], [])


def test_a_message_of_another_flight_is_dropped_and_counted():
    bus = new_bus()
    stranger, b = add(bus, "a", flight="another"), add(bus, "b")
    send_pings(bus, stranger, 2, 0.1)
    assert (b.process.received, b.dropped.total()) == ([], 2)


def test_delays_and_losses_follow_the_conditions():
    bus = new_bus(NetworkConditions(latency=0.001, jitter=0.0005, late=0.1, late_delay=1.0, loss=0.2))
    a, b = add(bus, "a"), add(bus, "b")
    send_pings(bus, a, 4000, 2.0)
    delays = np.array([now - ping.sent for now, ping in b.process.received])
    assert (len(delays) / 4000, (delays > 0.01).mean()) == pytest.approx((0.8, 0.1), abs=0.02)
    assert (delays.min(), delays[delays < 0.005].mean()) == pytest.approx((0.001, 0.0015), rel=0.05)


def test_a_senders_messages_keep_their_order_and_a_seed_repeats_their_times():
    def received(seed):
        bus = new_bus(NetworkConditions(late=0.2), seed)
        a, b = add(bus, "a"), add(bus, "b")
        send_pings(bus, a, 200, 0.001)
        return b.process.received

    sent = [ping.sent for _, ping in received(1)]
    assert sent == sorted(sent) and len(sent) > 190
    assert received(1) == received(1) != received(2)


def test_the_conditions_spare_poses_and_what_the_session_only_records():
    bus = new_bus(NetworkConditions(loss=1.0))
    a, session = add(bus, "a"), add(bus, SESSION)
    for body in (poses := Poses(0.0, b""), Ping(0.0), trace := Trace([0], b"", b"")):
        a.send(f"{SESSION}/in", body)
    bus.run_until(1)
    assert session.process.received == [(0, poses), (0, trace)]


def test_rules_delay_or_drop_any_message():
    bus = new_bus()
    a, b, c = (add(bus, name) for name in "abc")
    bus.rules += [lambda *_: 0.25, lambda sender, receiver, *_: LOST if (sender, receiver) == ("a", "c") else 0.5]
    for inbox in ("b/in", "c/in"):
        a.send(inbox, Poses(0.0, b""))
    bus.run_until(10)
    assert ([now for now, _ in b.process.received], c.process.received) == ([0.75], [])


@pytest.mark.parametrize(("seconds", "steps"), [(2.0, [(1, 0), (3.5, 1), (4.5, 1)]), (math.inf, [(1, 0)])])
def test_a_frozen_process_reads_its_waiting_messages_before_it_steps_and_a_dead_one_does_nothing(seconds, steps):
    bus = new_bus()
    a, b = add(bus, "a"), add(bus, "b", period=1.0)
    bus.run_until(1.5)
    bus.freeze("b", seconds)
    bus.run_until(3)
    a.send("b/in", Ping(3.0))
    bus.run_until(5)
    assert [(round(now, 6), count) for now, count in b.process.steps] == steps
    assert b.process.received == ([(3.5, Ping(3.0))] if seconds < math.inf else [])
