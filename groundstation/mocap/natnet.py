"""Decode the packets of NatNet 3.0 to 4.x, the protocol of OptiTrack's Motive.

We have our own decoder because `motioncapture` 1.1 gives no times with a frame, and crashes on the descriptions of
NatNet 4.2 and later. The `natnet` package decodes the descriptions for us. But its server info lacks the data port, and
its frame decoder decodes every marker and misplaces the flags from 4.1 on. So the server info and the frames are
decoded here, with every length checked.
"""

import struct
from dataclasses import dataclass

import numpy as np
from natnet import DataDescriptions, NatNetProtocolError
from natnet import Version as ProtocolVersion
from natnet.packet_buffer import PacketBuffer

from swarmbus.arrays import Array

# The kinds of message.
CONNECT = 0
SERVER_INFO = 1
REQUEST_MODELS = 4
MODELS = 5  # the descriptions of everything that the server tracks
FRAME = 7
KEEP_ALIVE = 10

_BODY = np.dtype([("id", "<u4"), ("pose", "<f4", 7), ("error", "<f4"), ("flags", "<i2")])
_MARKER = np.dtype([("id", "<u4"), ("position", "<f4", 3), ("size", "<f4"), ("flags", "<i2"), ("residual", "<f4")])
_RIGID_BODY = 1  # a kind of description
_TRACKED = 1  # a flag of a rigid body
_OCCLUDED = 1  # a flag of a marker, whose position is then not a measurement
_UNLABELLED = 16  # a flag of a marker that belongs to no rigid body
_MODELS_CHANGED = 2  # a flag of a frame

Version = tuple[int, int]


class NatNetError(ValueError):
    """A packet is damaged, or comes from a version of NatNet that we cannot read."""


@dataclass(frozen=True)
class ServerInfo:
    """The server's reply to CONNECT."""

    application: str
    version: Version
    data_port: int
    multicast_group: str | None  # None if the server streams by unicast
    ticks_per_second: int


@dataclass(frozen=True)
class NatNetFrame:
    """One decoded frame. Its times are in ticks of the server's clock."""

    number: int
    poses: dict[int, Array]  # of the rigid bodies that are tracked, by their ids
    models_changed: bool  # whether the names must be requested again
    exposed: int  # the middle of the exposure
    sent: int
    cloud: Array | None  # the markers that belong to no rigid body, if they were requested
    duplicate_ids: list[int]  # the rigid bodies that occur more than once


class _PacketReader:
    """Reads the fields of a packet in order, and raises NatNetError instead of reading past its end."""

    def __init__(self, packet: bytes, expected: int) -> None:
        self._data, self._offset = packet, 0
        kind, length = self.unpack("<HH")
        if kind != expected:
            raise NatNetError(f"message {kind} came where {expected} was expected")
        if length + 4 > len(packet):
            raise NatNetError(f"a message is truncated: it has {len(packet) - 4} of its {length} bytes")
        self._data = packet[: length + 4]

    def read(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._offset:
            raise NatNetError(f"a message is truncated: {size} more bytes are wanted at byte {self._offset}")
        self._offset += size
        return self._data[self._offset - size : self._offset]

    def unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(layout, self.read(struct.calcsize(layout)))

    def count(self) -> int:
        (count,) = self.unpack("<i")
        if not 0 <= count <= len(self._data):
            raise NatNetError(f"a count of {count} cannot be right in a message of {len(self._data)} bytes")
        return count

    def text(self) -> str:
        end = self._data.find(b"\0", self._offset)
        return self.read(end + 1 - self._offset if end >= 0 else -1)[:-1].decode("utf-8", "replace")

    def unpack_from_end(self, layout: str) -> tuple[int, ...]:
        """Unpack the last bytes of the message, and skip whatever comes before them."""
        self.read(max(0, len(self._data) - self._offset - struct.calcsize(layout)))
        return self.unpack(layout)


def message(kind: int) -> bytes:
    """Return a message of this kind that has no payload."""
    return struct.pack("<HH", kind, 0)


def kind_of(packet: bytes) -> int:
    return int.from_bytes(packet[:2], "little")


def parse_server_info(packet: bytes) -> ServerInfo:
    reader = _PacketReader(packet, SERVER_INFO)
    name = reader.read(256).partition(b"\0")[0].decode("utf-8", "replace")
    major, minor = reader.unpack("<4x2B2x")
    if not (3, 0) <= (major, minor) < (5, 0):
        raise NatNetError(
            f"the server speaks NatNet {major}.{minor}, and only 3.0 to 4.x are known. "
            "Switch on its VRPN stream, and set `mocap.type` to vrpn"
        )
    ticks, port, multicast, *group = reader.unpack("<QHB4B")
    return ServerInfo(name, (major, minor), port, ".".join(map(str, group)) if multicast else None, ticks)


def parse_names(packet: bytes, version: Version) -> dict[int, str]:
    """Return the names of the rigid bodies in a MODELS message, by their ids."""
    reader, descriptions = _PacketReader(packet, MODELS), packet[4:]
    if version >= (4, 1):
        # Each description now carries its size. The package ignores that, so we give it only the rigid bodies.
        all_kinds = [(reader.unpack("<i")[0], reader.read(reader.count())) for _ in range(reader.count())]
        bodies = [struct.pack("<ii", kind, len(data)) + data for kind, data in all_kinds if kind == _RIGID_BODY]
        descriptions = struct.pack("<i", len(bodies)) + b"".join(bodies)
    try:
        models = DataDescriptions.read_from_buffer(PacketBuffer(descriptions), ProtocolVersion(*version))
    except (struct.error, ValueError, NatNetProtocolError) as error:
        raise NatNetError(f"its list of rigid bodies cannot be read ({error})") from error
    return {body.id_num: body.name for body in models.rigid_bodies}


def _read_cloud(reader: _PacketReader, has_sizes: bool, legacy: bytes) -> Array:
    """Return the markers that belong to no rigid body. The reader must be just past the frame's rigid bodies.

    The names of NatNet's sections mislead. The free markers are in the labelled section, and the unlabelled section,
    `legacy`, holds copies of the rigid bodies' markers. It is used only if the labelled section is empty.
    """
    skeletons = reader.count()
    if has_sizes:
        reader.read(reader.count())
        reader.count()  # assets
        reader.read(reader.count())
    for _ in range(0 if has_sizes else skeletons):
        reader.read(4)
        reader.read(reader.count() * _BODY.itemsize)
    count = reader.count()
    reader.read(4 * has_sizes)
    markers = np.frombuffer(reader.read(count * _MARKER.itemsize), _MARKER)
    free = markers["position"][markers["flags"] & (_OCCLUDED | _UNLABELLED) == _UNLABELLED]
    points = free if count else np.frombuffer(legacy[: len(legacy) // 12 * 12], "<f4").reshape(-1, 3)
    with np.errstate(invalid="ignore"):
        return points.astype(float)


def parse_frame(packet: bytes, version: Version, *, with_cloud: bool = False) -> NatNetFrame:
    """Decode a FRAME message. From NatNet 4.1 on, each section gives its size in bytes after its count."""
    reader, has_sizes = _PacketReader(packet, FRAME), version >= (4, 1)
    (number,) = reader.unpack("<i")
    marker_sets = reader.count()
    reader.read(reader.count() if has_sizes else 0)
    for _ in range(0 if has_sizes else marker_sets):
        reader.text()
        reader.read(12 * reader.count())
    count = reader.count()
    legacy = reader.read(reader.count() if has_sizes else 12 * count)
    count = reader.count()
    reader.read(4 * has_sizes)
    bodies = np.frombuffer(reader.read(count * _BODY.itemsize), _BODY)
    tracked = bodies[bodies["flags"] & _TRACKED != 0]
    ids = tracked["id"].tolist()
    with np.errstate(invalid="ignore"):
        poses = dict(zip(ids, tracked["pose"].astype(float), strict=True))
    duplicate_ids = [each for each in poses if ids.count(each) > 1] if len(poses) < len(ids) else []
    cloud = _read_cloud(reader, has_sizes, legacy) if with_cloud else None
    exposed, sent, flags = reader.unpack_from_end("<Q8xQ8xH4x" if has_sizes else "<Q8xQH4x")
    return NatNetFrame(number, poses, bool(flags & _MODELS_CHANGED), exposed, sent, cloud, duplicate_ids)
