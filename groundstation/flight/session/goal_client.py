"""Goals and holds for one flight, from a script or from another program. It works in simulation and in real time."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from groundstation.flight.session.replanner import Replanner
from groundstation.flight.session.session import Flight
from groundstation.mission.schema import GoalEntry
from swarmbus.errors import FlightEnded, SwarmError
from swarmbus.events import operator_text
from swarmbus.messages import Event, GoalStatus, PathUpdate

# Seconds for the conductor to take or refuse a path update, or to obey a hold. The slowest case is an update that
# waits for the swarm to brake, which takes a few seconds at low accelerations.
ANSWER_TIME = 10.0
MAX_RECORDED_GOALS = 2000  # in the result, which keeps it below about a megabyte
_FLYING = ("note", "slow", "hold")  # the actions that do not end a flight


def ending_cause(events: list[Event]) -> Event | None:
    """The first event that ended a flight."""
    return min((event for event in events if event.action not in _FLYING), key=lambda event: event.t, default=None)


class GoalClient:
    """No wait needs a time-out of its own, because a low battery ends the flight."""

    def __init__(self, flight: Flight) -> None:
        self._flight, self.replanner, self._lock = flight, Replanner(flight.plan), threading.Lock()
        self.goals: list[dict[str, Any]] = []  # for the result: each goal, and whether it was taken
        self.planning_since = math.inf  # on the monotonic clock

    def take_goal(self, goal: GoalEntry) -> None:
        """Returns when the new path is committed. Raises NoSafePlan or FlightEnded."""
        with self._lock:
            record = {"t": round(self._flight.t, 3)} | goal.model_dump(exclude_defaults=True)
            self.planning_since = time.monotonic()
            try:
                self.replanner.take_goal(goal, self)
                record["taken"] = True
            except SwarmError as refusal:
                record |= {"taken": False, "reason": str(refusal)}
                raise
            finally:
                self.planning_since = math.inf
                if len(self.goals) < MAX_RECORDED_GOALS and "taken" in record:
                    self.goals.append(record)

    def goal_status(self) -> GoalStatus:
        self.check_flying()
        state = self._flight.state
        assert state is not None and state.goal_status is not None
        return replace(state.goal_status, s=state.goal_status.s + max(self._flight.t - state.t, 0.0) * state.rate)

    def offer(self, update: PathUpdate) -> GoalStatus:
        self._flight.offer(update)
        self._wait_for_answer(lambda status: update.number in (status.update, status.refused))
        return self.goal_status()

    @property
    def has_arrived(self) -> bool:
        return self._status_shows(lambda status: status.arrived)

    def hold(self, held: bool) -> None:
        """Begin or end the script's own hold. The operator's hold is not affected."""
        self.check_flying()
        self._flight.order("pause" if held else "proceed")
        self._wait_for_answer(lambda status: status.paused == held)

    def _status_shows(self, condition: Callable[[GoalStatus], bool]) -> bool:
        return bool((state := self._flight.state) and state.goal_status and condition(state.goal_status))

    def _wait_for_answer(self, answered: Callable[[GoalStatus], bool]) -> None:
        deadline = self._flight.t + ANSWER_TIME
        self.wait(lambda: self._status_shows(answered) or self._flight.t > deadline)
        if not self._status_shows(answered):
            self._flight.order("fail")
            raise FlightEnded(f"The conductor did not answer in {ANSWER_TIME:g} s, so the swarm is told to land.")

    def wait(self, done: Callable[[], bool], until: float = math.inf) -> None:
        """Wait for a condition, which is also tested at the flight's time `until`. Raises FlightEnded."""
        self.check_flying()
        while not done():
            self._flight.pass_time(until)
            self.check_flying()

    def check_flying(self) -> None:
        """Raises FlightEnded if the swarm has begun to land."""
        flight, state = self._flight, self._flight.state
        is_finishing = bool(state and state.goal_status and state.goal_status.finishing)
        if flight.is_over or is_finishing or (state and (state.aborted or state.action not in _FLYING)):
            cause = ending_cause(list(flight.recorder.events.events))
            why = f": {cause.subject}: {operator_text(cause.code)}" if cause else ""
            raise FlightEnded(f"The flight has ended, or the swarm is landing{why}.")
