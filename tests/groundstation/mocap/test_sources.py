"""Each system's reader against the bench's server, and that server against the `motioncapture` package."""

import json
import subprocess
import sys

import pytest

from groundstation.mocap import sources
from groundstation.mocap.capture import Source
from swarmbus.bus import free_ports
from tests.groundstation.mocap.helpers import (
    CLOUD,
    NAMES,
    POSES,
    motive,
    qtm,
    serving,
)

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
        output = subprocess.check_output([sys.executable, "-c", REAL_CLIENT, str(port)], timeout=60)
    assert json.loads(output.splitlines()[-1]) == {NAMES[k]: POSES[k, :3].tolist() for k in (0, 1, 3)}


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


QUALISYS_CLIENT = """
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
        output = subprocess.check_output([sys.executable, "-c", QUALISYS_CLIENT, str(port - 1)], timeout=60)
    assert json.loads(output.splitlines()[-1]) == {NAMES[k]: pytest.approx(poses[k], abs=1e-5) for k in (0, 1, 3)}


@pytest.mark.parametrize("system", ["vicon", "vrpn"])
def test_a_refused_connection_is_an_error_before_the_library_can_hang_on_it(system):
    pytest.importorskip("motioncapture")
    with pytest.raises(ConnectionRefusedError):
        next(sources.frames(Source(system, "127.0.0.1", free_ports(1)[0])))
