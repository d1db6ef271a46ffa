"""Measure what a dongle carries, and how long each link takes, through the scheduler that will fly them."""

import math
import threading
from collections.abc import Callable
from statistics import median

from onboard.links.radio.slot_table import PacketKind, Slot
from onboard.links.radio_thread import RadioThread

LOAD, LOAD_TIME = 400, 1.0  # packets, and s at most
BATCH = 16  # packets timed together; the median batch counts, so that one stall of this computer does not
ECHOES, ECHO_PERIOD, FEWEST_ECHOES = 12, 0.008, 4
ECHO_TIME = 0.3  # s to wait after the last
_SINK = b"\xfe" + bytes(30)  # as long as any setpoint, and thrown away
_ECHO = b"\xfc\xa5"


def measure_capacity(carrier: RadioThread, indices: list[int]) -> float:
    """Packets a second, to each of these lanes in turn."""
    lanes, ends, enough = [carrier.scheduler.lanes[index] for index in indices], list[float](), threading.Event()

    def watch(turn: Slot, now: float, _: bytes | None) -> None:
        ends.append(now)
        if enough.is_set() or len(ends) > LOAD:
            enough.set()
        elif len(requests := carrier.scheduler.lanes[turn.lanes[0]].requests) < 2 and turn.lanes[0] in indices:
            requests.append(_SINK)

    carrier.watcher = watch
    for lane in lanes:
        lane.request(_SINK)
    carrier.wake.set()
    enough.wait(LOAD_TIME / carrier.clock.scale)
    carrier.watcher = None
    size = len(lanes) * math.ceil(BATCH / len(lanes))
    batches = [ends[k + size] - ends[k] for k in range(len(lanes), len(ends) - size, size)]
    return size / median(batches) if batches else max(len(ends), 1) / LOAD_TIME


def measure_delay(carrier: RadioThread, index: int, give_up: Callable[[], bool]) -> float:
    """Seconds from the air to the firmware: half of how long an echo is away. NaN if too few came back."""
    lane, clock, listener = carrier.scheduler.lanes[index], carrier.clock, carrier.listeners[index]
    sent: dict[int, float] = {}
    trips: dict[int, float] = {}
    asked, all_back = list[int](), threading.Event()

    def watch(turn: Slot, now: float, ack: bytes | None) -> None:
        if turn.lanes[0] == index and turn.kind == PacketKind.REQUEST and ack is not None and len(sent) < len(asked):
            sent[asked[len(sent)]] = now

    def hear(packet: bytes) -> None:
        if packet[0] & 0xF3 != 0xF0 or packet[1:2] != _ECHO[1:] or len(packet) < 3:
            return listener(packet)
        # A reply is released by the first packet after it is ready, and rides on the acknowledgement of the next.
        ready = (lane.answered[0] + lane.answered[1]) / 2 if carrier.over_radio else clock.now()
        trips.setdefault(packet[2], max(0.0, ready - sent.get(packet[2], ready)))
        return all_back.set() if len(trips) == ECHOES else None

    deadline = clock.now() + ECHO_TIME
    while lane.requests and clock.now() < deadline:  # so that every request from now on is an echo
        all_back.wait(ECHO_PERIOD / clock.scale)
    carrier.watcher, carrier.listeners[index], lane.listen_until = watch, hear, math.inf
    for number in range(0 if lane.requests else ECHOES):
        asked.append(number)
        lane.request(_ECHO + bytes([number]))
        carrier.wake.set()
        if give_up() or all_back.wait(ECHO_PERIOD / clock.scale):
            break
    all_back.wait(ECHO_TIME / clock.scale * (not give_up()))
    carrier.watcher, carrier.listeners[index], lane.listen_until = None, listener, 0.0
    return median(trips.values()) / 2 if len(trips) >= FEWEST_ECHOES else math.nan
