from groundstation.flight import answers
from groundstation.flight.answers import TOO_MANY_GOALS, AnswerHistory
from swarmbus.messages import Answer


def test_the_first_answer_to_an_id_stands():
    history = AnswerHistory()
    history.add(Answer("a", True))
    history.add(Answer("a", False, "later"))
    assert (history.get("a"), history.get("b"), history.is_full) == (Answer("a", True), None, False)


def test_a_full_history_forgets_nothing_and_stays_bounded(monkeypatch):
    monkeypatch.setattr(answers, "MAX_GOALS", 3)
    history = AnswerHistory()
    history.add(Answer("refused", False, TOO_MANY_GOALS))
    for number in range(100):
        history.add(Answer(str(number), True))
        assert history.is_full == (number >= 2)
    assert [number for number in range(100) if history.get(str(number))] == list(range(6))
    assert history.get("refused") is None
