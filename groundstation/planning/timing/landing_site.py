"""Where to land when some vehicles already lie on the floor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.timing.flightpath import FlightPath
from swarmbus.arrays import Array

_DEVIATIONS = 2.5  # standard deviations in a disc's radius
_AS_GOOD = 1.05  # of the least risk: no further flight is worth a smaller gain


class BlockedArea(NamedTuple):
    """A vehicle, and the disc in which it lies."""

    vehicle: int
    x: float
    y: float
    radius: float


def safest_site(path: FlightPath, sites: Array, blocked_areas: Sequence[BlockedArea], flying: Array) -> float:
    """The first of `sites` at which no flying vehicle's column is in a disc, or else the one with the least risk."""
    columns = to_vehicles(path.curve.at(sites), path.formation_weights[flying])
    blocked, risks = np.zeros(len(sites), bool), np.zeros(len(sites))
    for _, x, y, radius in blocked_areas:
        if np.isfinite([x, y, radius]).all() and radius > 0:  # else it is as likely below one site as another
            squares = ((columns[..., 0] - x) ** 2 + (columns[..., 1] - y) ** 2) / radius**2
            blocked |= (squares < 1).any(axis=1)
            risks += np.exp(-0.5 * _DEVIATIONS**2 * squares).sum(axis=1) / radius**2  # the wreck's density there
    return float(sites[np.argmax(risks <= _AS_GOOD * risks.min() if blocked.all() else ~blocked)])
