"""The NatNet client, against the bench's server on the loopback interface."""

import contextlib
import itertools
import struct

import pytest

from groundstation.mocap import natnet, natnet_client, sources
from groundstation.mocap.capture import Source, SourceError
from groundstation.mocap.natnet_client import NatNetClient
from hil.bench.mocap_servers import udp_socket
from tests.groundstation.mocap.helpers import (
    NAMES,
    POSES,
    RECORDED,
    motive,
    recorded,
    serving,
)
from tests.support import needs_shared, until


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


def truncated(server):
    server.socket.sendto(server.frame(POSES, 0.0)[:90], ("127.0.0.1", server._data_port))


@contextlib.contextmanager
def connected(server, *stream):
    with serving(server, *stream) as port:
        client = NatNetClient(Source("optitrack", "127.0.0.1", port))
        with client._command, client._data:
            yield client


@pytest.mark.parametrize("version", [(3, 0), (4, 0), (4, 1), (4, 2), (4, 3)])
def test_every_version_is_read_and_what_is_untracked_is_left_out(version):
    with connected(motive(version)) as client:
        bodies = client.read(30)[-1].bodies
    assert bodies == {NAMES[k]: pytest.approx(POSES[k], abs=1e-6) for k in (0, 1, 3)}


@pytest.mark.parametrize(("stream", "message"), [(lambda _: None, "sends no frames"), (truncated, "truncated")])
def test_a_server_that_misbehaves_gives_a_clear_error(stream, message):
    server = motive()
    with connected(server, lambda _: None) as client:
        stream(server)
        with pytest.raises(SourceError, match=message):
            client.read(0.2)


def test_no_server_gives_an_error_and_not_a_hang(monkeypatch):
    monkeypatch.setattr(natnet_client, "CONNECT_TIMEOUT", 0.1)
    with udp_socket() as silent, pytest.raises(SourceError, match="no answer within"):
        NatNetClient(Source("optitrack", "127.0.0.1", silent.getsockname()[1]))


@needs_shared
def test_recorded_motive_packets_give_a_named_body():
    server, info = motive(), bytearray(recorded("serverinfo_packet"))
    info[276:279] = struct.pack("<HB", server._data_port, 0)  # This makes it unicast, to a port of our own.

    def answer():
        request, client = server.socket.recvfrom(64)
        if request[0] in (natnet.CONNECT, natnet.REQUEST_MODELS):
            server.socket.sendto(recorded("modeldef_packet") if request[0] else info, client)

    packet, numbers = recorded("mocapframe_packet"), itertools.count()  # The client skips a repeated frame number.
    server.answer, server.frame = answer, lambda *_: packet[:4] + struct.pack("<i", next(numbers)) + packet[8:]
    with connected(server) as client:
        assert client.read(30)[-1].bodies == {"RaceQuad": pytest.approx(RECORDED, abs=1e-6)}


def test_natnet_2_is_pointed_to_vrpn():
    with serving(motive((2, 9))) as port, pytest.raises(natnet.NatNetError, match=r"NatNet 2\.9.*VRPN"):
        next(sources.frames(Source("optitrack", "127.0.0.1", port)))


def test_a_body_that_comes_twice_is_left_out_and_named():
    server = motive(names=["cf1", "cf1", "cf3", "cf4"])
    with serving(server) as port:
        capture = next(sources.frames(Source("optitrack", "127.0.0.1", port)))[-1]
    assert (list(capture.bodies), capture.twice) == (["cf4"], ["cf1"])
