"""Text for people goes to standard error. Standard output is only for --json."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

    from affineswarm.runtime.reporter import Level, Progress

_STYLES = {"info": "", "success": "green", "notice": "bold", "warning": "yellow", "error": "red"}
_TABLE_WIDTH = 400  # columns. A narrow terminal may wrap a line, which is better than a figure that is cut short
_REFRESH_RATE = 4  # Hz, of a progress bar. Drawing it must take little time from a flight


@functools.cache
def screen() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False)


def say(text: str, style: str = "") -> None:
    from affineswarm.runtime.reporter import without_control_characters

    with contextlib.suppress(OSError):  # a closed terminal must not get in the way of a landing
        screen().print(without_control_characters(text), style=style, soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence["str | Text"]], gap: int = 2) -> None:
    from rich.console import Console
    from rich.table import Table

    from affineswarm.runtime.reporter import without_control_characters

    table = Table(*header, box=None, pad_edge=False, padding=(0, gap, 0, 0))
    for row in rows:
        table.add_row(*(without_control_characters(cell) if isinstance(cell, str) else cell for cell in row))
    Console(stderr=True, markup=False, highlight=False, emoji=False, width=_TABLE_WIDTH).print(table)


def print_json(summary: dict[str, Any]) -> None:
    from groundstation.planning.storage import to_json

    print(to_json(summary))


class TerminalReporter:
    """Implements `Reporter`."""

    def say(self, text: str, level: "Level" = "info") -> None:
        say(text, _STYLES[level])

    @contextlib.contextmanager
    def progress(self, label: str, total: float) -> Iterator["Progress"]:
        """A bar in a terminal, and otherwise a line for each fifth."""
        if not screen().is_terminal:
            from affineswarm.runtime.reporter import progress_in_fifths

            with progress_in_fifths(self, label, total) as update:
                yield update
            return
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=screen(), refresh_per_second=_REFRESH_RATE, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield lambda done, detail: bar.update(task, completed=done, description=detail)


TERMINAL = TerminalReporter()
