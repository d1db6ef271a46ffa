"""The default method: routes from goal to goal, joined into one certified curve."""

import itertools
import time
from dataclasses import replace

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, channels, pose_of
from groundstation.planning.geometry.space import Space
from groundstation.planning.proof.certificate import Certificate, certify, landable
from groundstation.planning.search.refusal import explain_no_route
from groundstation.planning.search.route import NoRoute, Route, find_route
from groundstation.planning.timing.corners import round_corners, tighten
from groundstation.planning.timing.pace import SPACING, Corner, Pace, fastest, timed_curve
from groundstation.planning.topology import Topology
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import CHANNELS

SEARCH_TIME = 30.0  # s for the search to each goal
GOAL_TOLERANCE = 0.01  # m by which a vehicle may miss a goal that it flies through
_ATTEMPTS = 40
_PATIENT_ATTEMPTS = 30  # after which every corner is tightened, so that a route of many is not left half done


def plan_transit(mission: Mission, topology: Topology, poses: list[Array]) -> tuple[Curve, Certificate]:
    """`poses` are the initial formation and each goal."""
    space, pace, hull = Space.of(mission), Pace.of(mission), mission.coefficients[topology.boundary]
    routes = []
    for number, (start, goal) in enumerate(itertools.pairwise(poses)):
        try:
            routes.append(find_route(space, start, goal, time.monotonic() + SEARCH_TIME))
        except NoRoute as failure:
            raise NoSafePlan(explain_no_route(mission, number, start, goal, failure)) from None
    # Rounding may use most of the padding; smoothing in time takes a little more.
    roomy = space.padded(
        min(route.space.clearance - space.clearance for route in routes) / 3,
        min(route.space.separation - space.separation for route in routes) / 3,
    )
    corners = _corners(mission, routes, roomy, hull, pace)
    formation_weights = np.hstack([mission.coefficients, np.zeros((len(mission.vehicles), 3))])
    for attempt in range(_ATTEMPTS):
        curve, times = timed_curve(corners, hull, pace, mission.source)
        curve = _cut_at_landing_sites(mission, curve, formation_weights)
        certificate = certify(mission, curve, formation_weights)
        missed = [
            t for corner, t in zip(corners, times, strict=True) if corner.is_goal and _miss(curve, corner, t, hull)
        ]
        if certificate.safe and not missed:
            return curve, certificate
        troubles = [*curve.breaks[:-1][certificate.unsafe], *missed]
        if troubles and attempt >= _PATIENT_ATTEMPTS:
            troubles = times.tolist()
        if troubles and not tighten(corners, times, troubles):
            break
        if not troubles:
            excess = max(finding.value / finding.limit for finding in certificate.failures.values())
            pace = replace(pace, acceleration=pace.acceleration / (1.005 * excess))
    raise NoSafePlan(f"{mission.source}: the route found could not be certified: {certificate.explain()}. Add a goal.")


def _cut_at_landing_sites(mission: Mission, curve: Curve, formation_weights: Array) -> Curve:
    """A piece is landable whole or not at all, so a long cruise needs a break wherever that changes along it."""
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


def _corners(mission: Mission, routes: list[Route], space: Space, hull: Array, pace: Pace) -> list[Corner]:
    corners = [Corner(channels(routes[0].poses[0]))]
    for number, route in enumerate(routes):
        corners += [Corner(channels(pose), reach=np.inf) for pose in route.poses[1:-1]]
        goal, hold = route.poses[-1], mission.goals[number].hold
        way = None
        if hold == 0 and number + 1 < len(routes):
            way = _way_through(space, pose_of(corners[-1].channels), goal, routes[number + 1].poses[1], hull, pace)
        if way is None:
            corners.append(Corner(channels(goal), hold=hold))
        else:  # a straight stretch with the goal in its middle, since a rounded corner would miss it
            corners += [Corner(channels(goal + side * way), np.inf, is_goal=not side) for side in (-1, 0, 1)]
    round_corners(corners, space, hull)
    return corners


def _way_through(space: Space, before: Array, goal: Array, after: Array, hull: Array, pace: Pace) -> Array | None:
    """Half of a straight stretch through a goal; None where the swarm turns back or has no room, and so must stop."""
    lengths = space.distance(before, goal), space.distance(goal, after)
    if min(lengths) < 1e-3:
        return None
    way = ((goal - before) / lengths[0] + (after - goal) / lengths[1]) / 2
    straightness = space.distance(0 * way, way)  # the cosine of half the turn
    if straightness < 0.4:
        return None
    for share in (1.0, 0.5, 0.25):
        half = way / straightness * share * min(0.3 * min(lengths), 0.6 * pace.speed**2 / pace.acceleration)
        stops = [before, goal - half, goal + half, after]
        if all(map(space.move_is_free, stops, stops[1:])):
            return half
    return None


def _miss(curve: Curve, corner: Corner, t: float, hull: Array) -> bool:
    near = curve.at(t + np.linspace(-0.5, 0.5, 1001))
    return bool(fastest(near - corner.channels, hull).min() > GOAL_TOLERANCE)
