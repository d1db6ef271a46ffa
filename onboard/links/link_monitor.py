"""Raise events about a weak link or a failing dongle.

These events only inform the operator. It is the watchdog that acts when a vehicle's link is lost.
"""

import math
from collections import deque

from swarmbus.events import Code
from swarmbus.messages import Event, LinkQuality, RadioReport

MAX_SKIPPED = 0.15  # of the ticks. A dongle that skips more is too slow, and not just late now and then.
REPEAT_PERIOD = 5.0  # s before the same event is raised again, so that a lasting problem does not flood the operator
EVENT_LIFETIME = 2.0  # s for which an event stays in the node's statuses, since any one status may be lost
MAX_EVENTS = 512  # that are kept. It only bounds the memory.


class LinkMonitor:
    """Compares the reports of a node's radios and links with the limits, and with the reports before them."""

    def __init__(self) -> None:
        self._events: deque[tuple[float, Event]] = deque(maxlen=MAX_EVENTS)
        self._raised_at: dict[tuple[str | None, str, Code], float] = {}  # by vehicle, radio and code
        self._last_reports: dict[str, RadioReport] = {}

    def update(self, now: float, t: float, radios: list[RadioReport], links: dict[str, LinkQuality]) -> list[Event]:
        """Return the events of the last seconds. `t` is the flight time with which new events are stamped."""
        lost = set()
        for radio in radios:
            last, self._last_reports[radio.name] = self._last_reports.get(radio.name, radio), radio
            if radio.was_lost_since(last):
                lost.add(radio.name)
                self._raise(now, t, None, radio.name, Code.RADIO_LOST)
            elif radio.errors > last.errors:
                self._raise(now, t, None, radio.name, Code.RADIO_ERROR)
            elif radio.skipped > MAX_SKIPPED:
                self._raise(now, t, None, radio.name, Code.RADIO_SLOW)
        for name, link in links.items():
            if link.weak and link.radio not in lost:
                self._raise(now, t, name, link.radio, Code.LINK_WEAK)
        while self._events and now - self._events[0][0] >= EVENT_LIFETIME:
            self._events.popleft()
        return [event for _, event in self._events]

    def _raise(self, now: float, t: float, vehicle: str | None, radio: str, code: Code) -> None:
        if now - self._raised_at.get((vehicle, radio, code), -math.inf) >= REPEAT_PERIOD:
            self._raised_at[vehicle, radio, code] = now
            self._events.append((now, Event.of(t, vehicle, code, radio)))
