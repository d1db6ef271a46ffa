"""A simulated flight: how it is set up, what is kept of it, and its log."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from groundstation.flight.result import FlightResult
from groundstation.log.tracks import Attitudes, Tracks, Voltages
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from hil.simulation import wiring
from hil.simulation.recorder import Logged, Recorded
from hil.world.collision_checker import CollisionReport
from hil.world.conditions import LAB, Conditions
from hil.world.faults import Fault
from onboard.journal import JournalPage
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.messages import ATTITUDE_TOPIC, ControlSettings, Trace, Truth


@dataclass(frozen=True)
class Options:
    seed: int = 0
    conditions: Conditions = LAB
    faults: tuple[Fault, ...] = ()
    trace_rate: float | None = None  # samples a second to keep at the least; None keeps none
    radios: bool = False  # fly at the rate, and with the waits, that the fleet's radios allow
    world: Mission | None = None  # what the vehicles really are, if not what the mission says


@dataclass(frozen=True)
class SimulatedFlight:
    result: FlightResult
    control: ControlSettings
    verdict: CollisionReport | None = None
    worst_deviations: list[float] = field(default_factory=list)
    worst_predicted: float = 0.0  # by the watchdog
    recording: list[Recorded] = field(default_factory=list)
    radio_waits: list[float] = field(default_factory=list)
    scores: Array = field(default_factory=lambda: np.zeros(0, wiring.SCORE))
    unseen: list[int] = field(default_factory=list)  # the vehicles that came down without poses

    @property
    def unplanned_rates(self) -> float:
        """Of the least calm vehicle in free air: the RMS, in °/s, of roll and pitch rates beyond its reference's."""
        return math.degrees(math.sqrt((self.scores["rate_squares"] / np.maximum(self.scores["rate_ticks"], 1)).max()))

    def tracks(self) -> Tracks:
        traces = [message for message in self.recording if isinstance(message, Trace)]
        truths = [message for message in self.recording if isinstance(message, Truth)]
        voltages = [message for message in self.recording if isinstance(message, Voltages)]
        attitudes = [
            Attitudes(message.t, message.indices, list(zip(*message.columns.values(), strict=True)))
            for message in self.recording
            if isinstance(message, Logged) and message.topic == ATTITUDE_TOPIC
        ]
        return Tracks(traces, truths, self.control.fleet_size, [*voltages, *attitudes])


def write_log(path: Path, plan: Plan, options: Options, flight: SimulatedFlight) -> FlightResult:
    faults = [fault.text(plan.mission.names) for fault in options.faults]
    settings = {
        "seed": options.seed,
        "world": asdict(options.conditions),
        "faults": faults,
        "radio_waits": flight.radio_waits,
    }
    with LogWriter(path, plan, flight.control, "simulated", settings, patient=True) as log:
        for record in (*flight.recording, *flight.result.events, flight.result):
            log.write(record.packed() if isinstance(record, JournalPage | Logged) else record)
    if log.error:
        raise InputError(f"{log.error}. Choose another place with --log.")
    return log.holding(flight.result)
