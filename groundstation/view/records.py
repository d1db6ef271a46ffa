"""The records that the view's process receives. They hold no URI, no key and no address of the flight."""

import numpy as np
from msgspec import Struct

from swarmbus.arrays import Array
from swarmbus.messages import Event

Point = tuple[float, float, float]
Bounds = tuple[Point, Point]  # the low and the high corner


class StaticScene(Struct, frozen=True):
    """What stays the same throughout a flight. Each obstacle fills its bounds."""

    title: str
    names: list[str]
    leaders: list[int]
    edges: list[tuple[int, int]]  # a follower, and one of its in-neighbours
    delta: float
    radius: float
    room: Bounds
    boxes: list[Bounds]
    cylinders: list[Bounds]
    spheres: list[Bounds]


class ViewJob(Struct, frozen=True):
    """What the view's process is given when it starts."""

    static: StaticScene
    frames: str  # the bus address at which the frames are published


class FrameData(Struct, frozen=True):
    """One picture, as a `ViewFrame` message carries it. The arrays are made by `pack_points`."""

    t: float
    state: str
    positions: bytes  # [vehicle, 3]
    references: bytes
    ahead: bytes  # [sample, path, 3]
    paths: int
    others: dict[str, Point]  # the tracked people and props
    keep_away: float
    events: list[Event]  # only the latest
    event_count: int


def pack_points(points: Array) -> bytes:
    return np.asarray(points, "<f4").tobytes()


def unpack_points(data: bytes) -> Array:
    """Return [point, 3]. A point with any coordinate that is not finite becomes NaN."""
    points = np.frombuffer(data, "<f4").reshape(-1, 3)
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)
