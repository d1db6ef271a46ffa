"""Plans a leg from where the swarm will be, at the speed that it will have, to rest at a new goal.

A curve is a fixed moving average of raw samples. A new leg keeps those samples of the old leg that already affect the
joint between the two, and goes on from the last of them. So both legs agree at the joint up to snap, whatever follows.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, channels, transform_of
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.proof.at_rest import check_transform
from groundstation.planning.proof.certificate import certify, transit_weights
from groundstation.planning.search.route import NoRoute, Route, find_route
from groundstation.planning.search.shorten import skip_corners
from groundstation.planning.timing.corners import round_corners, space_for_rounding, tighten
from groundstation.planning.timing.time_parameterization import (
    SPACING,
    Corner,
    MotionLimits,
    max_displacement,
    smoothed,
    smoothing_window,
    time_leg,
)
from groundstation.planning.topology import Topology
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import DEGREE

SEARCH_TIME = 10.0  # s for the search. It is shorter than on the ground, because the swarm is using up its batteries.
# How far the swarm goes straight on before it turns, in units of v²/a. The shortest that works is taken.
_STRAIGHT_DISTANCES = (0.7, 1.2, 2.2)
_AT_REST = 1e-3  # m/s. Below this speed the direction of motion is ignored.
_JOINT_STRIDE = 3  # pieces (0.3 s) by which a joint that does not work is put off
_MAX_JOINTS = 12  # that are tried before the leg starts from the old leg's end. More would delay the answer.
_TRIES_MOVING = 3  # attempts to certify a leg from a moving joint. They are few, since a later joint may do.
_TRIES_AT_REST = 40  # attempts from the old leg's end, which is the last resort


@dataclass(frozen=True)
class Leg:
    """The path to one goal, with the raw samples from which it was smoothed."""

    raw: Array  # Piece k of the curve is made from the samples from k on.
    curve: Curve

    @property
    def end(self) -> Array:
        return transform_of(self.raw[-1])


@dataclass(frozen=True)
class LegRoute:
    """A route to the goal from a raw sample of the leg that is being flown."""

    route: Route
    sample: int


class LegPlanner:
    """Plans the legs of one flight."""

    def __init__(self, mission: Mission, topology: Topology) -> None:
        self._mission, self._space, self._limits = mission, ConfigurationSpace.of(mission), MotionLimits.of(mission)
        self._boundary_weights = mission.coefficients[topology.boundary]
        self._formation_weights = transit_weights(mission)
        self._window = smoothing_window(self._limits)
        self._kept = len(self._window) + DEGREE - 1  # the number of raw samples that affect one joint

    def resting(self, transform: Array) -> Leg:
        """Return a leg that stays at rest at an affine transform."""
        return self._leg(np.tile(channels(transform), (self._kept + 1, 1)))

    def route_to(self, leg: Leg, piece: int, goal: Array) -> LegRoute:
        """Find a route to a goal from where the swarm could be at rest if it left `leg` at `piece`.

        This is the only slow step. Raises NoSafePlan.
        """
        check_transform(self._mission, self._space, goal, "the goal", "Move or shrink it")
        braking = math.ceil(self._limits.speed / self._limits.acceleration / SPACING)
        sample = min(piece + self._kept - 1 + braking, len(leg.raw) - 1)
        try:
            return LegRoute(
                find_route(self._space, transform_of(leg.raw[sample]), goal, time.monotonic() + SEARCH_TIME), sample
            )
        except NoRoute as failure:
            verdict = "none was found" if failure.exhausted else f"none was found in {SEARCH_TIME:g} s"
            raise NoSafePlan(
                f"{self._mission.source}: no safe way to the goal at {goal[0].round(2).tolist()}: {verdict}. The "
                f"formation got as far as {failure.nearest[0].round(2).tolist()}. Give a goal that shows the way."
            ) from None

    def join(self, leg: Leg, piece: int, leg_route: LegRoute) -> tuple[int, Leg]:
        """Return the first piece from `piece` on at which the swarm can leave `leg`, and the certified new leg.

        At worst the swarm leaves `leg` at its end. Raises NoSafePlan.
        """
        end = len(leg.curve.pieces)
        for joint in [*range(piece, end, _JOINT_STRIDE)[:_MAX_JOINTS], end]:
            kept = leg.raw[joint : joint + self._kept]
            last, rounding_space = joint + self._kept - 1, space_for_rounding(self._space, [leg_route.route.space])
            step = 1 if leg_route.sample >= last else -1
            along = [transform_of(leg.raw[k]) for k in range(last + step, leg_route.sample, step)]
            for corners, speed in self._starts(kept):
                transforms = skip_corners(
                    leg_route.route.space, [transform_of(corners[-1].channels), *along, *leg_route.route.transforms]
                )
                corners += [Corner(channels(transform), math.inf) for transform in transforms[1:-1]] + [
                    Corner(channels(transforms[-1]))
                ]
                round_corners(corners, rounding_space, self._boundary_weights)
                if new := self._certified(kept, corners, speed, _TRIES_AT_REST if joint == end else _TRIES_MOVING):
                    return joint, new
        raise NoSafePlan(f"{self._mission.source}: the route found could not be certified. Give a goal along it.")

    def _starts(self, kept: Array) -> Iterator[tuple[list[Corner], float]]:
        """Yield each choice of the first corners of a leg, with the speed at the first corner."""
        here, velocity = kept[-1], (kept[-1] - kept[-2]) / SPACING
        speed = float(max_displacement(velocity, self._boundary_weights))
        if speed < _AT_REST:
            yield [Corner(here)], 0.0
            return
        for share in _STRAIGHT_DISTANCES:
            ahead = here + velocity * max(share * speed / self._limits.acceleration, 2 * SPACING)
            if not self._space.move_is_free(transform_of(here), transform_of(ahead)):
                return
            yield [Corner(here), Corner(ahead, math.inf)], min(speed, self._limits.speed)

    def _certified(self, kept: Array, corners: list[Corner], speed: float, tries: int) -> Leg | None:
        limits = self._limits
        for _ in range(tries):
            if (timed := self._timed(kept, corners, speed, limits)) is None:
                return None
            leg, times = timed
            certificate = certify(self._mission, leg.curve, self._formation_weights)
            if certificate.safe:
                return leg
            if failure_times := leg.curve.breaks[:-1][certificate.unsafe].tolist():
                if not tighten(corners, times, failure_times):
                    return None
            else:
                limits = limits.lowered_for(certificate)
        return None

    def _timed(
        self, kept: Array, corners: list[Corner], speed: float, limits: MotionLimits
    ) -> tuple[Leg, Array] | None:
        """Return the leg and the time at which it passes each corner, or None if the swarm is too fast for them."""
        raw, times, first = [kept], [0.0], 0
        for last in range(1, len(corners)):
            if corners[last].blend_distance > 0 and last < len(corners) - 1:
                continue
            if (
                timed := time_leg(
                    corners[first : last + 1], self._boundary_weights, limits, speed if first == 0 else 0.0
                )
            ) is None:
                return None
            times += list(SPACING * (sum(map(len, raw)) - self._kept / 2) + timed[1])
            raw += [timed[0][1:], np.tile(corners[last].channels, (self._kept, 1))]
            first = last
        return self._leg(np.vstack(raw)), np.array(times)

    def _leg(self, raw: Array) -> Leg:
        return Leg(raw, Curve.from_control_points(smoothed(raw, self._window), SPACING))
