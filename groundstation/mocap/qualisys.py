"""Clouds and bodies from Qualisys Track Manager, through `qtm-rt`."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import qtm_rt
from scipy.spatial.transform import Rotation

from groundstation.mocap.capture import CONNECT_TIME, MOST_WAITING, Capture, Source, SourceError, without_doubles

BASE_PORT = 22222  # as QTM shows it; the little-endian protocol is on the next
SILENCE = 60.0  # s


def frames(source: Source) -> Iterator[list[Capture]]:
    logging.getLogger("qtm_rt").setLevel(logging.CRITICAL)
    waiting, arrived = deque[Any](maxlen=MOST_WAITING), asyncio.Event()

    def hear(packet: Any) -> None:
        waiting.append(packet)
        arrived.set()

    async def start() -> list[str]:
        port = (source.port or BASE_PORT) + 1
        connection = await qtm_rt.connect(source.hostname, port, on_disconnect=lambda _: arrived.set())
        if connection is None:
            raise SourceError("no answer; check `mocap.hostname`, and that QTM is running")
        names = await _body_names(connection)
        await connection.stream_frames(components=["3dnolabels", *["6d"] * bool(names)], on_packet=hear)
        return names

    loop = asyncio.new_event_loop()
    try:
        names = loop.run_until_complete(asyncio.wait_for(start(), 2 * CONNECT_TIME))
        while True:
            loop.run_until_complete(asyncio.wait_for(arrived.wait(), SILENCE))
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
    except (qtm_rt.QRTCommandException, ElementTree.ParseError):  # as when no body is defined
        return []
    return [(body.findtext("Name") or "").strip() for body in settings.iterfind("The_6D/Body")]


def _capture(packet: Any, names: list[str]) -> Capture:
    """QTM sends millimetres, and each rotation matrix column by column."""
    _, markers = packet.get_3d_markers_no_label() or (None, [])
    _, found = packet.get_6d() or (None, [])
    seen = [
        (
            name,
            [*(1e-3 * value for value in position), *Rotation.from_matrix(np.reshape(turn.matrix, (3, 3)).T).as_quat()],
        )
        for name, (position, turn) in zip(names, found if len(found) == len(names) else [], strict=False)
        if math.isfinite(sum(position) + sum(turn.matrix)) and np.linalg.det(np.reshape(turn.matrix, (3, 3))) > 0.5
    ]
    bodies, twice = without_doubles(list(seen))
    cloud = 1e-3 * np.array(markers, float).reshape(-1, 4)[:, :3]
    return Capture(bodies, 1e-6 * packet.timestamp, math.nan, cloud, names, twice)
