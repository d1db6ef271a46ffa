import re
import typing

import msgpack
import msgspec
import pytest

from swarmbus import messages
from swarmbus.codec import DroppedFrame, decode, encode
from swarmbus.messages import Envelope, Goal, InvalidGoal


def frame(topic="goal", **body):
    envelope = {"version": 1, "flight": "", "sender": "someone", "sequence": 1, "body": {"kind": "goal"} | body}
    return topic.encode() + b" " + msgpack.packb(envelope)


def test_a_goal_is_read():
    assert decode(frame(id="a", center=[1, 2, 3], heading_deg=4)).body == Goal("a", [1, 2, 3], heading_deg=4)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"center": [0.5] * 390_000}, r"3,510,0\d\d bytes, past the limit of 16,384"),
        ({"center": [1, 2, 3], "note": "x" * 3_500_000}, "past the limit"),
        ({"center": [1, 2, 3], "rotation_deg_": [0, 0, 9]}, "unknown key 'rotation_deg_'. Did you mean 'rotation_deg'"),
        ({"centre": [1, 2, 3]}, "unknown key 'centre'. Did you mean 'center'"),
        ({"center": [1, 2, 3], "hold": 2}, "unknown key 'hold'. Use only id, center"),
        ({}, "missing required field `center`"),
        ({"center": "here"}, "Expected `array`, got `str` - at `center`"),
    ],
    ids=["large", "large text", "misspelt", "misspelt center", "hold", "no center", "wrong type"],
)
def test_a_goal_that_cannot_be_read_keeps_its_id_so_that_it_can_be_refused(body, words):
    found = decode(frame(id="a", **body)).body
    assert (type(found), found.id) == (InvalidGoal, "a") and re.search(words, found.reason), found.reason


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (frame(center=[1, 2, 3]), "malformed"),
        (frame(id="", center=[1, 2, 3]), "malformed"),
        (frame(id="x" * 101, center=[1, 2, 3]), "malformed"),
        (frame("order", kind="order", order="hold", padding="x" * 20_000), "oversized"),
        (frame("invalidgoal", kind="invalidgoal", id="a", reason="forged"), "malformed"),
    ],
    ids=["no id", "empty id", "long id", "large order", "not a wire message"],
)
def test_what_cannot_be_answered_is_dropped(data, reason):
    with pytest.raises(DroppedFrame, match=reason):
        decode(data)


def test_a_stop_is_obeyed_whatever_else_it_carries():
    assert decode(frame("order", kind="order", order="stop", padding="x" * 20_000)).body.order == "stop"


def test_the_tags_and_wire_keys_of_release_0_2_0_stay():
    tags = {kind.__struct_config__.tag: kind for kind in typing.get_args(messages.AnyBody)}
    released = (
        "poses mocapstate cloud others goal answer course reference order setup stands launch status flightstate trace "
        "truth samples journal wrench telemetry ping pong"
    )
    assert set(released.split()) <= tags.keys()
    keys = {
        tags["poses"]: "stamp poses sent doubt",
        tags["mocapstate"]: "strays",
        tags["course"]: "number after joint halted pieces heading",
        tags["reference"]: "rests refuges turns",
        tags["stands"]: "stands",
        tags["launch"]: "stands",
        tags["flightstate"]: "steering",
        messages.GoalStatus: "course start s arrived finishing halt halt_pose refused reason paused",
        messages.DescentRoute: "aside side_after down_after rest",
        messages.VehicleSetup: "reach",
    }
    for kind, names in keys.items():
        assert set(names.split()) <= {field.encode_name for field in msgspec.structs.fields(kind)}
    assert encode(Envelope(1, "", "me", 1, messages.PeoplePositions(0.0, []))).startswith(b"others ")
