"""Recognises the kind of a file by its content, and not by its name.

This keeps a command from overwriting a file of another kind, and lets an error say which kind was given by mistake.
"""

import contextlib
import re
import shlex
from enum import StrEnum
from pathlib import Path

from firmware_params.user_files.yamlfile import read_yaml
from swarmbus.errors import InputError

BENCH_HEADER = "# Written by `affineswarm bench`; its addresses hold for as long as that runs.\n"


class FileKind(StrEnum):
    """The kinds of file. Each value is the phrase that messages use for it."""

    LOG = "a flight log"
    PLAN = "a saved plan"
    PAGE = "a report page"
    PICTURE = "a picture of a plan"
    TABLE = "a table of a plan or flight"
    TRAJECTORY = "a Crazyswarm trajectory"
    ADDRESS_FILE = "a flight's address file"
    BENCH = "the bench's mission"
    MISSION = "a mission"
    FLEET = "a fleet file"
    MOCAP = "a motion_capture.yaml"
    PROFILE = "an airframe profile"
    OTHER = "a file of another kind"


# How each kind of file that affineswarm writes begins.
_OPENINGS = {
    FileKind.LOG: rb"\x89MCAP",
    FileKind.PAGE: rb'<!doctype html>.*<link rel="icon" href="data:,">',
    FileKind.PICTURE: rb'<svg xmlns=[^>]* role="img"><title>',
    FileKind.TABLE: rb"t,vehicle,phase,",
    FileKind.TRAJECTORY: rb"[dD]uration,x\^0,",
    FileKind.ADDRESS_FILE: rb'\{"flight":"[^"]*","mission":',
    FileKind.BENCH: re.escape(BENCH_HEADER.encode()),
}
# The top-level keys by which each kind of YAML file is recognised.
_KEYS = {
    FileKind.FLEET: {"robots", "crazyflies"},
    FileKind.MISSION: {"room", "goals", "fleet", "grid", "altitude"},
    FileKind.PROFILE: {"base", "all", "vehicles"},
}
MAX_PLAN_BYTES = 256 << 20  # 256 MB. It keeps a wrong file from filling the memory.
_HEAD_BYTES = 2000  # enough to hold each of the openings above


def _head(path: Path, size: int = _HEAD_BYTES) -> bytes:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(size)
    return b""


def is_plan(path: Path) -> bool:
    """Return whether the file is a saved plan, whatever its name, its encoding and the order of its keys."""
    if not re.match(rb"[\0\x80-\xff\s]*\{", _head(path)):
        return False
    return any(b'"affineswarm-plan"' in _head(path, size).replace(b"\0", b"") for size in (_HEAD_BYTES, MAX_PLAN_BYTES))


def kind_of(path: Path) -> FileKind:
    """Return the kind of a file. One that is missing, unreadable or unknown is of the kind OTHER."""
    head = _head(path)
    for kind, opening in _OPENINGS.items():
        if re.match(opening, head, re.DOTALL):
            return kind
    if is_plan(path):
        return FileKind.PLAN
    with contextlib.suppress(InputError):
        return kind_of_yaml(read_yaml(path))
    return FileKind.OTHER


def expect(kind: FileKind, data: object, source: object) -> None:
    """Raise InputError if parsed YAML is clearly of another kind. That helps more than a list of unknown keys."""
    if (found := kind_of_yaml(data)) not in (kind, FileKind.OTHER):
        remedy = "Name the right file."
        if (kind, found) == (FileKind.MISSION, FileKind.FLEET):
            remedy = f"Make a mission for it: affineswarm init --fleet {shlex.quote(str(source))}"
        raise InputError(f"{source}: is {found}, where {kind} is expected. {remedy}")


def kind_of_yaml(data: object) -> FileKind:
    """Return the kind of a parsed YAML file."""
    if isinstance(data, list):
        return FileKind.FLEET if data and isinstance(data[0], dict) and "id" in data[0] else FileKind.OTHER
    if not isinstance(data, dict):
        return FileKind.OTHER
    if data.get("format") == "affineswarm-plan":
        return FileKind.PLAN
    keys = {str(key).strip().lower(): value for key, value in data.items()}
    if any(isinstance(node, dict) and "ros__parameters" in node for node in data.values()):
        return FileKind.MOCAP
    kind = next((kind for kind, own in _KEYS.items() if own & keys.keys()), FileKind.OTHER)
    if kind is FileKind.PROFILE and ("version" not in keys or isinstance(keys.get("vehicles"), list)):
        return FileKind.OTHER
    return kind
