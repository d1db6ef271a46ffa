"""Tell a bad message from a bug of our own, and keep the bug's traceback so that it reaches the operator.

A process that flies vehicles must not die of an exception, and must not hide one. So each core catches exceptions at
its entry points, and publishes them as the event `internal_error`, which lands the swarm.
"""

import traceback

from swarmbus.events import Code
from swarmbus.messages import Event

# The different errors that one process keeps. Every status repeats them, and the first is nearly always the cause.
MAX_ERRORS = 3
MAX_TRACEBACK_LENGTH = 4000  # characters, which is about 25 stack frames. The innermost ones are kept


class MalformedMessage(ValueError):
    """A message that no correct sender would send. It is dropped and counted. Any other exception is our own bug."""


class InternalErrors:
    """The errors that one process has raised, as events."""

    def __init__(self, process: str) -> None:
        self.process = process
        self.events: list[Event] = []
        self._locations: set[str] = set()

    def add_exception(self, error: BaseException, t: float) -> None:
        if len(self.events) < MAX_ERRORS:  # formatting is slow, and a broken loop raises at every tick
            self.add("".join(traceback.format_exception(error)), t)

    def add(self, text: str, t: float) -> None:
        """`text` is a traceback. An error that is raised again from the same lines is kept only once."""
        location = text.strip().rpartition("\n")[0] or text
        if location not in self._locations and len(self.events) < MAX_ERRORS:
            self._locations.add(location)
            text = f"In {self.process}:\n{text.strip()[-MAX_TRACEBACK_LENGTH:]}"
            self.events.append(Event.of(t, None, Code.INTERNAL_ERROR, traceback=text))
