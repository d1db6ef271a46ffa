from groundstation.flight import answers
from groundstation.flight.session.goal_queue import GoalQueue
from swarmbus.messages import Answer, Goal


def queue_with(*ids, queue=None):
    queue = queue or GoalQueue()
    for goal_id in ids:
        queue.receive(Goal(goal_id, [0, 0, 1]))
    return queue


def test_only_the_newest_waiting_goal_is_planned_and_the_others_are_told_why():
    queue = queue_with("a", "a", "b", "b")
    assert (queue.take().id, queue.take(), queue.has_answers) == ("b", None, True)
    (answer,) = queue.take_answers()
    assert (answer.id, answer.taken, "newer goal" in answer.reason, queue.has_answers) == ("a", False, True, False)


def test_a_repeat_is_ignored_while_its_goal_is_planned_and_is_answered_again_afterwards():
    queue = queue_with("a")
    queue.take()
    assert (queue_with("a", queue=queue).take(), queue.take_answers()) == (None, [])
    queue.answer(Answer("a", True))
    assert queue.take_answers() == queue_with("a", "a", queue=queue).take_answers() == [Answer("a", True)]
    assert queue.take() is None


def test_beyond_the_limit_new_goals_are_refused_and_old_ones_are_still_answered(monkeypatch):
    monkeypatch.setattr(answers, "MAX_GOALS", 2)
    queue = queue_with("a", "b", "c")
    first = queue.take_answers()[0]
    assert queue_with("d", "a", queue=queue).take_answers() == [Answer("d", False, answers.TOO_MANY_GOALS), first]
    assert queue.take().id == "c"
