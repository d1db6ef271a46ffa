"""One vehicle's place on a dongle: what waits to be sent to it, and how well it answers."""

import math
from collections import deque

from onboard.links.radio.slot_table import PacketKind
from swarmbus.messages import LinkQuality

MOST_REQUESTS = 512
LOSS_MEMORY = 64  # exchanges
EMPTY = b"\xff"


class VehicleQueue:
    """Other threads set the first group of fields and add requests; the scheduler writes the rest.

    Safelink makes the nRF51 deliver each packet once, both ways, which suits reading tables. But after a lost
    acknowledgement it takes the next packet for a repeat, even a stop. So it is off for all that is streamed.
    """

    def __init__(self, *, over_radio: bool) -> None:
        self.open = True
        self.wants_safelink = over_radio
        self.streaming = False
        self.keeping_alive = False
        self.wants_arming = False
        self.stop_heeded = False
        self.listen_until = -math.inf  # it is polled in every spare moment until then
        self.requests: deque[bytes] = deque()

        self.safelink: bool | None = None if over_radio else False  # None: another program may have left it either way
        self._offered, self._up, self._down = False, 0, 0
        self.stopped = False
        self.unanswered: PacketKind | None = None  # the last packet, if it was not acknowledged
        self.misses = 0  # in a row
        self.streak = 0  # of acknowledgements that carried something
        self.loss, self._tries = 0.0, 0
        self.tried = self.fed = self.stop_sent = self.arming_sent = -math.inf
        self.answered: deque[float] = deque([-math.inf] * 3, maxlen=3)  # the newest last
        self.command = 0  # the number of the newest that was sent
        self.keep_alive_slot = 0
        self.dropped = 0
        self.oldest_sent = 0.0

    def request(self, packet: bytes) -> None:
        """cflib repeats a request that is not answered, and one copy is enough."""
        if len(self.requests) < MOST_REQUESTS and packet not in self.requests:
            self.requests.append(packet)

    def hello(self) -> bytes:
        self._offered = self.wants_safelink
        return bytes([0xFF, 0x05, self._offered])

    def numbered(self, packet: bytes) -> bytes:
        if not self.safelink:
            return packet
        return bytes([packet[0] & 0xF3 | self._up << 3 | self._down << 2]) + packet[1:]

    def hear(self, kind: PacketKind, now: float, ack: bytes | None) -> bytes | None:
        """Returns what the acknowledgement carried for cflib, if anything."""
        self.tried, self._tries = now, min(self._tries + 1, LOSS_MEMORY)
        self.loss += ((ack is None) - self.loss) / self._tries
        if ack is None:
            self.unanswered, self.misses = kind, self.misses + 1
            if kind == PacketKind.HELLO:
                self.safelink = None
            return None
        self.unanswered, self.misses = None, 0
        self.answered.append(now)
        if kind == PacketKind.REQUEST:
            self.requests.popleft()
        if kind == PacketKind.HELLO:
            self.safelink, self._up, self._down = self._offered, 0, 0
        elif self.safelink:
            self._up ^= 1
            if not ack or ack[0] >> 2 & 1 != self._down:
                return None
            self._down ^= 1
        if not ack or ack[0] & 0xF3 == 0xF3:  # the nRF51's own, which it sends even with the STM32 switched off
            self.streak = 0
            return None
        self.streak += 1
        return ack

    def forget_losses(self) -> None:
        self._tries = 0

    def quality(self, radio: str, now: float) -> LinkQuality:
        silence = min(now - self.answered[-1], 1e6) if self.misses else 0.0
        return LinkQuality(radio, round(self.loss, 3), round(silence, 3))
