"""The certified path from the measured take-off positions to the last goal, and its landing sites."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from groundstation.planning.geometry.curve import Curve
from swarmbus.arrays import Array
from swarmbus.layouts import DEGREE, LANDING_Z, TAKEOFF_OFFSET, WEIGHTS
from swarmbus.messages import HeadingTurn

_POWERS = np.arange(DEGREE + 1.0)
_UPWARD = [2, 5, 8, 11, 12]  # the channels that a vehicle's z depends on


@dataclass(frozen=True)
class FlightPath:
    curve: Curve
    formation_weights: Array  # for each vehicle: four coefficients, its take-off offset, and its z before take-off
    transit_start: float  # the s at which the climb ends
    sites: Array  # the landing sites: the ranges of s from which a straight descent is certified
    floor_landing_z: Array  # each vehicle's z at rest on the floor
    goal_landing_z: Array  # each vehicle's z at rest below the last goal
    speed: float  # the highest speed that any vehicle reaches
    speed_limit: float
    acceleration_limit: float
    airborne: bool
    turns: tuple[HeadingTurn, ...] = ()
    waits_at_end: bool = False  # at its end the swarm hovers and waits for another goal, and does not land
    stops: tuple[float, ...] = ()  # the values of s at which it has a corner, which the swarm may pass only at rest

    def landing_z(self, site: float) -> Array:
        """Each vehicle's z at rest below a site. Every site between the path's ends is above free floor."""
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
        """Each vehicle's z. Every revision needs it, so this computes less than `Curve.at` does."""
        breaks, (pieces, weights) = self.curve.breaks, self._upward
        s = min(max(s, 0.0), self.curve.duration)
        piece = min(int(breaks.searchsorted(s, "right")), len(pieces)) - 1
        return weights.dot(((s - breaks[piece]) ** _POWERS).dot(pieces[piece]))

    def heights(self, s: float) -> Array:
        """Each vehicle's height above its take-off position in the climb, and otherwise above where it would land."""
        return self.altitudes(s) - self.landing_z(0.0 if s < self.transit_start else s)

    @property
    def gaps(self) -> Array:
        """The ranges of s that lie between landing sites."""
        sites = self.sites[np.argsort(self.sites[:, 0])]
        gaps = np.column_stack([np.maximum.accumulate(sites[:-1, 1]), sites[1:, 0]])
        return gaps[(gaps[:, 0] < gaps[:, 1]) & (not self.airborne)]

    @cached_property
    def _upward(self) -> tuple[Array, Array]:
        weights = np.asfortranarray(
            np.column_stack([self.formation_weights[:, WEIGHTS], self.formation_weights[:, TAKEOFF_OFFSET][:, 2]])
        )
        return np.ascontiguousarray(self.curve.pieces[:, :, _UPWARD]), weights


def landing_sites(curve: Curve, landable: Array, *, at_start: bool = True, below_end: bool = True) -> Array:
    """The runs of landable pieces, as ranges of s. A run that reaches an end of the path goes on beyond that end.

    The take-off positions and the last goal are checked separately. The flags say whether they are sites.
    """
    edges = np.diff(np.concatenate([[0], landable.astype(int), [0]]))
    breaks = np.concatenate([[-math.inf], curve.breaks[1:-1], [math.inf]])
    ends = np.array([[-math.inf, 0.0], [curve.duration, math.inf]])[[at_start, below_end]]
    return np.vstack([np.column_stack([breaks[edges > 0], breaks[edges < 0]]), ends])
