import contextlib
import itertools
import json
import select
import socket
import struct
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from groundstation.flight.deployment import deploy
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mocap import natnet
from groundstation.mocap.bridge import MAX_RATE, RateLimit
from groundstation.mocap.capture import Source
from groundstation.mocap.clocks import CameraClock, FrameClock
from groundstation.mocap.frames import PoseCorrection, from_y_up, to_y_up, validated
from groundstation.mocap.sources import NatNetClient
from groundstation.mocap.survey import survey
from hil.bench.mocap_servers import NatNetServer, VrpnServer, udp_socket, unused_udp_port
from swarmbus.bus import Bus, free_ports
from swarmbus.errors import SwarmError
from swarmbus.messages import MocapState, Poses
from tests.support import SHARED, mission, needs_shared, until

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
    with Subprocesses() as subprocesses:
        return dict(zip(NAMES, survey(job, subprocesses, 0.5)[0].swapaxes(0, 1), strict=True))


def motive(version=(4, 1), names=NAMES):
    return NatNetServer(udp_socket(), unused_udp_port(), names, version)


@pytest.mark.processes
@pytest.mark.parametrize("version", [(3, 0), (4, 0), (4, 1), (4, 2), (4, 3), "vrpn"])
def test_the_bridge_reads_every_protocol_and_leaves_out_what_is_untracked(version):
    server = VrpnServer(socket.create_server(("127.0.0.1", 0)), NAMES) if version == "vrpn" else motive(version)
    with serving(server) as port:
        seen = through_the_bridge("vrpn" if version == "vrpn" else "optitrack", port)
    np.testing.assert_allclose(
        [np.nanmedian(seen[name], axis=0) for name in ("cf1", "cf2", "cf4")], POSES[[0, 1, 3]], atol=1e-6
    )
    assert np.isnan(seen["cf3"]).all()


REAL_CLIENT = """
import json, sys, motioncapture
connection = motioncapture.connect("optitrack", {"hostname": "127.0.0.1", "port_command": sys.argv[1]})
connection.waitForNextFrame()
print(json.dumps({name: body.position.tolist() for name, body in connection.rigidBodies.items()}))
"""


@pytest.mark.processes
@pytest.mark.parametrize("version", [(3, 0), (4, 1)])
def test_the_real_client_reads_the_benchs_server(version):
    pytest.importorskip("motioncapture")
    with serving(motive(version), lambda server: server.stream(POSES, 1.0, 1.005)) as port:
        said = subprocess.check_output([sys.executable, "-c", REAL_CLIENT, str(port)], timeout=60)
    assert json.loads(said.splitlines()[-1]) == {NAMES[k]: POSES[k, :3].tolist() for k in (0, 1, 3)}


@pytest.mark.parametrize("version", [(3, 0), (4, 0), (4, 1), (4, 3)])
def test_every_frame_of_a_burst_is_read_with_its_times(version):
    server = motive(version)
    with serving(server, lambda _: None) as port:
        client = NatNetClient(Source("optitrack", "127.0.0.1", port))
        with client._command, client._data:
            for exposed in (1.0, 1.01, 1.02):
                server.stream(POSES, exposed, 1.03)
            captures = []
            until(lambda: captures.extend(client.read(30)) or len(captures) == 3)
    assert [capture[1:3] for capture in captures] == [(1.0, 1.03), (1.01, 1.03), (1.02, 1.03)]


@pytest.mark.processes
@pytest.mark.parametrize(("told", "latency"), [(0.2, 0.2), (0.0, 0.1)])
def test_the_bridge_takes_the_cameras_latency_and_else_the_missions(told, latency):
    def stream(server):
        now = time.monotonic()
        server.stream(POSES, now - told, now)

    heard = {Poses: [], MocapState: []}

    def enough():
        for envelope in bus.receive(0.1):
            heard[type(envelope.body)].append(envelope.body)
        return len(heard[MocapState]) >= 4 and heard[Poses]

    with serving(motive(), stream) as port, Subprocesses() as subprocesses:
        job = deploy(mission(mocap={"type": "optitrack", "hostname": "localhost", "port": port, "latency": 0.1}))
        job = job.bridge_job()
        subprocesses.start("mocap", "groundstation.mocap.bridge", job)
        with Bus("test", job.flight_info.flight, job.flight_info.keys) as bus:
            bus.subscribe(job.flight_info.mocap.outbox, (Poses, MocapState))
            until(enough)
    assert min(poses.sent - poses.stamp for poses in heard[Poses]) == pytest.approx(latency, abs=0.04)
    assert heard[MocapState][-1].latency == pytest.approx(told or np.nan, abs=1e-6, nan_ok=True)
    assert max(poses.stamp_uncertainty for poses in heard[Poses]) > 0


def truncated(server):
    server.socket.sendto(server.frame(POSES, 0.0)[:90], ("127.0.0.1", server._data_port))


@pytest.mark.processes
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


@pytest.mark.processes
@pytest.mark.parametrize("system", ["optitrack", "vicon", "vrpn", "qualisys"])
def test_no_server_gives_an_error_and_not_a_hang(system):
    with udp_socket() as silent, pytest.raises(SwarmError, match=f"{system} at localhost"):
        through_the_bridge(system, silent.getsockname()[1] if system == "optitrack" else free_ports(1)[0])


@pytest.mark.processes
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
    latencies = np.array([frame.sent - frame.exposed for frame in frames]) / info.ticks_per_second
    assert np.median(latencies) == pytest.approx(0.0054, abs=5e-5)
    assert np.diff([frame.exposed for frame in frames]) / info.ticks_per_second == pytest.approx(1 / 120, rel=0.05)
    assert np.mean([frame.poses[2][:3] for frame in frames], axis=0) == pytest.approx(
        [0.174442, 1.447130, -0.734316], abs=1e-6
    )


@needs_shared
@pytest.mark.processes
def test_recorded_motive_packets_pass_through_the_bridge():
    server, info = motive(), bytearray(recorded("serverinfo_packet"))
    info[276:279] = struct.pack("<HB", server._data_port, 0)  # unicast, to a port of our own

    def answer():
        request, client = server.socket.recvfrom(64)
        if request[0] in (0, 4):
            server.socket.sendto(recorded("modeldef_packet") if request[0] else info, client)

    packet, numbers = recorded("mocapframe_packet"), itertools.count()  # the client passes over a repeated number
    server.answer, server.frame = answer, lambda *_: packet[:4] + struct.pack("<i", next(numbers)) + packet[8:]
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


STREAMS = [(60, 1), (100, 1), (120, 1), (360, 1), (60, 2), (120, 4), (240, 8), (360, 4), (360, 8)]


def delivered(rate, burst, *, jitter=0.002, held=0.005, lost=0.01, gap=0.0):
    """When the frames of half a minute that get through were taken, and when they arrive. A gap begins at 10 s."""
    random, count = np.random.default_rng(0), 30 * rate
    taken, last = np.arange(count) / rate, np.arange(count) // burst * burst
    late = (burst - 1) / rate + random.exponential(jitter, count)[last] + 0.025 * (random.random(count) < held)
    kept = (random.random(count) >= lost) & ~((taken > 10) & (taken < 10 + gap))
    return taken[kept], np.maximum.accumulate((taken[last] + late)[kept])


def stamped(clock, arrived, *times):
    stamps, doubts = np.array([clock.stamp(*frame) for frame in np.column_stack([arrived, *times]).tolist()]).T
    assert (np.diff(stamps) >= 0).all()
    assert (stamps <= arrived).all()
    assert ((doubts >= 0) & (doubts <= 1)).all()
    return stamps, doubts


@pytest.mark.parametrize("gap", [0.0, 0.06, 0.3, 5.0])
@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_counted_stamps_are_steadier_than_arrivals_and_know_when_they_are_not(rate, burst, gap):
    taken, arrived = delivered(rate, burst, gap=gap)
    stamps, doubts = stamped(FrameClock(), arrived)
    errors, doubts = np.abs(stamps - taken)[taken > 2], doubts[taken > 2]
    assert np.sqrt(np.mean(errors**2)) < 0.7 * np.std(arrived - taken)
    assert np.median(errors) < 0.0015
    assert np.mean(errors > doubts + 0.003) < 0.025
    assert np.median(doubts) < 0.0015 + (burst > 1) / rate


@pytest.mark.parametrize(("rate", "burst"), [*STREAMS, (10, 1)])
def test_a_flawless_stream_is_stamped_exactly(rate, burst):
    taken, arrived = delivered(rate, burst, jitter=0, held=0, lost=0)
    assert np.abs(stamped(FrameClock(), arrived)[0] - taken)[taken > 2].max() < 1e-4


def test_counting_follows_a_change_of_rate():
    taken = np.concatenate([np.arange(0, 10, 1 / 240), np.arange(10, 30, 1 / 100), np.arange(30, 50, 1 / 360)])
    errors = np.abs(stamped(FrameClock(), taken)[0] - taken)
    assert errors.max() < 0.04
    assert errors[(taken > 25) & (taken < 30) | (taken > 45)].max() < 0.002


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_a_cameras_own_times_give_the_exposure_and_the_latency(rate, burst, drift):
    (sent, arrived), clock = delivered(rate, burst, gap=0.3), CameraClock()
    own = 5000 + sent * (1 + drift)
    stamps, doubts = stamped(clock, arrived, own - 0.012, own)
    assert np.abs(stamps - (sent - 0.012))[sent > 2].max() < 0.0015
    assert np.median(doubts) < 1e-4
    assert clock.latency == pytest.approx(0.012)


@pytest.mark.parametrize(("step", "gap"), [(-5000, 0), (-5000, 2), (-1.9, 2), (-0.02, 0), (0.02, 0), (1e6, 0)])
def test_a_camera_clock_that_jumps_is_tied_again(step, gap):
    sent, arrived = delivered(100, 1, gap=gap)
    own = 5000 + sent + step * (sent > 10)
    stamps, doubts = stamped(CameraClock(), arrived, own - 0.005, own)
    errors = np.abs(stamps - (sent - 0.005))
    assert errors[sent > 11 + gap].max() < 0.001
    assert (np.minimum(errors, 1) <= doubts + 0.01).all()


@pytest.mark.parametrize("times", [(0, 0), (np.nan, np.nan), (np.inf, np.inf), (2, 1), (0, 1e9)])
def test_camera_times_that_make_no_sense_are_done_without(times):
    sent, arrived = delivered(100, 1)
    stamps, _ = stamped(CameraClock(0.008), arrived, np.tile(times, (len(sent), 1)))
    assert np.median(np.abs(stamps - (sent - 0.008))) < 0.001


@given(st.lists(st.tuples(st.sampled_from([0, 1e-4, 0.003, 0.01, 0.05, 10]), st.floats(), st.floats(0, 1)), min_size=1))
def test_no_stream_puts_stamps_out_of_order(frames):
    arrived = np.cumsum([frame[0] for frame in frames * 5])
    stamped(FrameClock(), arrived)
    stamped(CameraClock(), arrived, [(exposed, exposed + latency) for _, exposed, latency in frames * 5])


@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_the_rate_limit_drops_no_frame_of_a_burst(rate, burst):
    limit = RateLimit()
    assert all(limit.passes(arrival, arrival) for arrival in delivered(rate, burst)[1])


def test_the_rate_limit_thins_a_flood_evenly():
    (taken, arrived), limit = delivered(1000, 8, lost=0), RateLimit()
    passed = taken[[limit.passes(*frame) for frame in zip(arrived, taken, strict=True)]]
    assert len(passed) / 30 == pytest.approx(MAX_RATE, rel=0.02)
    assert np.diff(passed).max() < 1 / MAX_RATE + 0.001


def test_a_late_first_burst_does_not_leave_the_period_short_for_good():
    clock, random, errors = FrameClock(), np.random.default_rng(0), []
    for burst in range(1, 300):
        arrival = burst / 30 + (0.027 if burst == 1 else random.exponential(0.002))
        errors.append([clock.stamp(arrival)[0] for _ in range(2)][-1] - burst / 30)
    assert np.ptp(errors[150:]) < 0.004
