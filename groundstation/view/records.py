"""All that the view's process is ever told. None of it is an address, a uri or a key."""

import numpy as np
from msgspec import Struct

from swarmbus.arrays import Array
from swarmbus.messages import Event

Point = tuple[float, float, float]
Bounds = tuple[Point, Point]  # the low and the high corner

MAX_FRAME_BYTES = 200_000  # what a socket takes in one piece by default; `feed.py` keeps a frame well below it


class Stage(Struct, frozen=True):
    """What stays the same throughout a flight. Each obstacle fills its bounds."""

    title: str
    names: list[str]
    leaders: list[int]
    edges: list[tuple[int, int]]  # a follower, and a vehicle that it listens to
    delta: float
    radius: float
    room: Bounds
    boxes: list[Bounds]
    cylinders: list[Bounds]
    spheres: list[Bounds]


class ViewJob(Struct, frozen=True):
    stage: Stage
    frames: int  # an inherited socket, which can only be read


class Frame(Struct, frozen=True):
    t: float
    state: str
    positions: bytes  # [vehicle, 3]
    references: bytes
    ahead: bytes  # [sample, path, 3]
    paths: int
    others: dict[str, Point]
    keep_away: float
    events: list[Event]  # the latest
    event_count: int


def pack_points(points: Array) -> bytes:
    return np.asarray(points, "<f4").tobytes()


def unpack_points(data: bytes) -> Array:
    """[point, 3], with NaN for whatever is not finite."""
    points = np.frombuffer(data, "<f4").reshape(-1, 3)
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
