"""A virtual Qualisys Track Manager, written from its real-time protocol's description."""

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

_ERROR, _COMMAND, _XML, _DATA, _EVENT = 0, 1, 2, 3, 6
_COMPONENTS = {"3dnolabels": 2, "6d": 5, "6deuler": 6}
_MARKER = np.dtype([("position", "<f4", 3), ("id", "<i4")])


@dataclass
class _Client:
    socket: socket.socket
    unread: bytes = b""
    version: str = "1.19"
    components: list[int] = field(default_factory=list)
    udp_port: int = 0


def _packet(kind: int, body: bytes) -> bytes:
    return struct.pack("<II", 8 + len(body), kind) + body


class QualisysServer:
    """Its socket is on the base port plus one. A client that cannot take a whole frame is dropped."""

    def __init__(self, listening: socket.socket, names: list[str]) -> None:
        self.socket, self._names, self._frames = listening, names, 0
        self._clients: list[_Client] = []

    def answer(self) -> None:
        connection = self.socket.accept()[0]
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.append(_Client(connection))
        self._send(self._clients[-1], _packet(_COMMAND, b"QTM RT Interface connected\0"))

    def stream(self, poses: Array, exposed: float, sent: float | None = None, cloud: Array | None = None) -> None:
        """The protocol has no field for `sent`. Commands are read between frames."""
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
                turns = Rotation.from_quat(poses[seen, 3:])
                by_column = turns.as_matrix().transpose(0, 2, 1).reshape(-1, 9)
                items[seen] = np.hstack(
                    [1e3 * poses[seen, :3], turns.as_euler("XYZ", degrees=True) if euler else by_column]
                )
        return struct.pack("<IIIhh", 16 + items.nbytes, kind, len(items), 0, 0) + items.tobytes()

    def _read(self, client: _Client) -> None:
        if not select.select([client.socket], [], [], 0)[0]:
            return
        try:
            client.unread += (data := client.socket.recv(4096))
        except OSError:
            data = b""
        if not data or len(client.unread) > 1 << 16:
            self._drop(client)
        while len(client.unread) >= 8 and len(client.unread) >= (
            size := max(8, int.from_bytes(client.unread[:4], "little"))
        ):
            command, client.unread = client.unread[8:size].rstrip(b"\0").decode("latin-1"), client.unread[size:]
            if reply := self._obey(client, command.lower().split()):
                self._send(client, reply)

    def _obey(self, client: _Client, words: list[str]) -> bytes:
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

    def _send(self, client: _Client, data: bytes) -> None:
        with contextlib.suppress(OSError):
            if client.socket.send(data) == len(data):
                return
        self._drop(client)

    def _drop(self, client: _Client) -> None:
        client.components, client.unread = [], b""
        if client in self._clients:
            self._clients.remove(client)
            client.socket.close()
