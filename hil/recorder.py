"""Keep a simulated flight's ticks and its cores' journals, in batches."""

import math

import numpy as np

from groundstation.flight.conductor import Conductor
from groundstation.flight.conductor_journal import JournalledConductor
from groundstation.log.plots import BATTERY_PERIOD, Voltages
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import Flightpath
from onboard.core import NodeCore
from onboard.journal import JournalledCore, Notebook, Page
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.layouts import TRACE
from swarmbus.messages import Control, Trace, Truth, VehicleSetup

TRACED_ROWS = 6000  # vehicle samples a second, for large fleets
TRACED_TOTAL = 1_000_000  # and in all, for long flights
JOURNALLED = 500_000  # vehicle-ticks, or about 130 MB of memory. The seed repeats a larger flight

Recorded = Trace | Truth | Voltages | Page


class Recorder:
    def __init__(self, count: int, duration: float, loop_rate: float, least_rate: float) -> None:
        affordable = min(TRACED_ROWS / count, TRACED_TOTAL / count / duration)
        stride = max(1, math.floor(loop_rate / max(affordable, least_rate, 1.0)))
        self.messages: list[Recorded] = []
        self._journalled, self._battery_due = count * duration * loop_rate <= JOURNALLED, Every(BATTERY_PERIOD)
        self._notebooks: list[Notebook] = []
        self.stride, self._used, self._indices = stride, 0, list(range(count))
        size = max(1, 5000 // count)
        self._t, self._rows, self._truth = (
            np.zeros(size),
            np.zeros((size, count), TRACE),
            np.zeros((size, count, 6), "<f4"),
        )

    def node(self, name: str, control: Control, setups: list[VehicleSetup]) -> NodeCore:
        if not self._journalled:
            return NodeCore(name, control, setups)
        core = JournalledCore(name, control, setups)
        self._notebooks.append(core.notebook)
        return core

    def conductor(
        self, plan: Plan, path: Flightpath, nodes: dict[str, list[int]], now: float, stands: Array
    ) -> Conductor:
        if not self._journalled:
            return Conductor(plan, path, nodes, now)
        conductor = JournalledConductor(plan, path, nodes, now, stands)
        self._notebooks.append(conductor.notebook)
        return conductor

    def add(self, core: NodeCore, now: float, t: float, truth: Array) -> None:
        core.trace(now, self._rows[self._used])
        self._t[self._used], self._truth[self._used] = t, truth
        self._used += 1
        if self._battery_due.due(t):
            self.messages.append(Voltages(t, self._indices, core.vehicles["watch"]["battery"].tolist()))
        if self._used == len(self._t):
            self.flush()

    def flush(self) -> None:
        if used := self._used:
            t, indices = self._t[:used].tobytes(), self._indices
            self.messages += [Trace(indices, t, self._rows[:used].tobytes()), Truth(t, self._truth[:used].tobytes())]
        self.messages += [page for notebook in self._notebooks for page in notebook.tear_off()]
        self._used = 0
