"""What a script or a command needs from the place where the swarm flies: a simulation, the bench or the lab."""

import threading
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Protocol

from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.session import Flight, PreparedFlight, Session
from swarmbus.messages import Endpoint

PLANNING_TIMEOUT = 25.0  # wall seconds for one goal, after which the swarm lands. The search itself gives up after 10


class RunningFlight(ABC):
    """One flight, from its countdown until its result and its log are complete."""

    def __init__(self, flight: Flight) -> None:
        self.flight = flight
        self.goal_client = GoalClient(flight) if flight.plan.is_open else None
        self._lock = threading.Lock()
        self._result: FlightResult | None = None

    @property
    def is_over(self) -> bool:
        return self.flight.is_over

    def poll(self) -> None:
        """Land the swarm if the planner hangs. In real time, some thread must call this many times a second."""
        if self.goal_client and time.monotonic() > self.goal_client.planning_since + PLANNING_TIMEOUT:
            self.flight.order("fail")

    def result(self) -> FlightResult:
        """Call this once the flight is over. Any number of threads may, and the log is completed only once."""
        with self._lock:
            self._result = self._result or self._conclude()
            return self._result

    def _with_goals(self, result: FlightResult) -> FlightResult:
        if self.goal_client:
            result.details["goals"] = list(self.goal_client.goals)
        return result

    @abstractmethod
    def _conclude(self) -> FlightResult: ...


class Backend(Protocol):
    """It is connected once it has been made."""

    session: Session
    address: Endpoint | None  # of the conductor, for other programs' goals
    view_url: str | None

    def start_flight(self, prepared: PreparedFlight, log_path: Path | None) -> RunningFlight:
        """Arm the vehicles, and return when the countdown has begun. Raises Refused."""

    def idle(self, seconds: float) -> None:
        """Let time pass between flights."""

    def close(self) -> None:
        """Land if need be, and release the vehicles and every process."""
