"""Turn messages into frames and back. A frame is the message's kind, a space, and a msgpack map."""

import functools
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct

from swarmbus.messages import MAX_GOAL_ID_LENGTH, Envelope, Goal, InvalidGoal, Order, topic

# Bytes. A reference with the longest emergency landing that the planner allows takes 3 MB.
MAX_MESSAGE_BYTES = 4 << 20
# Bytes, for the kinds that other programs send. A goal with every key takes about 400. Larger messages of these kinds
# are not decoded, since turning megabytes into Python objects would stall a control loop.
MAX_EXTERNAL_BYTES = 16 << 10
_EXTERNAL_KINDS = ("answer", "order", "telemetry")
_GOAL_TOPIC = topic(Goal)
_NIL, _STOP = Raw(msgspec.msgpack.encode(None)), msgspec.msgpack.encode("stop")
_MAX_REASON_LENGTH = 300  # characters, since a reason may quote the sender's own text


class DroppedFrame(Exception):
    """The frame is not delivered. The exception's text is the reason under which it is counted."""


class _BodyHeader(Struct):
    kind: str
    id: Raw = _NIL
    order: Raw = _NIL


class _Header(Struct):
    """Just enough of a message to tell its kind and to answer a goal. msgspec skips the rest without building it."""

    version: int
    flight: str
    sender: Annotated[str, Meta(max_length=200)]
    sequence: int
    body: _BodyHeader


class _BodyKeys(Struct):
    body: dict[str, Raw]


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Envelope).decode
_decode_header = msgspec.msgpack.Decoder(_Header).decode
_decode_keys = msgspec.msgpack.Decoder(_BodyKeys).decode
_decode_goal_id = msgspec.msgpack.Decoder(Annotated[str, Meta(min_length=1, max_length=MAX_GOAL_ID_LENGTH)]).decode
_topic = functools.cache(topic)


def encode(envelope: Envelope) -> bytes:
    return _topic(type(envelope.body)) + _encode(envelope)


def decode(frame: bytes) -> Envelope:
    """Raises DroppedFrame. A goal that has an id but cannot be read becomes an `InvalidGoal`, which gets an answer."""
    payload = memoryview(frame)[frame.find(b" ") + 1 :]
    try:
        if len(frame) > MAX_EXTERNAL_BYTES or frame.startswith(_GOAL_TOPIC):
            header = _decode_header(payload)
            if header.body.kind == "goal":
                return _decode_goal(header, payload)
            if header.body.kind == "order" and bytes(header.body.order) == _STOP:  # whatever else it carries
                return Envelope(header.version, header.flight, header.sender, header.sequence, Order("stop"))
            if len(frame) > (MAX_EXTERNAL_BYTES if header.body.kind in _EXTERNAL_KINDS else MAX_MESSAGE_BYTES):
                raise DroppedFrame("oversized")
        return _decode(payload)
    except (ValueError, RecursionError, OverflowError):
        raise DroppedFrame("oversized" if len(frame) > MAX_MESSAGE_BYTES else "malformed") from None


def _decode_goal(header: _Header, payload: memoryview) -> Envelope:
    goal_id = _decode_goal_id(header.body.id)
    if len(payload) > MAX_EXTERNAL_BYTES:
        reason = (
            f"The goal message has {len(payload):,} bytes, past the limit of {MAX_EXTERNAL_BYTES:,}. Send only the "
            "keys of one goal."
        )
    else:
        try:
            if not (reason := _unknown_key(_decode_keys(payload).body)):
                return _decode(payload)
        except msgspec.ValidationError as error:
            problem = str(error).replace("$.body.", "").replace(" - at `$.body`", "")
            reason = f"The goal message cannot be read: {problem}. Correct that key."
    body: Any = InvalidGoal(goal_id, reason[:_MAX_REASON_LENGTH])
    return Envelope(header.version, header.flight, header.sender, header.sequence, body)


def _unknown_key(body: dict[str, Raw]) -> str:
    """A misspelt key must be refused, or the swarm would fly to a goal that the sender did not mean."""
    known = Goal.__struct_fields__
    for key in body:
        if key != "kind" and key not in known:
            import difflib  # only now, because `affineswarm stop` loads this module before it sends

            similar = difflib.get_close_matches(key, known, 1)
            remedy = f"Did you mean '{similar[0]}'?" if similar else f"Use only {', '.join(known)}."
            return f"The goal message has the unknown key {key[:60]!r}. {remedy}"
    return ""
