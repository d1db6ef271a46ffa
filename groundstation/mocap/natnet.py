"""NatNet 3.0 to 4.x. `motioncapture` 1.1 gives no frame's times, and crashes on the descriptions of 4.2 and later.

The `natnet` package reads the descriptions. Its server info has no data port, and its frames decode every marker
and misplace the flags from 4.1 on, so those two are read here, with every length checked.
"""

import struct
from dataclasses import dataclass

import numpy as np
from natnet import DataDescriptions, NatNetProtocolError
from natnet import Version as ProtocolVersion
from natnet.packet_buffer import PacketBuffer

from swarmbus.arrays import Array

CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, KEEP_ALIVE = 0, 1, 4, 5, 7, 10
_BODY = np.dtype([("id", "<u4"), ("pose", "<f4", 7), ("error", "<f4"), ("flags", "<i2")])
_MARKER = np.dtype([("id", "<u4"), ("position", "<f4", 3), ("size", "<f4"), ("flags", "<i2"), ("residual", "<f4")])
_OCCLUDED, _UNLABELLED = 1, 16
_RIGID_BODY = 1  # among the kinds of description

Version = tuple[int, int]


class NatNetError(ValueError):
    pass


@dataclass(frozen=True)
class ServerInfo:
    application: str
    version: Version
    data_port: int
    multicast_group: str | None
    ticks_per_second: int


@dataclass(frozen=True)
class NatNetFrame:
    number: int
    poses: dict[int, Array]  # of the tracked bodies, by id
    models_changed: bool
    exposed: int  # the middle of the exposure, in the server's ticks
    sent: int
    cloud: Array | None  # the markers that are no body's
    twice: list[int]  # the bodies that came more than once


class _Cursor:
    def __init__(self, packet: bytes, expected: int) -> None:
        self._data, self._at = packet, 0
        kind, length = self.take("<HH")
        if kind != expected:
            raise NatNetError(f"message {kind} came where {expected} was expected")
        if length + 4 > len(packet):
            raise NatNetError(f"a message is truncated: it has {len(packet) - 4} of its {length} bytes")
        self._data = packet[: length + 4]

    def skip(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._at:
            raise NatNetError(f"a message is truncated: {size} more bytes are wanted at byte {self._at}")
        self._at += size
        return self._data[self._at - size : self._at]

    def take(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.skip(struct.calcsize(layout)))

    def count(self) -> int:
        (count,) = self.take("<i")
        if not 0 <= count <= len(self._data):
            raise NatNetError(f"a count of {count} cannot be right in a message of {len(self._data)} bytes")
        return count

    def text(self) -> str:
        end = self._data.find(b"\0", self._at)
        return self.skip(end + 1 - self._at if end >= 0 else -1)[:-1].decode("utf-8", "replace")

    def take_last(self, layout: str) -> tuple[int, ...]:
        """From the message's end, whatever lies between."""
        self.skip(max(0, len(self._data) - self._at - struct.calcsize(layout)))
        return self.take(layout)


def message(kind: int) -> bytes:
    return struct.pack("<HH", kind, 0)


def kind_of(packet: bytes) -> int:
    return int.from_bytes(packet[:2], "little")


def parse_server_info(packet: bytes) -> ServerInfo:
    cursor = _Cursor(packet, SERVER_INFO)
    name = cursor.skip(256).partition(b"\0")[0].decode("utf-8", "replace")
    major, minor = cursor.take("<4x2B2x")
    if not (3, 0) <= (major, minor) < (5, 0):
        raise NatNetError(
            f"the server speaks NatNet {major}.{minor}, and only 3.0 to 4.x are known. "
            "Switch on its VRPN stream, and set `mocap.type` to vrpn"
        )
    ticks, port, multicast, *group = cursor.take("<QHB4B")
    return ServerInfo(name, (major, minor), port, ".".join(map(str, group)) if multicast else None, ticks)


def parse_names(packet: bytes, version: Version) -> dict[int, str]:
    cursor, descriptions = _Cursor(packet, MODELS), packet[4:]
    if version >= (4, 1):  # each has its size, which the package ignores, so it is given only the bodies
        every = [(cursor.take("<i")[0], cursor.skip(cursor.count())) for _ in range(cursor.count())]
        bodies = [struct.pack("<ii", kind, len(data)) + data for kind, data in every if kind == _RIGID_BODY]
        descriptions = struct.pack("<i", len(bodies)) + b"".join(bodies)
    try:
        models = DataDescriptions.read_from_buffer(PacketBuffer(descriptions), ProtocolVersion(*version))
    except (struct.error, ValueError, NatNetProtocolError) as error:
        raise NatNetError(f"its list of bodies cannot be read ({error})") from error
    return {body.id_num: body.name for body in models.rigid_bodies}


def _cloud(cursor: _Cursor, sized: bool, legacy: bytes) -> Array:
    """From after the bodies. The sections' names mislead: free markers are among the labelled ones, and the
    unlabelled section has copies of the bodies' own. Only a server with no labelled ones means what it says.
    """
    skeletons = cursor.count()
    if sized:
        cursor.skip(cursor.count())
        cursor.count()  # assets
        cursor.skip(cursor.count())
    for _ in range(0 if sized else skeletons):
        cursor.skip(4)
        cursor.skip(cursor.count() * _BODY.itemsize)
    count = cursor.count()
    cursor.skip(4 * sized)
    markers = np.frombuffer(cursor.skip(count * _MARKER.itemsize), _MARKER)
    free = markers["position"][markers["flags"] & (_OCCLUDED | _UNLABELLED) == _UNLABELLED]
    points = free if count else np.frombuffer(legacy[: len(legacy) // 12 * 12], "<f4").reshape(-1, 3)
    with np.errstate(invalid="ignore"):
        return points.astype(float)


def parse_frame(packet: bytes, version: Version, *, with_cloud: bool = False) -> NatNetFrame:
    cursor, sized = _Cursor(packet, FRAME), version >= (4, 1)
    (number,) = cursor.take("<i")
    marker_sets = cursor.count()
    cursor.skip(cursor.count() if sized else 0)
    for _ in range(0 if sized else marker_sets):
        cursor.text()
        cursor.skip(12 * cursor.count())
    count = cursor.count()
    legacy = cursor.skip(cursor.count() if sized else 12 * count)
    count = cursor.count()
    cursor.skip(4 * sized)
    bodies = np.frombuffer(cursor.skip(count * _BODY.itemsize), _BODY)
    tracked = bodies[bodies["flags"] & 1 == 1]
    ids = tracked["id"].tolist()
    with np.errstate(invalid="ignore"):
        poses = dict(zip(ids, tracked["pose"].astype(float), strict=True))
    twice = [each for each in poses if ids.count(each) > 1] if len(poses) < len(ids) else []
    cloud = _cloud(cursor, sized, legacy) if with_cloud else None
    exposed, sent, flags = cursor.take_last("<Q8xQ8xH4x" if sized else "<Q8xQH4x")
    return NatNetFrame(number, poses, bool(flags & 2), exposed, sent, cloud, twice)
