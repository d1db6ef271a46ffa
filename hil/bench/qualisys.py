"""A virtual Qualisys Track Manager (QTM), written from the description of its real-time protocol.

It takes text commands over TCP, and streams frames over TCP or UDP. Its interface is that of the servers in
`mocap_servers`.
"""

import contextlib
import math
import select
import socket
import struct
from dataclasses import dataclass, field
from xml.sax.saxutils import escape

import numpy as np
from scipy.spatial.transform import Rotation

from swarmbus.arrays import Array
from swarmbus.bus import LOOPBACK

# The kinds of packet.
_ERROR = 0
_COMMAND = 1
_XML = 2
_DATA = 3
_EVENT = 6

_HEADER_SIZE = 8  # bytes: the packet's size and its kind
_MAX_UNREAD = 1 << 16  # bytes of an unfinished command, beyond which a client is dropped. It bounds the memory.
_COMPONENTS = {"3dnolabels": 2, "6d": 5, "6deuler": 6}  # the parts of a frame, by the words that ask for them
_MARKER = np.dtype([("position", "<f4", 3), ("id", "<i4")])


@dataclass
class _QualisysClient:
    socket: socket.socket
    unread: bytes = b""
    version: str = "1.19"
    components: list[int] = field(default_factory=list)
    udp_port: int = 0


def _packet(kind: int, body: bytes) -> bytes:
    return struct.pack("<II", _HEADER_SIZE + len(body), kind) + body


class QualisysServer:
    """Its socket is on QTM's base port plus one. A client that cannot take a whole frame is dropped."""

    def __init__(self, listening: socket.socket, names: list[str]) -> None:
        self.socket, self._names, self._frames = listening, names, 0
        self._clients: list[_QualisysClient] = []

    def answer(self) -> None:
        """Accept a client."""
        connection = self.socket.accept()[0]
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.append(_QualisysClient(connection))
        self._send(self._clients[-1], _packet(_COMMAND, b"QTM RT Interface connected\0"))

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        """Read the clients' commands, and send one frame. The protocol has no field for `sent`."""
        self._frames += 1
        for client in list(self._clients):
            self._read(client)
            if not client.components:
                continue
            parts = [self._component(kind, poses, cloud) for kind in client.components]
            frame = _packet(
                _DATA, struct.pack("<qII", round(1e6 * exposed), self._frames, len(parts)) + b"".join(parts)
            )
            if client.udp_port:
                with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
                    sender.sendto(frame, (LOOPBACK, client.udp_port))
            else:
                self._send(client, frame)

    def _component(self, kind: int, poses: Array, cloud: Array | None) -> bytes:
        if kind == _COMPONENTS["3dnolabels"]:
            items = np.zeros(0 if cloud is None else len(cloud), _MARKER)
            items["position"], items["id"] = 0 if cloud is None else 1e3 * cloud, np.arange(len(items))
        else:
            seen, euler = np.isfinite(poses).all(axis=1), kind == _COMPONENTS["6deuler"]
            items = np.full((len(poses), 6 if euler else 12), math.nan, "<f4")
            if seen.any():
                rotations = Rotation.from_quat(poses[seen, 3:])
                by_column = rotations.as_matrix().transpose(0, 2, 1).reshape(-1, 9)
                items[seen] = np.hstack(
                    [1e3 * poses[seen, :3], rotations.as_euler("XYZ", degrees=True) if euler else by_column]
                )
        return struct.pack("<IIIhh", 16 + items.nbytes, kind, len(items), 0, 0) + items.tobytes()

    def _read(self, client: _QualisysClient) -> None:
        if not select.select([client.socket], [], [], 0)[0]:
            return
        try:
            client.unread += (data := client.socket.recv(4096))
        except OSError:
            data = b""
        if not data or len(client.unread) > _MAX_UNREAD:
            self._drop(client)
        while len(client.unread) >= (size := max(_HEADER_SIZE, int.from_bytes(client.unread[:4], "little"))):
            command = client.unread[_HEADER_SIZE:size].rstrip(b"\0").decode("latin-1")
            client.unread = client.unread[size:]
            if reply := self._execute(client, command.lower().split()):
                self._send(client, reply)

    def _execute(self, client: _QualisysClient, words: list[str]) -> bytes:
        """Carry out a command, and return its reply, which may be empty."""
        match words:
            case ["version", number]:
                client.version = number
                return _packet(_COMMAND, f"Version set to {number}\0".encode())
            case ["qtmversion"]:
                return _packet(_COMMAND, b"QTM Version is 2.17 (build 4000)\0")
            case ["getstate"]:
                return _packet(_EVENT, b"\x01")
            case ["getparameters", *_]:
                colour = "<RGBColor>255</RGBColor>"
                bodies = "".join(f"<Body><Name>{escape(name)}</Name>{colour}</Body>" for name in self._names)
                root, count = f"QTM_Parameters_Ver_{client.version}", f"<Bodies>{len(self._names)}</Bodies>"
                return _packet(_XML, f"<{root}><The_6D>{count}{bodies}</The_6D></{root}>\0".encode())
            case ["streamframes", *options]:
                client.components = [_COMPONENTS[word] for word in options if word in _COMPONENTS]
                ports = [word.rpartition(":")[2] for word in options if word.startswith("udp:")]
                client.udp_port = int(ports[0]) if ports and ports[0].isdecimal() else 0
                return b""
        return _packet(_ERROR, b"Parse error\0")

    def _send(self, client: _QualisysClient, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if client.socket.send(data) == len(data):
                return
        self._drop(client)

    def _drop(self, client: _QualisysClient) -> None:
        client.components, client.unread = [], b""
        if client in self._clients:
            self._clients.remove(client)
            client.socket.close()
