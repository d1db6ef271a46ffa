"""Writing users' output files: whole or not at all, with a clear error."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from swarmbus.errors import InputError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    """An earlier file of that name survives unless the new one is complete."""
    in_place = path.exists() and not path.is_file()  # a pipe or a device
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not in_place:
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text)
