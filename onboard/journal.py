"""All that a node's core hears, kept so that the core can be run on it again.

The entries are stored in flight logs: a field may be added, with a default, and none is ever removed.
"""

import contextlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from onboard.core import NodeCore
from onboard.records import COMMAND
from swarmbus.arrays import Array, Trajectory, read_reference
from swarmbus.layouts import COMMANDED, READING
from swarmbus.messages import Control, Journal, LinkReport, Reference, Stands, VehicleSetup

PAGE = 100  # entries, which keeps a message far below the bus's limit


class Entry(msgspec.Struct, frozen=True, tag=str.lower, array_like=True, gc=False):
    pass


class Began(Entry, frozen=True):
    control: Control
    setups: list[VehicleSetup]


class Links(Entry, frozen=True):
    reports: list[LinkReport]


class Armed(Entry, frozen=True):
    stands: Stands


class Frame(Entry, frozen=True):
    stamp: float
    poses: bytes  # float64 [fleet, 7]
    doubt: float


class Readings(Entry, frozen=True):
    rows: bytes  # layouts.READING


class Offered(Entry, frozen=True):
    now: float
    reference: Reference


class Stopped(Entry, frozen=True):
    now: float


class Tick(Entry, frozen=True):
    now: float


Heard = Began | Links | Armed | Frame | Readings | Offered | Stopped | Tick


@dataclass(frozen=True)
class Page:
    """Entries as they were noted; packing them can wait."""

    source: str
    number: int
    entries: list[Any]
    commands: list[bytes]

    def packed(self) -> Journal:
        given = np.frombuffer(b"".join(self.commands), COMMAND)
        commands = given[list(COMMANDED.names or ())].astype(COMMANDED).tobytes()
        entries = msgspec.msgpack.encode(self.entries, enc_hook=np.generic.item)
        return Journal(self.source, self.number, entries, commands)


class Notebook:
    """With a `limit`, it keeps only so many of the newest entries."""

    def __init__(self, source: str, limit: int | None = None) -> None:
        self.source, self._pages = source, 0
        self.entries: deque[Any] = deque(maxlen=limit)
        self.commands: deque[bytes] = deque(maxlen=limit)

    def tear_off(self) -> list[Page]:
        """All that has been noted since the last call."""
        pages = []
        while self.entries:
            entries = [self.entries.popleft() for _ in range(min(PAGE, len(self.entries)))]
            commands = [self.commands.popleft() for entry in entries if type(entry) is Tick]
            pages.append(Page(self.source, self._pages, entries, commands))
            self._pages += 1
        return pages


class JournalledCore(NodeCore):
    def __init__(self, name: str, control: Control, setups: list[VehicleSetup], limit: int | None = None) -> None:
        super().__init__(name, control, setups)
        self.notebook = Notebook(name, limit)
        self._command_bytes = self.commands.view(np.uint8)
        self._add = self.notebook.entries.append
        self._add(Began(control, setups))

    def afresh(self, now: float) -> "JournalledCore":
        """A core that has heard only what this one still has noted, so that its journal is whole however long this
        one waited to be armed.
        """
        core = JournalledCore(self.name, self.control, self.setups)
        for entry in self.notebook.entries:
            play(core, entry)
        if self.stopped:
            core.stop(now)
        return core

    def hear_links(self, reports: list[LinkReport]) -> None:
        self._add(Links(reports))
        super().hear_links(reports)

    def arm(self, stands: Stands) -> None:
        self._add(Armed(stands))
        super().arm(stands)

    def observe(self, stamp: float, poses: Array, doubt: float = 0.0) -> None:
        self._add(Frame(stamp, poses.tobytes(), doubt))
        super().observe(stamp, poses, doubt)

    def hear_telemetry(self, readings: Array) -> None:
        self._add(Readings(readings.tobytes()))
        super().hear_telemetry(readings)

    def accept(self, offered: Trajectory, now: float) -> bool:
        self._add(Offered(now, offered.message))
        return super().accept(offered, now)

    def stop(self, now: float) -> None:
        self._add(Stopped(now))
        super().stop(now)

    def tick(self, now: float) -> Array:
        commands = super().tick(now)
        self._add(Tick(now))
        self.notebook.commands.append(self._command_bytes.tobytes())
        return commands


def play(core: NodeCore, entry: Heard) -> None:
    """Tell a core one entry. What it refused as malformed when it was noted, it refuses again."""
    with contextlib.suppress(ValueError, KeyError):
        match entry:
            case Tick(now):
                core.tick(now)
            case Frame(stamp, poses, doubt):
                core.observe(stamp, np.frombuffer(poses, "<f8").reshape(core.control.fleet_size, 7).copy(), doubt)
            case Readings(rows):
                core.hear_telemetry(np.frombuffer(rows, READING).reshape(len(core.setups)).copy())
            case Offered(now, reference):
                core.accept(read_reference(reference), now)
            case Stopped(now):
                core.stop(now)
            case Links(reports):
                core.hear_links(reports)
            case Armed(stands):
                core.arm(stands)
