"""Reads a flight log of this or any earlier release.

The file is read record by record from its start, and its index is not used. So a log that was cut off opens with
everything that was written before the cut.
"""

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from mcap.records import Channel, McapRecord, Message
from mcap.stream_reader import StreamReader

from groundstation.flight.result import EventHistory
from groundstation.log.plots import topic_names
from groundstation.log.topics import OWN_TOPICS, VERSION
from groundstation.log.tracks import Attitudes, Tracks, Voltages
from groundstation.mission.mission import Mission
from groundstation.planning.storage import mission_from_document
from swarmbus.errors import InputError
from swarmbus.messages import Event, Trace, Truth

MAX_RECORD_BYTES = 1 << 28  # 256 MB, the limit for a saved plan too. A longer record can only be a damaged length.


@dataclass(frozen=True)
class FlightLog:
    """The contents of a log. `header` is its message on `/flight`, and `summary` is its message on `/result`."""

    mission: Mission
    header: dict[str, Any]
    tracks: Tracks
    events: list[Event]
    summary: dict[str, Any]
    complete: bool  # False if the log has no result; the summary is then computed from what it has
    journal: list[bytes]  # still compressed; `groundstation.log.journal_stream` opens it


def _is_needed(topic: str) -> bool:
    return topic in OWN_TOPICS or topic.partition("/")[2] in ("battery", "attitude")


def read_records(path: Path) -> Iterator[McapRecord]:
    """Yield a file's MCAP records, up to its end or its first damage. The last message may be incomplete."""
    try:
        # The MCAP library raises many kinds of exception where a file ends early.
        with path.open("rb") as file, contextlib.suppress(Exception):
            yield from StreamReader(file, record_size_limit=MAX_RECORD_BYTES).records
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_log(path: Path) -> FlightLog:
    """Read a log. Raise InputError if the file is no flight log, or is damaged anywhere but at its end."""
    found: dict[str, list[bytes]] = {}
    topics: dict[int, str] = {}
    for record in read_records(path):
        if isinstance(record, Channel) and _is_needed(record.topic.removeprefix("/")):
            topics[record.id] = record.topic.removeprefix("/")
        elif isinstance(record, Message) and record.channel_id in topics:
            found.setdefault(topics[record.channel_id], []).append(record.data)
    if "flight" not in found:
        raise InputError(f"{path}: is not an affineswarm flight log. Give a .mcap file that `simulate` or `fly` wrote.")
    try:
        return _assemble(found, str(path))
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}). Use another copy of it.") from error


def whole_records(records: list[bytes], decode: Callable[[bytes], Any]) -> list[Any]:
    """Decode the records, and leave out the last one if it was cut off."""
    decoded = [decode(record) for record in records[:-1]]
    with contextlib.suppress(ValueError):
        decoded += [decode(record) for record in records[-1:]]
    return decoded


def _assemble(found: dict[str, list[bytes]], source: str) -> FlightLog:
    header = json.loads(found["flight"][0])
    if header["version"] != VERSION:
        raise InputError(
            f"{source}: is a log of version {header['version']}; this release reads version {VERSION}. "
            "Upgrade affineswarm."
        )
    mission = mission_from_document(header["plan"], source)
    traces = whole_records(found.get("trace", []), msgspec.msgpack.Decoder(Trace).decode)
    truths = whole_records(found.get("truth", []), msgspec.msgpack.Decoder(Truth).decode)
    voltages = [
        Voltages(reading["t"], [index], [reading["volts"]])
        for index, name in enumerate(topic_names(mission.names))
        for reading in whole_records(found.get(f"{name}/battery", []), json.loads)
    ]
    attitudes = [
        Attitudes(reading["t"], [index], [tuple(reading.get(angle, math.nan) for angle in ("roll", "pitch", "yaw"))])
        for index, name in enumerate(topic_names(mission.names))
        for reading in whole_records(found.get(f"{name}/attitude", []), json.loads)
    ]
    tracks, events = Tracks(traces, truths, len(mission.vehicles), [*voltages, *attitudes]), EventHistory()
    events.add(whole_records(found.get("event", []), msgspec.json.Decoder(Event).decode))
    results = whole_records(found.get("result", []), json.loads)
    summary = results[0] if results else tracks.compute_result(mission, events).summary() | {"outcome": "cut short"}
    return FlightLog(mission, header, tracks, events.in_order(), summary, bool(results), found.get("journal", []))
