"""Collects warnings about a file while it is read.

The list of warnings is held in a context variable, so a function at any depth can add to it without being handed it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield the list that `add_warning` fills. Inside another such block, that block's list is used."""
    if (outer := _collected.get()) is not None:
        yield outer
        return
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def add_warning(warning: str) -> None:
    """Add a warning, unless it is there already or nobody is collecting warnings."""
    if (notes := _collected.get()) is not None and warning not in notes:
        notes.append(warning)
