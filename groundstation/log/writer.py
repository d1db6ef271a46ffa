"""Write a log as the flight goes."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
import numpy as np
from mcap.writer import Writer

from firmware_params.user_files.writing import open_log
from groundstation.flight.conductor.core import countdown
from groundstation.flight.result import FlightResult
from groundstation.log.journal_stream import Packer
from groundstation.log.plots import Plots
from groundstation.log.topics import OWN_TOPICS, VERSION, Message, Schema
from groundstation.log.tracks import Voltages
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_document, to_json
from swarmbus.messages import ControlSettings, Event, Journal, Samples, Trace, Truth

FLUSH_PERIOD = 0.25  # s
_BACKLOG = 4096  # records waiting for a slow disk; beyond that they are lost, and counted

Kind = Literal["simulated", "bench", "flown"]
Record = Trace | Truth | Journal | Voltages | Samples | Event | FlightResult


class LogWriter:
    """Writes on its own thread, without chunks, so that all but the last moment is on disk at any time."""

    def __init__(
        self,
        path: Path,
        plan: Plan,
        control: ControlSettings,
        kind: Kind,
        settings: dict[str, Any],
        *,
        patient: bool = False,
    ) -> None:
        """A `patient` writer, for records that are all in memory already, loses none to a slow disk."""
        self.path, self.error, self.lost = path, "", 0
        self._file, self.earlier = open_log(path)
        self._waiting: queue.Queue[Record | None] = queue.Queue(0 if patient else _BACKLOG)
        # The log's clock cannot go below zero, so it starts with the countdown.
        take_off = countdown(control.fleet_size, airborne=control.airborne)
        header = {"version": VERSION, "kind": kind, "control": msgspec.to_builtins(control), "settings": settings}
        header |= {"take_off": take_off, "plan": plan_document(plan), "certified": plan.summary()}
        self._header, self._latest = to_json(header).encode(), -take_off
        self._plots, self._packer = Plots(plan.mission, plan.longest, take_off), Packer()
        self._schemas: dict[Schema, int] = {}
        self._channels: dict[str, int] = {}
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(queue.Full):
            self._waiting.put(None, timeout=10)
        self._thread.join(60)

    def holding(self, result: FlightResult) -> FlightResult:
        """The result, with where its log is, and where an earlier log of that name went."""
        earlier = {"earlier_log": str(self.earlier)} if self.earlier else {}
        return replace(result, log=self.path, details=result.details | earlier)

    def write(self, record: Record) -> None:
        try:
            self._waiting.put_nowait(record)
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
        self._add(writer, self._own("flight", self._header))
        flushed = 0.0
        while True:
            with contextlib.suppress(queue.Empty):
                if (record := self._waiting.get(timeout=FLUSH_PERIOD)) is None:
                    self._waiting.put(None)  # for `_drain`, should finishing fail
                    writer.finish()
                    return
                for message in self._messages(record):
                    self._add(writer, message)
            if time.monotonic() - flushed >= FLUSH_PERIOD:
                flushed = time.monotonic()
                self._file.flush()

    def _own(self, topic: str, data: bytes, t: float | None = None) -> Message:
        """Without a time of its own, it takes that of the newest message."""
        return Message(topic, OWN_TOPICS[topic], self._latest if t is None else t, data)

    def _messages(self, record: Record) -> Iterator[Message]:
        match record:
            case Trace():
                yield from sorted(self._plots.of_trace(record), key=lambda message: message.t)
                yield self._own("trace", msgspec.msgpack.encode(record), _last(record.t))
            case Truth():
                yield self._own("truth", msgspec.msgpack.encode(record), _last(record.t))
            case Journal():
                yield self._own("journal", self._packer.pack(record))
            case Voltages():
                yield from self._plots.of_voltages(record)
            case Samples():
                yield from self._plots.of_samples(record)
            case Event():
                yield self._own("event", msgspec.json.encode(record), record.t)
                yield self._plots.of_event(record)
            case FlightResult():
                yield self._own("result", to_json(record.summary() | {"log": None}).encode())

    def _add(self, writer: Writer, message: Message) -> None:
        topic, schema, t, data = message
        if topic not in self._channels:
            if schema not in self._schemas:
                encoding = "jsonschema" if schema.definition else ""
                self._schemas[schema] = writer.register_schema(schema.name, encoding, schema.definition)
            self._channels[topic] = writer.register_channel(f"/{topic}", schema.message_encoding, self._schemas[schema])
        self._latest, stamp = max(self._latest, t), self._plots.nanoseconds(t)
        writer.add_message(self._channels[topic], stamp, data, stamp)


def _last(times: bytes) -> float | None:
    return float(np.frombuffer(times, "<f8")[-1]) if times else None
