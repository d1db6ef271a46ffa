"""Choose the reader for a mocap system, and read through the `motioncapture` package where we have none of our own.

Any call here may block or crash, which is why the bridge runs in a process of its own.
"""

import faulthandler
import importlib.util
import os
import socket
import time
from collections.abc import Iterator

from groundstation.mocap import natnet_client, vicon
from groundstation.mocap.capture import CONNECT_TIMEOUT, Bodies, Capture, Source, SourceError

# `motioncapture` gives no time with a frame. If we have not read from it for this long, the frame that it holds is old
# and is dropped. This is many frame periods, so a healthy stream never comes near it.
STALL_TIME = 0.2  # s
QUALISYS_PORT = 22222  # QTM's default base port.
VICON_PORT = 801  # The default port of Vicon's DataStream server.
VRPN_PORT = 3883  # VRPN's default port, which is also assumed for the remaining systems.


def frames(source: Source) -> Iterator[list[Capture]]:
    """Connect to a mocap system, and yield the frames that have arrived since the previous yield, oldest first."""
    if source.system == "optitrack":
        yield from natnet_client.frames(source)
    if source.system == "qualisys" and source.wants_cloud:
        from groundstation.mocap import qualisys  # It is imported only here, because it loads asyncio and SciPy.

        yield from qualisys.frames(source)
    if source.system == "vicon" and source.wants_cloud and vicon.is_installed():
        yield from vicon.frames(_checked_address(source))
    if importlib.util.find_spec("motioncapture") is None:
        raise SourceError("the `motioncapture` package has no wheel for this computer. Use an x86-64 one, or OptiTrack")
    if source.system == "qualisys":
        port = source.port or QUALISYS_PORT
        settings = {"hostname": source.hostname, "port": str(port), "enable_pointcloud": "false"}
    else:
        settings = {"hostname": _checked_address(source), "enable_pointclout": "false"}  # the library's own spelling
    yield from _library_frames(source.system, settings)


def _checked_address(source: Source) -> str:
    """Return the server's address, after checking that the server accepts connections.

    Without the check, Vicon's client would retry for ever with every thread frozen, and VRPN's would give empty frames.
    """
    host, _, port = source.hostname.removeprefix("tcp://").partition(":")
    number = source.port or int(port or (VICON_PORT if source.system == "vicon" else VRPN_PORT))
    socket.create_connection((host, number), CONNECT_TIMEOUT).close()
    return f"{'tcp://' if source.system == 'vrpn' else ''}{host}:{number}"


def _library_frames(system: str, settings: dict[str, str]) -> Iterator[list[Capture]]:
    import motioncapture

    # `connect` holds the GIL, so if it hangs, only a thread outside Python can end the process. faulthandler has one.
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(2 * CONNECT_TIMEOUT, exit=True, file=nowhere)
        try:
            connection = motioncapture.connect(system, settings)
        finally:
            faulthandler.cancel_dump_traceback_later()
    last_read = time.monotonic()
    while True:
        stalled = time.monotonic() - last_read > STALL_TIME
        connection.waitForNextFrame()
        last_read = time.monotonic()
        # The bodies are views of memory that the next read of `rigidBodies` frees, so it is read once and copied.
        bodies: Bodies = {
            name: [*body.position.tolist(), (q := body.rotation).x, q.y, q.z, q.w]
            for name, body in connection.rigidBodies.items()
        }
        if not stalled and (bodies or system != "vrpn"):  # VRPN is polled, and every other poll is empty.
            yield [Capture(bodies)]
