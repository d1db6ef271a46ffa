"""All that a node's core hears, kept so that the core can be run on it again.

The entries are stored in flight logs: a field may be added, with a default, and none is ever removed.
"""

import contextlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from onboard.core import NodeController
from onboard.records import COMMAND
from swarmbus.arrays import Array, Trajectory, read_reference
from swarmbus.layouts import COMMANDED, READING
from swarmbus.messages import ControlSettings, Journal, LinkReport, Reference, TakeoffPositions, VehicleSetup

PAGE = 100  # entries, which keeps a message far below the bus's limit


class Entry(msgspec.Struct, frozen=True, tag=str.lower, array_like=True, gc=False):
    pass


class Began(Entry, frozen=True):
    control: ControlSettings
    setups: list[VehicleSetup]


class LinkReports(Entry, frozen=True, tag="links"):
    reports: list[LinkReport]


class Armed(Entry, frozen=True):
    takeoff_positions: TakeoffPositions


class MocapFrame(Entry, frozen=True, tag="frame"):
    stamp: float
    poses: bytes  # float64 [fleet, 7]
    stamp_uncertainty: float


class Readings(Entry, frozen=True):
    rows: bytes  # layouts.READING


class Offered(Entry, frozen=True):
    now: float
    reference: Reference


class Stopped(Entry, frozen=True):
    now: float


class Tick(Entry, frozen=True):
    now: float


Heard = Began | LinkReports | Armed | MocapFrame | Readings | Offered | Stopped | Tick


@dataclass(frozen=True)
class JournalPage:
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


class JournalBuffer:
    """With a `limit`, it keeps only so many of the newest entries."""

    def __init__(self, source: str, limit: int | None = None) -> None:
        self.source, self._pages = source, 0
        self.entries: deque[Any] = deque(maxlen=limit)
        self.commands: deque[bytes] = deque(maxlen=limit)

    def take_pages(self) -> list[JournalPage]:
        """All that has been noted since the last call."""
        pages = []
        while self.entries:
            entries = [self.entries.popleft() for _ in range(min(PAGE, len(self.entries)))]
            commands = [self.commands.popleft() for entry in entries if type(entry) is Tick]
            pages.append(JournalPage(self.source, self._pages, entries, commands))
            self._pages += 1
        return pages


class JournalledController(NodeController):
    def __init__(
        self, name: str, control: ControlSettings, setups: list[VehicleSetup], limit: int | None = None
    ) -> None:
        super().__init__(name, control, setups)
        self.journal = JournalBuffer(name, limit)
        self._command_bytes = self.commands.view(np.uint8)
        self._add = self.journal.entries.append
        self._add(Began(control, setups))

    def afresh(self, now: float) -> "JournalledController":
        """A core that has heard only what this one still has noted, so that its journal is whole however long this
        one waited to be armed.
        """
        core = JournalledController(self.name, self.control, self.setups)
        for entry in self.journal.entries:
            play(core, entry)
        if self.stopped:
            core.stop(now)
        return core

    def hear_links(self, reports: list[LinkReport]) -> None:
        self._add(LinkReports(reports))
        super().hear_links(reports)

    def arm(self, takeoff_positions: TakeoffPositions) -> None:
        self._add(Armed(takeoff_positions))
        super().arm(takeoff_positions)

    def observe(self, stamp: float, poses: Array, stamp_uncertainty: float = 0.0) -> None:
        self._add(MocapFrame(stamp, poses.tobytes(), stamp_uncertainty))
        super().observe(stamp, poses, stamp_uncertainty)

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
        self.journal.commands.append(self._command_bytes.tobytes())
        return commands


def play(core: NodeController, entry: Heard) -> None:
    """Tell a core one entry. What it refused as malformed when it was noted, it refuses again."""
    with contextlib.suppress(ValueError, KeyError):
        match entry:
            case Tick(now):
                core.tick(now)
            case MocapFrame(stamp, poses, stamp_uncertainty):
                core.observe(
                    stamp, np.frombuffer(poses, "<f8").reshape(core.control.fleet_size, 7).copy(), stamp_uncertainty
                )
            case Readings(rows):
                core.hear_telemetry(np.frombuffer(rows, READING).reshape(len(core.setups)).copy())
            case Offered(now, reference):
                core.accept(read_reference(reference), now)
            case Stopped(now):
                core.stop(now)
            case LinkReports(reports):
                core.hear_links(reports)
            case Armed(takeoff_positions):
                core.arm(takeoff_positions)
