"""Writes a flight's log while the flight goes on.

The caller only puts records in a queue. A thread of the writer's own encodes them and appends them to an MCAP file
without chunks, so that all but the last moment of the flight is on disk at any time.
"""

import math
import queue
import threading
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
import numpy as np
from mcap.writer import Writer

from firmware_params.user_files.writing import open_log
from groundstation.flight.countdown import countdown
from groundstation.flight.result import FlightResult
from groundstation.log.journal_stream import JournalCompressor
from groundstation.log.plots import PlotTopics
from groundstation.log.topics import OWN_TOPICS, VERSION, LogMessage, TopicSchema, frame_msgpack
from groundstation.log.tracks import Voltages
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_document, to_json
from swarmbus.arrays import Array, read_trace
from swarmbus.messages import ControlSettings, Event, Journal, Samples, Trace, Truth

FLUSH_PERIOD = 0.25  # s. At most this much of a flight is lost if the session is killed.
MAX_BACKLOG = 4096  # records that may wait for a slow disk. It bounds the memory; further records are lost and counted.
STALL_TIMEOUT = 30.0  # s for which closing waits for a disk that takes nothing. A slow disk is given all it needs.

FlightKind = Literal["simulated", "bench", "flown"]
LogRecord = Trace | Truth | Journal | Voltages | Samples | Event | FlightResult


class LogWriter:
    """A context manager that writes one log. Neither `write` nor leaving the block raises or hangs.

    These attributes say what went wrong:

    - `error` says why the disk did not take the whole log, for example because it is full.
    - `lost` counts the records that were dropped because the disk was too slow or had failed.
    - `traceback` is that of the first error in affineswarm's own code. Such an error costs only the record that
      caused it, and the rest of the log is still written.
    """

    def __init__(
        self,
        path: Path,
        plan: Plan,
        control: ControlSettings,
        kind: FlightKind,
        settings: dict[str, Any],
        *,
        unbounded: bool = False,
    ) -> None:
        """`unbounded` lifts the limit on the backlog. Use it for records that are all in memory already."""
        self.path, self.error, self.lost, self.traceback = path, "", 0, ""
        # The log's clock cannot go below zero, so it starts with the countdown.
        take_off = countdown(control.fleet_size, airborne=control.airborne)
        header = {"version": VERSION, "kind": kind, "control": msgspec.to_builtins(control), "settings": settings}
        header |= {"take_off": take_off, "plan": plan_document(plan), "certified": plan.summary()}
        self._header, self._latest_t = to_json(header).encode(), -take_off
        self._vehicle_count = len(plan.mission.vehicles)
        self._plots, self._journal = PlotTopics(plan.mission, plan.max_duration, take_off), JournalCompressor()
        self._schema_ids: dict[TopicSchema, int] = {}
        self._channel_ids: dict[str, int] = {}
        self._backlog: queue.SimpleQueue[LogRecord | None] = queue.SimpleQueue()  # None marks the end
        self._max_backlog = math.inf if unbounded else MAX_BACKLOG
        self._records_done = 0
        self._accepting = True
        self._file, self.earlier = open_log(path)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._accepting = False
        self._backlog.put(None)
        done_before = -1
        while self._thread.is_alive() and self._records_done > done_before:
            done_before = self._records_done
            self._thread.join(STALL_TIMEOUT)
        if self._thread.is_alive():
            self.error = f"{self.path}: the log is incomplete (nothing could be written for {STALL_TIMEOUT:g} s)"

    def with_log_paths(self, result: FlightResult) -> FlightResult:
        """Return the result with the path of its log, and the path to which an earlier log of that name was moved."""
        earlier = {"earlier_log": str(self.earlier)} if self.earlier else {}
        return replace(result, log=self.path, details=result.details | earlier)

    def write(self, record: LogRecord) -> None:
        """Queue a record, or count it as lost."""
        if self._accepting and self._backlog.qsize() < self._max_backlog:
            self._backlog.put(record)
        else:
            self.lost += 1

    def _run(self) -> None:
        try:
            with self._file:
                self._write_file(Writer(self._file, use_chunking=False))
        except OSError as error:
            self.error = f"{self.path}: the log is incomplete ({error.strerror})"
        except Exception:
            self._keep_traceback()
        self._accepting = False
        while not self._backlog.empty():
            self.lost += self._backlog.get() is not None

    def _keep_traceback(self) -> None:
        # The text goes into an event, which must be valid UTF-8 whatever the error's message holds.
        self.traceback = self.traceback or traceback.format_exc().encode(errors="backslashreplace").decode()

    def _write_file(self, writer: Writer) -> None:
        writer.start(library="affineswarm")
        self._add(writer, self._own_message("flight", self._header))
        flush_time = -math.inf
        while True:
            try:
                record = self._backlog.get(timeout=FLUSH_PERIOD)
            except queue.Empty:
                pass
            else:
                if record is None:
                    break
                self._write_record(writer, record)
            if time.monotonic() - flush_time >= FLUSH_PERIOD:
                flush_time = time.monotonic()
                self._file.flush()
        writer.finish()

    def _write_record(self, writer: Writer, record: LogRecord) -> None:
        try:
            for message in self._encode(record):
                self._add(writer, message)
        except OSError:
            raise
        except Exception:
            self._keep_traceback()
        self._records_done += 1

    def _own_message(self, topic: str, data: bytes, t: float | None = None) -> LogMessage:
        """A message that has no time of its own takes that of the newest message."""
        return LogMessage(topic, OWN_TOPICS[topic], self._latest_t if t is None else t, data)

    def _encode(self, record: LogRecord) -> Iterator[LogMessage]:
        """Yield the record itself before its plots, so that an error in the plots does not lose it.

        Arrays are checked first, because the reader would refuse the whole log for one that is malformed.
        """
        match record:
            case Trace():
                times, _ = read_trace(record, self._vehicle_count)
                yield self._own_message("trace", frame_msgpack(msgspec.msgpack.encode(record)), _last(times))
                yield from sorted(self._plots.of_trace(record), key=lambda message: message.t)
            case Truth():
                times = np.frombuffer(record.t, "<f8")
                np.frombuffer(record.rows, "<f4").reshape(len(times), self._vehicle_count, 6)
                yield self._own_message("truth", frame_msgpack(msgspec.msgpack.encode(record)), _last(times))
            case Journal():
                yield self._own_message("journal", frame_msgpack(self._journal.compress(record)))
            case Voltages():
                yield from self._plots.of_voltages(record)
            case Samples():
                yield from self._plots.of_samples(record)
            case Event():
                # An event from before the countdown has no finite time, and JSON has no infinity.
                event = record if math.isfinite(record.t) else msgspec.structs.replace(record, t=self._latest_t)
                fields = msgspec.to_builtins(event) | {"traceback": event.traceback}  # also if empty, as in the schema
                yield self._own_message("event", msgspec.json.encode(fields), event.t)
                yield self._plots.of_event(event)
            case FlightResult():
                yield self._own_message("result", to_json(record.summary() | {"log": None}).encode())

    def _add(self, writer: Writer, message: LogMessage) -> None:
        topic, schema, t, data = message
        if topic not in self._channel_ids:
            if schema not in self._schema_ids:
                self._schema_ids[schema] = writer.register_schema(schema.name, schema.encoding, schema.definition)
            schema_id = self._schema_ids[schema]
            self._channel_ids[topic] = writer.register_channel(f"/{topic}", schema.message_encoding, schema_id)
        self._latest_t, stamp = max(self._latest_t, t), self._plots.nanoseconds(t)
        writer.add_message(self._channel_ids[topic], stamp, data, stamp)


def _last(times: Array) -> float | None:
    return float(times[-1]) if len(times) else None
