"""Time echo packets over a cflib link."""

import struct
import time
from collections.abc import Callable
from typing import Any

from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from swarmbus.clock import Clock

ECHOES = 20
FEWEST_REPLIES = 5  # of fewer, the typical one may be one that was held back
REPLY_TIME = 0.25  # s to wait after the last request
_CHANNEL = 0
_LAYOUT, _MARK = struct.Struct("<Bd"), 0xA5  # cflib reads every echo in this layout, and ignores a mark not its own
_GOLDEN = 0.618034  # its multiples spread evenly, so the requests fall into step with no radio's turn


def round_trips(crazyflie: Any, clock: Clock, radio_turn: float, give_up: Callable[[], bool]) -> list[float]:
    """In bus seconds, and in about one. Empty if too few came back."""
    sent: dict[bytes, float] = {}
    trips: dict[bytes, float] = {}

    def hear(packet: Any) -> None:
        if (data := bytes(packet.data)) in sent:
            trips.setdefault(data, clock.local() - sent[data])

    def wait(seconds: float) -> None:
        deadline = clock.local() + seconds
        while (left := deadline - clock.local()) > 0 and len(trips) < ECHOES and not give_up():
            time.sleep(min(left / clock.scale, 0.02))

    # Never removed: cflib walks its list of callbacks on another thread, and would skip one.
    crazyflie.add_header_callback(hear, CRTPPort.LINKCTRL, _CHANNEL)
    deadline = clock.local() + ECHOES * (radio_turn + 0.1)  # a failing radio blocks each send
    for number in range(ECHOES):
        if give_up() or clock.local() > deadline:
            break
        packet, data = CRTPPacket(), _LAYOUT.pack(_MARK, number)
        packet.set_header(CRTPPort.LINKCTRL, _CHANNEL)
        packet.data, sent[data] = data, clock.local()
        crazyflie.send_packet(packet)
        wait(max(radio_turn, 0.02) + 0.04 * (number * _GOLDEN % 1))  # no sooner, or it would queue behind this one
    wait(REPLY_TIME)
    return list(trips.values()) if len(trips) >= FEWEST_REPLIES else []
