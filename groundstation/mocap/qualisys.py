"""Read rigid bodies and unlabelled markers from Qualisys Track Manager (QTM), through the `qtm-rt` package.

That package needs an asyncio event loop, which runs here only while the caller waits for the next frames.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import qtm_rt
from scipy.spatial.transform import Rotation

from groundstation.mocap.capture import (
    CONNECT_TIMEOUT,
    MAX_FRAMES_PER_READ,
    STREAM_TIMEOUT,
    Capture,
    Source,
    SourceError,
    without_duplicates,
)

BASE_PORT = 22222  # QTM's default, as its settings show it. The little-endian protocol is on the next port.
# A rotation matrix has a determinant of 1. A matrix whose determinant is below this is not a measurement.
MIN_DETERMINANT = 0.5


def frames(source: Source) -> Iterator[list[Capture]]:
    """Connect to QTM, and yield the frames that have arrived since the previous yield."""
    logging.getLogger("qtm_rt").setLevel(logging.CRITICAL)
    waiting, arrived = deque[Any](maxlen=MAX_FRAMES_PER_READ), asyncio.Event()

    def on_packet(packet: Any) -> None:
        waiting.append(packet)
        arrived.set()

    async def start() -> list[str]:
        port = (source.port or BASE_PORT) + 1
        connection = await qtm_rt.connect(source.hostname, port, on_disconnect=lambda _: arrived.set())
        if connection is None:
            raise SourceError("no answer; check `mocap.hostname`, and that QTM is running")
        names = await _body_names(connection)
        await connection.stream_frames(components=["3dnolabels", *["6d"] * bool(names)], on_packet=on_packet)
        return names

    loop = asyncio.new_event_loop()
    try:
        names = loop.run_until_complete(asyncio.wait_for(start(), 2 * CONNECT_TIMEOUT))
        while True:
            loop.run_until_complete(asyncio.wait_for(arrived.wait(), STREAM_TIMEOUT))
            if not waiting:
                raise SourceError("QTM closed the connection")
            arrived.clear()
            yield [_capture(waiting.popleft(), names) for _ in range(len(waiting))]
    except (TimeoutError, qtm_rt.QRTCommandException) as error:
        raise SourceError(
            f"it sends no frames ({error or 'none in time'}); start a preview or a capture in QTM"
        ) from error
    finally:
        loop.close()


async def _body_names(connection: Any) -> list[str]:
    try:
        settings = ElementTree.fromstring(await connection.get_parameters(["6d"]))
    except (qtm_rt.QRTCommandException, ElementTree.ParseError):  # This happens when no rigid body is defined.
        return []
    return [(body.findtext("Name") or "").strip() for body in settings.iterfind("The_6D/Body")]


def _capture(packet: Any, names: list[str]) -> Capture:
    """Convert a packet. QTM sends millimetres and microseconds, and each rotation matrix column by column."""
    _, markers = packet.get_3d_markers_no_label() or (None, [])
    _, found = packet.get_6d() or (None, [])
    seen: list[tuple[str, Sequence[float]]] = []
    if len(found) == len(names):  # Otherwise the rigid bodies were changed in QTM, and the names no longer match.
        for name, (position, rotation) in zip(names, found, strict=True):
            matrix = np.reshape(rotation.matrix, (3, 3)).T
            if math.isfinite(sum(position) + sum(rotation.matrix)) and np.linalg.det(matrix) > MIN_DETERMINANT:
                seen.append((name, [*(1e-3 * value for value in position), *Rotation.from_matrix(matrix).as_quat()]))
    bodies, duplicates = without_duplicates(seen)
    cloud = 1e-3 * np.array(markers, float).reshape(-1, 4)[:, :3]
    return Capture(bodies, 1e-6 * packet.timestamp, math.nan, cloud, names, duplicates)
