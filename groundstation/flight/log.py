"""Flight logs: MCAP files that hold their mission, plan and settings, and that open however they were cut short."""

import contextlib
import json
import queue
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
from mcap.records import Channel, Message
from mcap.stream_reader import StreamReader
from mcap.writer import Writer

from groundstation.flight.result import EventBook, FlightResult
from groundstation.flight.tracks import Tracks
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan
from groundstation.planning.storage import mission_from_document, plan_document, to_json
from swarmbus.errors import InputError
from swarmbus.messages import Control, Event, Trace, Truth

VERSION = 1
FLUSH_PERIOD = 0.25  # s
_BACKLOG = 4096  # records waiting for a slow disk; beyond that they are lost, and counted
_PACKED = {"trace": Trace, "truth": Truth}

Kind = Literal["simulated", "bench", "flown"]


class LogWriter:
    """Writes on its own thread, without chunks, so that all but the last moment is on disk at any time."""

    def __init__(
        self, path: Path, plan: Plan, control: Control, kind: Kind, settings: dict[str, Any], *, patient: bool = False
    ) -> None:
        """A `patient` writer, for records that are all in memory already, loses none to a slow disk."""
        self.path, self.error, self.lost = path, "", 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("wb")
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Choose another place with --log."
            ) from error
        self._waiting: queue.Queue[tuple[str, bytes] | None] = queue.Queue(0 if patient else _BACKLOG)
        header = {"version": VERSION, "kind": kind, "control": msgspec.to_builtins(control), "settings": settings}
        self._put("flight", to_json(header | {"plan": plan_document(plan), "certified": plan.summary()}).encode())
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(queue.Full):
            self._waiting.put(None, timeout=10)
        self._thread.join(60)

    def write(self, record: Trace | Truth | Event | FlightResult) -> None:
        if isinstance(record, FlightResult):
            self._put("result", to_json(record.summary() | {"log": None}).encode())
        elif isinstance(record, Event):
            self._put("event", msgspec.json.encode(record))
        else:
            self._put(type(record).__name__.lower(), msgspec.msgpack.encode(record))

    def _put(self, topic: str, data: bytes) -> None:
        try:
            self._waiting.put_nowait((topic, data))
        except queue.Full:
            self.lost += 1

    def _drain(self) -> None:
        try:
            with self._file:
                self._write_all(Writer(self._file, use_chunking=False))
        except OSError as error:
            self.error = f"{self.path}: the log is incomplete ({error.strerror})"
            while self._waiting.get() is not None:
                self.lost += 1

    def _write_all(self, writer: Writer) -> None:
        writer.start(library="affineswarm")
        channels = {
            topic: writer.register_channel(f"/{topic}", "msgpack" if topic in _PACKED else "json", 0)
            for topic in ("flight", "event", "result", *_PACKED)
        }
        flushed = 0.0
        while True:
            with contextlib.suppress(queue.Empty):
                if (item := self._waiting.get(timeout=FLUSH_PERIOD)) is None:
                    self._waiting.put(None)  # for `_drain`, should finishing fail
                    writer.finish()
                    return
                writer.add_message(channels[item[0]], time.time_ns(), item[1], time.time_ns())
            if time.monotonic() - flushed >= FLUSH_PERIOD:
                flushed = time.monotonic()
                self._file.flush()


@dataclass(frozen=True)
class FlightLog:
    mission: Mission
    header: dict[str, Any]
    tracks: Tracks
    events: list[Event]
    summary: dict[str, Any]
    complete: bool  # else it was cut short, and the summary comes from what is there


def read_log(path: Path) -> FlightLog:
    found: dict[str, list[bytes]] = {}
    topics: dict[int, str] = {}
    try:
        # The reader raises one of many things where a file ends early; what came before is kept.
        with path.open("rb") as file, contextlib.suppress(Exception):
            for record in StreamReader(file, record_size_limit=1 << 28).records:
                if isinstance(record, Channel):
                    topics[record.id] = record.topic.removeprefix("/")
                elif isinstance(record, Message):
                    found.setdefault(topics[record.channel_id], []).append(record.data)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if "flight" not in found:
        raise InputError(f"{path}: is not an affineswarm flight log. Give a .mcap file that `simulate` or `fly` wrote.")
    try:
        return _assemble(found, str(path))
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}). Use another copy of it.") from error


def _whole(records: list[bytes], decode: Any) -> list[Any]:
    """All but a last record that was cut off."""
    decoded = [decode(record) for record in records[:-1]]
    with contextlib.suppress(ValueError):
        decoded += [decode(record) for record in records[-1:]]
    return decoded


def _assemble(found: dict[str, list[bytes]], source: str) -> FlightLog:
    header = json.loads(found["flight"][0])
    if header["version"] != VERSION:
        raise InputError(
            f"{source}: is a log of version {header['version']}; this release reads {VERSION}. Upgrade it."
        )
    mission = mission_from_document(header["plan"], source)
    traces, truths = (
        _whole(found.get(topic, []), msgspec.msgpack.Decoder(kind).decode) for topic, kind in _PACKED.items()
    )
    tracks, events = Tracks(traces, truths, len(mission.vehicles)), EventBook()
    events.add(_whole(found.get("event", []), msgspec.json.Decoder(Event).decode))
    results = _whole(found.get("result", []), json.loads)
    summary = results[0] if results else tracks.judge(mission, events).summary() | {"outcome": "cut short"}
    return FlightLog(mission, header, tracks, events.in_order(), summary, bool(results))
