"""The decoding of NatNet packets: recorded ones, made-up ones and damaged ones."""

import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from groundstation.mocap import natnet
from hil.bench.mocap_servers import NatNetServer
from tests.groundstation.mocap.helpers import (
    NAMES,
    POSES,
    RECORDED,
    recorded,
)
from tests.support import needs_shared


@needs_shared
def test_recorded_motive_packets_decode_to_their_known_values():
    info = natnet.parse_server_info(recorded("serverinfo_packet"))
    assert info == natnet.ServerInfo("Motive", (3, 0), 1511, "239.255.42.99", 3312787)
    assert natnet.parse_names(recorded("modeldef_packet"), info.version) == {2: "RaceQuad"}
    frame = natnet.parse_frame(recorded("mocapframe_packet"), info.version)
    assert (frame.number, frame.poses[2].tolist()) == (162734, pytest.approx(RECORDED, abs=1e-7))
    stream = recorded("frames_120hz")
    frames = [natnet.parse_frame(stream[at : at + 336], info.version) for at in range(0, len(stream), 336)]
    assert [frame.number for frame in frames] == list(range(162734, 163252))
    latencies = np.array([frame.sent - frame.exposed for frame in frames]) / info.ticks_per_second
    assert np.median(latencies) == pytest.approx(0.0054, abs=5e-5)
    assert np.diff([frame.exposed for frame in frames]) / info.ticks_per_second == pytest.approx(1 / 120, rel=0.05)
    assert np.mean([frame.poses[2][:3] for frame in frames], axis=0) == pytest.approx(
        [0.174442, 1.447130, -0.734316], abs=1e-6
    )


@given(st.sampled_from([(3, 0), (4, 2)]), st.integers(0, 400), st.binary(max_size=8), st.booleans())
def test_a_damaged_frame_raises_nothing_but_the_readers_own_error(version, at, junk, cut):
    packet = NatNetServer(None, 0, NAMES, version).frame(POSES, 0.0)
    assert sorted(natnet.parse_frame(packet, version).poses) == [1, 2, 4]
    with contextlib.suppress(natnet.NatNetError):
        assert (
            len(natnet.parse_frame(packet[:at] + junk + (b"" if cut else packet[at + len(junk) :]), version).poses) <= 6
        )


@needs_shared
def test_of_a_recorded_motive_frames_eleven_points_only_the_free_marker_is_taken():
    frame = natnet.parse_frame(recorded("mocapframe_packet"), (3, 0), with_cloud=True)
    assert frame.cloud.shape == (1, 3) and np.linalg.norm(frame.cloud[0] - frame.poses[2][:3]) < 0.3


def test_descriptions_of_other_kinds_are_stepped_over():
    server = NatNetServer(None, 0, NAMES, (4, 2))
    others = [struct.pack("<ii", kind, 9) + b"\xff" * 9 for kind in (3, 99)]  # a force plate, and what is yet to come
    parts = [others[0], server._description(7, "cf1"), others[1], server._description(8, "cf2")]
    packet = server._message(5, struct.pack("<i", 4) + b"".join(parts))
    assert natnet.parse_names(packet, (4, 2)) == {7: "cf1", 8: "cf2"}
