"""The input and the output that all readers of mocap systems share: a `Source` goes in, and `Capture`s come out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from swarmbus.arrays import Array

# A server on the lab's network answers much sooner than this, and the operator waits this long for an error.
CONNECT_TIMEOUT = 3.0  # s
# A reader gives up on a stream that is silent for this long. It is generous, because the nodes react to missing poses
# themselves, and a stream that comes back is still of use.
STREAM_TIMEOUT = 60.0  # s
MAX_FRAMES_PER_READ = 256  # Without a limit, a flood of frames could keep a read from ever returning.

Bodies = dict[str, Sequence[float]]  # each rigid body's position and xyzw quaternion, in the system's axes


class Capture(NamedTuple):
    """One mocap frame. Its times are in seconds on the system's own clock, and NaN if the system gives none."""

    bodies: Bodies  # the rigid bodies that are seen
    exposed: float = math.nan  # when the cameras took the frame
    sent: float = math.nan  # when the system sent the frame
    cloud: Array | None = None  # [marker, 3]: the unlabelled markers, if they were requested and the system has them
    defined: Sequence[str] = ()  # the names of all rigid bodies, seen or not, if the system lists them
    twice: Sequence[str] = ()  # the names that occur more than once in the frame, and are left out of `bodies`


class Source(Struct, frozen=True):
    """The kind of mocap system and its address, from the mission's `mocap` section."""

    system: str
    hostname: str
    port: int | None = None  # None for the system's default port
    interface: str | None = None  # the address of the local interface that receives a multicast stream
    wants_cloud: bool = False  # whether the unlabelled markers are needed too

    def __str__(self) -> str:
        return f"{self.system} at {self.hostname}{f':{self.port}' if self.port else ''}"


class SourceError(Exception):
    """A mocap system cannot be read. The message says why, and the bridge puts the system's address before it."""


def without_duplicates(named: list[tuple[str, Sequence[float]]]) -> tuple[Bodies, list[str]]:
    """Return the rigid bodies whose names occur once, and the names that occur more than once."""
    bodies = dict(named)
    names = [name for name, _ in named] if len(bodies) < len(named) else []
    twice = [name for name in bodies if names.count(name) > 1]
    return {name: pose for name, pose in bodies.items() if name not in twice} if twice else bodies, twice
