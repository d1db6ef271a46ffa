"""The wiring from a mocap server through the bridge's process to a recording."""

import socket

import numpy as np
import pytest

from groundstation.flight.deployment import deploy
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mocap.survey import survey
from hil.bench.mocap_servers import VrpnServer
from swarmbus.bus import free_ports
from swarmbus.errors import SwarmError
from tests.groundstation.mocap.helpers import NAMES, POSES, motive, serving
from tests.support import mission


def through_the_bridge(system, port, **more):
    job = deploy(mission(mocap={"type": system, "hostname": "localhost", "port": port} | more)).bridge_job()
    with Subprocesses() as subprocesses:
        return dict(zip(NAMES, survey(job, subprocesses, 0.2)[0].swapaxes(0, 1), strict=True))


@pytest.mark.processes
@pytest.mark.parametrize("version", [(4, 1), "vrpn"])
def test_the_bridge_reads_each_protocol_and_leaves_out_what_is_untracked(version):
    server = VrpnServer(socket.create_server(("127.0.0.1", 0)), NAMES) if version == "vrpn" else motive(version)
    with serving(server) as port:
        seen = through_the_bridge("vrpn" if version == "vrpn" else "optitrack", port)
    np.testing.assert_allclose(
        [np.nanmedian(seen[name], axis=0) for name in ("cf1", "cf2", "cf4")], POSES[[0, 1, 3]], atol=1e-6
    )
    assert np.isnan(seen["cf3"]).all()


@pytest.mark.processes
def test_an_error_of_the_reader_comes_through_the_bridge_with_the_systems_address():
    with serving(motive((5, 0))) as port, pytest.raises(SwarmError, match=r"optitrack at localhost.*speaks NatNet 5"):
        through_the_bridge("optitrack", port)


@pytest.mark.processes
@pytest.mark.parametrize("system", ["vicon", "qualisys"])
def test_no_server_gives_an_error_and_not_a_hang(system):
    with pytest.raises(SwarmError, match=f"{system} at localhost"):
        through_the_bridge(system, free_ports(1)[0])


@pytest.mark.processes
def test_a_vicon_that_accepts_and_says_nothing_is_given_up(monkeypatch):
    monkeypatch.setattr("groundstation.mocap.survey.FIRST_FRAME_TIMEOUT", 2.0)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(SwarmError, match="sent no frame"):
        through_the_bridge("vicon", mute.getsockname()[1])
