"""Keep what a simulated flight's log needs, within a bound on memory. The log itself is written afterwards."""

import math
from typing import NamedTuple

import numpy as np

from groundstation.downlink import TELEMETRY_PERIOD
from groundstation.flight.session.recorder import LogRecord
from groundstation.log.tracks import Voltages
from groundstation.planning.plan import Plan
from groundstation.planning.timing.schedule import Scheduler
from hil.world.logged import VARIABLES
from hil.world.world import World
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.errors import InputError
from swarmbus.layouts import KNOT
from swarmbus.messages import (
    ATTITUDE_TOPIC,
    Event,
    Journal,
    RecordingSettings,
    Sample,
    Samples,
    Trace,
    Truth,
    VehicleSetup,
)

# A large or long flight keeps fewer samples than it has ticks. A sample of one vehicle takes about 100 bytes.
TRACE_SAMPLES_PER_SECOND = 6000  # of all vehicles together, so that 60 vehicles are still traced at 100 Hz
TRACE_SAMPLES = 1_000_000  # in the whole flight
ATTITUDES_PER_SECOND = 500  # of all vehicles together
TELEMETRY_SAMPLES = 200_000  # attitudes of all vehicles in a flight, and as many voltages. A log keeps half of them
# A flight beyond either of these has no journal, since its seed repeats it.
JOURNAL_BYTES = 130 << 20  # of poses and commands
JOURNAL_REFERENCE_BYTES = 250 << 20  # of references, each of which holds its whole path to a landing site
_JOURNAL_BYTES_PER_COMMAND = 200  # with its share of the telemetry, the statuses and Python's overhead
_JOURNAL_BYTES_PER_POSE = 56  # every node journals the poses of the whole fleet
# What a user asks for is never thinned, so a request beyond these is refused. Each takes about 1 GB.
MAX_TRACE_SAMPLES = 5_000_000
MAX_FIRMWARE_SAMPLES = 2_000_000
_TRUTH_BATCH = 5000  # vehicle samples in one message


class FirmwareSamples(NamedTuple):
    """One log block of several vehicles at one time."""

    t: float
    topic: str
    indices: list[int]
    columns: dict[str, list[float]]

    def packed(self) -> Samples:
        rows = (dict(zip(self.columns, row, strict=True)) for row in zip(*self.columns.values(), strict=True))
        return Samples([Sample(k, self.topic, self.t, row) for k, row in zip(self.indices, rows, strict=True)])


Recorded = Trace | Truth | Voltages | Journal | Samples | FirmwareSamples


def recording_settings(plan: Plan, loop_rate: float, nodes: int, least_rate: float | None) -> RecordingSettings:
    """What the nodes are to publish. Raises InputError, before anything is flown, if `least_rate` asks too much."""
    if least_rate is None:
        return RecordingSettings(trace_stride=0, journal=False)
    count = len(plan.mission.vehicles)
    vehicle_seconds = count * plan.max_duration
    affordable = min(TRACE_SAMPLES_PER_SECOND / count, TRACE_SAMPLES / vehicle_seconds)
    stride = max(1, math.floor(loop_rate / max(affordable, least_rate)))
    if (samples := vehicle_seconds * loop_rate / stride) > MAX_TRACE_SAMPLES:
        fitting = loop_rate / math.ceil(vehicle_seconds * loop_rate / MAX_TRACE_SAMPLES)
        raise InputError(
            f"{plan.mission.source}: a CSV at {least_rate:g} Hz needs {samples:,.0f} vehicle samples to be kept, past "
            f"the limit of {MAX_TRACE_SAMPLES:,}. Lower --csv-rate to {0.99 * fitting:.3g} or less, or leave out --csv."
        )
    path = plan.nominal_path[0]
    reference_bytes = Scheduler(path).reference_bytes(np.linspace(0, path.curve.duration, 100)).mean()
    tick_bytes = _JOURNAL_BYTES_PER_COMMAND + nodes * _JOURNAL_BYTES_PER_POSE
    fits = (
        vehicle_seconds * loop_rate * tick_bytes <= JOURNAL_BYTES
        and reference_bytes * (1 + nodes) / 2 * plan.max_duration / KNOT <= JOURNAL_REFERENCE_BYTES
    )
    return RecordingSettings(stride, bool(fits))


class SimulationRecorder:
    """It is the log of the session's recorder, and adds what only a simulation knows."""

    def __init__(self, plan: Plan, setups: list[VehicleSetup], truth_period: float, *, has_firmware: bool) -> None:
        """Raises InputError if the fleet asks for more firmware logging than can be kept."""
        count = len(setups)
        self.messages: list[Recorded] = []
        self._sparse_period = count * plan.max_duration / TELEMETRY_SAMPLES
        self._voltages_due: dict[int, Every] = {}  # for each node, by its first vehicle
        self._attitude_due = Every(max(TELEMETRY_PERIOD, count / ATTITUDES_PER_SECOND, self._sparse_period))
        self._has_firmware, self._indices = has_firmware, list(range(count))
        self._blocks: dict[tuple[str, float, tuple[str, ...]], tuple[Every, list[int]]] = {}
        for setup in setups if has_firmware else ():
            for block in setup.logging:
                if known := tuple(variable for variable in block.variables if variable in VARIABLES):
                    _, indices = self._blocks.setdefault((block.topic, block.period, known), (Every(block.period), []))
                    indices.append(setup.index)
        samples = sum(
            len(indices) * plan.max_duration / period for (_, period, _), (_, indices) in self._blocks.items()
        )
        if samples > MAX_FIRMWARE_SAMPLES:
            raise InputError(
                f"{plan.mission.source}: the fleet's `firmware_logging` asks for {samples:,.0f} samples in this "
                f"flight, past the limit of {MAX_FIRMWARE_SAMPLES:,} for a simulation. Lower its frequencies, or "
                "turn it off."
            )
        batch = max(1, _TRUTH_BATCH // count)
        self._truth_due, self._used = Every(truth_period), 0
        self._t, self._truth = np.zeros(batch), np.zeros((batch, count, 6), "<f4")

    def write(self, record: LogRecord) -> None:
        if isinstance(record, Voltages):
            if not self._voltages_due.setdefault(record.indices[0], Every(self._sparse_period)).due(record.t):
                return
        elif isinstance(record, Event):  # the result has them, in order
            return
        self.messages.append(record)

    def sample(self, world: World, t: float, truth: Array) -> None:
        """Call this at least as often as the fastest log block asks."""
        if self._truth_due.due(t):
            self._t[self._used], self._truth[self._used] = t, truth
            self._used += 1
            if self._used == len(self._t):
                self._flush()
        if self._has_firmware:
            self._sample_firmware(world, t)

    def _sample_firmware(self, world: World, t: float) -> None:
        """The values are as the firmware samples them, so none is lost or late."""
        if self._attitude_due.due(t):
            angles = world.vehicle_states["estimated_angles"][world.addressed].T.tolist()
            columns = dict(zip(("roll", "pitch", "yaw"), angles, strict=True))
            self.messages.append(FirmwareSamples(t, ATTITUDE_TOPIC, self._indices, columns))
        for (topic, _, names), (every, indices) in self._blocks.items():
            if every.due(t):
                rows = world.addressed[indices]
                columns = {name: VARIABLES[name](world.vehicle_states)[rows].astype(float).tolist() for name in names}
                self.messages.append(FirmwareSamples(t, topic, indices, columns))

    def finish(self, t: float) -> None:
        """End the recording at t, when all are at rest. The nodes trace a little longer, but the truth ends there."""
        self._flush()
        for k, message in enumerate(self.messages):
            if isinstance(message, Trace) and (times := np.frombuffer(message.t))[-1] > t:
                kept = int(times.searchsorted(t, "right"))
                rows = message.rows[: kept * len(message.rows) // len(times)]
                self.messages[k] = Trace(message.indices, times[:kept].tobytes(), rows)
        self.messages = [message for message in self.messages if not isinstance(message, Trace) or message.t]

    def _flush(self) -> None:
        if used := self._used:
            self.messages.append(Truth(self._t[:used].tobytes(), self._truth[:used].tobytes()))
        self._used = 0
