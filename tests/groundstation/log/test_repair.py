from pathlib import Path

import msgpack
import pytest

from affineswarm.commands.reviewing import report
from groundstation.log.reader import read_log
from groundstation.log.repair import write_whole_copy
from swarmbus.errors import InputError
from tests.groundstation.log.helpers import messages, write_cut_log
from tests.support import ROOT

RELEASED = sorted((ROOT / "tests/affineswarm/released").glob("*/flight.mcap"))


def contents(path):
    """All that affineswarm reads from a log."""
    log = read_log(path)
    journal = [msgpack.unpackb(page)["zstd"] for page in log.journal[:-1]]  # the last page may have been cut off
    return log.header, log.events, log.summary, [rows.tobytes() for rows in log.tracks.rows], journal[:5]


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.75, 0.9999])
def test_the_copy_of_a_cut_off_log_is_whole_and_has_every_complete_message(share):
    cut = write_cut_log(share)
    before = cut.read_bytes()
    write_whole_copy(cut, Path("copy.mcap"))
    copied, whole = (
        [(channel.topic, message.log_time, message.data) for _, channel, message in messages(path)]
        for path in ("copy.mcap", write_cut_log(1.0, "whole.mcap"))
    )
    assert copied == whole[: len(copied)]
    assert copied[-1][2] in before and len(copied) > len(whole) * share / 2
    assert (contents(Path("copy.mcap")), cut.read_bytes()) == (contents(cut), before)


@pytest.mark.parametrize("original", RELEASED, ids=lambda path: path.parent.name)
def test_the_copy_of_an_earlier_releases_log_has_todays_encodings(original):
    write_whole_copy(original, Path("copy.mcap"))
    copied = messages("copy.mcap")
    encodings = {(channel.message_encoding, schema.encoding) for schema, channel, _ in copied}
    assert (encodings, len(copied)) == ({("json", "jsonschema"), ("ros1", "ros1msg")}, len(messages(original)))
    assert contents(Path("copy.mcap")) == contents(original)


def test_the_copy_overwrites_neither_the_original_nor_any_other_file():
    data = RELEASED[0].read_bytes()
    for name in ("flight.mcap", "other.mcap"):
        Path(name).write_bytes(data)
    Path("link.mcap").symlink_to("flight.mcap")
    Path("notes.mcap").write_text("notes")
    for name, words in (("flight.mcap", "reads"), ("link.mcap", "reads"), ("notes.mcap", "left as it is")):
        with pytest.raises(InputError, match=words):
            report(Path("flight.mcap"), repair=Path(name))
    report(Path("flight.mcap"), repair=Path("other.mcap"))
    assert Path("flight.mcap").read_bytes() == Path("other-2.mcap").read_bytes() == data
    assert read_log(Path("other.mcap")).complete
