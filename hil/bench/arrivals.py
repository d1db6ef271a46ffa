"""Find how long a datagram has waited in its socket, from the kernel's time stamp.

Only Linux is asked for the stamp. On other systems the wait is taken to be zero.
"""

import socket
import struct
import sys
import time
from typing import Any

_SO_TIMESTAMP = 29  # Linux's number for this socket option, which Python does not name
_TIMEVAL = struct.Struct("@ll")
_MAX_DATAGRAM = 64  # bytes. A CRTP packet has at most 32.


def stamp_arrivals(receiver: socket.socket) -> None:
    """Ask the kernel to stamp each datagram that arrives at this socket."""
    if sys.platform == "linux":
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)


def receive(receiver: socket.socket) -> tuple[bytes, float, Any]:
    """Return the next datagram, the wall seconds for which it has waited, and its sender."""
    datagram, extras, _, sender = receiver.recvmsg(_MAX_DATAGRAM, socket.CMSG_SPACE(_TIMEVAL.size))
    if not extras:
        return datagram, 0.0, sender
    seconds, microseconds = _TIMEVAL.unpack(extras[0][2])
    return datagram, max(0.0, time.time() - seconds - microseconds / 1e6), sender
