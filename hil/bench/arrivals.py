"""How long a datagram has waited in its socket, by the kernel's stamp. Off Linux, none has."""

import socket
import struct
import sys
import time
from typing import Any

_SO_TIMESTAMP = 29  # which Python does not name
_TIMEVAL = struct.Struct("@ll")


def stamp_arrivals(receiver: socket.socket) -> None:
    if sys.platform == "linux":
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)


def receive(receiver: socket.socket) -> tuple[bytes, float, Any]:
    """The datagram, its wait in wall seconds, and its sender."""
    datagram, extras, _, sender = receiver.recvmsg(64, socket.CMSG_SPACE(_TIMEVAL.size))
    if not extras:
        return datagram, 0.0, sender
    seconds, microseconds = _TIMEVAL.unpack(extras[0][2])
    return datagram, max(0.0, time.time() - seconds - microseconds / 1e6), sender
