"""The answers to other programs' goals. A goal that is repeated gets the same answer, and is not flown again."""

from swarmbus.messages import Answer

# The most goals with an id that one flight takes. That is over a hundred a second for a whole battery, and the answers
# take at most about 30 MB. Later goals are refused, because forgetting an id could make its goal fly twice.
MAX_GOALS = 50_000
TOO_MANY_GOALS = f"This flight has answered {MAX_GOALS:,} goals, which is the limit. Land, and take off again."


class AnswerHistory:
    def __init__(self) -> None:
        self._answers: dict[str, Answer] = {}

    @property
    def is_full(self) -> bool:
        return len(self._answers) >= MAX_GOALS

    def get(self, goal_id: str) -> Answer | None:
        return self._answers.get(goal_id)

    def add(self, answer: Answer) -> None:
        if answer.reason != TOO_MANY_GOALS and len(self._answers) < 2 * MAX_GOALS:
            self._answers.setdefault(answer.id, answer)
