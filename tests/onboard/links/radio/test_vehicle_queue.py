"""Safelink, between a vehicle's queue and a virtual radio chip."""

import math
import random

from hil.bench.nrf51 import Nrf51
from onboard.links.packets import POLL
from onboard.links.radio.scheduler import RadioScheduler
from onboard.links.radio.slot_table import PacketKind
from onboard.links.radio.vehicle_queue import VehicleQueue
from tests.onboard.links.helpers import slot_table


def test_safelink_brings_each_request_and_reply_once_through_heavy_loss():
    class Echoing:
        def __init__(self):
            self.received, self.waiting = [], []

        def deliver(self, packet, now, *, broadcast):
            released = self.waiting.pop(0) if self.waiting else None
            if packet[0] >> 4 == 2:
                self.received.append(packet[1])
                self.waiting.append(packet)
            return released

    stm32, queue, chance, replies = Echoing(), VehicleQueue(over_radio=True), random.Random(0).random, []
    chip, scheduler = Nrf51(stm32), RadioScheduler(slot_table([1]), [queue])
    queue.poll_until = math.inf
    for step in range(5000):
        if step % 20 == 0 and step < 4000:
            queue.add_request(bytes([0x2D, step // 20]))
        if slot := scheduler.next_slot(now := 0.002 * step):
            packet = queue.requests[0] if slot.kind == PacketKind.REQUEST else POLL
            ack = (
                chip.receive(
                    queue.safelink_request()
                    if slot.kind == PacketKind.SET_SAFELINK
                    else queue.with_sequence_bits(packet),
                    now,
                )
                if chance() > 0.3
                else None
            )
            replies += (scheduler.done(slot, now, ack if chance() > 0.3 else None) or b"")[1:]
    assert stm32.received == replies == list(range(200))
