"""From where the swarm will be, at the speed that it will have, to rest at a new goal.

A curve is a fixed moving average of raw samples. A new leg keeps those of the old leg that already bear on the joint,
and goes on from the last of them. So the two agree there up to snap, whatever follows.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, channels, pose_of
from groundstation.planning.geometry.space import Space
from groundstation.planning.proof.at_rest import check_pose
from groundstation.planning.proof.certificate import certify
from groundstation.planning.search.route import NoRoute, Route, find_route
from groundstation.planning.search.shorten import skip_corners
from groundstation.planning.timing.corners import round_corners, tighten
from groundstation.planning.timing.pace import SPACING, Corner, Pace, fastest, smoothed, smoothing_window, time_leg
from groundstation.planning.topology import Topology
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import DEGREE

SEARCH_TIME = 10.0  # s
_RUN_ON = (0.7, 1.2, 2.2)  # of v²/a: how far the swarm goes straight on to the corner at which it turns
_LATER, _JOINTS = 3, 12  # pieces by which a joint that does not work is put off, and how often
_TRIES_MOVING, _TRIES_AT_REST = 3, 40
_AT_REST = 1e-3  # m/s


@dataclass(frozen=True)
class Leg:
    raw: Array  # piece k is made of those from k on
    curve: Curve

    @property
    def end(self) -> Array:
        return pose_of(self.raw[-1])


@dataclass(frozen=True)
class Way:
    """A route to the goal from a raw sample of the leg that is being flown."""

    route: Route
    sample: int


class Legs:
    def __init__(self, mission: Mission, topology: Topology) -> None:
        self._mission, self._space, self._pace = mission, Space.of(mission), Pace.of(mission)
        self._hull, self._places = (
            mission.coefficients[topology.boundary],
            np.pad(mission.coefficients, ((0, 0), (0, 3))),
        )
        self._window = smoothing_window(self._pace)
        self._kept = len(self._window) + DEGREE - 1  # raw samples that bear on one joint

    def resting(self, pose: Array) -> Leg:
        return self._leg(np.tile(channels(pose), (self._kept + 1, 1)))

    def find_way(self, leg: Leg, piece: int, goal: Array) -> Way:
        """From where the swarm could be at rest, were it to leave `leg` at `piece`. It is the only slow step."""
        check_pose(self._mission, self._space, goal, "the goal", "Move or shrink it")
        braking = math.ceil(self._pace.speed / self._pace.acceleration / SPACING)
        sample = min(piece + self._kept - 1 + braking, len(leg.raw) - 1)
        try:
            return Way(find_route(self._space, pose_of(leg.raw[sample]), goal, time.monotonic() + SEARCH_TIME), sample)
        except NoRoute as failure:
            verdict = "none was found" if failure.exhausted else f"none was found in {SEARCH_TIME:g} s"
            raise NoSafePlan(
                f"{self._mission.source}: no safe way to the goal at {goal[0].round(2).tolist()}: {verdict}. The "
                f"formation got as far as {failure.nearest[0].round(2).tolist()}. Give a goal that shows the way."
            ) from None

    def join(self, leg: Leg, piece: int, way: Way) -> tuple[int, Leg]:
        """The first piece from `piece` on at which the swarm can leave `leg`, which may be its end; and the new leg."""
        end = len(leg.curve.pieces)
        for joint in [*range(piece, end, _LATER)[:_JOINTS], end]:
            kept = leg.raw[joint : joint + self._kept]
            last, roomy = joint + self._kept - 1, self._roomy(way.route)
            step = 1 if way.sample >= last else -1
            along = [pose_of(leg.raw[k]) for k in range(last + step, way.sample, step)]
            for corners, speed in self._starts(kept):
                poses = skip_corners(way.route.space, [pose_of(corners[-1].channels), *along, *way.route.poses])
                corners += [Corner(channels(pose), math.inf) for pose in poses[1:-1]] + [Corner(channels(poses[-1]))]
                round_corners(corners, roomy, self._hull)
                if new := self._certified(kept, corners, speed, _TRIES_AT_REST if joint == end else _TRIES_MOVING):
                    return joint, new
        raise NoSafePlan(f"{self._mission.source}: the way found could not be certified. Give a goal along it.")

    def _roomy(self, route: Route) -> Space:
        """Rounding may use most of the route's padding."""
        space = self._space
        return space.padded(
            (route.space.clearance - space.clearance) / 3, (route.space.separation - space.separation) / 3
        )

    def _starts(self, kept: Array) -> Iterator[tuple[list[Corner], float]]:
        """The first corners that a leg may have, and the speed at the first."""
        here, velocity = kept[-1], (kept[-1] - kept[-2]) / SPACING
        speed = float(fastest(velocity, self._hull))
        if speed < _AT_REST:
            yield [Corner(here)], 0.0
            return
        for share in _RUN_ON:
            ahead = here + velocity * max(share * speed / self._pace.acceleration, 2 * SPACING)
            if not self._space.move_is_free(pose_of(here), pose_of(ahead)):
                return
            yield [Corner(here), Corner(ahead, math.inf)], min(speed, self._pace.speed)

    def _certified(self, kept: Array, corners: list[Corner], speed: float, tries: int) -> Leg | None:
        pace = self._pace
        for _ in range(tries):
            if (timed := self._timed(kept, corners, speed, pace)) is None:
                return None
            leg, times = timed
            certificate = certify(self._mission, leg.curve, self._places)
            if certificate.safe:
                return leg
            if troubles := leg.curve.breaks[:-1][certificate.unsafe].tolist():
                if not tighten(corners, times, troubles):
                    return None
            else:
                excess = max(finding.value / finding.limit for finding in certificate.failures.values())
                pace = replace(pace, acceleration=pace.acceleration / (1.005 * excess))
        return None

    def _timed(self, kept: Array, corners: list[Corner], speed: float, pace: Pace) -> tuple[Leg, Array] | None:
        """Also when it passes each corner. None if the swarm comes too fast for them."""
        raw, times, first = [kept], [0.0], 0
        for last in range(1, len(corners)):
            if corners[last].reach > 0 and last < len(corners) - 1:
                continue
            if (timed := time_leg(corners[first : last + 1], self._hull, pace, speed if first == 0 else 0.0)) is None:
                return None
            times += list(SPACING * (sum(map(len, raw)) - self._kept / 2) + timed[1])
            raw += [timed[0][1:], np.tile(corners[last].channels, (self._kept, 1))]
            first = last
        return self._leg(np.vstack(raw)), np.array(times)

    def _leg(self, raw: Array) -> Leg:
        return Leg(raw, Curve.from_control_points(smoothed(raw, self._window), SPACING))
