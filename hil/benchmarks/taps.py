"""Small processes that run beside a flight: the floors to compare with, and an observer of the bus."""

import select
import signal
import sys
import time
from typing import Literal

import msgspec
import zmq

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.parent_watch import exit_after_parent
from onboard.host.process import quiet_collector, run_child
from swarmbus.clock import Ticker
from swarmbus.messages import Envelope, Poses, Wrench, topic


class Tap(msgspec.Struct):
    role: Literal["relay", "observer", "empty loop"]
    flight_info: FlightInfo
    relay: str = ""  # the address it publishes on
    rate: float = 100.0


def _relay(tap: Tap, ending: list[bool]) -> dict[str, list[float]]:
    """Bare ZeroMQ: the same poses in and straight out again."""
    context = zmq.Context()
    source, sink = context.socket(zmq.SUB), context.socket(zmq.PUB)
    source.connect(tap.flight_info.mocap.outbox)
    source.subscribe(topic(Poses))
    sink.bind(tap.relay)
    while not ending:
        if source.poll(100):
            sink.send(source.recv())
    return {}


def _observe(tap: Tap, ending: list[bool]) -> dict[str, list[float]]:
    """Seconds from each pose's publication until the first command made from it, or its relayed copy, arrives here."""
    source, arrivals = zmq.Context().socket(zmq.SUB), []
    for address, kind in ((tap.flight_info.nodes[0].endpoint.outbox, Wrench), (tap.relay, Poses)):
        source.connect(address)
        source.subscribe(topic(kind))
    while not ending:
        if source.poll(100):
            arrivals.append((source.recv(), time.monotonic()))
    sent: dict[float, float] = {}
    commanded: dict[float, float] = {}
    relayed = []
    for frame, now in arrivals:
        body = msgspec.msgpack.decode(frame.partition(b" ")[2], type=Envelope).body
        if isinstance(body, Poses):
            sent[body.stamp] = body.sent
            relayed.append(now - body.sent)
        elif isinstance(body, Wrench) and body.commands[0].mode == "wrench":
            commanded.setdefault(body.pose_stamp, now)
    return {"node": [now - sent[stamp] for stamp, now in commanded.items() if stamp in sent], "relay": relayed}


def _loop(tap: Tap, ending: list[bool]) -> dict[str, list[float]]:
    ticker, ticks = Ticker(tap.rate, time.monotonic()), 0
    while not ending:
        select.select([], [], [], max(0.0, ticker.due - time.monotonic()))
        ticker.tick(time.monotonic())
        ticks += 1
    return {"missed": [ticker.missed / (ticks + ticker.missed)]}


def _run(tap: Tap) -> None:
    ending: list[bool] = []
    signal.signal(signal.SIGTERM, lambda *_: ending.append(True))
    exit_after_parent(None)
    quiet_collector()
    found = {"relay": _relay, "observer": _observe, "empty loop": _loop}[tap.role](tap, ending)
    sys.stdout.buffer.write(msgspec.msgpack.encode(found))
    sys.stdout.flush()


if __name__ == "__main__":
    run_child(Tap, _run)
