"""A Crazyflie's radio chip (nRF51): acknowledgements, safelink, and the power switch of the main processor.

It behaves as its firmware's esb.c and main.c do. A vehicle can only send by putting a packet on an acknowledgement.
With safelink on, bit 3 of a packet's header tells a new packet from a repeat, and bit 2 asks for the next payload.
"""

import math
from collections import deque
from typing import Literal, Protocol

QUEUE_SIZE = 7  # packets in each direction, as in the chip's firmware
SERIAL_TIME = 0.00037  # s for a full packet on the 1 Mbaud line to or from the main processor
_ROUNDING = 0.001  # of a packet, so that a sum of times that fills the queue exactly does not count as more

_OWN_HEADER = 0xF3  # Without safelink's bits, this header marks a packet to or from the chip itself.
_SET_SAFELINK = 0x05
_POWER_COMMAND = 0xFE
_POWER_STATES = {b"\x02": False, b"\x03": True}


class MainProcessor(Protocol):
    def deliver(self, packet: bytes, now: float, *, broadcast: bool) -> bytes | None: ...

    def switch(self, on: bool, now: float) -> None: ...


def _own_command(packet: bytes) -> int | None:
    """Return the command, if the packet is for the chip itself."""
    return packet[1] if packet[0] & _OWN_HEADER == _OWN_HEADER and len(packet) > 1 else None


class Nrf51:
    """It forwards each packet at once, together with the time at which the serial line would have delivered it."""

    def __init__(self, stm32: MainProcessor) -> None:
        self._stm32 = stm32
        self._line_free_at = -math.inf
        self._downlink: deque[tuple[float, bytes]] = deque()  # each packet with the time at which it is ready
        self._safelink = False
        self._uplink_bit = self._downlink_bit = 1
        self._own_reply = self._last_ack = b""
        self._last_ack_source: Literal["queue", "own", "empty"] = "queue"

    def _is_full(self, now: float) -> bool:
        """Beside the packets in the queue, one more may be on the line."""
        return self._line_free_at - now > (QUEUE_SIZE + _ROUNDING) * SERIAL_TIME

    def receive_broadcast(self, packet: bytes, now: float) -> None:
        """A broadcast is not acknowledged, and safelink does not apply to it."""
        if not self._is_full(now):
            self._forward(packet, now, broadcast=True)

    def receive(self, packet: bytes, now: float) -> bytes | None:
        """Take a unicast. Returns the payload of the acknowledgement, or None if there is no acknowledgement."""
        if self._is_full(now):
            return None
        command = _own_command(packet)
        if command == _POWER_COMMAND:
            ack = self._next_ack(now)
            self._forward(packet, now, broadcast=False)
            return ack
        if command == _SET_SAFELINK and len(packet) == 3:
            self._safelink, self._own_reply = bool(packet[2]), packet
            ack = self._next_ack(now)
            self._uplink_bit = self._downlink_bit = 1
            return ack
        is_new = not self._safelink or packet[0] >> 3 & 1 != self._uplink_bit
        if not self._safelink or packet[0] >> 2 & 1 != self._downlink_bit:
            self._downlink_bit ^= 1
            self._next_ack(now)
        if is_new:
            self._uplink_bit ^= 1
            self._forward(packet, now, broadcast=False)
        return self._last_ack

    def _next_ack(self, now: float) -> bytes:
        """Choose the next payload.

        The head of the queue is removed only when the host asks for the next. As in the real chip, it is removed
        unsent if the last payload was the chip's own reply.
        """
        downlink = self._downlink
        if self._last_ack_source != "empty" and downlink and downlink[0][0] <= now:
            downlink.popleft()
        if self._last_ack_source == "own":
            self._own_reply = b""
        if self._own_reply:
            self._last_ack_source, self._last_ack = "own", self._own_reply
        elif downlink and downlink[0][0] <= now:
            packet = downlink[0][1]
            header = packet[0] & 0xF3 | self._downlink_bit << 2 if self._safelink else packet[0]
            self._last_ack_source, self._last_ack = "queue", bytes([header]) + packet[1:]
        else:
            self._last_ack_source, self._last_ack = "empty", bytes([_OWN_HEADER | self._downlink_bit << 2])
        return self._last_ack

    def _forward(self, packet: bytes, now: float, *, broadcast: bool) -> None:
        if _own_command(packet) == _POWER_COMMAND:
            if packet[2:3] in _POWER_STATES:
                self._stm32.switch(_POWER_STATES[packet[2:3]], now)
            return
        self._line_free_at = arrival = max(self._line_free_at, now) + SERIAL_TIME
        released = self._stm32.deliver(packet, arrival, broadcast=broadcast)
        if released and len(self._downlink) < QUEUE_SIZE:
            self._downlink.append((arrival + SERIAL_TIME, released))
