"""Words for people go to standard error; standard output is for --json alone."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text


@functools.cache
def screen() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False)


def _harmless(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, style: str = "") -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not get in the way of a landing
        screen().print(_harmless(text), style=style, soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence["str | Text"]], gap: int = 2) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=None, pad_edge=False, padding=(0, gap, 0, 0))
    for row in rows:
        table.add_row(*(_harmless(cell) if isinstance(cell, str) else cell for cell in row))
    # A narrow terminal may wrap a line, which is better than a figure cut short.
    Console(stderr=True, markup=False, highlight=False, emoji=False, width=400).print(table)


def print_json(summary: dict[str, Any]) -> None:
    from groundstation.planning.storage import to_json

    print(to_json(summary))


@contextlib.contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float, str], None]]:
    """Yields a function of how much is done and a few words. Without a terminal it prints each fifth."""
    if not screen().is_terminal:
        fifths = {0}

        def print_fifths(done: float, words: str) -> None:
            if (fifth := int(5 * done / total)) not in fifths:
                fifths.add(fifth)
                say(f"{label} {done / total:.0%} {words}")

        yield print_fifths
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=screen(), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, words: bar.update(task, completed=done, description=words)
