"""Writes a whole copy of a flight log, for programs that refuse one that was cut off or is of an earlier release.

The copy has every complete message of the original, in the same order and with the same stamps. Plain msgpack topics of
earlier releases are framed as `groundstation.log.topics` describes. Unlike a log that is written in flight, the copy
has compressed chunks and an index. Lichtblick needs these to open a file of more than 1 GB.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import msgspec
from mcap.records import Channel, Message, Schema
from mcap.writer import Writer

from firmware_params.user_files.kinds import FileKind
from firmware_params.user_files.writing import check_outputs, open_log
from groundstation.log.reader import read_records
from groundstation.log.topics import OWN_TOPICS, TopicSchema, frame_msgpack
from swarmbus.errors import InputError


def write_whole_copy(original: Path, copy: Path) -> Path | None:
    """Write the copy, and leave the original as it is. Return where an earlier log with the copy's name was moved."""
    check_outputs([original], (copy, FileKind.LOG))
    file, earlier = open_log(copy)
    try:
        with file:
            _copy_messages(original, Writer(file))
    except OSError as error:
        raise InputError(f"{copy}: cannot be written whole ({error.strerror}). Choose another place.") from error
    except ValueError as error:
        raise InputError(f"{original}: is damaged ({error}), so {copy} is incomplete. Use another copy.") from error
    return earlier


def _copy_messages(original: Path, writer: Writer) -> None:
    writer.start(library="affineswarm")
    schema_ids: dict[TopicSchema | None, int] = {None: 0}  # MCAP gives the id 0 to a channel without a schema
    channel_ids: dict[int, int] = {}
    for old_schema, channel, message in _whole_messages(original):
        schema = OWN_TOPICS.get(channel.topic.removeprefix("/"))
        if schema is None and old_schema:
            schema = TopicSchema(old_schema.name, old_schema.data, old_schema.encoding, channel.message_encoding)
        encoding = schema.message_encoding if schema else channel.message_encoding
        if schema and schema not in schema_ids:
            schema_ids[schema] = writer.register_schema(schema.name, schema.encoding, schema.definition)
        if channel.id not in channel_ids:
            channel_ids[channel.id] = writer.register_channel(channel.topic, encoding, schema_ids[schema])
        needs_frame = (channel.message_encoding, encoding) == ("msgpack", "ros1")
        data = frame_msgpack(message.data) if needs_frame else message.data
        writer.add_message(channel_ids[channel.id], message.log_time, data, message.publish_time, message.sequence)
    writer.finish()


def _whole_messages(path: Path) -> Iterator[tuple[Schema | None, Channel, Message]]:
    """Each message is held back until the next one is read, because only the last can have been cut off."""
    schemas: dict[int, Schema] = {}
    channels: dict[int, Channel] = {}
    held = None
    for record in read_records(path):
        if isinstance(record, Schema):
            schemas.setdefault(record.id, record)
        elif isinstance(record, Channel):
            channels.setdefault(record.id, record)
        elif isinstance(record, Message) and (channel := channels.get(record.channel_id)):
            if held:
                yield held
            held = schemas.get(channel.schema_id), channel, record
    if held and _can_be_decoded(*held[1:]):
        yield held


def _can_be_decoded(channel: Channel, message: Message) -> bool:
    with contextlib.suppress(ValueError):
        (json.loads if channel.message_encoding == "json" else msgspec.msgpack.decode)(message.data)
        return True
    return False
