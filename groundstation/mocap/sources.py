"""Frames from a mocap system. Every call here may block or crash, which is why the bridge is a process of its own."""

import faulthandler
import importlib.util
import math
import os
import select
import socket
import time
from collections.abc import Iterator

from groundstation.mocap import natnet, vicon
from groundstation.mocap.capture import (
    CONNECT_TIME,
    MOST_WAITING,
    Bodies,
    Capture,
    Source,
    SourceError,
    without_doubles,
)
from swarmbus.bus import is_loopback

STALL = 0.2  # s away from the library, after which the frame it has waiting is old


def frames(source: Source) -> Iterator[list[Capture]]:
    """Each time, the frames that have come since the last, oldest first."""
    if source.system == "optitrack":
        client = NatNetClient(source)
        yield client.read(CONNECT_TIME)
        while True:
            yield client.read(60.0)
    if source.system == "qualisys" and source.wants_cloud:
        from groundstation.mocap import qualisys  # which loads asyncio and SciPy

        yield from qualisys.frames(source)
    if source.system == "vicon" and source.wants_cloud and vicon.is_installed():
        yield from vicon.frames(_reachable(source))
    if importlib.util.find_spec("motioncapture") is None:
        raise SourceError("the `motioncapture` package has no wheel for this computer. Use an x86-64 one, or OptiTrack")
    if source.system == "qualisys":
        settings = {"hostname": source.hostname, "port": str(source.port or 22222), "enable_pointcloud": "false"}
    else:
        settings = {"hostname": _reachable(source), "enable_pointclout": "false"}  # the library's own spelling
    yield from _library_frames(source.system, settings)


def _reachable(source: Source) -> str:
    """Vicon's client would retry for ever with every thread frozen, and VRPN's would report empty frames."""
    host, _, port = source.hostname.removeprefix("tcp://").partition(":")
    number = source.port or int(port or (801 if source.system == "vicon" else 3883))
    socket.create_connection((host, number), CONNECT_TIME).close()
    return f"{'tcp://' if source.system == 'vrpn' else ''}{host}:{number}"


def _library_frames(system: str, settings: dict[str, str]) -> Iterator[list[Capture]]:
    import motioncapture

    with open(os.devnull, "w") as nowhere:  # `connect` holds the GIL, so only a thread outside Python can end it
        faulthandler.dump_traceback_later(2 * CONNECT_TIME, exit=True, file=nowhere)
        try:
            connection = motioncapture.connect(system, settings)
        finally:
            faulthandler.cancel_dump_traceback_later()
    left = time.monotonic()
    while True:
        stalled = time.monotonic() - left > STALL
        connection.waitForNextFrame()
        left = time.monotonic()
        # Bodies are views of memory that the next read of `rigidBodies` frees: read once, and copy out.
        bodies: Bodies = {
            name: [*body.position.tolist(), (q := body.rotation).x, q.y, q.z, q.w]
            for name, body in connection.rigidBodies.items()
        }
        if not stalled and (bodies or system != "vrpn"):  # VRPN is polled, and every other poll is empty
            yield [Capture(bodies)]


class NatNetClient:
    def __init__(self, source: Source) -> None:
        self.address = (socket.gethostbyname(source.hostname), source.port or 1510)
        local = self.address[0] if is_loopback(self.address[0]) else ""
        self._command, self._data = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
        self._command.bind((local, 0))
        self.info = natnet.parse_server_info(self._ask(natnet.CONNECT, natnet.SERVER_INFO))
        self._names = natnet.parse_names(self._ask(natnet.REQUEST_MODELS, natnet.MODELS), self.info.version)
        self._data.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._data.bind(("" if self.info.multicast_group else local, self.info.data_port))
        if self.info.multicast_group:
            membership = socket.inet_aton(self.info.multicast_group) + socket.inet_aton(source.interface or "0.0.0.0")
            self._data.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        self._number, self._kept_alive, self._wants_cloud = -1, 0.0, source.wants_cloud

    def read(self, patience: float) -> list[Capture]:
        """The frames waiting. Broken ones are passed over, and the last fault is told if no sound one follows."""
        deadline, taken = time.monotonic() + patience, list[natnet.NatNetFrame]()
        problem = "it answers but sends no frames; check Motive's streaming interface, and `mocap.interface`"
        while (now := time.monotonic()) < deadline:
            if now - self._kept_alive > 1.0 and not self.info.multicast_group:
                self._kept_alive = now
                self._command.sendto(natnet.message(natnet.KEEP_ALIVE), self.address)
            ready = select.select([self._data, self._command], [], [], 0 if taken else 0.2)[0]
            if taken and (not ready or len(taken) >= MOST_WAITING):
                break
            for source in ready:
                try:
                    taken += filter(None, [self._take(source)])
                except natnet.NatNetError as error:
                    problem = str(error)
        if not taken:
            raise SourceError(problem)
        if any(frame.models_changed for frame in taken):
            self._command.sendto(natnet.message(natnet.REQUEST_MODELS), self.address)
        return [self._capture(frame) for frame in taken]

    def _capture(self, frame: natnet.NatNetFrame) -> Capture:
        named = [(self._names.get(number, ""), pose.tolist()) for number, pose in frame.poses.items()]
        bodies, twice = without_doubles([*named, *((self._names.get(number, ""), ()) for number in frame.twice)])
        ticks = self.info.ticks_per_second or math.nan
        return Capture(
            bodies, frame.exposed / ticks, frame.sent / ticks, frame.cloud, list(self._names.values()), twice
        )

    def _take(self, source: socket.socket) -> natnet.NatNetFrame | None:
        packet, (host, _) = source.recvfrom(65535)
        if host != self.address[0]:
            return None
        if natnet.kind_of(packet) == natnet.MODELS:
            self._names = natnet.parse_names(packet, self.info.version)
        if natnet.kind_of(packet) != natnet.FRAME:
            return None
        frame = natnet.parse_frame(packet, self.info.version, with_cloud=self._wants_cloud)
        if self._number - 100 < frame.number <= self._number:  # late or repeated; further back, Motive has restarted
            return None
        self._number = frame.number
        return frame

    def _ask(self, question: int, answer: int) -> bytes:
        deadline, asked = time.monotonic() + CONNECT_TIME, 0.0
        while (now := time.monotonic()) < deadline:
            if now - asked > 0.3:
                asked = now
                self._command.sendto(natnet.message(question), self.address)
            if select.select([self._command], [], [], 0.1)[0]:
                packet = self._command.recv(65535)
                if natnet.kind_of(packet) == answer:
                    return packet
        raise SourceError(f"no answer within {CONNECT_TIME:g} s; check `mocap.hostname`, and that Motive is streaming")
