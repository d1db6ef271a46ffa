"""The queues of a Crazyflie's main processor (STM32), between its radio chip and the services that take packets.

They behave as the firmware's radiolink.c and crtp.c do, which is also where their sizes come from. The main processor
passes one packet to the radio chip for each unicast that it gets. If its replies are not fetched in that way, it stops
taking packets.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from hil.bench.crazyflie import is_echo

INBOUND_SIZE = 5  # packets that wait to be routed to a service
OUTBOUND_SIZE = 201  # replies and log packets: a queue of 200, and one that waits for the radio chip
SERVICE_QUEUE_SIZE = 17  # requests that a service still takes while the outbound queue is too full for its replies
REPLY_TIME = 0.0002  # s that a service takes to reply. It is an assumption, and well below the time of an exchange.
ACTIVITY_TIMEOUT = 1.0  # s without a packet, after which the firmware believes that its host has gone


class Firmware(Protocol):
    """The services behind the queues. `VirtualCrazyflie` implements them."""

    def is_awake(self, now: float) -> bool: ...

    def receive(self, datagram: bytes, now: float) -> bytes | None: ...

    def switch(self, on: bool, now: float) -> None: ...

    def delete_log_blocks(self) -> None: ...


class CrtpQueues:
    """Implements `nrf51.MainProcessor`."""

    def __init__(self, firmware: Firmware, echo_time: Callable[[], float] = lambda: 0.0) -> None:
        """`echo_time` gives the link's latency there and back. Only echoes show it, so that connecting stays quick."""
        self._firmware, self._echo_time = firmware, echo_time
        self._inbound: deque[bytes] = deque()
        self._outbound: deque[tuple[float, bytes]] = deque()  # each packet with the time at which it is ready
        self._last_packet_time = -math.inf
        self.dropped_broadcasts = 0
        self.overflows = 0  # of the inbound queue by a unicast. Each restarts the vehicle.

    def switch(self, on: bool, now: float) -> None:
        """Switch the main processor on or off."""
        if not on:
            self._inbound.clear()
            self._outbound.clear()
        self._firmware.switch(on, now)

    def deliver(self, packet: bytes, now: float, *, broadcast: bool) -> bytes | None:
        """Take a packet from the radio chip. For a unicast, returns the next outbound packet if one is ready."""
        if not self._firmware.is_awake(now):
            return None
        self._last_packet_time = now
        if len(self._inbound) == INBOUND_SIZE:
            if broadcast:
                self.dropped_broadcasts += 1
            else:  # An assertion fails in the firmware, and its hardware watchdog restarts it.
                self.overflows += 1
                self.switch(False, now)
                self.switch(True, now)
            return None
        self._inbound.append(packet)
        ready = not broadcast and self._outbound and self._outbound[0][0] <= now
        released = self._outbound.popleft()[1] if ready else None
        while self._inbound and len(self._outbound) < OUTBOUND_SIZE + SERVICE_QUEUE_SIZE:
            request = self._inbound.popleft()
            if reply := self._firmware.receive(request, now):
                self._outbound.append((now + (self._echo_time() if is_echo(request) else REPLY_TIME), reply))
        return released

    def log(self, packet: bytes, now: float, ready: float) -> None:
        """Queue a log packet that may leave at the time `ready`. It is dropped if the queue is full."""
        if now - self._last_packet_time > ACTIVITY_TIMEOUT:
            self._firmware.delete_log_blocks()
            self._outbound.clear()
        elif len(self._outbound) < OUTBOUND_SIZE:
            self._outbound.append((ready, packet))
