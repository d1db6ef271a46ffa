from pathlib import Path

import pytest

from groundstation.log.reader import read_log
from groundstation.report import reports
from swarmbus.errors import InputError
from tests.groundstation.log.helpers import write_cut_log


@pytest.mark.parametrize("data", [b"", b"version: 1", b"\x89MCAP0\r\n" + b"\xff" * 99])
def test_what_is_no_log_is_refused(data):
    Path("x.mcap").write_bytes(data)
    with pytest.raises(InputError, match="is not an affineswarm flight log"):
        read_log(Path("x.mcap"))


@pytest.mark.parametrize("share", [0.5, 0.75, 0.9999])
@pytest.mark.slow
def test_a_log_cut_off_anywhere_opens_with_what_came_before(share):
    whole, log = read_log(write_cut_log(1.0, "whole.mcap")), read_log(write_cut_log(share))
    assert log.tracks.duration >= share * whole.tracks.duration - 13  # a simulation writes in batches of 12.5 s
    reports.write_report(log, Path("cut.html"))
    assert ("Cut short" in Path("cut.html").read_text()) == (share < 0.9)
