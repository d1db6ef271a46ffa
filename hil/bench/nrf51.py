"""A Crazyflie's radio chip: acknowledgements, safelink and the power switch, after its firmware's esb.c and main.c."""

import math
from collections import deque
from typing import Protocol

QUEUE = 7  # packets, each way
SERIAL_TIME = 0.00037  # s for a packet to or from the STM32


class MainProcessor(Protocol):
    def deliver(self, packet: bytes, now: float, *, broadcast: bool) -> bytes | None: ...

    def switch(self, on: bool, now: float) -> None: ...


class Nrf51:
    """A packet is handed on at once, with the time at which the serial line would have carried it."""

    def __init__(self, stm32: MainProcessor) -> None:
        self._stm32 = stm32
        self._line_free = -math.inf
        self._downlink: deque[tuple[float, bytes]] = deque()
        self._safelink, self._up, self._down = False, 1, 1
        self._own_reply = self._last_ack = b""
        self._last_source = "queue"

    def _is_full(self, now: float) -> bool:
        return self._line_free - now > (QUEUE + 0.001) * SERIAL_TIME  # one more is already on the line

    def hear_broadcast(self, packet: bytes, now: float) -> None:
        if not self._is_full(now):
            self._hand_on(packet, now, broadcast=True)

    def hear(self, packet: bytes, now: float) -> bytes | None:
        """Returns the acknowledgement's payload; None if there is no acknowledgement."""
        if self._is_full(now):
            return None
        for_this_chip = packet[0] & 0xF3 == 0xF3 and len(packet) > 1
        if for_this_chip and packet[1] == 0xFE:
            ack = self._next_ack(now)
            self._hand_on(packet, now, broadcast=False)
            return ack
        if for_this_chip and packet[1] == 0x05 and len(packet) == 3:
            self._safelink, self._own_reply = bool(packet[2]), packet
            ack = self._next_ack(now)
            self._up = self._down = 1
            return ack
        is_new = not self._safelink or packet[0] >> 3 & 1 != self._up
        if not self._safelink or packet[0] >> 2 & 1 != self._down:
            self._down ^= 1
            self._next_ack(now)
        if is_new:
            self._up ^= 1
            self._hand_on(packet, now, broadcast=False)
        return self._last_ack

    def _next_ack(self, now: float) -> bytes:
        """The head of the queue stays until the host asks for the next, and goes unsent after a reply of its own."""
        downlink = self._downlink
        if self._last_source != "empty" and downlink and downlink[0][0] <= now:
            downlink.popleft()
        if self._last_source == "own":
            self._own_reply = b""
        if self._own_reply:
            self._last_source, self._last_ack = "own", self._own_reply
        elif downlink and downlink[0][0] <= now:
            packet = downlink[0][1]
            header = packet[0] & 0xF3 | self._down << 2 if self._safelink else packet[0]
            self._last_source, self._last_ack = "queue", bytes([header]) + packet[1:]
        else:
            self._last_source, self._last_ack = "empty", bytes([0xF3 | self._down << 2])
        return self._last_ack

    def _hand_on(self, packet: bytes, now: float, *, broadcast: bool) -> None:
        if packet[0] & 0xF3 == 0xF3 and packet[1:2] == b"\xfe":
            if packet[2:3] in (b"\x02", b"\x03"):
                self._stm32.switch(packet[2] == 3, now)
            return
        self._line_free = arrival = max(self._line_free, now) + SERIAL_TIME
        released = self._stm32.deliver(packet, arrival, broadcast=broadcast)
        if released and len(self._downlink) < QUEUE:
            self._downlink.append((arrival + SERIAL_TIME, released))
