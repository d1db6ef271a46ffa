"""The default planning method. It finds a route from each goal to the next, and joins them into one certified curve.

Where the curve fails its certificate or misses a goal, the nearest corners are taken tighter and slower, and it is
tried again.
"""

import itertools
import time

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, channels, transform_of
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.proof.certificate import Certificate, certify, landable, transit_weights
from groundstation.planning.search.refusal import explain_no_route
from groundstation.planning.search.route import NoRoute, Route, find_route
from groundstation.planning.timing.corners import round_corners, space_for_rounding, tighten
from groundstation.planning.timing.time_parameterization import (
    SPACING,
    Corner,
    MotionLimits,
    max_displacement,
    timed_curve,
)
from groundstation.planning.topology import Topology
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import CHANNELS

SEARCH_TIME = 30.0  # s for the search to each goal, so that a refusal comes within about a minute
GOAL_TOLERANCE = 0.01  # m by which a vehicle may miss a goal that it flies through. It is a tenth of the default δ.
_ATTEMPTS = 40  # to certify a curve, before the route is given up
# After so many attempts every corner is tightened, so that a route with many corners is not left half done.
_LOCAL_ATTEMPTS = 30
_MIN_SIDE = 1e-3  # m. A shorter side has no reliable direction, so the swarm stops at its goal.
_MIN_STRAIGHTNESS = 0.4  # The cosine of half the turn at a goal. At a sharper turn (133°) the swarm stops there.
_STRETCH_SHARE = 0.3  # of the shorter side, at most, for half of the straight stretch. The rest is for rounding.
_STRETCH_LENGTH = 0.6  # times v²/a, at most, for half of the straight stretch. A longer one only adds a detour.
_STRETCH_TRIALS = (1.0, 0.5, 0.25)  # shares of that length, which are tried until the stretch is collision-free


def plan_transit(mission: Mission, topology: Topology, transforms: list[Array]) -> tuple[Curve, Certificate]:
    """Return the certified curve through `transforms`, which are the initial formation and each goal."""
    space = ConfigurationSpace.of(mission)
    limits = MotionLimits.of(mission)
    boundary_weights = mission.coefficients[topology.boundary]
    routes = []
    for number, (start, goal) in enumerate(itertools.pairwise(transforms)):
        try:
            routes.append(find_route(space, start, goal, time.monotonic() + SEARCH_TIME))
        except NoRoute as failure:
            raise NoSafePlan(explain_no_route(mission, number, start, goal, failure)) from None
    corners = _corners(
        mission, routes, space_for_rounding(space, [route.space for route in routes]), boundary_weights, limits
    )
    formation_weights = transit_weights(mission)
    for attempt in range(_ATTEMPTS):
        curve, times = timed_curve(corners, boundary_weights, limits, mission.source)
        curve = _cut_at_landing_sites(mission, curve, formation_weights)
        certificate = certify(mission, curve, formation_weights)
        missed = [
            t
            for corner, t in zip(corners, times, strict=True)
            if corner.is_goal and _misses_goal(curve, corner, t, boundary_weights)
        ]
        if certificate.safe and not missed:
            return curve, certificate
        failure_times = [*curve.breaks[:-1][certificate.unsafe], *missed]
        if failure_times and attempt >= _LOCAL_ATTEMPTS:
            failure_times = times.tolist()
        if failure_times and not tighten(corners, times, failure_times):
            break
        if not failure_times:
            limits = limits.lowered_for(certificate)
    raise NoSafePlan(f"{mission.source}: the route found could not be certified: {certificate.explain()}. Add a goal.")


def _cut_at_landing_sites(mission: Mission, curve: Curve, formation_weights: Array) -> Curve:
    """Split each long cruise wherever it becomes or ceases to be a landing site, since a piece is one as a whole."""
    cuts, spans = [], np.rint(np.diff(curve.breaks) / SPACING).astype(int)
    for k in np.flatnonzero((spans > 1) & ~curve.still).tolist():
        cruise = curve.piece(k)
        if not landable(mission, cruise.bezier(), formation_weights)[0]:
            fine = cruise.cut_steady(SPACING * np.arange(1, spans[k])).bezier()
            free = np.concatenate(
                [landable(mission, fine[part], formation_weights) for part in batches(len(fine), CHANNELS)]
            )
            cuts += list(curve.breaks[k] + SPACING * (1 + np.flatnonzero(np.diff(free))))
    return curve.cut_steady(np.array(cuts)) if cuts else curve


def _corners(
    mission: Mission, routes: list[Route], space: ConfigurationSpace, boundary_weights: Array, limits: MotionLimits
) -> list[Corner]:
    corners = [Corner(channels(routes[0].transforms[0]))]
    for number, route in enumerate(routes):
        corners += [Corner(channels(transform), blend_distance=np.inf) for transform in route.transforms[1:-1]]
        goal, hold = route.transforms[-1], mission.goals[number].hold
        direction = None
        if hold == 0 and number + 1 < len(routes):
            direction = _stretch_through(
                space,
                transform_of(corners[-1].channels),
                goal,
                routes[number + 1].transforms[1],
                boundary_weights,
                limits,
            )
        if direction is None:
            corners.append(Corner(channels(goal), hold=hold))
        else:  # A rounded corner would miss the goal, so it is put in the middle of a straight stretch.
            corners += [Corner(channels(goal + side * direction), np.inf, is_goal=not side) for side in (-1, 0, 1)]
    round_corners(corners, space, boundary_weights)
    return corners


def _stretch_through(
    space: ConfigurationSpace, before: Array, goal: Array, after: Array, boundary_weights: Array, limits: MotionLimits
) -> Array | None:
    """Return half of a straight stretch through a goal, or None if the swarm must stop there because it turns back or
    has no room.
    """
    lengths = space.distance(before, goal), space.distance(goal, after)
    if min(lengths) < _MIN_SIDE:
        return None
    direction = ((goal - before) / lengths[0] + (after - goal) / lengths[1]) / 2
    straightness = space.distance(0 * direction, direction)  # the cosine of half the turn
    if straightness < _MIN_STRAIGHTNESS:
        return None
    longest = min(_STRETCH_SHARE * min(lengths), _STRETCH_LENGTH * limits.speed**2 / limits.acceleration)
    for share in _STRETCH_TRIALS:
        half = direction / straightness * share * longest
        stops = [before, goal - half, goal + half, after]
        if all(map(space.move_is_free, stops, stops[1:])):
            return half
    return None


def _misses_goal(curve: Curve, corner: Corner, t: float, boundary_weights: Array) -> bool:
    """Whether the curve misses a goal, by samples a millisecond apart within half a second of its planned time."""
    near = curve.at(t + np.linspace(-0.5, 0.5, 1001))
    return bool(max_displacement(near - corner.channels, boundary_weights).min() > GOAL_TOLERANCE)
