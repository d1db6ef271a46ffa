"""The topics of a log, and their schemas. Every one has a schema, since some tools open no file where one lacks it."""

import json
from typing import Any, NamedTuple

VERSION = 1


class Schema(NamedTuple):
    name: str
    definition: bytes = b""  # JSON Schema; msgpack has no kind of schema

    @property
    def message_encoding(self) -> str:
        return "json" if self.definition else "msgpack"


class Message(NamedTuple):
    topic: str
    schema: Schema
    t: float
    data: bytes


def _object(**properties: Any) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {k: {"type": v} if isinstance(v, str) else v for k, v in properties.items()},
    }


def _json(name: str, /, **properties: Any) -> Schema:
    return Schema(name, json.dumps({"title": name} | _object(**properties)).encode())


_TIME = _object(sec="integer", nsec="integer") | {"title": "time"}
_XYZ = dict.fromkeys("xyz", "number")

# Foxglove knows these two by their names, and draws them in its 3D and Log panels.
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


def firmware_schema(name: str, variables: list[str]) -> Schema:
    return _json(f"affineswarm.firmware.{name}", t="number", **dict.fromkeys(variables, "number"))


# What affineswarm itself reads back.
OWN_TOPICS = {
    "flight": _json("affineswarm.Flight", version="integer", kind="string", take_off="number"),
    "event": _json("affineswarm.Event", t="number", code="string", action="string"),
    "result": _json("affineswarm.Result", outcome="string", duration="number", max_deviation="number"),
    "trace": Schema("affineswarm.Trace"),
    "truth": Schema("affineswarm.Truth"),
    "journal": Schema("affineswarm.Journal"),
}
