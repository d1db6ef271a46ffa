"""Bus time, the offset of another host's clock from it, and the schedules of periodic work."""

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
    """Estimates bus time minus local time from the quickest recent round trip. The error is under half that trip."""

    SLEW = 2e-4  # s by which one reply may change the offset in flight. At 1 m/s that moves a reference by 0.2 mm
    WINDOW = 50  # round trips that are kept. That is 5 s, in which two quartz clocks drift apart by under 0.5 ms
    MIN_TRIPS = 5  # before the estimate is used, so that one slow reply does not decide it

    def __init__(self) -> None:
        self._trips: deque[tuple[float, float]] = deque(maxlen=self.WINDOW)
        self.offset = 0.0

    @property
    def settled(self) -> bool:
        return len(self._trips) >= self.MIN_TRIPS

    def add(self, sent: float, remote: float, received: float, *, in_flight: bool) -> None:
        if received < sent:
            return
        self._trips.append((received - sent, remote - (sent + received) / 2))
        step = min(self._trips)[1] - self.offset
        self.offset += min(max(step, -self.SLEW), self.SLEW) if in_flight else step


class Ticker:
    """Schedules one tick in each period, on absolute deadlines that lock their phase to the arriving input.

    Each deadline has a window round it. The tick is due as soon as the window has opened and the input is fresh, and
    at the end of the window in any case. So a pose is acted on at once, and the rate stays within SLEW of the nominal
    rate whatever the input does. The constants are shares of a period.
    """

    EARLY = 0.25  # the window opens this long before the deadline, for a pose that comes early
    LATE = 0.4  # it closes this long after. Two ticks are then at most 1.65 periods apart, which is not yet an overrun
    FRESH = (
        0.45  # input is fresh if it arrived less than this before the deadline. Over 0.5 it would be the last tick's
    )
    PHASE_GAIN = 0.1  # of the phase error that each tick corrects, so that jitter averages out over ten ticks
    SLEW = 0.005  # the most that one tick moves the deadlines, which bounds the error of the rate

    def __init__(self, rate: float, now: float) -> None:
        self.period = 1.0 / rate
        self.missed = 0
        self._deadline = now + self.period
        self._arrival: float | None = None

    def input_arrived(self, now: float) -> None:
        self._arrival = now

    @property
    def due(self) -> float:
        # If the input only just missed the last tick, newer input will soon arrive, and is worth waiting for.
        fresh = self._arrival is not None and self._arrival > self._deadline - self.FRESH * self.period
        return self._deadline + (-self.EARLY if fresh else self.LATE) * self.period

    def tick(self, now: float) -> None:
        skipped = max(0, math.floor((now - self._deadline) / self.period))
        self.missed += skipped
        if self._arrival is not None:
            phase = math.remainder(self._arrival - self._deadline, self.period) / self.period
            self._deadline += min(max(self.PHASE_GAIN * phase, -self.SLEW), self.SLEW) * self.period
        self._deadline += (skipped + 1) * self.period
        self._arrival = None


class Every:
    """Tells when a periodic task is due. The first call finds it due."""

    def __init__(self, period: float) -> None:
        self._period = period
        self.next = -math.inf

    def due(self, now: float) -> bool:
        if now < self.next - 1e-9:
            return False
        self.next = self.next + self._period if now < self.next + self._period else now + self._period
        return True
