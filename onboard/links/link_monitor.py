"""Name a weak link or a failing dongle. These events only tell: what loses a vehicle is the watchdog's to act on."""

import math
from collections import deque

from swarmbus.events import Code
from swarmbus.messages import Event, LinkQuality, RadioReport

SKIPPED = 0.15  # of the ticks, beyond which a dongle is not keeping up
REPEAT = 5.0  # s before the same is said again
MEMORY = 2.0  # s for which statuses repeat an event


class LinkMonitor:
    def __init__(self) -> None:
        self._events: deque[tuple[float, Event]] = deque(maxlen=512)
        self._noted: dict[tuple[str | None, str, Code], float] = {}
        self._last: dict[str, RadioReport] = {}

    def look(self, now: float, t: float, radios: list[RadioReport], links: dict[str, LinkQuality]) -> list[Event]:
        """Returns the events of the last seconds."""
        lost = set()
        for radio in radios:
            last, self._last[radio.name] = self._last.get(radio.name, radio), radio
            if radio.was_lost_since(last):
                lost.add(radio.name)
                self._note(now, t, None, radio.name, Code.RADIO_LOST)
            elif radio.errors > last.errors:
                self._note(now, t, None, radio.name, Code.RADIO_ERROR)
            elif radio.skipped > SKIPPED:
                self._note(now, t, None, radio.name, Code.RADIO_SLOW)
        for name, link in links.items():
            if link.weak and link.radio not in lost:
                self._note(now, t, name, link.radio, Code.LINK_WEAK)
        return [event for stamp, event in self._events if now - stamp < MEMORY]

    def _note(self, now: float, t: float, vehicle: str | None, radio: str, code: Code) -> None:
        if now - self._noted.get((vehicle, radio, code), -math.inf) >= REPEAT:
            self._noted[vehicle, radio, code] = now
            self._events.append((now, Event.of(t, vehicle, code, radio)))
