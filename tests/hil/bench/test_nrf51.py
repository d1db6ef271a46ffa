"""The virtual radio chip does what its firmware does, including the awkward parts."""

from types import SimpleNamespace

from hil.bench.crazyflie import VirtualCrazyflie
from hil.bench.crtp_queues import CrtpQueues
from hil.bench.nrf51 import Nrf51
from hil.world.world import World
from tests.support import mission

ECHO = b"\xfc\x01"


def test_under_safelink_a_packet_after_a_lost_acknowledgement_is_dropped_as_a_repeat():
    received = []
    chip = Nrf51(SimpleNamespace(deliver=lambda packet, now, broadcast: received.append(packet[1:])))
    assert chip.receive(b"\xff\x05\x01", 0.0) == b"\xff\x05\x01"
    assert [chip.receive(b"\x90" + text, 1.0) for text in (b"go", b"stop")] == [b"\xf3"] * 2
    chip.receive_broadcast(b"\x90all", 2.0)
    assert received == [b"go", b"all"]
    chip.receive(b"\xff\x05\x00", 4.0)
    assert [chip.receive(b"\xff", 5.0) is None for _ in range(10)] == [False] * 8 + [True] * 2  # Its queue is full.


def test_a_reply_rides_on_the_second_acknowledgement_after_its_request():
    chip = Nrf51(CrtpQueues(VirtualCrazyflie(World(mission(), 0), 0)))
    acks = [chip.receive(packet, 0.001 * k) for k, packet in enumerate([ECHO, b"\xff", b"\xff", b"\xff"])]
    assert [len(ack) for ack in acks] == [1, 1, 2, 1]
