"""The journal of a node's controller: all its inputs and commands, so that `replay` can run it again.

The entries are stored in flight logs. So a field may be added, with a default, but none is ever removed.
"""

import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
import numpy as np

from onboard.carry_over import CarryOver
from onboard.core import NodeController
from onboard.records import COMMAND
from swarmbus.arrays import Array, Trajectory, read_reference
from swarmbus.layouts import COMMANDED, READING
from swarmbus.messages import ControlSettings, Journal, LinkReport, Reference, TakeoffPositions, VehicleSetup

PAGE_LENGTH = 100  # entries. With the poses of 200 vehicles a page takes about 1 MB, a quarter of the bus's limit

Result = TypeVar("Result")


class Entry(msgspec.Struct, frozen=True, tag=str.lower, array_like=True, gc=False):
    """One call of a journalled core, with its arguments."""


class Began(Entry, frozen=True):
    control: ControlSettings
    setups: list[VehicleSetup]
    carried: list[CarryOver] | None = None


class LinkReports(Entry, frozen=True, tag="links"):
    reports: list[LinkReport]


class Armed(Entry, frozen=True):
    takeoff_positions: TakeoffPositions
    identity_known: bool = False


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


class Crashed(Entry, frozen=True):
    """The last entry of a journal whose core raised an exception. After that, the core's state cannot be trusted."""

    traceback: str
    now: float | None = None  # of the tick or step that raised it. With None, the entry before this one raised it


NodeEntry = Began | LinkReports | Armed | MocapFrame | Readings | Offered | Stopped | Tick | Crashed


@dataclass(frozen=True)
class JournalPage:
    """Entries that are not encoded yet."""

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
    """The entries that have not been published yet. With a `limit`, it keeps only that many of the newest."""

    def __init__(self, source: str, limit: int | None = None) -> None:
        self.source = source
        self.entries: deque[Any] = deque(maxlen=limit)
        self.commands: deque[bytes] = deque(maxlen=limit)
        self.has_ended = False
        self._pages = 0

    def add(self, entry: Entry) -> None:
        if not self.has_ended:
            self.entries.append(entry)

    def call(self, entry: Entry, method: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """Record an input, and then give it to the core."""
        self.add(entry)
        try:
            return method(*arguments, **options)
        except Exception:
            self.end_with_crash()
            raise

    def end_with_crash(self, now: float | None = None) -> None:
        """Call this while the exception is being handled."""
        self.add(Crashed(traceback.format_exc(), now))
        self.has_ended = True

    def take_pages(self) -> list[JournalPage]:
        """Remove and return all that has been recorded since the last call."""
        pages = []
        while self.entries:
            entries = [self.entries.popleft() for _ in range(min(PAGE_LENGTH, len(self.entries)))]
            commands = [self.commands.popleft() for entry in entries if type(entry) is Tick]
            pages.append(JournalPage(self.source, self._pages, entries, commands))
            self._pages += 1
        return pages


class JournalledController(NodeController):
    """A controller that records every input, and the commands of every tick."""

    def __init__(
        self,
        name: str,
        control: ControlSettings,
        setups: list[VehicleSetup],
        carried: list[CarryOver] | None = None,
        *,
        limit: int | None = None,
    ) -> None:
        super().__init__(name, control, setups, carried)
        self.journal = JournalBuffer(name, limit)
        self._command_bytes = self.commands.view(np.uint8)
        self.journal.add(Began(control, setups, carried))

    def receive_link_reports(self, reports: list[LinkReport]) -> None:
        self.journal.call(LinkReports(reports), super().receive_link_reports, reports)

    def arm(self, takeoff_positions: TakeoffPositions, *, identity_known: bool = False) -> None:
        entry = Armed(takeoff_positions, identity_known)
        self.journal.call(entry, super().arm, takeoff_positions, identity_known=identity_known)

    def observe(self, stamp: float, poses: Array, stamp_uncertainty: float = 0.0) -> None:
        entry = MocapFrame(stamp, poses.tobytes(), stamp_uncertainty)
        self.journal.call(entry, super().observe, stamp, poses, stamp_uncertainty)

    def receive_telemetry(self, readings: Array) -> None:
        self.journal.call(Readings(readings.tobytes()), super().receive_telemetry, readings)

    def accept(self, offered: Trajectory, now: float) -> bool:
        return self.journal.call(Offered(now, offered.message), super().accept, offered, now)

    def stop(self, now: float) -> None:
        self.journal.call(Stopped(now), super().stop, now)

    def tick(self, now: float) -> Array:
        journal = self.journal
        try:
            commands = super().tick(now)
        except Exception:
            journal.end_with_crash(now)
            raise
        if not journal.has_ended:
            journal.entries.append(Tick(now))
            journal.commands.append(self._command_bytes.tobytes())
        return commands


def play(controller: NodeController, entry: NodeEntry) -> None:
    """Repeat the call that an entry recorded."""
    match entry:
        case Tick(now) | Crashed(_, float(now)):
            controller.tick(now)
        case MocapFrame(stamp, poses, stamp_uncertainty):
            rows = np.frombuffer(poses, "<f8").reshape(controller.control.fleet_size, 7).copy()
            controller.observe(stamp, rows, stamp_uncertainty)
        case Readings(readings):
            controller.receive_telemetry(np.frombuffer(readings, READING).reshape(len(controller.setups)).copy())
        case Offered(now, reference):
            controller.accept(read_reference(reference), now)
        case Stopped(now):
            controller.stop(now)
        case LinkReports(reports):
            controller.receive_link_reports(reports)
        case Armed(takeoff_positions, identity_known):
            controller.arm(takeoff_positions, identity_known=identity_known)
