"""The main processor's virtual queues overflow as the real ones do."""

from hil.bench.crazyflie import VirtualCrazyflie
from hil.bench.crtp_queues import CrtpQueues
from hil.world.world import World
from tests.support import mission

ECHO = b"\xfc\x01"


def test_unread_replies_block_reception_and_then_a_unicast_restarts_the_vehicle():
    firmware = VirtualCrazyflie(World(mission(), 0), 0)
    queues = CrtpQueues(firmware)
    for _ in range(230):
        assert queues.deliver(ECHO, 0.0, broadcast=True) is None
    assert (queues.dropped_broadcasts, firmware.power_cycles) == (7, 0)
    queues.deliver(b"\x9d\x03", 1.0, broadcast=False)
    assert (queues.overflows, firmware.is_awake(3.9), firmware.is_awake(4.1)) == (1, False, True)
