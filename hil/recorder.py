"""Keep a simulated flight's ticks, in batches."""

import math

import numpy as np

from onboard.core import NodeCore
from swarmbus.arrays import Array
from swarmbus.layouts import TRACE
from swarmbus.messages import Trace, Truth

TRACED_ROWS = 6000  # vehicle samples a second, for large fleets
TRACED_TOTAL = 1_000_000  # and in all, for long flights


class Recorder:
    def __init__(self, count: int, duration: float, loop_rate: float, least_rate: float) -> None:
        affordable = min(TRACED_ROWS / count, TRACED_TOTAL / count / duration)
        stride = max(1, math.floor(loop_rate / max(affordable, least_rate, 1.0)))
        self.messages: list[Trace | Truth] = []
        self.stride, self._used = stride, 0
        size = max(1, 5000 // count)
        self._t, self._rows, self._truth = (
            np.zeros(size),
            np.zeros((size, count), TRACE),
            np.zeros((size, count, 6), "<f4"),
        )

    def add(self, core: NodeCore, now: float, t: float, truth: Array) -> None:
        core.trace(now, self._rows[self._used])
        self._t[self._used], self._truth[self._used] = t, truth
        self._used += 1
        if self._used == len(self._t):
            self.flush()

    def flush(self) -> None:
        if used := self._used:
            t, indices = self._t[:used].tobytes(), list(range(self._rows.shape[1]))
            self.messages += [Trace(indices, t, self._rows[:used].tobytes()), Truth(t, self._truth[:used].tobytes())]
        self._used = 0
