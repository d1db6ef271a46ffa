"""Where messages for people go. The command line shows them in a terminal, and a script sends them to `logging`."""

import atexit
import contextlib
import logging
import queue
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Literal, Protocol

Level = Literal["info", "success", "notice", "warning", "error"]  # a notice is information that must not be missed
Progress = Callable[[float, str], None]  # takes how much is done, and a few words about what is being done

_LOGGING_LEVELS = {"warning": logging.WARNING, "error": logging.ERROR}
_MAX_BACKLOG = 1000  # messages that may wait for a blocked terminal. Later ones are lost
_FLUSH_TIME = 0.2  # wall seconds for which `flush` waits. A terminal that is not blocked needs far less


class Reporter(Protocol):
    def say(self, text: str, level: Level = "info") -> None: ...

    def progress(self, label: str, total: float) -> AbstractContextManager[Progress]: ...


def without_control_characters(text: str) -> str:
    """A name from a user's file must not be able to command the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


@contextlib.contextmanager
def progress_in_fifths(reporter: Reporter, label: str, total: float) -> Iterator[Progress]:
    """Report progress as lines of text, one for each fifth."""
    reported = {0}

    def update(done: float, detail: str) -> None:
        if (fifth := int(5 * done / total)) not in reported:
            reported.add(fifth)
            reporter.say(f"{label} {done / total:.0%} {detail}")

    yield update


class SilentReporter:
    def say(self, text: str, level: Level = "info") -> None:
        """The API's `simulate` prints nothing, because its result holds everything."""

    def progress(self, label: str, total: float) -> AbstractContextManager[Progress]:
        return contextlib.nullcontext(lambda done, detail: None)


class LoggingReporter:
    """Sends messages to the logger `affineswarm`, or to standard error if the program has not set up logging.

    A thread of its own does the writing. So a terminal that is blocked, by Ctrl-S or a pager, delays no command.
    """

    def __init__(self) -> None:
        self._logger = logging.getLogger("affineswarm")
        self._backlog: queue.Queue[tuple[str, Level] | threading.Event] = queue.Queue(_MAX_BACKLOG)
        self._writer = threading.Thread(target=self._write_all, name="affineswarm messages", daemon=True)
        self._writer.start()
        atexit.register(self._wait_until_written)

    def say(self, text: str, level: Level = "info") -> None:
        with contextlib.suppress(queue.Full):
            self._backlog.put_nowait((without_control_characters(text), level))

    def progress(self, label: str, total: float) -> AbstractContextManager[Progress]:
        return progress_in_fifths(self, label, total)

    def flush(self) -> None:
        """Wait briefly for the messages so far to be written, so that they come before the script's own output."""
        written = threading.Event()
        with contextlib.suppress(queue.Full):
            self._backlog.put_nowait(written)
            written.wait(_FLUSH_TIME)

    def _wait_until_written(self) -> None:
        """Python aborts if it ends while another thread is writing to standard error, and the messages are lost."""
        if self._writer.is_alive():  # it is not in a forked process
            self._backlog.join()

    def _write_all(self) -> None:
        while True:
            item = self._backlog.get()
            if isinstance(item, threading.Event):
                item.set()
            else:
                with contextlib.suppress(Exception):  # standard error may be closed, or the program's handler may raise
                    self._write(*item)
            self._backlog.task_done()

    def _write(self, text: str, level: Level) -> None:
        if self._logger.hasHandlers():
            self._logger.log(_LOGGING_LEVELS.get(level, logging.INFO), "%s", text)
        else:
            print(text, file=sys.stderr, flush=True)
