import contextlib
import select
import socket
import struct
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from groundstation.flight.children import Children
from groundstation.flight.deployment import deploy
from groundstation.mocap import natnet
from groundstation.mocap.frames import FrameClock, PoseCorrection, from_y_up, to_y_up, validated
from groundstation.mocap.survey import survey
from hil.bench.mocap_servers import NatNetServer, VrpnServer, udp_socket
from swarmbus.bus import free_ports
from swarmbus.errors import SwarmError
from tests.support import SHARED, mission, needs_shared

NAMES = ["cf1", "cf2", "cf3", "cf4"]
POSES = np.array([[k, 2 * k, 0.5, 0, 0.6, 0, 0.8] for k in range(4)])
POSES[2] = np.nan
RECORDED = [0.1744466, 1.4471314, -0.7343040, -0.05459423, 0.5099482, 0.04370357, -0.8573577]


def recorded(name):
    return (SHARED / f"data/natnet/{name}_v3.bin").read_bytes()


@contextlib.contextmanager
def serving(server, stream=lambda server: server.stream(POSES, 0.0)):
    done = threading.Event()

    def serve():
        while not done.is_set():
            if select.select([server.socket], [], [], 0.01)[0]:
                server.answer()
            stream(server)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield server.socket.getsockname()[1]
    finally:
        done.set()
        thread.join()
        server.socket.close()


def through_the_bridge(system, port, **more):
    job = deploy(mission(mocap={"type": system, "hostname": "localhost", "port": port} | more)).bridge_job()
    with Children() as children:
        return survey(job, children, 0.5)


def motive(version=(4, 1)):
    return NatNetServer(udp_socket(), free_ports(1)[0], NAMES, version)


@pytest.mark.parametrize("version", [(3, 0), (4, 0), (4, 1), (4, 2), (4, 3), "vrpn"])
def test_the_bridge_reads_every_protocol_and_leaves_out_what_is_untracked(version):
    server = VrpnServer(socket.create_server(("127.0.0.1", 0)), NAMES) if version == "vrpn" else motive(version)
    with serving(server) as port:
        seen = through_the_bridge("vrpn" if version == "vrpn" else "optitrack", port)
    np.testing.assert_allclose(
        [np.nanmedian(seen[name], axis=0) for name in ("cf1", "cf2", "cf4")], POSES[[0, 1, 3]], atol=1e-6
    )
    assert np.isnan(seen["cf3"]).all()


def truncated(server):
    server.socket.sendto(server.frame(POSES, 0.0)[:90], ("127.0.0.1", server._data_port))


@pytest.mark.parametrize(
    ("version", "stream", "message"),
    [
        ((4, 1), lambda _: None, "sends no frames"),
        ((4, 1), truncated, "truncated"),
        ((5, 0), lambda _: None, "speaks NatNet 5.0"),
    ],
)
def test_a_server_that_misbehaves_gives_a_clear_error(version, stream, message):
    with serving(motive(version), stream) as port, pytest.raises(SwarmError, match=message):
        through_the_bridge("optitrack", port)


@pytest.mark.parametrize("system", ["optitrack", "vicon", "vrpn", "qualisys"])
def test_no_server_gives_an_error_and_not_a_hang(system):
    with udp_socket() as silent, pytest.raises(SwarmError, match=f"{system} at localhost"):
        through_the_bridge(system, silent.getsockname()[1] if system == "optitrack" else free_ports(1)[0])


def test_a_vicon_that_accepts_and_says_nothing_is_given_up(monkeypatch):
    monkeypatch.setattr("groundstation.mocap.survey.FIRST_FRAME_TIME", 8.0)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(SwarmError, match="sent no frame"):
        through_the_bridge("vicon", mute.getsockname()[1])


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
    assert np.mean([frame.poses[2][:3] for frame in frames], axis=0) == pytest.approx(
        [0.174442, 1.447130, -0.734316], abs=1e-6
    )


@needs_shared
def test_recorded_motive_packets_pass_through_the_real_client():
    server, info = motive(), bytearray(recorded("serverinfo_packet"))
    info[276:279] = struct.pack("<HB", server._data_port, 0)  # unicast, to a port of our own

    def answer():
        request, client = server.socket.recvfrom(64)
        if request[0] in (0, 4):
            server.socket.sendto(recorded("modeldef_packet") if request[0] else info, client)

    server.answer, server.frame = answer, lambda *_: recorded("mocapframe_packet")
    with serving(server) as port:
        seen = through_the_bridge("optitrack", port, bodies={"cf1": "RaceQuad"})
    assert seen["cf1"][-1].tolist() == pytest.approx(RECORDED, abs=1e-6)


@given(st.sampled_from([(3, 0), (4, 2)]), st.integers(0, 400), st.binary(max_size=8), st.booleans())
def test_a_damaged_frame_raises_nothing_but_the_readers_own_error(version, at, junk, cut):
    packet = NatNetServer(None, 0, NAMES, version).frame(POSES, 0.0)
    assert sorted(natnet.parse_frame(packet, version).poses) == [1, 2, 4]
    with contextlib.suppress(natnet.NatNetError):
        assert (
            len(natnet.parse_frame(packet[:at] + junk + (b"" if cut else packet[at + len(junk) :]), version).poses) <= 6
        )


def test_y_up_is_a_turn_of_the_whole_world():
    pose = np.array([1, 2, 3, *Rotation.from_rotvec([0.1, 0.2, 0.3]).as_quat()])
    np.testing.assert_allclose(from_y_up(pose), [1, -3, 2, *Rotation.from_rotvec([0.1, -0.3, 0.2]).as_quat()])
    np.testing.assert_allclose(to_y_up(from_y_up(pose)), pose)


def test_what_is_no_pose_becomes_nan():
    poses = validated(np.array([[0, 0, 0, 0, 0, 0, 1.02], [0, 0, 0, 0, 0, 0, 0], [np.inf, 0, 0, 0, 0, 0, 1]]))
    assert (poses[0, 6], np.isnan(poses).sum(axis=1).tolist()) == (1, [0, 4, 7])


def test_a_calibrated_marker_frame_is_taken_out():
    body, marker = Rotation.from_euler("xyz", [0.2, -0.1, 2]), Rotation.from_rotvec([2, -1, 0], degrees=True)
    seen = np.array([[*(body.apply([0, 0, 0.04]) + 1), *(body * marker).as_quat()]])
    np.testing.assert_allclose(
        PoseCorrection([(2, -1)], [(0, 0, 0.04)]).apply(seen)[0], [1, 1, 1, *body.as_quat()], atol=1e-5
    )


@pytest.mark.parametrize("rate", [100, 120, 240])
def test_stamps_are_steadier_than_arrivals(rate):
    random, clock = np.random.default_rng(0), FrameClock()
    captured = np.flatnonzero(random.random(3000) > 0.01) / rate
    arrived = captured + (random.exponential(0.03, len(captured)) + (random.random(len(captured)) < 0.1) * 0.5) / rate
    stamps = np.array([clock.stamp(arrival) for arrival in arrived])
    assert np.std((stamps - captured)[300:]) < 0.2 * np.std(arrived - captured)
