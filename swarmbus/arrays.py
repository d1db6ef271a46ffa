"""Unpack and check the arrays inside messages. Each reader raises MalformedMessage if the bytes make no sense."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from swarmbus.internal_errors import MalformedMessage
from swarmbus.layouts import CHANNELS, DEGREE, HEALTH, KNOT, TRACE
from swarmbus.messages import Poses, Reference, Status, Trace

Array = NDArray[Any]
_FLOAT = np.dtype("<f8")


@dataclass(frozen=True)
class Trajectory:
    """A reference with its arrays unpacked."""

    message: Reference
    breaks: Array
    pieces: Array
    timing: Array

    @property
    def end(self) -> float:
        """The t at which all vehicles have landed."""
        return self.message.start + (len(self.timing) - DEGREE) * KNOT


def _view(data: bytes, dtype: DTypeLike, *shape: int) -> Array:
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except ValueError as error:
        raise MalformedMessage(f"An array in a message has the wrong size: {error}.") from None


def read_floats(data: bytes, *shape: int) -> Array:
    """The result is a copy, because compiled code takes only arrays that can be written."""
    return _view(data, _FLOAT, *shape).copy()


def read_poses(message: Poses, fleet_size: int) -> Array:
    return _view(message.poses, _FLOAT, fleet_size, 7).copy()


def read_reference(message: Reference) -> Trajectory:
    breaks, pieces = read_floats(message.breaks, -1), read_floats(message.pieces, -1, DEGREE + 1, CHANNELS)
    timing = read_floats(message.timing, -1, 2)
    if len(pieces) == 0 or len(breaks) != len(pieces) + 1 or len(timing) <= DEGREE:
        raise MalformedMessage("The arrays of a reference do not fit together.")
    if not np.isfinite(breaks.sum() + pieces.sum() + timing.sum()) or (breaks[1:] <= breaks[:-1]).any():
        raise MalformedMessage("A reference is not finite, or its breaks are out of order.")
    return Trajectory(message, breaks, pieces, timing)


def read_landing_z(message: Reference, fleet_size: int) -> Array | None:
    landing_z = read_floats(message.landing_z, fleet_size) if message.landing_z else None
    if landing_z is not None and not np.isfinite(landing_z).all():
        raise MalformedMessage("A reference lands at a height that is not finite.")
    return landing_z


def read_health(message: Status, fleet_size: int) -> Array:
    health = _view(message.health, HEALTH, -1)
    if max(health["index"].tolist(), default=0) >= fleet_size:
        raise MalformedMessage("A status names a vehicle outside the fleet.")
    return health


def read_trace(message: Trace, fleet_size: int) -> tuple[Array, Array]:
    """Returns the t of each tick, and the rows as [tick, vehicle]."""
    t = read_floats(message.t, -1)
    if max(message.indices, default=0) >= fleet_size or not (np.abs(t) < 1e6).all():
        raise MalformedMessage("A trace names a vehicle outside the fleet, or an impossible time.")
    return t, _view(message.rows, TRACE, len(t), len(message.indices))
