"""When a frame was taken, in bus time, from when it arrived. A wrong stamp is a position error at speed.

Cameras are regular and networks only ever late, so both clocks follow the earliest arrivals. Each gives a stamp that
never goes back and is never after the arrival, and a doubt: the seconds by which that stamp may be wrong.
"""

import math
from collections import deque

MOST_DOUBT = 1.0  # s; all that `Poses` carries
LONGEST_HOLD = 0.04  # s for which a network is expected to hold a frame back, or to collect a burst


class FrameClock:
    """For systems that give no times: counts frames on a learnt period. The caller subtracts the system's latency.

    Frames come in bursts, of one frame if the stream is even. Only a burst's last frame is punctual, so those steer
    the clock, and when several in a row are a whole period late, a frame was lost.
    """

    _LEARNING = 8  # bursts before the count is trusted
    _MEMORY = 3.0  # s over which the period is learnt
    _YOUNG = 1.2  # s before which one late frame may have made it too short, so that no loss is counted
    _LONGEST_BURST = 24  # frames; more without a lull, and the rate has risen
    _MOST_LOST = 0.2  # of the frames; more, and the rate has fallen
    _ODDS = 4.6  # log odds against any one frame being lost

    def __init__(self) -> None:
        self._arrival = self._stamp = self._tick = -math.inf
        self._period = self._seconds = self._frames = 0.0  # the last two are fading sums, and the first their ratio
        self._missing = 0.0  # the part of `_frames` that never came
        self._lull = 0.0  # s of silence between bursts
        self._span = 0.0  # s by which a burst's first frame is older than its last
        self._jitter = 0.002  # s by which a burst is late on average
        self._bursts = self._received = 0
        self._began = 0.0  # when the last burst ended
        self._lost = 0.0  # frames found missing since then
        self._ends: list[float] = []  # how late the latest bursts ended, newest first
        self._jump = 0.0  # s skipped in this burst, which may yet prove to be lateness
        self._revocable = 0.0  # the same, of the last few bursts

    def stamp(self, arrival: float) -> tuple[float, float]:
        silence = arrival - self._arrival
        if silence > 0.001 and (silence > 0.5 * self._lull or self._received > self._LONGEST_BURST):
            self._begin_burst(arrival, silence)
        self._arrival = arrival
        self._received += 1
        period = self._period
        self._tick += period
        late = arrival - self._tick
        if late < 0:
            self._take_back(-late)
        if self._bursts < self._LEARNING:
            self._tick, stamp_uncertainty = arrival, LONGEST_HOLD
        else:
            # Less than a period late, it can be no later frame. Within a burst, one lost frame cannot be seen.
            hidden = min(late, period + max(0.0, late - self._span)) if late > 0.7 * period else 0.0
            stamp_uncertainty = max(hidden, self._jump) + 0.5 * self._jitter
        self._stamp = min(max(self._stamp, self._tick), arrival)
        return self._stamp, min(stamp_uncertainty + abs(self._stamp - self._tick), MOST_DOUBT)

    def _begin_burst(self, arrival: float, silence: float) -> None:
        if math.isinf(silence):
            self._tick = self._began = arrival
            return
        self._learn(min(silence, LONGEST_HOLD))
        self._jump, self._revocable = 0.0, 0.9 * self._revocable
        if not self._period:
            return
        ahead = arrival - self._tick - self._period  # how late this frame is, if none is missing
        if ahead - self._span > LONGEST_HOLD:  # a gap, which must not lengthen the period
            self._jump = ahead - self._span
            self._tick += self._jump
            self._began += min(self._jump, silence - LONGEST_HOLD) if silence > LONGEST_HOLD else 0.0
            self._ends = []
        elif self._bursts >= self._LEARNING:
            self._steer(min(ahead, ahead - self._span + self._jitter))

    def _learn(self, silence: float) -> None:
        """From the burst that has just ended."""
        seconds, ended = self._arrival - self._began, self._arrival - self._tick
        if self._bursts:
            keep = max(0.0, 1 - seconds / self._MEMORY)
            self._seconds = keep * self._seconds + seconds
            lost = self._lost if self._seconds > self._YOUNG else 0.0
            self._missing = keep * self._missing + self._lost
            self._frames = max(1.0, keep * self._frames + self._received + lost)
            if self._missing > self._MOST_LOST * self._frames:
                self._seconds, self._frames, self._missing = seconds, self._received, 0.0
            self._period = self._seconds / self._frames
        self._bursts += 1
        gain = max(0.02, 1 / self._bursts)
        self._lull += gain * (silence - self._lull)
        self._span += gain * (min((self._received - 1) * self._period, LONGEST_HOLD) - self._span)
        self._jitter += 0.02 * (min(ended, 3 * self._jitter + 1e-4, 0.01) - self._jitter)
        self._ends = [ended, *self._ends[:5]]
        self._began, self._received, self._lost = self._arrival, 0, 0.0

    def _steer(self, least: float) -> None:
        """`least` is how late the new burst will end, if it is as long as the others."""
        period, chance = self._period, self._ODDS * self._jitter
        if period > chance and self._span < 0.5 * period and 0.8 * period < least < period + 3 * self._jitter:
            self._skip(1, least, self._ends)
            return
        count = 1
        for age, ended in enumerate(self._ends, 1):
            least = min(least, ended)
            if least < 0.7 * period:
                break
            if ended > least + chance + 0.5 * period:  # held back, which says nothing of losses
                continue
            count += 1
            # The least of several delays is seldom large, unless they all share a part.
            lost = int((least - max(0.0, chance / count - period)) / period + 0.3)
            if lost > 0:
                self._skip(lost, least, self._ends[age:])
                return
        self._shift(0.1 * max(0.0, min(self._ends)))

    def _skip(self, frames: int, least: float, before: list[float]) -> None:
        """A period too short would prove itself by the losses that it invents. But a real loss makes bursts late all
        at once, so lateness that had crept up `before` is not counted as one, and the rest not in full.
        """
        self._jump = min(frames * self._period, least)
        sudden = min(self._jump, max(0.0, least - min(before, default=0.0)))
        self._revocable += sudden
        self._lost += 0.9 * sudden / self._period
        self._shift(self._jump)

    def _take_back(self, early: float) -> None:
        revoked = min(early, self._revocable)
        if revoked:
            self._revocable -= revoked
            self._lost -= 0.9 * revoked / self._period
        self._shift(-early)

    def _shift(self, seconds: float) -> None:
        self._tick += seconds
        self._ends = [ended - seconds for ended in self._ends]


class CameraClock:
    """For systems that say, on a clock of their own, when each frame was exposed and sent.

    The quickest delivery ties that clock to ours, so the stamp is the exposure and the latency is measured. A frame
    whose times make no sense is counted as if it had none, less the latency: as last measured, or else `assumed`.
    """

    _DRIFT = 3e-4  # s a second; more than any two crystals differ by
    _MOST_LATENCY = 0.5  # s from exposure to sending
    _SETTLING = 0.1  # s of deliveries in which one is sure to be quick
    _SLOW, _PATIENCE = 0.01, 0.5  # s; if all deliveries are this slow for this long, the camera's clock has paused

    def __init__(self, assumed: float = 0.0) -> None:
        self.latency = math.nan  # s from exposure to sending, smoothed; NaN until measured
        self._assumed, self._counter = assumed, FrameClock()
        self._uncounted: deque[float] = deque(maxlen=300)  # arrivals: the count is seldom needed, and catches up then
        self._stamp = self._arrival = self._exposed = -math.inf
        self._offset = math.inf  # our clock less the camera's
        self._tied = 0.0  # when that was last found afresh
        self._slow_since = math.inf
        self._quickest_slow = math.inf  # the least offset since then

    def stamp(self, arrival: float, exposed: float, sent: float) -> tuple[float, float]:
        self._uncounted.append(arrival)
        latency = sent - exposed
        if 0 < latency <= self._MOST_LATENCY and exposed != self._exposed:
            stamp_uncertainty = self._tie(arrival, arrival - sent, set_back=exposed < self._exposed)
            stamp, self._exposed = exposed + self._offset, exposed
            self.latency = latency if math.isnan(self.latency) else self.latency + 0.02 * (latency - self.latency)
        else:
            while self._uncounted:
                stamp, stamp_uncertainty = self._counter.stamp(self._uncounted.popleft())
            stamp -= self._assumed if math.isnan(self.latency) else self.latency
        self._stamp = min(max(self._stamp, stamp), arrival)
        return self._stamp, min(stamp_uncertainty + abs(self._stamp - stamp), MOST_DOUBT)

    def _tie(self, arrival: float, offset: float, *, set_back: bool) -> float:
        """Follow the lower envelope of `offset`, and say by how much that may be wrong."""
        drift, self._arrival = self._DRIFT * (arrival - self._arrival), arrival
        slower = offset - self._offset - drift
        self._offset = min(self._offset + drift, offset)
        if slower < -LONGEST_HOLD or set_back:  # the first frame, a restart, or a clock that was set
            self._offset, self._tied = offset, arrival
        elif slower > self._SLOW:
            self._slow_since, self._quickest_slow = min(self._slow_since, arrival), min(self._quickest_slow, offset)
            if arrival - self._slow_since < self._PATIENCE:
                return slower if slower > LONGEST_HOLD else 0.0
            self._offset = self._quickest_slow
        self._slow_since = self._quickest_slow = math.inf
        return LONGEST_HOLD if arrival - self._tied < self._SETTLING else drift
