"""Run the nodes' controllers and the conductor again on the inputs in a log's journals, and compare their outputs."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from groundstation.flight.conductor import journal as conductor_journal
from groundstation.flight.conductor.flight import FlightConductor
from groundstation.flight.conductor.journal import CONDUCTOR, ConductorEntry, Launched, Step
from groundstation.log.journal_stream import unpack
from groundstation.log.reader import FlightLog, read_log
from groundstation.planning.live.extension import ExtensiblePath
from groundstation.planning.storage import plan_from_document
from onboard.core import NodeController
from onboard.journal import Began, Crashed, NodeEntry, Offered, Tick, play
from onboard.records import COMMAND, Drive
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.layouts import COMMANDED
from swarmbus.messages import CommitReply, Journal

# Both are less than any packet can carry, and more than the rounding of another computer gives.
TOLERANCE = 1e-5  # in SI units
TORQUE_TOLERANCE = 1e-8  # N m, since a Crazyflie's torques are themselves about 1e-4


@dataclass(frozen=True)
class Difference:
    """The first difference in one vehicle's commands, or in the conductor's references."""

    t: float
    vehicle: str | None
    field: str
    logged: Any
    replayed: Any
    ticks: int = 0  # the ticks in which they differ, from then on


@dataclass(frozen=True)
class Crash:
    """The exception with which a journal ends."""

    core: str
    t: float
    traceback: str
    is_repeated: bool  # the same input raises an exception in the replay too


@dataclass
class CoreReplay:
    """The replay of one core, up to the first page of its journal that is missing."""

    name: str
    ticks: int = 0
    until: float = -math.inf  # the t of its last tick
    whole: bool = True
    vehicles: list[str] = field(default_factory=list)
    differences: dict[str | None, Difference] = field(default_factory=dict)
    crash: Crash | None = None
    _error: Exception | None = None  # that the last call raised

    def run(self, entry: object, call: Callable[[], object]) -> None:
        """Repeat one call. If the call raised in flight, a `Crashed` entry follows it or stands for it."""
        earlier, self._error = self._error, None
        try:
            call()
        except Exception as error:
            self._error = error
        if isinstance(entry, Crashed):
            self.crash = Crash(self.name, self.until, entry.traceback, bool(earlier or self._error))
        elif earlier:  # the flight went on without an error
            self.differs(Difference(self.until, None, f"{self.name}: error", None, repr(earlier)), 1)

    def differs(self, difference: Difference, ticks: int) -> None:
        first = self.differences.get(difference.vehicle, difference)
        self.differences[difference.vehicle] = replace(first, ticks=first.ticks + ticks)


@dataclass(frozen=True)
class Replay:
    cores: list[CoreReplay]
    missing: list[str]  # the vehicles of which the journal has no tick

    @property
    def differences(self) -> list[Difference]:
        return sorted((each for core in self.cores for each in core.differences.values()), key=lambda each: each.t)

    @property
    def crashes(self) -> list[Crash]:
        return [core.crash for core in self.cores if core.crash]

    def summary(self) -> dict[str, Any]:
        """The object that `replay --json` prints."""
        return {
            "identical": not (self.differences or self.crashes),
            "crashes": list(map(asdict, self.crashes)),
            "ticks": sum(core.ticks for core in self.cores),
            "differences": list(map(asdict, self.differences)),
            "missing": self.missing,
            "cores": {
                core.name: {"ticks": core.ticks, "until": core.until, "whole": core.whole} for core in self.cores
            },
        }


class _NodeReplayer:
    def __init__(self, name: str, take_off: float) -> None:
        self.found, self._take_off = CoreReplay(name), take_off
        self._core: NodeController | None = None
        self._origin: float | None = None
        self._early: list[tuple[list[float], Array, Array]] = []  # the ticks whose t is not known yet

    def read(self, page: Journal) -> None:
        stamps, answers = list[float](), list[bytes]()
        for entry in msgspec.msgpack.decode(page.entries, type=list[NodeEntry]):
            if isinstance(entry, Began):
                self._core = NodeController(page.source, entry.control, entry.setups, entry.carried)
                self.found.vehicles = [setup.name for setup in entry.setups]
            if self._core is None:
                raise ValueError("a journal lacks its first entry")
            if isinstance(entry, Crashed):
                self._take_ticks(page, stamps, answers)  # so that the time of the crash is known
                self.finish()
            self.found.run(entry, functools.partial(play, self._core, entry))
            if isinstance(entry, Offered) and self._core.held:
                self._origin = self._core.held.message.origin
            elif isinstance(entry, Tick):
                stamps.append(entry.now)
                answers.append(self._core.commands.tobytes())
        self._take_ticks(page, stamps, answers)
        if self._origin is not None:
            self.finish()

    def _take_ticks(self, page: Journal, stamps: list[float], answers: list[bytes]) -> None:
        if stamps:
            logged = np.frombuffer(page.commands, COMMANDED).reshape(len(stamps), -1)
            self._early.append((stamps[:], logged, np.frombuffer(b"".join(answers), COMMAND).reshape(logged.shape)))
            stamps.clear()

    def finish(self) -> None:
        """Compare the ticks so far. Those of a node that never had a reference count as before the countdown."""
        early, self._early = self._early, []
        for stamps, logged, replayed in early:
            origin = early[-1][0][-1] + self._take_off if self._origin is None else self._origin
            self._compare(np.array(stamps) - origin, logged, replayed)

    def _compare(self, t: Array, logged: Array, replayed: Array) -> None:
        assert self._core is not None
        self.found.ticks, self.found.until = self.found.ticks + len(t), round(float(t[-1]), 3)
        fields = COMMANDED.names or ()
        unlike = np.array([_unlike(name, logged[name], replayed[name]) for name in fields])  # [field, tick, vehicle]
        for k in np.flatnonzero(unlike.any(axis=(0, 1))).tolist():
            ticks = np.flatnonzero(unlike[:, :, k].any(axis=0))
            tick = ticks[0]
            name = fields[unlike[:, tick, k].argmax()]
            values = [rows[name][tick, k].tolist() for rows in (logged, replayed)]
            was, now = [Drive(value).name.lower() for value in values] if name == "drive" else values
            first = Difference(round(float(t[tick]), 3), self._core.setups[k].name, name, was, now)
            self.found.differs(first, len(ticks))


def _unlike(name: str, logged: Array, replayed: Array) -> Array:
    tolerance = TORQUE_TOLERANCE if name == "torque" else TOLERANCE
    alike = np.isclose(logged, replayed, rtol=1e-6, atol=tolerance, equal_nan=True)
    return np.asarray(~alike.reshape(*logged.shape[:2], -1).all(axis=2))


class _ConductorReplayer:
    def __init__(self, log: FlightLog, source: str) -> None:
        self.found, self._plan = CoreReplay("conductor"), plan_from_document(log.header["plan"], source)
        self._core: FlightConductor | None = None
        self._is_without_commits = False

    def read(self, page: Journal) -> None:
        for entry in msgspec.msgpack.decode(page.entries, type=list[ConductorEntry]):
            if isinstance(entry, Launched):
                self._launch(entry)
            if (core := self._core) is None:
                raise ValueError("a journal lacks its first entry")
            if isinstance(entry, Step):
                self.found.run(entry, functools.partial(self._compare, core, entry))
            else:
                self.found.run(entry, functools.partial(conductor_journal.play, core, entry))

    def _launch(self, entry: Launched) -> None:
        path, last = ExtensiblePath.of(self._plan, entry.takeoff_positions), entry.last_revision
        self._core = FlightConductor(
            self._plan, path, entry.nodes, entry.now, last_revision=last or 0, identity_known=entry.identity_known
        )
        self._is_without_commits = last is None

    def finish(self) -> None:
        """Every step has been compared already."""

    def _compare(self, core: FlightConductor, step: Step) -> None:
        if self._is_without_commits:  # in release 0.2.0, a revision counted as committed once every node flew it
            if request := core.handshake.commit_request:
                core.receive_commit_reply(CommitReply(step.now, request.revision))
            if core.path_updates.needs_certifying:
                core.certify_update(step.now)
        self.found.ticks, self.found.until = self.found.ticks + 1, round(step.now - core.origin, 3)
        logged, replayed = (msgspec.structs.asdict(each) for each in (step.reference, core.step(step.now)))
        if self._is_without_commits:
            del logged["committed"]
        for name in logged:
            if logged[name] != replayed[name] and (unlike := _first_unlike(logged[name], replayed[name])):
                self.found.differs(Difference(self.found.until, None, name, *unlike), 1)
                return


def _numbers(value: Any) -> list[float]:
    if isinstance(value, bytes):
        return list(np.frombuffer(value, "<f8").tolist())
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    if isinstance(value, dict):
        value = sorted(value.items())
    return [number for part in value for number in _numbers(part)] if isinstance(value, list | tuple) else [value]


def _first_unlike(logged: Any, replayed: Any) -> tuple[Any, Any] | None:
    """The first pair of numbers that differ in two fields of a reference. None stands for a missing number."""
    for was, now in itertools.zip_longest(_numbers(logged), _numbers(replayed)):
        if was is None or now is None or not math.isclose(was, now, rel_tol=1e-6, abs_tol=TOLERANCE):
            return was, now
    return None


def replay(path: Path) -> Replay:
    log = read_log(path)
    if not log.journal:
        raise InputError(f"{path}: {_why_no_journal(log)} `affineswarm report` still opens it.")
    cores: dict[str, _NodeReplayer | _ConductorReplayer] = {}
    pages_read: dict[str, int] = {}
    try:
        for page in unpack(log.journal):
            if page.source not in cores:
                by_conductor = page.source == CONDUCTOR
                core = (
                    _ConductorReplayer(log, str(path))
                    if by_conductor
                    else _NodeReplayer(page.source, log.header["take_off"])
                )
                cores[page.source], pages_read[page.source] = core, 0
            core = cores[page.source]
            core.found.whole &= page.number == pages_read[page.source]
            if core.found.whole:
                core.read(page)
                pages_read[page.source] += 1
        for core in cores.values():
            core.finish()
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(f"{path}: its journal is damaged ({error}). Use another copy of it.") from error
    if not any(core.found.ticks for core in cores.values()):
        raise InputError(f"{path}: ends before the first tick of its journal, so there is nothing to replay.")
    found = [core.found for core in cores.values()]
    covered = {name for core in found if core.ticks for name in core.vehicles}
    return Replay(found, [name for name in log.mission.names if name not in covered])


def _why_no_journal(log: FlightLog) -> str:
    if "take_off" not in log.header:
        return "cannot be replayed: it is from an older release, which did not log the flight code's inputs."
    if log.header["kind"] == "simulated" and log.complete and log.summary["outcome"] != "refused":
        seed = log.header["settings"]["seed"]
        return f"is of a simulation too large to keep the flight code's inputs. `simulate --seed {seed}` repeats it."
    return "ends before the flight code was armed, so there is nothing to replay."
