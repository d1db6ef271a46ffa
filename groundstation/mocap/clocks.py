"""Estimate when a frame was taken, in bus time, from when it arrived.

A wrong time stamp becomes a position error when the vehicle moves. Cameras are regular, and a network only ever delays
a frame, so both clocks here follow the earliest arrivals. Each gives a stamp and its uncertainty, which is the number
of seconds by which the stamp may be wrong. A stamp never goes backwards, and is never later than the arrival.

Where no other reason is given, the constants were tuned on simulated streams with jitter, bursts, losses and gaps.
"""

import math
from collections import deque

MAX_STAMP_UNCERTAINTY = 1.0  # s. A `Poses` message cannot carry more.
# A network is expected to hold a frame back, or to collect a burst, for at most this long. Longer silence is a gap.
MAX_NETWORK_DELAY = 0.04  # s


class FrameClock:
    """Stamps frames by counting them at a learnt period, for systems that give no times.

    The caller subtracts the system's latency. Frames arrive in bursts, which have one frame each if the stream is even.
    Only the last frame of a burst arrives on time, so those frames correct the clock. When several of them in a row are
    a whole period late, a frame was lost.
    """

    _LEARNING_BURSTS = 8  # Until this many bursts have arrived, a frame is stamped with its arrival.
    _PERIOD_MEMORY = 3.0  # s over which the period is averaged. A longer time follows a change of rate more slowly.
    # Until the average spans this long, one late frame may have made the period too short, so no loss is counted in it.
    _MIN_TIME_TO_COUNT_LOSSES = 1.2  # s
    _MAX_BURST_FRAMES = 24  # More frames than this without a pause mean that the frame rate has risen.
    _MAX_LOST_FRACTION = 0.2  # If more of the frames seem to be lost, the frame rate has fallen.
    _LOSS_LOG_ODDS = 4.6  # The log odds against the loss of any one frame, if one frame in 100 is lost.
    _MIN_PAUSE = 0.001  # s. Frames that arrive closer together than this are always in the same burst.
    _BURST_PAUSE_FRACTION = 0.5  # of the usual pause between bursts. A longer pause starts a new burst.
    _SUSPECT_LATENESS = 0.7  # periods. A frame that is less late than this cannot be a later frame.
    _LOSS_ROUNDING = 0.3  # periods added before lateness is rounded down to lost frames, to match _SUSPECT_LATENESS.
    _SINGLE_LOSS_LATENESS = 0.8  # periods. In an even stream with little jitter, one frame this late shows a loss.
    _JITTER_RANGE = 3  # times the mean jitter. Ordinary jitter stays below this, and longer delays are outliers.
    _INITIAL_JITTER = 0.002  # s, as in the simulated lab.
    _MIN_JITTER_SAMPLE_LIMIT = 1e-4  # s. It lets the estimate of the jitter grow again from zero.
    _MAX_JITTER_SAMPLE = 0.01  # s. A longer delay is a frame that was held back, and not jitter.
    _AVERAGING_GAIN = 0.02  # for each burst. The pause, the span and the jitter are averages of about 50 bursts.
    _LATENESS_HISTORY = 6  # bursts whose lateness is kept as evidence of a loss.
    _PHASE_GAIN = 0.1  # The fraction of the lateness common to those bursts that is corrected at each burst.
    _LOSS_WEIGHT = 0.9  # A lost frame counts as less than one, so that invented losses cannot sustain a wrong period.
    _REVOCABLE_DECAY = 0.9  # for each burst. A loss can be taken back for about ten bursts.

    def __init__(self) -> None:
        self._arrival = -math.inf  # s, when the newest frame arrived
        self._stamp = -math.inf  # s, the newest stamp that was returned
        self._counted_time = -math.inf  # s, the time of the newest frame according to the count
        self._seconds = 0.0  # a decaying sum of the time that has passed
        self._frames = 0.0  # a decaying sum of the frames in that time
        self._missing_frames = 0.0  # the part of `_frames` that never arrived
        self._period = 0.0  # s, the ratio of `_seconds` to `_frames`
        self._pause = 0.0  # s, the mean silence between bursts
        self._span = 0.0  # s by which the first frame of a burst is older than its last
        self._jitter = self._INITIAL_JITTER  # s by which a burst is late on average
        self._bursts = 0  # how many bursts have ended
        self._last_burst_end = 0.0  # s, when the previous burst ended
        self._received = 0  # the frames that have arrived since then
        self._lost = 0.0  # the frames that were found missing since then
        self._lateness: list[float] = []  # s by which the latest bursts ended late, newest first
        self._skipped = 0.0  # s skipped for lost frames in this burst, which may yet prove to be only lateness
        self._revocable = 0.0  # s, the same for the last few bursts

    def stamp(self, arrival: float) -> tuple[float, float]:
        """Return the stamp of the frame that arrived at this time, and the stamp's uncertainty."""
        silence = arrival - self._arrival
        is_pause = silence > self._BURST_PAUSE_FRACTION * self._pause
        if silence > self._MIN_PAUSE and (is_pause or self._received > self._MAX_BURST_FRAMES):
            self._begin_burst(arrival, silence)
        self._arrival = arrival
        self._received += 1
        period = self._period
        self._counted_time += period
        late = arrival - self._counted_time
        if late < 0:
            self._correct_for_early_frame(-late)
        if self._bursts < self._LEARNING_BURSTS:
            self._counted_time, uncertainty = arrival, MAX_NETWORK_DELAY
        else:
            # A late frame may really be a later one, since the loss of one frame within a burst cannot be seen.
            is_suspect = late > self._SUSPECT_LATENESS * period
            undetected_loss = min(late, period + max(0.0, late - self._span)) if is_suspect else 0.0
            uncertainty = max(undetected_loss, self._skipped) + self._jitter / 2
        self._stamp = min(max(self._stamp, self._counted_time), arrival)
        return self._stamp, min(uncertainty + abs(self._stamp - self._counted_time), MAX_STAMP_UNCERTAINTY)

    def _begin_burst(self, arrival: float, silence: float) -> None:
        if math.isinf(silence):  # This is the very first frame.
            self._counted_time = self._last_burst_end = arrival
            return
        self._learn_from_burst(min(silence, MAX_NETWORK_DELAY))
        self._skipped, self._revocable = 0.0, self._REVOCABLE_DECAY * self._revocable
        if not self._period:
            return
        late = arrival - self._counted_time - self._period  # if no frame is missing
        if late - self._span > MAX_NETWORK_DELAY:  # The stream had a gap, which must not lengthen the period.
            self._skipped = late - self._span
            self._counted_time += self._skipped
            if silence > MAX_NETWORK_DELAY:
                self._last_burst_end += min(self._skipped, silence - MAX_NETWORK_DELAY)
            self._lateness = []
        elif self._bursts >= self._LEARNING_BURSTS:
            self._correct_for_late_burst(min(late, late - self._span + self._jitter))

    def _learn_from_burst(self, silence: float) -> None:
        """Update the period and the other averages from the burst that has just ended."""
        seconds, late = self._arrival - self._last_burst_end, self._arrival - self._counted_time
        if self._bursts:
            keep = max(0.0, 1 - seconds / self._PERIOD_MEMORY)
            self._seconds = keep * self._seconds + seconds
            lost = self._lost if self._seconds > self._MIN_TIME_TO_COUNT_LOSSES else 0.0
            self._missing_frames = keep * self._missing_frames + self._lost
            self._frames = max(1.0, keep * self._frames + self._received + lost)
            if self._missing_frames > self._MAX_LOST_FRACTION * self._frames:
                self._seconds, self._frames, self._missing_frames = seconds, self._received, 0.0
            self._period = self._seconds / self._frames
        self._bursts += 1
        gain = max(self._AVERAGING_GAIN, 1 / self._bursts)
        self._pause += gain * (silence - self._pause)
        self._span += gain * (min((self._received - 1) * self._period, MAX_NETWORK_DELAY) - self._span)
        jitter = min(late, self._JITTER_RANGE * self._jitter + self._MIN_JITTER_SAMPLE_LIMIT, self._MAX_JITTER_SAMPLE)
        self._jitter += self._AVERAGING_GAIN * (jitter - self._jitter)
        self._lateness = [late, *self._lateness[: self._LATENESS_HISTORY - 1]]
        self._last_burst_end, self._received, self._lost = self._arrival, 0, 0.0

    def _correct_for_late_burst(self, late: float) -> None:
        """Decide whether frames were lost. `late` is how late the new burst will end, if it has the usual length."""
        period = self._period
        chance_delay = self._LOSS_LOG_ODDS * self._jitter  # A delay this long is as unlikely as a loss.
        is_even_and_steady = period > chance_delay and self._span < period / 2
        is_one_period_late = self._SINGLE_LOSS_LATENESS * period < late < period + self._JITTER_RANGE * self._jitter
        if is_even_and_steady and is_one_period_late:
            self._skip_lost_frames(1, late, self._lateness)
            return
        count, least_late = 1, late
        for age, earlier_late in enumerate(self._lateness, 1):
            least_late = min(least_late, earlier_late)
            if least_late < self._SUSPECT_LATENESS * period:
                break
            if earlier_late > least_late + chance_delay + period / 2:
                continue  # That burst was held back, which says nothing about losses.
            count += 1
            # The least of several independent delays is seldom large, so a large one shows a common cause: a loss.
            lost = int((least_late - max(0.0, chance_delay / count - period)) / period + self._LOSS_ROUNDING)
            if lost > 0:
                self._skip_lost_frames(lost, least_late, self._lateness[age:])
                return
        self._shift(self._PHASE_GAIN * max(0.0, min(self._lateness)))

    def _skip_lost_frames(self, frames: int, late: float, lateness_before: list[float]) -> None:
        """Advance the count over lost frames.

        A period that is too short would confirm itself through the losses that it invents. But a real loss makes bursts
        late all at once. So lateness that had built up before is not counted as a loss, and the rest is not counted in
        full.
        """
        self._skipped = min(frames * self._period, late)
        sudden = min(self._skipped, max(0.0, late - min(lateness_before, default=0.0)))
        self._revocable += sudden
        self._lost += self._LOSS_WEIGHT * sudden / self._period
        self._shift(self._skipped)

    def _correct_for_early_frame(self, early: float) -> None:
        """No frame can arrive before it was taken, so move the count back, and take back recently counted losses."""
        revoked = min(early, self._revocable)
        if revoked:
            self._revocable -= revoked
            self._lost -= self._LOSS_WEIGHT * revoked / self._period
        self._shift(-early)

    def _shift(self, seconds: float) -> None:
        self._counted_time += seconds
        self._lateness = [late - seconds for late in self._lateness]


class CameraClock:
    """Stamps frames for systems that report, on a clock of their own, when each frame was exposed and sent.

    The quickest delivery gives the offset between that clock and ours. So the stamp is the time of the exposure, and
    the latency is measured. A frame whose times make no sense is stamped by a `FrameClock`, minus the latency. That is
    the latency as last measured, or else `assumed_latency`.
    """

    _MAX_DRIFT = 3e-4  # s per s. This is more than the rates of any two crystals differ by.
    _MAX_LATENCY = 0.5  # s from exposure to sending. No usable system is this slow, so such times are wrong.
    _LATENCY_GAIN = 0.02  # for each frame. The latency is an average of about 50 frames.
    _SETTLING_TIME = 0.1  # s. Among the deliveries of this much time, at least one is expected to be quick.
    _SLOW_DELIVERY = 0.01  # s beyond the quickest delivery. It is well above ordinary jitter.
    _MAX_SLOW_TIME = 0.5  # s. If all deliveries are slow for this long, the camera's clock has paused.
    _ARRIVALS_KEPT = 300  # This is 3 s at 100 Hz, which is enough for the `FrameClock` to learn the period.

    def __init__(self, assumed_latency: float = 0.0) -> None:
        self.latency = math.nan  # s from exposure to sending, smoothed; NaN until it has been measured
        self._assumed_latency = assumed_latency
        self._fallback = FrameClock()
        # The fallback is seldom needed, so it is given the arrivals only when it is.
        self._uncounted_arrivals: deque[float] = deque(maxlen=self._ARRIVALS_KEPT)
        self._stamp = self._arrival = self._exposed = -math.inf  # s, of the newest frame
        self._offset = math.inf  # s, our clock minus the camera's
        self._offset_reset_at = 0.0  # s, when the offset was last estimated from nothing
        self._slow_since = math.inf  # s, since when all deliveries have been slow
        self._least_slow_offset = math.inf  # s, the smallest offset since then

    def stamp(self, arrival: float, exposed: float, sent: float) -> tuple[float, float]:
        """Return a frame's stamp and its uncertainty. `exposed` and `sent` are on the camera's clock."""
        self._uncounted_arrivals.append(arrival)
        latency = sent - exposed
        if 0 < latency <= self._MAX_LATENCY and exposed != self._exposed:
            uncertainty = self._update_offset(arrival, arrival - sent, set_back=exposed < self._exposed)
            stamp, self._exposed = exposed + self._offset, exposed
            if math.isnan(self.latency):
                self.latency = latency
            self.latency += self._LATENCY_GAIN * (latency - self.latency)
        else:
            while self._uncounted_arrivals:
                stamp, uncertainty = self._fallback.stamp(self._uncounted_arrivals.popleft())
            stamp -= self._assumed_latency if math.isnan(self.latency) else self.latency
        self._stamp = min(max(self._stamp, stamp), arrival)
        return self._stamp, min(uncertainty + abs(self._stamp - stamp), MAX_STAMP_UNCERTAINTY)

    def _update_offset(self, arrival: float, offset: float, *, set_back: bool) -> float:
        """Follow the lower envelope of the measured `offset`, and return by how much the estimate may be wrong."""
        drift, self._arrival = self._MAX_DRIFT * (arrival - self._arrival), arrival
        extra_delay = offset - self._offset - drift
        self._offset = min(self._offset + drift, offset)
        if extra_delay < -MAX_NETWORK_DELAY or set_back:
            # This is the first frame, or the system has restarted, or its clock was set.
            self._offset, self._offset_reset_at = offset, arrival
        elif extra_delay > self._SLOW_DELIVERY:
            self._slow_since = min(self._slow_since, arrival)
            self._least_slow_offset = min(self._least_slow_offset, offset)
            if arrival - self._slow_since < self._MAX_SLOW_TIME:
                return extra_delay if extra_delay > MAX_NETWORK_DELAY else 0.0
            self._offset = self._least_slow_offset
        self._slow_since = self._least_slow_offset = math.inf
        return MAX_NETWORK_DELAY if arrival - self._offset_reset_at < self._SETTLING_TIME else drift
