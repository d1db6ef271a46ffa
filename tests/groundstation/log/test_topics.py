import msgpack
import pytest

from tests.groundstation.log.helpers import messages, write_cut_log


@pytest.mark.slow
def test_the_binary_topics_are_both_msgpack_and_ros1_and_all_others_are_json():
    keys = {}
    for schema, channel, message in messages(write_cut_log(1.0)):
        # Lichtblick reports an error for any channel whose pair of encodings it does not know.
        assert (channel.message_encoding, schema.encoding) in (("json", "jsonschema"), ("ros1", "ros1msg"))
        if channel.message_encoding == "ros1":
            assert schema.data.decode().splitlines()[1:] == ["uint8[8] msgpack_head", "uint8[] msgpack_rest"]
            assert int.from_bytes(message.data[8:12], "little") == len(message.data) - 12
            keys[channel.topic] = list(msgpack.unpackb(message.data))
    assert keys == {
        "/trace": ["size", "kind", "indices", "t", "rows"],
        "/truth": ["size", "kind", "t", "rows"],
        "/journal": ["size", "zstd"],
    }
