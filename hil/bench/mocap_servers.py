"""Virtual mocap servers: unicast NatNet, as Motive speaks it, and VRPN. Written from the protocols' descriptions."""

import contextlib
import math
import random
import socket
import struct

from swarmbus.arrays import Array
from swarmbus.bus import LOOPBACK

_TICKS = 10**7  # a second, on the virtual Motive's clock


def udp_socket() -> socket.socket:
    """Bound to a free port of 127.0.0.1."""
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind((LOOPBACK, 0))
    return bound


def unused_udp_port() -> int:
    """For another process to bind later. It is below the range that is handed to sockets that ask for any."""
    for port in random.sample(range(10_000, 20_000), 100):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
            probe.bind((LOOPBACK, port))
            return port
    raise OSError("no UDP port from 10000 to 20000 is free")


class NatNetServer:
    def __init__(
        self, bound: socket.socket, data_port: int, names: list[str], version: tuple[int, int] = (4, 1)
    ) -> None:
        self._data_port, self._names, self._version = data_port, names, version
        self._frames = 0
        self.socket = bound

    def answer(self) -> None:
        request, client = self.socket.recvfrom(1024)
        if request[:2] == b"\0\0":
            info = struct.pack(
                "<256s4B2BxxQHB4x", b"Virtual Motive", 3, 1, 0, 0, *self._version, _TICKS, self._data_port, 0
            )
            self.socket.sendto(self._message(1, info), client)
        elif request[:2] == b"\x04\0":
            bodies = [self._description(number, name) for number, name in enumerate(self._names, 1)]
            self.socket.sendto(self._message(5, struct.pack("<i", len(bodies)) + b"".join(bodies)), client)

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        self.socket.sendto(self.frame(poses, exposed, sent, cloud), (LOOPBACK, self._data_port))

    def frame(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> bytes:
        """Times are seconds on the camera's clock. Without `sent`, the frame tells no latency."""
        self._frames += 1
        bodies = b"".join(
            struct.pack("<i8fh", number, *pose, 2e-4, 1) if math.isfinite(pose[0]) else struct.pack("<i34x", number)
            for number, pose in enumerate(poses.tolist(), 1)
        )
        sized = self._version >= (4, 1)
        empty = self._section(0, b"")
        sections = 2 * empty + self._section(len(poses), bodies) + (1 + sized) * empty
        markers = [
            struct.pack("<i4fhf", 50_000 + k, *point, 0.006, 18, 2e-4)
            for k, point in enumerate([] if cloud is None else cloud.tolist())
        ]
        sections += self._section(len(markers), b"".join(markers)) + 2 * empty
        first, last = (max(0, round(time * _TICKS)) for time in (exposed, exposed if sent is None else sent))
        suffix = struct.pack("<8xd3Q", exposed, first, (first + last) // 2, last) + bytes(8 * sized + 6)
        return self._message(7, struct.pack("<i", self._frames) + sections + suffix)

    def _section(self, count: int, items: bytes) -> bytes:
        return struct.pack("<i", count) + (struct.pack("<i", len(items)) if self._version >= (4, 1) else b"") + items

    def _description(self, number: int, name: str) -> bytes:
        rotation = struct.pack("<4f", 0, 0, 0, 1) if self._version >= (4, 2) else b""
        return self._section(1, name.encode() + b"\0" + struct.pack("<ii12x", number, -1) + rotation + bytes(4))

    @staticmethod
    def _message(kind: int, payload: bytes) -> bytes:
        return struct.pack("<HH", kind, len(payload)) + payload


class VrpnServer:
    """Over TCP. A client that cannot take a whole frame is dropped, rather than waited for."""

    def __init__(self, listening: socket.socket, names: list[str]) -> None:
        self._names, self._clients, self._sequence = names, list[socket.socket](), 0
        self.socket = listening

    def answer(self) -> None:
        client = self.socket.accept()[0]
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.append(client)
        senders = b"".join(self._naming(-1, number, name) for number, name in enumerate(self._names))
        self._send(
            client, b"vrpn: ver. 07.38  0".ljust(24, b"\0") + senders + self._naming(-2, 0, "vrpn_Tracker Pos_Quat")
        )

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        """VRPN has no field for `sent`, and no markers."""
        reports = b"".join(
            self._message(number, 0, struct.pack(">i4x7d", 0, *pose), exposed)
            for number, pose in enumerate(poses.tolist())
            if math.isfinite(pose[0])
        )
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.recv(65536)  # what it says needs no answer
            self._send(client, reports)

    def _send(self, client: socket.socket, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if client.send(data) == len(data):
                return
        self._clients.remove(client)
        client.close()

    def _naming(self, kind: int, number: int, name: str) -> bytes:
        text = name.encode() + b"\0"
        return self._message(number, kind, struct.pack(">i", len(text)) + text, 0.0)

    def _message(self, sender: int, kind: int, payload: bytes, now: float) -> bytes:
        self._sequence += 1
        header = struct.pack(">6i", 24 + len(payload), int(now), int(now % 1 * 1e6), sender, kind, self._sequence)
        return header + payload + bytes(-len(payload) % 8)
