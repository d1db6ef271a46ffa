"""The registry of this user's running flights, through which `console` and `stop` find them.

Each flight has one JSON file in the user's state folder. It holds the addresses of the nodes and an outline of the
room, so a console needs nothing from the conductor, which may be dead. The session keeps the file locked for as long as
it runs. The lock shows that a flight is alive even while its nodes are still starting and their ports are closed.
"""

import contextlib
import fcntl
import socket
import time
from pathlib import Path
from typing import BinaryIO

import msgspec

from onboard.host.folders import state_folder
from swarmbus.messages import Endpoint

# Seconds to wait for a node's port to answer. It is short because a stop may be waiting for the result.
PROBE_TIMEOUT = 0.02
# Seconds after which the file of a dead flight is deleted. On a file system without locks, a newer file may belong to
# nodes that are still starting.
KEEP_DEAD_ENTRY = 600.0

_locked_entries: dict[str, BinaryIO] = {}  # the files that this process keeps open and locked, by flight id


class NodeInfo(msgspec.Struct, frozen=True):
    """A node's addresses, and the indices of the vehicles that it flies."""

    name: str
    endpoint: Endpoint
    vehicles: list[int]


class Footprint(msgspec.Struct, frozen=True):
    """The room or an obstacle seen from above: a rectangle that is grown by a radius."""

    low: tuple[float, float]
    high: tuple[float, float]
    radius: float


class FlightInfo(msgspec.Struct, frozen=True):
    """All that is needed to reach and show a flight. Saved as JSON, it is the flight's address file."""

    flight: str  # the flight's id; an empty id means whichever flight runs at these addresses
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


def register_flight(flight_info: FlightInfo) -> None:
    """Add a flight to the registry. A reader sees either the whole entry or none of it."""
    path = _entry_path(flight_info)
    draft = path.with_suffix(".draft")
    draft.write_bytes(msgspec.json.encode(flight_info))
    entry = draft.open("r+b")
    with contextlib.suppress(OSError):  # some network file systems have no locks
        fcntl.flock(entry, fcntl.LOCK_EX | fcntl.LOCK_NB)
    draft.replace(path)
    _unlock(flight_info)
    _locked_entries[flight_info.flight] = entry


def unregister_flight(flight_info: FlightInfo) -> None:
    """Remove a flight from the registry."""
    _entry_path(flight_info).unlink(missing_ok=True)
    _unlock(flight_info)


def running_flights() -> list[FlightInfo]:
    """Return this user's flights on this host whose session or nodes still run, the newest first."""
    flights = []
    for path in sorted(state_folder("flights").glob("*.json"), reverse=True):
        with contextlib.suppress(OSError, ValueError), path.open("rb") as entry:
            flight_info = msgspec.json.decode(entry.read(), type=FlightInfo)
            if _is_locked(entry) or may_be_running(flight_info):
                flights.append(flight_info)
            elif time.time() - path.stat().st_mtime > KEEP_DEAD_ENTRY:
                path.unlink()
    return flights


def may_be_running(flight_info: FlightInfo) -> bool:
    """Return False only if every node's port refuses connections. A node that does not answer may still be flying."""
    for node in flight_info.nodes:
        host, _, port = node.endpoint.inbox.removeprefix("tcp://").rpartition(":")
        try:
            socket.create_connection((host, int(port)), timeout=PROBE_TIMEOUT).close()
        except ConnectionRefusedError:
            continue
        except OSError:
            pass
        return True
    return False


def _entry_path(flight_info: FlightInfo) -> Path:
    return state_folder("flights") / f"{flight_info.flight}.json"


def _unlock(flight_info: FlightInfo) -> None:
    if entry := _locked_entries.pop(flight_info.flight, None):
        entry.close()


def _is_locked(entry: BinaryIO) -> bool:
    try:
        fcntl.flock(entry, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
