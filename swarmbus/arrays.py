"""The arrays inside messages, checked. Each reader raises ValueError for what no honest sender would send."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swarmbus.layouts import CHANNELS, DEGREE, HEALTH, KNOT, TRACE
from swarmbus.messages import Poses, Reference, Status, Trace

Array = NDArray[Any]


@dataclass(frozen=True)
class Trajectory:
    """A reference with its arrays unpacked."""

    message: Reference
    breaks: Array
    pieces: Array
    timing: Array

    @property
    def end(self) -> float:
        return self.message.start + (len(self.timing) - DEGREE) * KNOT


def _floats(data: bytes, *shape: int) -> Array:
    return np.frombuffer(data, "<f8").reshape(shape).copy()


def read_poses(message: Poses, fleet_size: int) -> Array:
    return _floats(message.poses, fleet_size, 7)


def read_reference(message: Reference) -> Trajectory:
    breaks, pieces = _floats(message.breaks, -1), _floats(message.pieces, -1, DEGREE + 1, CHANNELS)
    timing = _floats(message.timing, -1, 2)
    if len(pieces) == 0 or len(breaks) != len(pieces) + 1 or len(timing) <= DEGREE:
        raise ValueError("the arrays of a reference do not fit together")
    if not np.isfinite(breaks.sum() + pieces.sum() + timing.sum()) or (breaks[1:] <= breaks[:-1]).any():
        raise ValueError("a reference is not finite, or its breaks are out of order")
    return Trajectory(message, breaks, pieces, timing)


def read_landing_z(message: Reference, fleet_size: int) -> Array | None:
    landing_z = _floats(message.landing_z, fleet_size) if message.landing_z else None
    if landing_z is not None and not np.isfinite(landing_z).all():
        raise ValueError("a reference lands at a height that is not finite")
    return landing_z


def read_health(message: Status, fleet_size: int) -> Array:
    health = np.frombuffer(message.health, HEALTH)
    if len(health) and health["index"].max() >= fleet_size:
        raise ValueError("a status names a vehicle outside the fleet")
    return health


def read_trace(message: Trace, fleet_size: int) -> tuple[Array, Array]:
    t = _floats(message.t, -1)
    if max(message.indices, default=0) >= fleet_size or not (np.abs(t) < 1e6).all():
        raise ValueError("a trace names a vehicle outside the fleet, or a time that cannot be")
    return t, np.frombuffer(message.rows, TRACE).reshape(len(t), len(message.indices))
