"""Run the flight cores again on what a log says they heard, and find where they answer differently."""

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from groundstation.flight.conductor.core import Conductor
from groundstation.flight.conductor.journal import CONDUCTOR, Conducted, Launched, Step, tell
from groundstation.log.journal_stream import unpack
from groundstation.log.reader import FlightLog, read_log
from groundstation.planning.storage import plan_from_document
from onboard.core import NodeController
from onboard.journal import Began, Heard, Offered, Tick, play
from onboard.records import COMMAND, Drive
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.layouts import COMMANDED
from swarmbus.messages import Journal

# In SI units: less than any packet can carry, and more than another computer's rounding gives.
TOLERANCE, TORQUE_TOLERANCE = 1e-5, 1e-8


@dataclass(frozen=True)
class Difference:
    """The first in one vehicle's commands, or in the conductor's references."""

    t: float
    vehicle: str | None
    field: str
    logged: Any
    replayed: Any
    ticks: int = 0  # in which they differ, from then on


@dataclass
class CoreReplay:
    """One core's, up to the first page of its journal that is missing."""

    name: str
    ticks: int = 0
    until: float = -math.inf  # t
    whole: bool = True
    vehicles: list[str] = field(default_factory=list)
    differences: dict[str | None, Difference] = field(default_factory=dict)

    def differs(self, difference: Difference, ticks: int) -> None:
        first = self.differences.get(difference.vehicle, difference)
        self.differences[difference.vehicle] = replace(first, ticks=first.ticks + ticks)


@dataclass(frozen=True)
class Replay:
    cores: list[CoreReplay]
    missing: list[str]  # vehicles of which the journal has no tick

    @property
    def differences(self) -> list[Difference]:
        return sorted((each for core in self.cores for each in core.differences.values()), key=lambda each: each.t)

    def summary(self) -> dict[str, Any]:
        """The object that `replay --json` prints."""
        return {
            "identical": not self.differences,
            "ticks": sum(core.ticks for core in self.cores),
            "differences": list(map(asdict, self.differences)),
            "missing": self.missing,
            "cores": {
                core.name: {"ticks": core.ticks, "until": core.until, "whole": core.whole} for core in self.cores
            },
        }


class _Node:
    def __init__(self, name: str, take_off: float) -> None:
        self.found, self._take_off = CoreReplay(name), take_off
        self._core: NodeController | None = None
        self._origin: float | None = None
        self._early: list[tuple[list[float], Array, Array]] = []  # ticks whose t is not known yet

    def read(self, page: Journal) -> None:
        stamps, answers = [], []
        for entry in msgspec.msgpack.decode(page.entries, type=list[Heard]):
            if isinstance(entry, Began):
                self._core = NodeController(page.source, entry.control, entry.setups)
                self.found.vehicles = [setup.name for setup in entry.setups]
            if self._core is None:
                raise ValueError("a journal lacks its first entry")
            play(self._core, entry)
            if isinstance(entry, Offered) and self._core.held:
                self._origin = self._core.held.message.origin
            elif isinstance(entry, Tick):
                stamps.append(entry.now)
                answers.append(self._core.commands.tobytes())
        if stamps:
            logged = np.frombuffer(page.commands, COMMANDED).reshape(len(stamps), -1)
            self._early.append((stamps, logged, np.frombuffer(b"".join(answers), COMMAND).reshape(logged.shape)))
        if self._origin is not None:
            self.finish()

    def finish(self) -> None:
        """A node that never took a reference is put at the start of the countdown."""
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


class _Conductor:
    def __init__(self, log: FlightLog, source: str) -> None:
        self.found, self._plan = CoreReplay("conductor"), plan_from_document(log.header["plan"], source)
        self._core: Conductor | None = None

    def read(self, page: Journal) -> None:
        for entry in msgspec.msgpack.decode(page.entries, type=list[Conducted]):
            if isinstance(entry, Launched):
                self._core = Conductor(
                    self._plan, self._plan.launch(np.array(entry.takeoff_positions))[0], entry.nodes, entry.now
                )
            if self._core is None:
                raise ValueError("a journal lacks its first entry")
            if isinstance(entry, Step):
                self._compare(self._core, entry)
            else:
                tell(self._core, entry)

    def finish(self) -> None:
        """Nothing waits."""

    def _compare(self, core: Conductor, step: Step) -> None:
        logged, replayed = (msgspec.structs.asdict(each) for each in (step.reference, core.step(step.now)))
        self.found.ticks, self.found.until = self.found.ticks + 1, round(step.now - core.origin, 3)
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
    """Of the numbers in two fields of a reference; None stands for one that is missing."""
    for was, now in itertools.zip_longest(_numbers(logged), _numbers(replayed)):
        if was is None or now is None or not math.isclose(was, now, rel_tol=1e-6, abs_tol=TOLERANCE):
            return was, now
    return None


def replay(path: Path) -> Replay:
    log = read_log(path)
    if not log.journal:
        raise InputError(f"{path}: {_why_no_journal(log)} `affineswarm report` still opens it.")
    cores: dict[str, _Node | _Conductor] = {}
    pages_read: dict[str, int] = {}
    try:
        for page in unpack(log.journal):
            if page.source not in cores:
                by_conductor = page.source == CONDUCTOR
                core = _Conductor(log, str(path)) if by_conductor else _Node(page.source, log.header["take_off"])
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
        return "cannot be replayed: it is from an older release, which did not log what the flight code heard."
    if log.header["kind"] == "simulated" and log.complete and log.summary["outcome"] != "refused":
        seed = log.header["settings"]["seed"]
        return f"is of a simulation too large to keep what the flight code heard. `simulate --seed {seed}` repeats it."
    return "ends before the flight code was armed, so there is nothing to replay."
