"""The goals that other programs send, from their arrival at the session until they are answered."""

from groundstation.flight.answers import TOO_MANY_GOALS, AnswerHistory
from swarmbus.messages import Answer, Goal


class GoalQueue:
    """Of the goals that wait for the planner, only the newest is kept."""

    def __init__(self) -> None:
        self._history = AnswerHistory()
        self._waiting: Goal | None = None
        self._being_planned = ""  # the id of the goal that the planner has taken
        self._unsent: dict[str, Answer] = {}

    def receive(self, goal: Goal) -> None:
        if known := self._history.get(goal.id):
            self._unsent[goal.id] = known
        elif goal.id == self._being_planned or (self._waiting and goal.id == self._waiting.id):
            return
        elif self._history.is_full:
            self.answer(Answer(goal.id, False, TOO_MANY_GOALS))
        else:
            if self._waiting:
                self.answer(Answer(self._waiting.id, False, "A newer goal came before this one was planned."))
            self._waiting = goal

    def take(self) -> Goal | None:
        """The goal to plan next. The caller must answer it."""
        goal, self._waiting = self._waiting, None
        if goal:
            self._being_planned = goal.id
        return goal

    def answer(self, answer: Answer) -> None:
        self._history.add(answer)
        self._unsent[answer.id] = answer

    @property
    def has_answers(self) -> bool:
        return bool(self._unsent)

    def take_answers(self) -> list[Answer]:
        """The answers to send now. If one is lost, the program repeats its goal, and it is sent again."""
        answers, self._unsent = list(self._unsent.values()), {}
        return answers
