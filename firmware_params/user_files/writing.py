"""Writes users' files whole or not at all, and never over a file of another kind.

Text goes to a hidden draft beside its target, and the draft is renamed once it is complete. A log is written in place,
so that it survives a crash.
"""

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

from firmware_params.user_files.kinds import FileKind, kind_of
from swarmbus.errors import InputError


def _is_stream(path: Path) -> bool:
    """Return whether the path is a pipe or a device, such as /dev/stdout."""
    named_by_number = path.absolute().parent in (Path("/dev"), Path("/dev/fd"))
    return named_by_number or (os.path.exists(path) and not (path.is_file() or path.is_dir()))


def _holds_something(path: Path) -> bool:
    return os.path.isfile(path) and not _is_stream(path) and path.stat().st_size > 0


def _cannot_write(path: Path, why: object) -> InputError:
    return InputError(f"{path}: cannot be written ({why}). Choose another place.")


def _check_kind(path: Path, kind: FileKind) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder, where {kind} is to be written. Give a file's name.")
    if _holds_something(path) and ((found := kind_of(path)) is not kind or found is FileKind.OTHER):
        raise InputError(f"{path}: is {found}, and is left as it is. Choose another name for {kind}.")


def _identity(path: Path) -> object:
    """Return a value that is the same for every name of one file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check_outputs(inputs: Iterable[Path], *outputs: tuple[Path | None, FileKind]) -> None:
    """Raise InputError if an output cannot be written, or would replace an input or a file of another kind.

    Commands call this first, so that no work is lost. An output whose path is None is not wanted, and is skipped.
    """
    taken = dict.fromkeys(map(_identity, inputs), "reads")
    for path, kind in outputs:
        if path is None or _is_stream(path):
            continue
        if use := taken.get(_identity(path)):
            raise InputError(f"{path}: is a file that this command {use}. Choose another name for {kind}.")
        taken[_identity(path)] = "already writes"
        _check_kind(path, kind)
        folder = next(parent for parent in Path(os.path.realpath(path)).parents if os.path.exists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise _cannot_write(path, f"{folder} is {'read-only' if folder.is_dir() else 'not a folder'}")


def other_names(path: Path) -> Iterator[Path]:
    """Yield the free names beside a path: `flight-2.mcap`, `flight-3.mcap` and so on."""
    names = (path.with_name(f"{path.stem}-{number}{path.suffix}") for number in itertools.count(2))
    return (name for name in names if not os.path.lexists(name))


@contextlib.contextmanager
def writing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """Yield a text file to write. It replaces an earlier file only if it is complete and of the same kind."""
    in_place, target = _is_stream(path), Path(os.path.realpath(path))  # a link stays a link
    draft = path if in_place else target.with_name(f".{target.name[:100]}.{os.getpid()}")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", encoding=encoding, errors="surrogateescape", newline="") as file:
            yield file
            if not in_place:
                file.flush()
                os.fsync(file.fileno())
        if not in_place:
            if target.exists():
                _check_kind(path, kind_of(draft))
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Write a whole file, with the guarantees of `writing`."""
    with writing(path, encoding) as file:
        file.write(text)


def open_log(path: Path) -> tuple[BinaryIO, Path | None]:
    """Open a new log. Return the file, and the path to which an earlier log of that name was moved.

    A flight cannot be repeated, so a log is never overwritten.
    """
    _check_kind(path, FileKind.LOG)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        earlier = None
        if _holds_something(path):
            target = Path(os.path.realpath(path))
            earlier = target.rename(next(other_names(target if path.is_symlink() else path)))
        return path.open("wb"), earlier
    except OSError as error:
        raise _cannot_write(path, error.strerror) from error
