"""A simulated flight: its options, what is kept of it, and its log."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from groundstation.flight.result import FlightResult
from groundstation.log.tracks import Attitudes, Tracks, Voltages
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from hil.simulation.recorder import FirmwareSamples, Recorded
from hil.simulation.scoring import Score
from hil.world.collision_checker import CollisionReport
from hil.world.conditions import LAB, Conditions
from hil.world.faults import Fault
from onboard.maths.typed_records import Records, new_records
from swarmbus.errors import InputError
from swarmbus.messages import ATTITUDE_TOPIC, ControlSettings, Trace, Truth


@dataclass(frozen=True)
class Options:
    seed: int = 0
    conditions: Conditions = LAB
    faults: tuple[Fault, ...] = ()
    trace_rate: float | None = None  # the least samples a second to keep for a log. With None, nothing is kept
    radios: bool = False  # fly at the rate, and with the waits, that the fleet's radios allow
    world: Mission | None = None  # what the vehicles really are, if that is not what the mission says


@dataclass(frozen=True)
class SimulatedFlight:
    result: FlightResult
    control: ControlSettings
    verdict: CollisionReport | None = None  # None if the flight was refused
    scores: Records[Score] = field(default_factory=lambda: new_records(Score, 0))
    recording: list[Recorded] = field(default_factory=list)
    radio_waits: list[float] = field(default_factory=list)
    unseen: list[int] = field(default_factory=list)  # the vehicles that descended without poses
    is_stuck: bool = False  # it was given up, because it did not end

    @property
    def worst_deviations(self) -> list[float]:
        return list(self.scores["max_deviation"].tolist())

    @property
    def worst_predicted(self) -> float:
        """The largest deviation that any watchdog predicted."""
        return float(self.scores["max_predicted"].max(initial=0.0))

    @property
    def unplanned_rates(self) -> float:
        """The RMS in °/s of the roll and pitch rates beyond the planned ones, of the least calm vehicle in free air."""
        mean_squares = self.scores["rate_squares"] / np.maximum(self.scores["rate_samples"], 1)
        return math.degrees(math.sqrt(mean_squares.max()))

    def tracks(self) -> Tracks:
        traces = [message for message in self.recording if isinstance(message, Trace)]
        truths = [message for message in self.recording if isinstance(message, Truth)]
        voltages = [message for message in self.recording if isinstance(message, Voltages)]
        attitudes = [
            Attitudes(message.t, message.indices, list(zip(*message.columns.values(), strict=True)))
            for message in self.recording
            if isinstance(message, FirmwareSamples) and message.topic == ATTITUDE_TOPIC
        ]
        return Tracks(traces, truths, self.control.fleet_size, [*voltages, *attitudes])


def write_log(path: Path, plan: Plan, options: Options, flight: SimulatedFlight) -> FlightResult:
    """Write the flight's log, and return its result with the log's path. Raises InputError if the disk fails."""
    settings = {
        "seed": options.seed,
        "world": asdict(options.conditions),
        "faults": [fault.text(plan.mission.names) for fault in options.faults],
        "radio_waits": flight.radio_waits,
    }
    with LogWriter(path, plan, flight.control, "simulated", settings, unbounded=True) as log:
        for record in (*flight.recording, *flight.result.events, flight.result):
            log.write(record.packed() if isinstance(record, FirmwareSamples) else record)
    if log.error:
        raise InputError(f"{log.error}. Choose another place with --log.")
    return log.with_log_paths(flight.result.with_log_error(log.traceback))
