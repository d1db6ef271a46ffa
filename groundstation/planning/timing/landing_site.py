"""Choose the site of an emergency landing when vehicles already lie on the floor, or people stand there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.timing.flightpath import FlightPath
from swarmbus.arrays import Array

DISC_DEVIATIONS = 2.5  # standard deviations in a blocked area's radius, so the vehicle lies in it 96 times in 100
_EQUAL_RISK = 1.05  # times the least risk. A longer flight is not worth a gain of less than 5 %


class BlockedArea(NamedTuple):
    """A disc on the floor in which a dropout lies, or a person stands. For a person, `vehicle` is -1."""

    vehicle: int
    x: float
    y: float
    radius: float


def safest_site(path: FlightPath, sites: Array, blocked_areas: Sequence[BlockedArea], flying: Array) -> float:
    """The first of `sites` at which no flying vehicle is above a blocked area, or else the one with the least risk."""
    columns = to_vehicles(path.curve.at(sites), path.formation_weights[flying])
    blocked, risks = np.zeros(len(sites), bool), np.zeros(len(sites))
    for _, x, y, radius in blocked_areas:
        if np.isfinite([x, y, radius]).all() and radius > 0:  # an unknown position favours no site
            squares = ((columns[..., 0] - x) ** 2 + (columns[..., 1] - y) ** 2) / radius**2
            blocked |= (squares < 1).any(axis=1)
            risks += np.exp(-0.5 * DISC_DEVIATIONS**2 * squares).sum(axis=1) / radius**2  # the probability density
    return float(sites[np.argmax(risks <= _EQUAL_RISK * risks.min() if blocked.all() else ~blocked)])
