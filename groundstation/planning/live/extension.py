"""A flight's path, to which legs can be added in flight. Every leg is certified here, whoever planned it."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, transform_of
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.plan import Plan
from groundstation.planning.proof.at_rest import check_apart_below
from groundstation.planning.proof.certificate import certify, landable
from groundstation.planning.proof.smoothness import first_jump
from groundstation.planning.proof.surfaces import check_landing, landing_surfaces
from groundstation.planning.timing.flightpath import FlightPath, landing_sites
from groundstation.planning.timing.schedule import Scheduler
from groundstation.planning.timing.time_parameterization import MAX_PIECES
from groundstation.planning.timing.turns import turn_to
from onboard.maths import turning
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import CHANNELS, DEGREE

LONGEST_LANDING = 60.0  # s of path to a landing site. A battery that has run low lasts little longer
# Seconds of path behind the swarm that are always kept. An emergency landing looks 6 s back for a better site, and a
# timing remembers up to a few seconds of its own past.
KEPT_PAST = 20.0
# The most pieces that are kept behind that, to reach a landing site. They take 100 s or more to fly, so a site beyond
# them is too far away in any case.
MAX_PAST_PIECES = 1000
MAX_TURNS = 500  # heading changes that are under way or still to come, which is half of what a reference can carry
_SAME_S = 1e-6  # s of path within which two values count as equal
_LANDING_SAMPLES = 20  # points of a new leg at which the time to a landing site is checked


@dataclass(frozen=True)
class ExtensiblePath:
    path: FlightPath
    landable: Array  # for each piece, whether a straight descent from it is certified
    has_start: bool = True  # it still reaches back to the take-off positions

    @classmethod
    def of(cls, plan: Plan, takeoff_positions: ArrayLike) -> "ExtensiblePath":
        """The climb and the legs that were planned beforehand. If there are no such legs, it waits for goals."""
        path, certificate = plan.launch(np.asarray(takeoff_positions, float))
        if not plan.is_open:
            return cls(path, certificate.landable)
        # Later legs may use the full speed, and the length of the braking filter must not change in flight.
        path = replace(path, waits_at_end=True, speed=path.speed_limit)
        free = landable(plan.mission, path.curve.bezier(), path.formation_weights[:, :-1].copy())
        return cls(path, free)._with_sites(plan.mission)

    def _with_sites(self, mission: Mission) -> "ExtensiblePath":
        path = self.path
        end, landing_z, below_end = transform_of(path.curve.at(path.curve.duration)), path.floor_landing_z, False
        with contextlib.suppress(NoSafePlan):  # then an emergency landing goes back along the path
            check_apart_below(mission, ConfigurationSpace.of(mission), end, "")
            check_landing(mission, end, "")
            landing_z, below_end = landing_z + (landing_surfaces(mission, end) - mission.floor), True
        sites = landing_sites(path.curve, self.landable, at_start=self.has_start, below_end=below_end)
        return replace(self, path=replace(path, sites=sites, goal_landing_z=landing_z))

    def without_past(self, s: float) -> "ExtensiblePath":
        """Drop what a swarm at s can never fly again, so that a goal costs no more after thousands of others.

        One constant piece stands in for the past, which keeps the values of s. It is no landing site.
        """
        path, curve = self.path, self.path.curve
        behind = int(curve.breaks.searchsorted(min(s - KEPT_PAST, curve.duration))) - 1
        sites = np.flatnonzero(self.landable[: max(behind + 1, 0)])
        first = max(int(sites[-1]) if len(sites) else 0, behind - MAX_PAST_PIECES)
        if first < 2 or curve.breaks[first] < path.transit_start:
            return self
        since = float(curve.breaks[first])
        pieces = np.concatenate([_constant_piece(curve.at(since)), curve.pieces[first:]])
        curve, free = Curve(np.append(0.0, curve.breaks[first:]), pieces), np.append(False, self.landable[first:])
        path = replace(
            path,
            curve=curve,
            sites=np.maximum(path.sites[path.sites[:, 1] > since], since),
            stops=tuple(stop for stop in path.stops if stop >= since),
            turns=tuple(turning.within(path.turns, s - KEPT_PAST, math.inf)),
        )
        return ExtensiblePath(path, free, has_start=False)

    def extended(
        self, mission: Mission, s: float, leg: Curve, heading: float | None, *, from_hold: bool
    ) -> "ExtensiblePath":
        """The path with `leg` in place of all that lies beyond s. Raises NoSafePlan.

        With `from_hold`, the timing rests at s, and so the leg may start from rest.
        """
        old, weights = self.path.curve, np.pad(mission.coefficients, ((0, 0), (0, 3)))
        if s < self.path.transit_start - _SAME_S or leg.pieces[..., -1].any():
            raise NoSafePlan("it would change the take-off")
        kept = Curve(np.append(old.breaks[old.breaks < s - _SAME_S], s), old.pieces[old.breaks[:-1] < s - _SAME_S])
        if s > old.duration + _SAME_S:
            kept = Curve(np.append(old.breaks, s), np.concatenate([old.pieces, _constant_piece(old.at(old.duration))]))
        before = [kept.at(s, order) * (order == 0 or not from_hold) for order in range(DEGREE)]
        if jump := first_jump(leg, before, leg.at(leg.duration), mission.coefficients):
            raise NoSafePlan(jump)
        if not (certificate := certify(mission, leg, weights)).safe:
            raise NoSafePlan(certificate.explain())
        if len(kept.pieces) + len(leg.pieces) > MAX_PIECES:
            raise NoSafePlan(f"the path would pass the limit of {MAX_PIECES:,} pieces. Give a nearer goal")

        free = self.landable[: len(kept.pieces)]
        if len(free) < len(kept.pieces):
            free = np.append(free, landable(mission, kept.piece(len(free)).bezier(), weights))
        turns = self.path.turns
        if heading is not None:
            turns = tuple(turn for turn in turns if turn.start < s)  # the new heading replaces any that is not begun
            turns = turn_to(turns, [vehicle.heading for vehicle in mission.vehicles], heading, s, s + leg.duration)
        if len(turns) > MAX_TURNS:
            raise NoSafePlan(f"over {MAX_TURNS} changes of heading are under way. Let the swarm fly on first")
        stops = tuple(sorted({stop for stop in self.path.stops if stop <= s} | ({s} if from_hold else set())))
        path = replace(self.path, curve=kept.then(leg), turns=turns, stops=stops)
        new = ExtensiblePath(path, np.append(free, certificate.landable), self.has_start)._with_sites(mission)
        new._check_landing_time(s)
        return new

    def _check_landing_time(self, since: float) -> None:
        longest = math.inf
        if len(self.path.sites):
            samples = np.linspace(since, self.path.curve.duration, _LANDING_SAMPLES)
            longest = max(map(Scheduler(self.path).time_to_site, samples))
        if longest > LONGEST_LANDING:
            distance = f"{math.ceil(longest)} s" if math.isfinite(longest) else "too far"
            raise NoSafePlan(
                f"the nearest place to land would be {distance} away, past the limit of {LONGEST_LANDING:g} s. First "
                "give a goal above free floor"
            )


def _constant_piece(channels: Array) -> Array:
    piece = np.zeros((1, DEGREE + 1, CHANNELS))
    piece[0, 0] = channels
    return piece
