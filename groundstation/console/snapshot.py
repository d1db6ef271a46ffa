"""What the console knows at one moment. The monitor's thread makes these records, and the screen only reads them.

A snapshot holds the times at which messages arrived, and not their ages. So its data turns stale on the screen even if
the thread that should replace it has failed.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from groundstation.flight.flight_registry import FlightInfo
from swarmbus.messages import Event, FlightState, LinkQuality, OrderKind

STALE_AGE = 0.5  # s of flight time. Nodes report every 0.05 s, so this is ten missed statuses in a row.


@dataclass(frozen=True)
class FlightSnapshot:
    """One flight. Vehicles are given by their index, and times are on this host's monotonic clock."""

    flight_info: FlightInfo
    health: dict[int, np.void] = field(default_factory=dict)
    status_times: dict[int, float] = field(default_factory=dict)  # when each vehicle's newest status arrived
    state: FlightState | None = None  # None before a take-off, and between two flights of one connection
    state_time: float = -math.inf
    between_flights: bool = False
    identity_known: bool = False  # the vehicles take off without another identity check
    events: list[Event] = field(default_factory=list)
    stopping: bool = False  # this console, or another program, has ordered a stop
    unconfirmed: list[str] = field(default_factory=list)  # the vehicles that have not confirmed that stop
    pending: OrderKind | None = None  # a hold, resume or landing that the conductor has not confirmed
    finished: bool = False  # every node has reported that it is shutting down
    disconnected: bool = False  # the flight's processes are gone, so nothing is sent to it any more
    links: dict[str, LinkQuality] = field(default_factory=dict)
    lost_radios: list[str] = field(default_factory=list)
    unreachable: str = ""  # why no socket could be opened, such as a missing key folder

    def status_age(self, index: int, now: float) -> float:
        """Return the seconds of flight time since a vehicle's newest status, or infinity if none has arrived."""
        return (now - self.status_times.get(index, -math.inf)) * self.flight_info.time_scale

    def is_stale(self, index: int, now: float) -> bool:
        return self.status_age(index, now) > STALE_AGE and not self.finished

    def conductor_is_silent(self, now: float) -> bool:
        return (now - self.state_time) * self.flight_info.time_scale > STALE_AGE


@dataclass(frozen=True)
class ConsoleSnapshot:
    """Every flight, the oldest first, and the console's own condition."""

    flights: list[FlightSnapshot] = field(default_factory=list)
    stop_in_force: bool = False  # a flight that starts now is stopped too
    searching: bool = False  # the registry has not been read since the stop key was pressed
    traceback: str = ""  # of the first error in the console's own code
