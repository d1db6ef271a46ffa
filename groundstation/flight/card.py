"""A flight's card: what a console needs to find the nodes and draw the room, with the conductor dead or alive."""

import contextlib
import socket
import time

import msgspec

from onboard.host.folders import state_folder
from swarmbus.messages import Endpoint


class NodeCard(msgspec.Struct, frozen=True):
    name: str
    endpoint: Endpoint
    vehicles: list[int]


class Footprint(msgspec.Struct, frozen=True):
    """An obstacle from above: a rectangle grown by a radius."""

    low: tuple[float, float]
    high: tuple[float, float]
    radius: float


class FlightCard(msgspec.Struct, frozen=True):
    flight: str
    mission: str
    vehicles: list[str]
    nodes: list[NodeCard]
    conductor: Endpoint
    mocap: Endpoint
    delta: float
    room: Footprint
    obstacles: list[Footprint]
    keys: str = ""
    time_scale: float = 1.0
    version: int = 1


def post(card: FlightCard) -> None:
    path = state_folder("flights") / f"{card.flight}.json"
    draft = path.with_suffix(".draft")
    draft.write_bytes(msgspec.json.encode(card))
    draft.replace(path)


def withdraw(card: FlightCard) -> None:
    (state_folder("flights") / f"{card.flight}.json").unlink(missing_ok=True)


def posted() -> list[FlightCard]:
    """The flights started on this host and not ended in good order, newest first."""
    cards = []
    for path in sorted(state_folder("flights").glob("*.json"), reverse=True):
        with contextlib.suppress(OSError, ValueError):
            card = msgspec.json.decode(path.read_bytes(), type=FlightCard)
            if not _abandoned(card):
                cards.append(card)
            elif time.time() - path.stat().st_mtime > 600:  # a newer one may be of nodes that are still starting
                path.unlink()
    return cards


def _abandoned(card: FlightCard) -> bool:
    """True once every node's port refuses connections, as after a crash. In doubt, a flight is alive."""
    for node in card.nodes:
        host, _, port = node.endpoint.inbox.removeprefix("tcp://").rpartition(":")
        try:
            socket.create_connection((host, int(port)), timeout=0.02).close()
        except ConnectionRefusedError:
            continue
        except OSError:
            pass
        return False
    return True
