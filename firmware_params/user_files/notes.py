"""Warnings about a file, from however deep in its reading they arise."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_open: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextlib.contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Yields the list that `note` fills, each warning once. Within another such block, it is that block's list."""
    if (outer := _open.get()) is not None:
        yield outer
        return
    notes: list[str] = []
    token = _open.set(notes)
    try:
        yield notes
    finally:
        _open.reset(token)


def note(warning: str) -> None:
    if (notes := _open.get()) is not None and warning not in notes:
        notes.append(warning)
