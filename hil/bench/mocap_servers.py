"""Virtual mocap servers for unicast NatNet, as OptiTrack's Motive speaks it, and for VRPN.

They were written from the protocols' descriptions. Like `qualisys.QualisysServer`, each has a `socket` to wait on,
`answer` to call when that is readable, and `stream` to send a frame. A pose is x, y, z, qx, qy, qz, qw, and is NaN for
a body that is not seen.
"""

import contextlib
import math
import random
import socket
import struct

from swarmbus.arrays import Array
from swarmbus.bus import LOOPBACK

_TICKS_PER_SECOND = 10**7  # of the virtual Motive's clock. Any rate would do, since the server announces it.
_UNUSED_PORTS = range(10_000, 20_000)  # below the range from which the system gives ports to sockets that ask for any
_PORT_TRIES = 100  # ports that are tried at random. Nearly always the first is free.
_RESIDUAL = 2e-4  # m, the error of fit that is reported for each body and marker. It is only a plausible value.
_MARKER_SIZE = 0.006  # m, likewise
_FIRST_MARKER_ID = 50_000  # It keeps the numbers of unlabelled markers apart from those of bodies.
_MARKER_FLAGS = 18  # The marker is unlabelled, and was solved from the point cloud.

# NatNet's kinds of message.
_CONNECT = 0
_SERVER_INFO = 1
_REQUEST_DESCRIPTIONS = 4
_DESCRIPTIONS = 5
_FRAME = 7

# VRPN's kinds of message that give a name to the number of a sender, and to the number of a kind of message.
_SENDER_NAME = -1
_KIND_NAME = -2


def udp_socket() -> socket.socket:
    """Return a UDP socket that is bound to a free port of 127.0.0.1."""
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind((LOOPBACK, 0))
    return bound


def unused_udp_port() -> int:
    """Return a port that another process can bind later, since no socket will be given it by chance."""
    for port in random.sample(_UNUSED_PORTS, _PORT_TRIES):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
            probe.bind((LOOPBACK, port))
            return port
    raise OSError(f"no UDP port from {_UNUSED_PORTS.start} to {_UNUSED_PORTS.stop} is free. Close what holds them")


class NatNetServer:
    """It takes commands on the `bound` socket, and sends frames to `data_port`. `names` are the rigid bodies'."""

    def __init__(
        self, bound: socket.socket, data_port: int, names: list[str], version: tuple[int, int] = (4, 1)
    ) -> None:
        self._data_port, self._names, self._version = data_port, names, version
        self._frames = 0
        self.socket = bound

    def answer(self) -> None:
        """Answer one command."""
        request, client = self.socket.recvfrom(1024)
        if request[:2] == struct.pack("<H", _CONNECT):
            info = struct.pack(
                "<256s4B2BxxQHB4x", b"Virtual Motive", 3, 1, 0, 0, *self._version, _TICKS_PER_SECOND, self._data_port, 0
            )
            self.socket.sendto(self._message(_SERVER_INFO, info), client)
        elif request[:2] == struct.pack("<H", _REQUEST_DESCRIPTIONS):
            bodies = [self._description(number, name) for number, name in enumerate(self._names, 1)]
            self.socket.sendto(self._message(_DESCRIPTIONS, struct.pack("<i", len(bodies)) + b"".join(bodies)), client)

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        """Send one frame."""
        self.socket.sendto(self.frame(poses, exposed, sent, cloud), (LOOPBACK, self._data_port))

    def frame(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> bytes:
        """Encode one frame. Times are in seconds on the cameras' clock. Without `sent`, it shows no latency."""
        self._frames += 1
        bodies = b"".join(
            struct.pack("<i8fh", number, *pose, _RESIDUAL, 1)
            if math.isfinite(pose[0])
            else struct.pack("<i34x", number)
            for number, pose in enumerate(poses.tolist(), 1)
        )
        sized = self._version >= (4, 1)  # From this version a frame has the size of each section, and more fields.
        empty = self._section(0, b"")
        sections = 2 * empty + self._section(len(poses), bodies) + (1 + sized) * empty
        markers = [
            struct.pack("<i4fhf", _FIRST_MARKER_ID + k, *point, _MARKER_SIZE, _MARKER_FLAGS, _RESIDUAL)
            for k, point in enumerate([] if cloud is None else cloud.tolist())
        ]
        sections += self._section(len(markers), b"".join(markers)) + 2 * empty
        first, last = (max(0, round(time * _TICKS_PER_SECOND)) for time in (exposed, exposed if sent is None else sent))
        suffix = struct.pack("<8xd3Q", exposed, first, (first + last) // 2, last) + bytes(8 * sized + 6)
        return self._message(_FRAME, struct.pack("<i", self._frames) + sections + suffix)

    def _section(self, count: int, items: bytes) -> bytes:
        return struct.pack("<i", count) + (struct.pack("<i", len(items)) if self._version >= (4, 1) else b"") + items

    def _description(self, number: int, name: str) -> bytes:
        rotation = struct.pack("<4f", 0, 0, 0, 1) if self._version >= (4, 2) else b""
        return self._section(1, name.encode() + b"\0" + struct.pack("<ii12x", number, -1) + rotation + bytes(4))

    @staticmethod
    def _message(kind: int, payload: bytes) -> bytes:
        return struct.pack("<HH", kind, len(payload)) + payload


class VrpnServer:
    """It serves over TCP. A client that cannot take a whole frame is dropped, because waiting would stall the world."""

    def __init__(self, listening: socket.socket, names: list[str]) -> None:
        self._names, self._clients, self._sequence = names, list[socket.socket](), 0
        self.socket = listening

    def answer(self) -> None:
        """Accept a client, and tell it the names of the bodies."""
        client = self.socket.accept()[0]
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.append(client)
        senders = b"".join(self._name_message(_SENDER_NAME, number, name) for number, name in enumerate(self._names))
        self._send(
            client,
            b"vrpn: ver. 07.38  0".ljust(24, b"\0")
            + senders
            + self._name_message(_KIND_NAME, 0, "vrpn_Tracker Pos_Quat"),
        )

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        """Send one frame. VRPN has no field for `sent`, and carries no markers."""
        reports = b"".join(
            self._message(number, 0, struct.pack(">i4x7d", 0, *pose), exposed)
            for number, pose in enumerate(poses.tolist())
            if math.isfinite(pose[0])
        )
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.recv(65536)  # What a client says needs no answer.
            self._send(client, reports)

    def _send(self, client: socket.socket, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if client.send(data) == len(data):
                return
        self._clients.remove(client)
        client.close()

    def _name_message(self, kind: int, number: int, name: str) -> bytes:
        text = name.encode() + b"\0"
        return self._message(number, kind, struct.pack(">i", len(text)) + text, 0.0)

    def _message(self, sender: int, kind: int, payload: bytes, now: float) -> bytes:
        self._sequence += 1
        header = struct.pack(">6i", 24 + len(payload), int(now), int(now % 1 * 1e6), sender, kind, self._sequence)
        return header + payload + bytes(-len(payload) % 8)
