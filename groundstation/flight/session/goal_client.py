"""What a script or a listening flight does with the swarm, the same wherever that flies."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from msgspec.structs import replace

from groundstation.flight.result import FlightResult
from groundstation.flight.session.replanner import Replanner
from groundstation.mission.schema import GoalEntry
from groundstation.planning.plan import Plan
from swarmbus.errors import FlightEnded, SwarmError
from swarmbus.events import operator_text
from swarmbus.messages import FlightState, GoalStatus, OrderKind, PathUpdate

ANSWER_TIME = 10.0  # s for the conductor to take or refuse a course, or to obey a hold
MOST_GOALS = 2000  # that are kept for the log
_FLYING = ("note", "slow", "hold")


class Flight(Protocol):
    """A flight from its countdown on."""

    @property
    def t(self) -> float: ...

    @property
    def state(self) -> FlightState | None: ...

    @property
    def is_over(self) -> bool: ...

    def pass_time(self, until: float = math.inf) -> None:
        """Returns within a few hundredths of a second of the flight's time, and at `until` at the latest."""

    def order(self, kind: OrderKind) -> None: ...

    def offer(self, course: PathUpdate) -> None: ...


class GoalClient:
    """Every wait ends with the flight, which its packs bound."""

    def __init__(self, plan: Plan, flight: Flight) -> None:
        self._flight, self.replanner, self._lock = flight, Replanner(plan), threading.Lock()
        self._goals: list[dict[str, Any]] = []
        self.planning_since = math.inf  # on the monotonic clock

    def steer(self, goal: GoalEntry) -> None:
        """Returns once the goal is taken. Raises NoSafePlan or FlightEnded."""
        with self._lock:
            record = {"t": round(self._flight.t, 3)} | goal.model_dump(exclude_defaults=True)
            self.planning_since = time.monotonic()
            try:
                self.replanner.steer(goal, self)
                record["taken"] = True
            except SwarmError as refusal:
                record |= {"taken": False, "reason": str(refusal)}
                raise
            finally:
                self.planning_since = math.inf
                self._goals += [record] * (len(self._goals) < MOST_GOALS and "taken" in record)

    def goal_status(self) -> GoalStatus:
        self.wait(lambda: self._flight.state is not None)
        state = self._flight.state
        assert state is not None and state.goal_status is not None
        return replace(state.goal_status, s=state.goal_status.s + max(self._flight.t - state.t, 0.0) * state.rate)

    def offer(self, course: PathUpdate) -> GoalStatus:
        self._flight.offer(course)
        self._await_answer(lambda goal_status: course.number in (goal_status.course, goal_status.refused))
        return self.goal_status()

    @property
    def has_arrived(self) -> bool:
        return self._shows(lambda goal_status: goal_status.arrived)

    def hold(self, held: bool) -> None:
        """The script's own hold. The operator's is not touched."""
        self.check_flying()
        self._flight.order("pause" if held else "proceed")
        self._await_answer(lambda goal_status: goal_status.paused == held)

    def _shows(self, condition: Callable[[GoalStatus], bool]) -> bool:
        return bool((state := self._flight.state) and state.goal_status and condition(state.goal_status))

    def _await_answer(self, answered: Callable[[GoalStatus], bool]) -> None:
        deadline = self._flight.t + ANSWER_TIME
        self.wait(lambda: self._shows(answered) or self._flight.t > deadline)
        if not self._shows(answered):
            self._flight.order("fail")
            raise FlightEnded(f"The conductor did not answer in {ANSWER_TIME:g} s, so the swarm is told to land.")

    def wait(self, done: Callable[[], bool], until: float = math.inf) -> None:
        """Raises FlightEnded if the swarm begins to land first."""
        self.check_flying()
        while not done():
            self._flight.pass_time(until)
            self.check_flying()

    def check_flying(self) -> None:
        state = self._flight.state
        if self._flight.is_over or (state and state.action not in _FLYING):
            causes = [event for event in state.events if event.action not in _FLYING] if state else []
            why = f": {causes[0].subject}: {operator_text(causes[0].code)}" if causes else ""
            raise FlightEnded(f"The flight has ended, or the swarm is landing{why}.")

    def with_goals(self, result: FlightResult) -> FlightResult:
        result.details["goals"] = list(self._goals)
        return result
