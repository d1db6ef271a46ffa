"""Between a real-time flight's loop, which owns the sockets, and the threads that plan: a script's, and one for the
goals that other programs send.
"""

import math
import threading
import time
from collections import deque

import msgspec

from groundstation.flight.session.core import Session
from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.replanner import parse_goal
from swarmbus.clock import Every
from swarmbus.errors import SwarmError
from swarmbus.messages import Answer, FlightState, Goal, OrderKind, PathUpdate

PLANNING_PATIENCE = 25.0  # wall seconds; a search gives up after 10
_REMEMBERED = 200  # answers


class GoalServer:
    def __init__(self, session: Session) -> None:
        self._session, self._changed = session, threading.Condition()
        self.goal_client, self.is_over = GoalClient(session.plan, self), False
        self._orders: deque[OrderKind] = deque(maxlen=16)
        self._course: PathUpdate | None = None
        self._sent: PathUpdate | None = None
        self._repeat = Every(0.1)
        self._waiting: Goal | None = None
        self._answers: dict[str, Answer | None] = {}  # None while it is being planned
        self._unsent: deque[Answer] = deque(maxlen=_REMEMBERED)
        threading.Thread(target=self._take_goals, name="affineswarm goals", daemon=True).start()

    @property
    def t(self) -> float:
        return self._session.t

    @property
    def state(self) -> FlightState | None:
        return self._session.operator.state

    def pass_time(self, until: float = math.inf) -> None:
        with self._changed:
            self._changed.wait(min(max(until - self.t, 0.0) / self._session.clock.scale, 0.05))

    def order(self, kind: OrderKind) -> None:
        self._orders.append(kind)

    def offer(self, course: PathUpdate) -> None:
        self._course = course

    def serve(self) -> None:
        """In the loop's thread, at each pass."""
        operator, inbox = self._session.operator, self._session.flight_info.conductor.inbox
        if time.monotonic() > self.goal_client.planning_since + PLANNING_PATIENCE:
            operator.order("fail")
        while self._orders:
            operator.order(self._orders.popleft())
        course, goal_status = self._course, operator.state and operator.state.goal_status
        is_open = course and goal_status and course.number not in (goal_status.course, goal_status.refused)
        if course and is_open and (course is not self._sent or self._repeat.due(time.monotonic())):
            self._sent = course if operator.bus.send(inbox, course) else None
        with self._changed:
            while operator.goals:
                self._hear(operator.goals.popleft())
            while self._unsent:
                operator.bus.send(inbox, self._unsent.popleft())
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.is_over = True
            self._changed.notify_all()

    def _hear(self, goal: Goal) -> None:
        """Of those that wait for the planner, only the newest is kept."""
        if goal.id in self._answers:
            self._unsent.extend(filter(None, [self._answers[goal.id]]))
            return
        if self._waiting:
            self._answer(Answer(self._waiting.id, False, "A newer goal came before this one was planned."))
        self._waiting, self._answers = goal, dict(list(self._answers.items())[-_REMEMBERED:]) | {goal.id: None}

    def _answer(self, answer: Answer) -> None:
        with self._changed:
            self._answers[answer.id] = answer
            self._unsent.append(answer)

    def _take_goals(self) -> None:
        while not self.is_over:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self.is_over, 1.0)
                goal, self._waiting = self._waiting, None
            if goal is None:
                continue
            try:
                self.goal_client.steer(parse_goal(msgspec.structs.asdict(goal) | {"id": None}))
                self._answer(Answer(goal.id, True))
            except SwarmError as refusal:
                self._answer(Answer(goal.id, False, str(refusal)))
            except BaseException:
                self.order("fail")
                raise
