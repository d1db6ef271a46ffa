"""A UDP client for the NatNet stream of OptiTrack's Motive. `natnet.py` decodes its packets.

The client asks the server for its version, its data port and the names of its rigid bodies. It then receives frames
by unicast or multicast, whichever the server uses.
"""

import math
import select
import socket
import time
from collections.abc import Iterator

from groundstation.mocap import natnet
from groundstation.mocap.capture import (
    CONNECT_TIMEOUT,
    MAX_FRAMES_PER_READ,
    STREAM_TIMEOUT,
    Capture,
    Source,
    SourceError,
    without_duplicates,
)
from swarmbus.bus import is_loopback

COMMAND_PORT = 1510  # Motive's default.
KEEP_ALIVE_PERIOD = 1.0  # s. A unicast server stops streaming to a client that stays silent.
REQUEST_PERIOD = 0.3  # s. UDP may lose a request, so it is sent about ten times within CONNECT_TIMEOUT.
POLL_TIME = 0.1  # s. No wait is longer, so that requests and keep-alive messages are sent on time.
# A frame number that is this far behind the newest one means that Motive has restarted. No network reorders that much.
RESTART_FRAMES = 100
_MAX_DATAGRAM = 65535  # bytes


def frames(source: Source) -> Iterator[list[Capture]]:
    """Connect to Motive, and yield the frames that have arrived since the previous yield."""
    client = NatNetClient(source)
    yield client.read(CONNECT_TIMEOUT)
    while True:
        yield client.read(STREAM_TIMEOUT)


class NatNetClient:
    """A connection to one NatNet server. The constructor raises SourceError if the server does not answer."""

    def __init__(self, source: Source) -> None:
        self.address = (socket.gethostbyname(source.hostname), source.port or COMMAND_PORT)
        local = self.address[0] if is_loopback(self.address[0]) else ""
        self._command, self._data = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
        self._command.bind((local, 0))
        self.info = natnet.parse_server_info(self._request(natnet.CONNECT, natnet.SERVER_INFO))
        self._names = natnet.parse_names(self._request(natnet.REQUEST_MODELS, natnet.MODELS), self.info.version)
        self._data.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._data.bind(("" if self.info.multicast_group else local, self.info.data_port))
        if self.info.multicast_group:
            membership = socket.inet_aton(self.info.multicast_group) + socket.inet_aton(source.interface or "0.0.0.0")
            self._data.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        self._newest_number = -1
        self._keep_alive_sent = 0.0
        self._wants_cloud = source.wants_cloud

    def read(self, timeout: float) -> list[Capture]:
        """Wait for a frame, and return all the frames that are waiting.

        Damaged frames are skipped. If no valid frame arrives in time, SourceError gives the last problem.
        """
        deadline, received = time.monotonic() + timeout, list[natnet.NatNetFrame]()
        problem = "it answers but sends no frames; check Motive's streaming interface, and `mocap.interface`"
        while (now := time.monotonic()) < deadline:
            if now - self._keep_alive_sent > KEEP_ALIVE_PERIOD and not self.info.multicast_group:
                self._keep_alive_sent = now
                self._command.sendto(natnet.message(natnet.KEEP_ALIVE), self.address)
            ready = select.select([self._data, self._command], [], [], 0 if received else POLL_TIME)[0]
            if received and (not ready or len(received) >= MAX_FRAMES_PER_READ):
                break
            for readable in ready:
                try:
                    if frame := self._receive(readable):
                        received.append(frame)
                except natnet.NatNetError as error:
                    problem = str(error)
        if not received:
            raise SourceError(problem)
        if any(frame.models_changed for frame in received):
            self._command.sendto(natnet.message(natnet.REQUEST_MODELS), self.address)
        return [self._capture(frame) for frame in received]

    def _capture(self, frame: natnet.NatNetFrame) -> Capture:
        named = [(self._names.get(body_id, ""), pose.tolist()) for body_id, pose in frame.poses.items()]
        repeated = [(self._names.get(body_id, ""), ()) for body_id in frame.duplicate_ids]
        bodies, duplicates = without_duplicates([*named, *repeated])
        ticks = self.info.ticks_per_second or math.nan
        defined = list(self._names.values())
        return Capture(bodies, frame.exposed / ticks, frame.sent / ticks, frame.cloud, defined, duplicates)

    def _receive(self, readable: socket.socket) -> natnet.NatNetFrame | None:
        """Read one packet, and return its frame if it holds a new one."""
        packet, (host, _) = readable.recvfrom(_MAX_DATAGRAM)
        if host != self.address[0]:
            return None
        if natnet.kind_of(packet) == natnet.MODELS:
            self._names = natnet.parse_names(packet, self.info.version)
        if natnet.kind_of(packet) != natnet.FRAME:
            return None
        frame = natnet.parse_frame(packet, self.info.version, with_cloud=self._wants_cloud)
        is_late_or_repeated = self._newest_number - RESTART_FRAMES < frame.number <= self._newest_number
        if is_late_or_repeated:
            return None
        self._newest_number = frame.number
        return frame

    def _request(self, request_kind: int, reply_kind: int) -> bytes:
        """Repeat a request until its reply arrives, and return the reply."""
        deadline, sent = time.monotonic() + CONNECT_TIMEOUT, 0.0
        while (now := time.monotonic()) < deadline:
            if now - sent > REQUEST_PERIOD:
                sent = now
                self._command.sendto(natnet.message(request_kind), self.address)
            if select.select([self._command], [], [], POLL_TIME)[0]:
                packet = self._command.recv(_MAX_DATAGRAM)
                if natnet.kind_of(packet) == reply_kind:
                    return packet
        raise SourceError(
            f"no answer within {CONNECT_TIMEOUT:g} s; check `mocap.hostname`, and that Motive is streaming"
        )
