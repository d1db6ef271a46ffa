"""The certified path from the vehicles' real stands to the last goal, and the places where it can come down."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from groundstation.planning.geometry.curve import Curve
from swarmbus.arrays import Array
from swarmbus.layouts import DEGREE, LANDING_Z, TAKEOFF_OFFSET, WEIGHTS
from swarmbus.messages import HeadingTurn

_POWERS = np.arange(DEGREE + 1.0)
_UPWARD = [2, 5, 8, 11, 12]  # the channels that make a vehicle's z


@dataclass(frozen=True)
class FlightPath:
    curve: Curve
    formation_weights: Array  # for each vehicle: four coefficients, its take-off offset and its z before take-off
    transit_start: float
    sites: Array  # ranges of s from which a straight descent is certified
    floor_landing_z: Array  # each vehicle's z at rest on the floor
    goal_landing_z: Array  # and below the last goal
    speed: float  # the most that any vehicle reaches
    speed_limit: float
    acceleration_limit: float
    airborne: bool
    turns: tuple[HeadingTurn, ...] = ()
    is_open: bool = False  # at its end the swarm waits for another goal
    halts: tuple[float, ...] = ()  # the s at which it has a kink, and so must be left and passed at rest

    def landing_z(self, site: float) -> Array:
        """Each vehicle's z at rest below a site. Between the path's ends every site is over free floor."""
        return (
            self.formation_weights[:, LANDING_Z]
            if site <= 0
            else self.goal_landing_z
            if site >= self.curve.duration
            else self.floor_landing_z
        )

    def weights_with_landing_z(self, landing_z: Array) -> Array:
        return np.column_stack([self.formation_weights[:, :LANDING_Z], landing_z])

    def altitudes(self, s: float) -> Array:
        """Each vehicle's z. Every revision needs it, so it takes a shorter way than `Curve.at`."""
        breaks, (pieces, weights) = self.curve.breaks, self._upward
        s = min(max(s, 0.0), self.curve.duration)
        piece = min(int(breaks.searchsorted(s, "right")), len(pieces)) - 1
        return weights.dot(((s - breaks[piece]) ** _POWERS).dot(pieces[piece]))

    def heights(self, s: float) -> Array:
        """Above the stands during take-off, above where they land at the last goal, and else above the floor."""
        return self.altitudes(s) - self.landing_z(0.0 if s < self.transit_start else s)

    @property
    def gaps(self) -> Array:
        """The ranges of s between sites."""
        sites = self.sites[np.argsort(self.sites[:, 0])]
        gaps = np.column_stack([np.maximum.accumulate(sites[:-1, 1]), sites[1:, 0]])
        return gaps[(gaps[:, 0] < gaps[:, 1]) & (not self.airborne)]

    @cached_property
    def _upward(self) -> tuple[Array, Array]:
        weights = np.asfortranarray(
            np.column_stack([self.formation_weights[:, WEIGHTS], self.formation_weights[:, TAKEOFF_OFFSET][:, 2]])
        )
        return np.ascontiguousarray(self.curve.pieces[:, :, _UPWARD]), weights


def landing_sites(curve: Curve, landable: Array, *, below_end: bool = True) -> Array:
    """Runs of landable pieces as ranges of s; one that reaches an end of the path goes on beyond it."""
    edges = np.diff(np.concatenate([[0], landable.astype(int), [0]]))
    breaks = np.concatenate([[-math.inf], curve.breaks[1:-1], [math.inf]])
    ends = [[-math.inf, 0.0], [curve.duration, math.inf]]  # the stands and the last goal are checked on their own
    return np.vstack([np.column_stack([breaks[edges > 0], breaks[edges < 0]]), ends[: 1 + below_end]])
