"""The STM32's queues between its radio chip and its services, after the firmware's radiolink.c and crtp.c."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

INBOUND = 5  # packets that wait to be routed
OUTBOUND = 201  # replies and telemetry: a queue of 200, and one at the door
BEHIND_A_FULL_QUEUE = 17  # requests that a service's own queue takes while it cannot reply
REPLY_TIME = 0.0002  # s
ACTIVITY_TIME = 1.0  # s of silence after which the firmware takes its host for gone


class Firmware(Protocol):
    def is_awake(self, now: float) -> bool: ...

    def receive(self, datagram: bytes, now: float) -> bytes | None: ...

    def switch(self, on: bool, now: float) -> None: ...

    def forget_logs(self) -> None: ...


class CrtpQueues:
    def __init__(self, firmware: Firmware, echo_time: Callable[[], float] = lambda: 0.0) -> None:
        """`echo_time` is the link's latency there and back, which only an echo needs to show."""
        self._firmware, self._echo_time = firmware, echo_time
        self._inbound: deque[bytes] = deque()
        self._outbound: deque[tuple[float, bytes]] = deque()
        self._heard = -math.inf
        self.dropped_broadcasts = self.overflows = 0

    def switch(self, on: bool, now: float) -> None:
        if not on:
            self._inbound.clear()
            self._outbound.clear()
        self._firmware.switch(on, now)

    def deliver(self, packet: bytes, now: float, *, broadcast: bool) -> bytes | None:
        """Returns what this releases to the radio chip: one packet for a unicast, if one is ready."""
        if not self._firmware.is_awake(now):
            return None
        self._heard = now
        if len(self._inbound) == INBOUND:
            if broadcast:
                self.dropped_broadcasts += 1
            else:  # an assertion fails, and the watchdog restarts it
                self.overflows += 1
                self.switch(False, now)
                self.switch(True, now)
            return None
        self._inbound.append(packet)
        ready = not broadcast and self._outbound and self._outbound[0][0] <= now
        released = self._outbound.popleft()[1] if ready else None
        while self._inbound and len(self._outbound) < OUTBOUND + BEHIND_A_FULL_QUEUE:
            request = self._inbound.popleft()
            if reply := self._firmware.receive(request, now):
                self._outbound.append((now + (self._echo_time() if request[0] & 0xF3 == 0xF0 else REPLY_TIME), reply))
        return released

    def log(self, packet: bytes, now: float, ready: float) -> None:
        """Telemetry never waits for room."""
        if now - self._heard > ACTIVITY_TIME:
            self._firmware.forget_logs()
            self._outbound.clear()
        elif len(self._outbound) < OUTBOUND:
            self._outbound.append((ready, packet))
