"""Bus time, the offset of another host from it, and the fixed-rate tick."""

import math
import time
from collections import deque
from dataclasses import dataclass


@dataclass
class Clock:
    """The ground station's monotonic clock. A scale below 1 slows a bench flight down."""

    scale: float = 1.0
    offset: float = 0.0

    def local(self) -> float:
        return time.monotonic() * self.scale

    def now(self) -> float:
        return self.local() + self.offset

    def wall_seconds_until(self, stamp: float) -> float:
        return max(0.0, (stamp - self.now()) / self.scale)


class OffsetEstimator:
    """Bus time less local time, from the quickest of the latest round trips; its error is under half that trip."""

    SLEW = 2e-4  # s for each reply once in flight, so that no reference jumps

    def __init__(self) -> None:
        self._trips: deque[tuple[float, float]] = deque(maxlen=50)
        self.offset = 0.0

    @property
    def settled(self) -> bool:
        return len(self._trips) >= 5

    def add(self, sent: float, remote: float, received: float, *, in_flight: bool) -> None:
        if received < sent:
            return
        self._trips.append((received - sent, remote - (sent + received) / 2))
        step = min(self._trips)[1] - self.offset
        self.offset += min(max(step, -self.SLEW), self.SLEW) if in_flight else step


class Ticker:
    """One tick a period, on absolute deadlines that drift into step with arriving input.

    A tick is due as soon as its window has opened and input is fresh, and at the window's close in any case. So a
    pose is acted on at once, and the rate stays within SLEW of nominal whatever the input does.
    """

    EARLY, LATE = 0.25, 0.4  # of a period: the window round the deadline
    FRESH = 0.45  # of a period before the deadline
    SLEW = 0.005

    def __init__(self, rate: float, now: float) -> None:
        self.period = 1.0 / rate
        self.missed = 0
        self._deadline = now + self.period
        self._arrival: float | None = None

    def input_arrived(self, now: float) -> None:
        self._arrival = now

    @property
    def due(self) -> float:
        # Input that only just missed the last tick has a successor on its way, which is worth waiting for.
        fresh = self._arrival is not None and self._arrival > self._deadline - self.FRESH * self.period
        return self._deadline + (-self.EARLY if fresh else self.LATE) * self.period

    def tick(self, now: float) -> None:
        skipped = max(0, math.floor((now - self._deadline) / self.period))
        self.missed += skipped
        if self._arrival is not None:
            phase = math.remainder(self._arrival - self._deadline, self.period) / self.period
            self._deadline += min(max(0.1 * phase, -self.SLEW), self.SLEW) * self.period
        self._deadline += (skipped + 1) * self.period
        self._arrival = None


class Every:
    """Says when a chore that repeats is next due."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.next = -math.inf

    def due(self, now: float) -> bool:
        if now < self.next - 1e-9:
            return False
        self.next = self.next + self._period if now < self.next + self._period else now + self._period
        return True
