"""What every reader of a mocap system is told, and what it gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from swarmbus.arrays import Array

CONNECT_TIME = 3.0  # s
MOST_WAITING = 256  # frames in one read, so that a flood cannot keep it from returning

Bodies = dict[str, Sequence[float]]  # position and xyzw quaternion, as the system gives them


class Capture(NamedTuple):
    """One frame. Its times are seconds on the system's own clock, and NaN if it gives none."""

    bodies: Bodies
    exposed: float = math.nan
    sent: float = math.nan
    cloud: Array | None = None  # [marker, 3], if it was asked for and the system has one
    defined: Sequence[str] = ()  # the bodies that the system knows, seen or not, where it says
    twice: Sequence[str] = ()  # the bodies that came more than once, and so are left out


class Source(Struct, frozen=True):
    system: str
    hostname: str
    port: int | None = None
    interface: str | None = None
    wants_cloud: bool = False

    def __str__(self) -> str:
        return f"{self.system} at {self.hostname}{f':{self.port}' if self.port else ''}"


class SourceError(Exception):
    pass


def without_doubles(named: list[tuple[str, Sequence[float]]]) -> tuple[Bodies, list[str]]:
    """The bodies, less those whose name comes twice, which are given apart."""
    bodies = dict(named)
    names = [name for name, _ in named] if len(bodies) < len(named) else []
    twice = [name for name in bodies if names.count(name) > 1]
    return {name: pose for name, pose in bodies.items() if name not in twice} if twice else bodies, twice
