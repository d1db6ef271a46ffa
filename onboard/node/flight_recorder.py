"""What a node publishes for the log of one flight: traces, its journal, firmware samples and its tick times."""

import math

import numpy as np
from msgspec.structs import replace

from onboard.core import NodeController
from onboard.journal import JournalledController
from swarmbus.layouts import TRACE
from swarmbus.messages import RecordingSettings, Sample, Samples, TickStats, Trace
from swarmbus.port import Port

# Seconds of flight in one message. A log loses this much when a process is killed; less would mean more messages.
BATCH_PERIOD = 0.2
SAMPLES_PER_MESSAGE = 2000  # which takes at most about 400 kB, a tenth of the bus's limit
_BIN_WIDTH = 1e-5  # s, of the histogram of tick times. A tick takes ten or more such bins
_BINS = 10_000  # so that the histogram reaches 0.1 s, where a tick counts as an overrun


class FlightRecorder:
    def __init__(self, port: Port, controller: NodeController, settings: RecordingSettings) -> None:
        self._port, self._controller, self._stride = port, controller, settings.trace_stride
        self._indices = [setup.index for setup in controller.setups]
        batch = math.ceil(BATCH_PERIOD * controller.control.rate / max(self._stride, 1))
        self._trace_t, self._trace_rows = np.zeros(batch), np.zeros((batch, len(self._indices)), TRACE)
        self._traced = self._ticks = 0
        self._histogram, self._longest_tick = np.zeros(_BINS, np.int64), 0.0

    def add_tick(self, now: float, t: float, duration: float) -> None:
        """Record the tick that was just made, which took `duration` wall seconds."""
        self._histogram[min(int(duration / _BIN_WIDTH), _BINS - 1)] += 1
        self._longest_tick = max(self._longest_tick, duration)
        self._ticks += 1
        if self._stride and (self._ticks - 1) % self._stride == 0:
            self._trace_t[self._traced] = t
            self._controller.trace(now, self._trace_rows[self._traced])
            self._traced += 1
            if self._traced == len(self._trace_t):
                self.publish_trace()

    def publish_trace(self) -> None:
        if count := self._traced:
            self._traced = 0
            self._port.publish(
                Trace(self._indices, self._trace_t[:count].tobytes(), self._trace_rows[:count].tobytes())
            )

    def publish_journal(self) -> None:
        if isinstance(self._controller, JournalledController):
            for page in self._controller.journal.take_pages():
                self._port.publish(page.packed())

    def publish_samples(self, samples: list[Sample]) -> None:
        """Those from the first thrust on, with their stamps turned into t."""
        if samples and (held := self._controller.held):
            origin = held.message.origin
            first_thrust = origin - self._controller.spool_time
            flown = [replace(sample, time=sample.time - origin) for sample in samples if sample.time >= first_thrust]
            for start in range(0, len(flown), SAMPLES_PER_MESSAGE):
                self._port.publish(Samples(flown[start : start + SAMPLES_PER_MESSAGE]))

    def tick_stats(self, missed: int) -> TickStats:
        running = np.cumsum(self._histogram[: int(self._longest_tick / _BIN_WIDTH) + 1])
        bins = np.searchsorted(running, np.array([0.5, 0.99]) * self._ticks) + 1
        median, p99 = (1e3 * _BIN_WIDTH * bins).tolist()
        return TickStats(self._ticks, missed, median, p99, 1e3 * self._longest_tick)
