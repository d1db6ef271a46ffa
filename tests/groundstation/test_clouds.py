"""Reading clouds of markers from each system."""

import enum
import json
import socket
import struct
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from groundstation.mocap import natnet, sources, vicon
from groundstation.mocap.capture import Source, SourceError
from hil.bench.mocap_servers import NatNetServer
from hil.bench.qualisys import QualisysServer
from tests.groundstation.test_mocap import NAMES, POSES, motive, recorded, serving
from tests.support import needs_shared

CLOUD = np.array([[1.0, 2.0, 0.5], [-0.25, 0.0, 3.0]])


def qtm():
    return QualisysServer(socket.create_server(("127.0.0.1", 0)), NAMES)


@pytest.mark.parametrize("system", [(3, 0), (4, 1), (4, 3), "qualisys"])
def test_a_cloud_comes_with_the_bodies_and_the_cameras_time(system):
    server = qtm() if system == "qualisys" else motive(system)
    with serving(server, lambda server: server.stream(POSES, 5.0, 5.004, CLOUD)) as port:
        source = (
            Source("qualisys", "127.0.0.1", port - 1, None, True)
            if system == "qualisys"
            else Source("optitrack", "127.0.0.1", port, None, True)
        )
        capture = next(sources.frames(source))[-1]
    assert capture.cloud == pytest.approx(CLOUD) and (capture.exposed, list(capture.defined)) == (5.0, NAMES)
    assert list(capture.bodies) == ["cf1", "cf2", "cf4"] and capture.bodies["cf2"] == pytest.approx(POSES[1], abs=1e-6)


REAL_CLIENT = """
import json, os, sys, motioncapture
connection = motioncapture.connect("qualisys", {"hostname": "127.0.0.1", "port": sys.argv[1]})
connection.waitForNextFrame()
bodies = connection.rigidBodies.items()
poses = {name: [*body.position.tolist(), *(getattr(body.rotation, k) for k in "xyzw")] for name, body in bodies}
print(json.dumps(poses), flush=True)
os._exit(0)
"""


@pytest.mark.processes
def test_motioncapture_reads_the_benchs_qualisys_bodies():
    pytest.importorskip("motioncapture")
    poses = POSES.copy()
    poses[1, 3:] = 0.1, 0.5, -0.5, 0.7
    with serving(qtm(), lambda server: server.stream(poses, 1.0)) as port:
        said = subprocess.check_output([sys.executable, "-c", REAL_CLIENT, str(port - 1)], timeout=60)
    assert json.loads(said.splitlines()[-1]) == {NAMES[k]: pytest.approx(poses[k], abs=1e-5) for k in (0, 1, 3)}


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


def test_natnet_2_is_pointed_to_vrpn():
    with serving(motive((2, 9))) as port, pytest.raises(natnet.NatNetError, match=r"NatNet 2\.9.*VRPN"):
        next(sources.frames(Source("optitrack", "127.0.0.1", port)))


def test_a_body_that_comes_twice_is_left_out_and_named():
    server = motive(names=["cf1", "cf1", "cf3", "cf4"])
    with serving(server) as port:
        capture = next(sources.frames(Source("optitrack", "127.0.0.1", port)))[-1]
    assert (list(capture.bodies), capture.twice) == (["cf4"], ["cf1"])


def test_vicon_is_read_through_a_stand_in_that_answers_as_the_packages_source_does(monkeypatch):
    result, asked = enum.Enum("Result", "Success NoFrame"), []
    frames = iter([result.NoFrame, result.Success])
    client = SimpleNamespace(
        connect=lambda address: result.Success,
        is_connected=lambda: True,
        enable_segment_data=lambda: asked.append("segments"),
        enable_unlabeled_marker_data=lambda: asked.append("markers"),
        set_stream_mode=asked.append,
        set_axis_mapping=lambda *axes: asked.append(axes),
        get_frame=lambda: next(frames, result.NoFrame),
        get_frame_number=lambda: 500,
        get_frame_rate=lambda: 100.0,
        get_latency_total=lambda: 0.004,
        get_unlabeled_marker_count=lambda: 2,
        get_unlabeled_marker_global_translation=[(1000.0, 2000.0, 500.0), None].__getitem__,
        get_subject_count=lambda: 2,
        get_subject_name=["cf1", "hidden"].__getitem__,
        get_subject_root_segment_name=lambda name: "root",
        get_segment_global_translation=lambda name, segment: np.array([0.0, 0, 250]) if name == "cf1" else None,
        get_segment_global_quaternion=lambda name, segment: np.array([0.8, 0, 0.6, 0]) if name == "cf1" else None,
    )
    package = SimpleNamespace(
        PyViconDatastream=lambda: client,
        Result=result,
        StreamMode=SimpleNamespace(ServerPush="push"),
        Direction=SimpleNamespace(Forward="forward", Left="left", Up="up"),
    )
    monkeypatch.setitem(sys.modules, "pyvicon_datastream", package)
    stream = vicon.frames("127.0.0.1:801")
    (capture,) = next(stream)
    assert (capture.bodies, capture.cloud.tolist()) == ({"cf1": [0, 0, 0.25, 0, 0.6, 0, 0.8]}, [[1, 2, 0.5]])
    assert (capture.exposed, capture.sent, asked) == (
        5.0,
        5.004,
        ["segments", "markers", "push", ("forward", "left", "up")],
    )
    with pytest.raises(SourceError, match="sends no frames"):
        next(stream)
