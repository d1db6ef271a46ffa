"""Measure a dongle's capacity and each link's delay, through the same scheduler that will carry the flight."""

import math
import threading
from collections.abc import Callable
from statistics import median

from onboard.links import packets
from onboard.links.radio.slot_table import PacketKind, Slot
from onboard.links.radio_thread import RadioThread

LOAD_PACKETS = 400  # in one measurement of capacity. They make 25 batches, and take 0.4 s at the published rate.
LOAD_TIME = 1.0  # s after which a slow dongle is judged by the packets so far
BATCH_PACKETS = 16  # that are timed together. The median batch counts, so one stall of this computer does not.
LOAD_BACKLOG = 2  # packets that wait in each queue, so that the dongle never runs out of work

ECHOES = 12  # for each link. Their median ignores a few late ones, and they take only a tenth of a second.
MIN_ECHOES = 4  # that must come back. The median of fewer could be one late packet.
ECHO_PERIOD = 0.008  # s between echoes. It leaves time for the polls that fetch each reply.
ECHO_TIMEOUT = 0.3  # s to wait after the last echo. It is several times the latency at which a vehicle can fly.

_SINK = b"\xfe" + bytes(30)  # A packet of the greatest length, which the firmware throws away.
_ECHO = b"\xfc\xa5"  # The second byte marks an echo as ours, and a third will number it.


def measure_capacity(radio: RadioThread, indices: list[int]) -> float:
    """Return how many packets a second the dongle sends, when they go to each of these vehicles in turn."""
    queues, end_times, enough = radio.scheduler.queues, list[float](), threading.Event()

    def on_exchange(slot: Slot, now: float, _: bytes | None) -> None:
        end_times.append(now)
        index = slot.indices[0]
        if enough.is_set() or len(end_times) > LOAD_PACKETS:
            enough.set()
        elif index in indices and len(queues[index].requests) < LOAD_BACKLOG:
            queues[index].requests.append(_SINK)

    radio.observer = on_exchange
    for index in indices:
        queues[index].add_request(_SINK)
    radio.wake()
    enough.wait(LOAD_TIME / radio.clock.scale)
    radio.observer = None
    size = len(indices) * math.ceil(BATCH_PACKETS / len(indices))  # A batch has whole rounds of the vehicles.
    batches = [end_times[k + size] - end_times[k] for k in range(len(indices), len(end_times) - size, size)]
    return size / median(batches) if batches else max(len(end_times), 1) / LOAD_TIME


def measure_delay(radio: RadioThread, index: int, give_up: Callable[[], bool]) -> float:
    """Return the seconds from the air to the firmware, as half an echo's round trip. It is NaN if too few return."""
    queue, clock, listener = radio.scheduler.queues[index], radio.clock, radio.listeners[index]
    requested: list[int] = []  # the numbers of the echoes
    sent_at: dict[int, float] = {}
    round_trips: dict[int, float] = {}
    all_back = threading.Event()

    def on_exchange(slot: Slot, now: float, ack: bytes | None) -> None:
        is_echo = slot.indices[0] == index and slot.kind == PacketKind.REQUEST
        if is_echo and ack is not None and len(sent_at) < len(requested):
            sent_at[requested[len(sent_at)]] = now

    def on_packet(packet: bytes) -> None:
        if packets.port_and_channel(packet) != packets.ECHO or packet[1:2] != _ECHO[1:] or len(packet) <= len(_ECHO):
            listener(packet)
            return
        # The first packet after a reply is ready releases it, and the acknowledgement of the next one carries it. So
        # the reply became ready between the two exchanges before this one.
        ready = (queue.ack_times[0] + queue.ack_times[1]) / 2 if radio.over_radio else clock.now()
        round_trips.setdefault(packet[2], max(0.0, ready - sent_at.get(packet[2], ready)))
        if len(round_trips) == ECHOES:
            all_back.set()

    deadline = clock.now() + ECHO_TIMEOUT
    while queue.requests and clock.now() < deadline:  # Every request from here on must be an echo.
        all_back.wait(ECHO_PERIOD / clock.scale)
    radio.observer, radio.listeners[index], queue.poll_until = on_exchange, on_packet, math.inf
    for number in range(0 if queue.requests else ECHOES):
        requested.append(number)
        queue.add_request(_ECHO + bytes([number]))
        radio.wake()
        if give_up() or all_back.wait(ECHO_PERIOD / clock.scale):
            break
    if not give_up():
        all_back.wait(ECHO_TIMEOUT / clock.scale)
    radio.observer, radio.listeners[index], queue.poll_until = None, listener, 0.0
    return median(round_trips.values()) / 2 if len(round_trips) >= MIN_ECHOES else math.nan
