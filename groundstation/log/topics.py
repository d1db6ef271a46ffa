"""The topics of a log and their schemas. Every topic has a schema, because some tools refuse a file otherwise.

Most topics are JSON. The bulky ones, `/trace`, `/truth` and `/journal`, are msgpack maps. Lichtblick reports an error
for any channel whose encoding it does not know, and it does not know msgpack. So these messages are framed to be valid
in two encodings at once, and their channels declare the one that Lichtblick knows, ROS 1:

    bytes     map header, "size", bin header   4 bytes, little-endian   the other keys and values
    msgpack   a map, and its first key         that key's value         the rest of the map
    ROS 1     uint8[8] msgpack_head            the length of an array   uint8[] msgpack_rest

A program that decodes the message as msgpack gets the map that it always got, with the added key `size`.
"""

import json
from typing import Any, NamedTuple

VERSION = 1

_FIXMAP = 0x80  # msgpack's header of a map with up to 15 entries, to which their number is added
_SIZE_KEY = b"\xa4size\xc4\x04"  # the string "size", and the header of a binary value of 4 bytes
_FRAME_DEFINITION = b"""# The whole message is also one msgpack map, which is how affineswarm reads it.
uint8[8] msgpack_head
uint8[] msgpack_rest
"""


class TopicSchema(NamedTuple):
    """The schema of a topic, and the encodings that MCAP records for it."""

    name: str
    definition: bytes
    encoding: str = "jsonschema"
    message_encoding: str = "json"


class LogMessage(NamedTuple):
    """One encoded message. Its topic has no leading slash, and `t` counts from the start of take-off."""

    topic: str
    schema: TopicSchema
    t: float
    data: bytes


def frame_msgpack(data: bytes) -> bytes:
    """Add the key `size` to an encoded msgpack map, so that it is a valid ROS 1 message too."""
    if not data or not _FIXMAP <= data[0] < _FIXMAP + 15:
        raise ValueError("the message is not a msgpack map with fewer than 15 entries")
    return bytes([data[0] + 1]) + _SIZE_KEY + (len(data) - 1).to_bytes(4, "little") + data[1:]


def _framed_msgpack(name: str) -> TopicSchema:
    return TopicSchema(name, _FRAME_DEFINITION, "ros1msg", "ros1")


def _object(**properties: Any) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {k: {"type": v} if isinstance(v, str) else v for k, v in properties.items()},
    }


def _json(name: str, /, **properties: Any) -> TopicSchema:
    return TopicSchema(name, json.dumps({"title": name} | _object(**properties)).encode())


_TIME = _object(sec="integer", nsec="integer") | {"title": "time"}
_XYZ = dict.fromkeys("xyz", "number")

# Foxglove and Lichtblick know these two schemas by name, and draw them in their 3D and Log panels.
POSE = _json(
    "foxglove.PoseInFrame",
    timestamp=_TIME,
    frame_id="string",
    pose=_object(position=_object(**_XYZ), orientation=_object(**_XYZ, w="number")),
)
LOG_LINE = _json(
    "foxglove.Log", timestamp=_TIME, level="integer", message="string", name="string", file="string", line="integer"
)
DEVIATION = _json("affineswarm.Deviation", t="number", metres="number", delta="number")
BATTERY = _json("affineswarm.Battery", t="number", volts="number")
ATTITUDE = _json("affineswarm.Attitude", t="number", roll="number", pitch="number", yaw="number")


def firmware_schema(name: str, variables: list[str]) -> TopicSchema:
    """Return the schema of a block of firmware variables that the fleet file asks to log."""
    return _json(f"affineswarm.firmware.{name}", t="number", **dict.fromkeys(variables, "number"))


# The topics that affineswarm itself reads back. An event's `traceback` is empty unless our own code failed.
OWN_TOPICS = {
    "flight": _json("affineswarm.Flight", version="integer", kind="string", take_off="number"),
    "event": _json("affineswarm.Event", t="number", code="string", action="string", traceback="string"),
    "result": _json("affineswarm.Result", outcome="string", duration="number", max_deviation="number"),
    "trace": _framed_msgpack("affineswarm.Trace"),
    "truth": _framed_msgpack("affineswarm.Truth"),
    "journal": _framed_msgpack("affineswarm.Journal"),
}
