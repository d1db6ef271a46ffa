"""One link's outgoing side: the newest command only, a stop before anything, and the firmware's keep-alive."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple, Protocol

from onboard.maths.compiled import Record
from onboard.records import Drive
from swarmbus.clock import Every

KEEP_ALIVE_PERIOD = 0.12  # s; the firmware's stop watchdog allows 1 s, so seven in a row may be lost
STOP_PERIOD = 0.03  # s between repeats of a stop
ARM_PERIOD = 0.5
MAX_AGE = 0.1  # s after which a command is no longer worth sending, and the loop that gave it counts as hung


class Wire(Protocol):
    """Any of these may block for as long as the radio does."""

    def setpoint(self, command: Record) -> None: ...

    def emergency_stop(self) -> None: ...

    def keep_alive(self) -> None: ...

    def request_arming(self) -> None: ...


class _Offer(NamedTuple):
    number: int
    stamp: float
    command: Record


class Sender:
    """The control loop calls `offer` and `stop`; the link's own thread calls `step`."""

    def __init__(self, wire: Wire, now: Callable[[], float]) -> None:
        self._wire, self._now = wire, now
        self.wake = threading.Event()
        self._newest = _Offer(0, -math.inf, None)  # replaced whole, so it needs no lock
        self._taken = 0
        self._last_stop = self._last_arming = -math.inf
        self._keep_alive = Every(KEEP_ALIVE_PERIOD)  # absolute, so that waiting for a tick does not stretch it
        self.stopped = False
        self.keeping_alive = False
        self.wants_arming = False
        self.dropped = 0
        self.oldest_sent = 0.0

    def offer(self, command: Record, stamp: float) -> None:
        self._newest = _Offer(self._newest.number + 1, stamp, command)
        if command["drive"] == Drive.STOP:
            self.stopped = True
        self.wake.set()

    def stop(self) -> None:
        self.stopped = True
        self.wake.set()

    def step(self) -> None:
        now = self._now()
        if self.stopped:
            if now - self._last_stop >= STOP_PERIOD:
                self._last_stop = now
                self._wire.emergency_stop()
            return
        number, stamp, command = self._newest
        if number > self._taken:
            fresh = now - stamp <= MAX_AGE
            self.dropped += number - self._taken - fresh
            self._taken = number
            if fresh:
                self._wire.setpoint(command)
                self.oldest_sent = max(self.oldest_sent, self._now() - stamp)
        now = self._now()  # the send may have blocked
        # Only while commands come: a hung control loop must let the firmware's watchdog run out.
        loop_is_alive = now - self._newest.stamp <= MAX_AGE
        if self.keeping_alive and loop_is_alive and not self.stopped and self._keep_alive.due(now):
            self._wire.keep_alive()
        if self.wants_arming and not self.stopped and now - self._last_arming >= ARM_PERIOD:
            self._last_arming = now
            self._wire.request_arming()
