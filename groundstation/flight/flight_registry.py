"""A flight's card: what a console needs to find the nodes and draw the room, with the conductor dead or alive."""

import contextlib
import socket
import time

import msgspec

from onboard.host.folders import state_folder
from swarmbus.messages import Endpoint


class NodeInfo(msgspec.Struct, frozen=True):
    name: str
    endpoint: Endpoint
    vehicles: list[int]


class Footprint(msgspec.Struct, frozen=True):
    """An obstacle from above: a rectangle grown by a radius."""

    low: tuple[float, float]
    high: tuple[float, float]
    radius: float


class FlightInfo(msgspec.Struct, frozen=True):
    flight: str
    mission: str
    vehicles: list[str]
    nodes: list[NodeInfo]
    conductor: Endpoint
    mocap: Endpoint
    delta: float
    room: Footprint
    obstacles: list[Footprint]
    keys: str = ""
    time_scale: float = 1.0
    version: int = 1


def post(flight_info: FlightInfo) -> None:
    path = state_folder("flights") / f"{flight_info.flight}.json"
    draft = path.with_suffix(".draft")
    draft.write_bytes(msgspec.json.encode(flight_info))
    draft.replace(path)


def withdraw(flight_info: FlightInfo) -> None:
    (state_folder("flights") / f"{flight_info.flight}.json").unlink(missing_ok=True)


def posted() -> list[FlightInfo]:
    """The flights started on this host and not ended in good order, newest first."""
    cards = []
    for path in sorted(state_folder("flights").glob("*.json"), reverse=True):
        with contextlib.suppress(OSError, ValueError):
            flight_info = msgspec.json.decode(path.read_bytes(), type=FlightInfo)
            if not _abandoned(flight_info):
                cards.append(flight_info)
            elif time.time() - path.stat().st_mtime > 600:  # a newer one may be of nodes that are still starting
                path.unlink()
    return cards


def _abandoned(flight_info: FlightInfo) -> bool:
    """True once every node's port refuses connections, as after a crash. In doubt, a flight is alive."""
    for node in flight_info.nodes:
        host, _, port = node.endpoint.inbox.removeprefix("tcp://").rpartition(":")
        try:
            socket.create_connection((host, int(port)), timeout=0.02).close()
        except ConnectionRefusedError:
            continue
        except OSError:
            pass
        return False
    return True
