"""Tell the bugs of this program from the failures of a link, and collect the bugs' tracebacks for the node."""

import threading
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from onboard.links import LinkFailure

MAX_TRACEBACKS = 16  # kept between two calls of `take`. One is enough to land, and the first usually shows the cause.

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_link_problem(error: Exception) -> bool:
    """Whether the hardware explains this exception. USB errors are OSErrors, and cflib raises bare Exceptions."""
    return isinstance(error, LinkFailure | OSError) or type(error) is Exception


class ErrorCollector:
    """Any thread may add an exception. A bug that repeats is kept once, until the node has taken it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tracebacks: dict[object, str] = {}  # by the type of the exception and the lines that led to it

    def add(self, error: Exception) -> None:
        """Keep the traceback of an unexpected exception."""
        key = type(error), tuple((frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__))
        if key in self._tracebacks or len(self._tracebacks) >= MAX_TRACEBACKS:
            return
        text = f"In thread {threading.current_thread().name}:\n" + "".join(traceback.format_exception(error))
        with self._lock:
            if len(self._tracebacks) < MAX_TRACEBACKS:
                self._tracebacks[key] = text

    def explain(self, error: Exception) -> str:
        """Return the text for a link's report. If the exception is a bug, keep its traceback too."""
        if is_link_problem(error):
            return str(error).split("\n")[0] or repr(error)
        self.add(error)
        return f"affineswarm had an internal error ({type(error).__name__}). Please report it, with its traceback"

    def guard(self, function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result | None]:
        """Wrap a thread's target or a cflib callback, whose exceptions would otherwise reach nobody."""

        def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result | None:
            try:
                return function(*arguments, **options)
            except Exception as error:
                self.add(error)
                return None

        return guarded

    def take(self) -> list[str]:
        """Return the tracebacks that were added since the last call, oldest first."""
        with self._lock:
            taken, self._tracebacks = self._tracebacks, {}
        return list(taken.values())
