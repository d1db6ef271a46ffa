import pytest

from swarmbus.internal_errors import InternalErrors

pytestmark = pytest.mark.internal_error


def test_an_error_is_kept_once_with_its_traceback_however_often_and_with_whatever_value_it_is_raised():
    errors = InternalErrors("the node")
    for number in range(5):
        try:
            {}[number]
        except KeyError as error:
            errors.add_exception(error, 1.5)
    (event,) = errors.events
    assert (event.t, event.code, event.action) == (1.5, "internal_error", "land")
    assert event.traceback.startswith("In the node:\nTraceback") and event.traceback.endswith("KeyError: 0")


def test_the_errors_and_their_lengths_are_bounded_and_the_innermost_lines_are_kept():
    errors = InternalErrors("the node")
    for number in range(10):
        errors.add(f"line {number}\n" * 10_000 + "ValueError", 0.0)
    assert [(len(event.traceback) < 4100, event.traceback[-17:]) for event in errors.events] == [
        (True, f"line {number}\nValueError") for number in range(3)
    ]
