"""Keep a simulated flight's ticks and its cores' journals, in batches."""

import math
from typing import NamedTuple

import numpy as np

from groundstation.downlink import TELEMETRY_PERIOD
from groundstation.flight.conductor.core import Conductor
from groundstation.flight.conductor.journal import JournalledConductor
from groundstation.log.plots import BATTERY_PERIOD
from groundstation.log.tracks import Voltages
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.schedule import Scheduler
from hil.world.logged import VARIABLES
from hil.world.world import World
from onboard.core import NodeController
from onboard.journal import JournalBuffer, JournalledController, JournalPage
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.errors import InputError
from swarmbus.layouts import KNOT, TRACE
from swarmbus.messages import ATTITUDE_TOPIC, ControlSettings, Sample, Samples, Trace, Truth, VehicleSetup

TRACED_ROWS = 6000  # vehicle samples a second, for large fleets
TRACED_TOTAL = 1_000_000  # and in all, for long flights
JOURNALLED = 500_000  # vehicle-ticks, or about 130 MB of memory. The seed repeats a larger flight
JOURNALLED_REFERENCES = 250 << 20  # bytes of them in all; each holds its whole way down

ATTITUDES = 500  # a second, of all vehicles
TELEMETRY_TOTAL = 200_000  # attitudes of all vehicles in a flight, and as many voltages. A log keeps half that

# What is asked for is kept whole, so beyond these it is refused. Each takes about 1 GB.
MAX_TRACED = 5_000_000  # vehicle samples
MAX_LOGGED = 2_000_000  # samples of the firmware's log blocks


class Logged(NamedTuple):
    """One log block of several vehicles at one time."""

    t: float
    topic: str
    indices: list[int]
    columns: dict[str, list[float]]

    def packed(self) -> Samples:
        rows = (dict(zip(self.columns, row, strict=True)) for row in zip(*self.columns.values(), strict=True))
        return Samples([Sample(k, self.topic, self.t, row) for k, row in zip(self.indices, rows, strict=True)])


Recorded = Trace | Truth | Voltages | JournalPage | Logged


def _fits_a_journal(plan: Plan, loop_rate: float) -> bool:
    path, ticks = plan.nominal_path[0], len(plan.mission.vehicles) * plan.longest * loop_rate
    each = Scheduler(path).reference_bytes(np.linspace(0, path.curve.duration, 100)).mean()
    return bool(ticks <= JOURNALLED and each * plan.longest / KNOT <= JOURNALLED_REFERENCES)


class SimulationRecorder:
    def __init__(self, plan: Plan, loop_rate: float, least_rate: float) -> None:
        """Raises InputError, before anything is flown, if `least_rate` asks for more than can be kept."""
        self._source, self._duration, count = plan.mission.source, plan.longest, len(plan.mission.vehicles)
        vehicle_seconds = count * plan.longest
        affordable = min(TRACED_ROWS / count, TRACED_TOTAL / vehicle_seconds)
        stride = max(1, math.floor(loop_rate / max(affordable, least_rate)))
        if (rows := vehicle_seconds * loop_rate / stride) > MAX_TRACED:
            fitting = loop_rate / math.ceil(vehicle_seconds * loop_rate / MAX_TRACED)
            raise InputError(
                f"{self._source}: a CSV at {least_rate:g} Hz needs {rows:,.0f} vehicle samples to be kept, past the "
                f"limit of {MAX_TRACED:,}. Lower --csv-rate to {0.99 * fitting:.3g} or less, or leave out --csv."
            )
        self.messages: list[Recorded] = []
        self._journalled, sparse = _fits_a_journal(plan, loop_rate), vehicle_seconds / TELEMETRY_TOTAL
        self._battery_due = Every(max(BATTERY_PERIOD, sparse))
        self._notebooks: list[JournalBuffer] = []
        self._attitude_due = Every(max(TELEMETRY_PERIOD, count / ATTITUDES, sparse))
        self._blocks: dict[tuple[str, float, tuple[str, ...]], tuple[Every, list[int]]] = {}
        self.stride, self._used, self._indices = stride, 0, list(range(count))
        size = max(1, 5000 // count)
        self._t, self._rows, self._truth = (
            np.zeros(size),
            np.zeros((size, count), TRACE),
            np.zeros((size, count, 6), "<f4"),
        )

    def node(self, name: str, control: ControlSettings, setups: list[VehicleSetup]) -> NodeController:
        for setup in setups:
            for block in setup.logging:
                if known := tuple(variable for variable in block.variables if variable in VARIABLES):
                    _, indices = self._blocks.setdefault((block.topic, block.period, known), (Every(block.period), []))
                    indices.append(setup.index)
        logged = sum(len(indices) * self._duration / period for (_, period, _), (_, indices) in self._blocks.items())
        if logged > MAX_LOGGED and control.output != "wrench":
            raise InputError(
                f"{self._source}: the fleet's `firmware_logging` asks for {logged:,.0f} samples in this flight, past "
                f"the limit of {MAX_LOGGED:,} for a simulation. Lower its frequencies, or turn it off."
            )
        if not self._journalled:
            return NodeController(name, control, setups)
        core = JournalledController(name, control, setups)
        self._notebooks.append(core.journal)
        return core

    def conductor(
        self, plan: Plan, path: FlightPath, nodes: dict[str, list[int]], now: float, takeoff_positions: Array
    ) -> Conductor:
        if not self._journalled:
            return Conductor(plan, path, nodes, now)
        conductor = JournalledConductor(plan, path, nodes, now, takeoff_positions)
        self._notebooks.append(conductor.journal)
        return conductor

    def add(self, core: NodeController, now: float, t: float, truth: Array) -> None:
        core.trace(now, self._rows[self._used])
        self._t[self._used], self._truth[self._used] = t, truth
        self._used += 1
        if self._battery_due.due(t):
            self.messages.append(Voltages(t, self._indices, core.vehicles["watch"]["battery"].tolist()))
        if self._used == len(self._t):
            self.flush()

    def add_firmware_logs(self, world: World, t: float) -> None:
        """As the firmware takes them: none is lost or late."""
        if self._attitude_due.due(t):
            angles = world.vehicle_states["believed_angles"][world.addressed].T.tolist()
            columns = dict(zip(("roll", "pitch", "yaw"), angles, strict=True))
            self.messages.append(Logged(t, ATTITUDE_TOPIC, self._indices, columns))
        for (topic, _, names), (every, indices) in self._blocks.items():
            if every.due(t):
                rows = world.addressed[indices]
                columns = {name: VARIABLES[name](world.vehicle_states)[rows].astype(float).tolist() for name in names}
                self.messages.append(Logged(t, topic, indices, columns))

    def flush(self) -> None:
        if used := self._used:
            t, indices = self._t[:used].tobytes(), self._indices
            self.messages += [Trace(indices, t, self._rows[:used].tobytes()), Truth(t, self._truth[:used].tobytes())]
        self.messages += [page for journal in self._notebooks for page in journal.take_pages()]
        self._used = 0
