"""Plans with `method: paper`: Theorem 1, A* for the containment ball, the quintic schedule and the least time T*."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry import features
from groundstation.planning.geometry.curve import Curve, make_transform
from groundstation.planning.geometry.solids import solid_name
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.paper.dynamics import paper_gains, worst_deviation
from groundstation.planning.proof.certificate import Certificate, certify, transit_weights
from groundstation.planning.search.route import STAGES, NoRoute, find_route
from groundstation.planning.timing.time_parameterization import MAX_DURATION, MotionLimits
from groundstation.planning.topology import Topology
from onboard.tuning import Gains
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan

FLOWN_SHARE = 0.4  # of δ that the schedule itself may use in flight. At T* the watchdog would have no margin left.
_PIECES = 32  # for each move. Q is not polynomial while it turns, so it is fitted piece by piece.
_TRY_DEFAULT = "or remove `method: paper`, whose tests are far more cautious than the default's"
# This maps the position, velocity and acceleration at both ends of a piece of length 1 to its coefficients.
_HERMITE = np.linalg.inv([[math.perm(m, k) * x ** max(m - k, 0) for m in range(6)] for x in (0, 1) for k in range(3)])
_SEARCH_TIME = 30.0  # s for the search to each goal, as in the default method
_TURNING_SAMPLES = 200  # at which Theorem 1 is tested while the eigenvectors turn. The certificate covers the rest.
_TIME_RESOLUTION = 1.002  # the ratio to which travel times are found. Each halving costs one more integration.


@dataclass(frozen=True)
class PaperFigures:
    """The figures that the paper prints for a plan, under its own symbols."""

    beta5: float
    beta6: float
    d_min: float
    d_max: float
    lambda_min: float
    lambda_max: float
    t_star: float
    gains: Gains


@dataclass(frozen=True)
class _Move:
    """The motion from one waypoint to the next. A waypoint is d followed by Θ."""

    start: Array
    end: Array
    share: float  # μ_l, of the whole travel time
    hold: float


def plan_by_paper(
    mission: Mission, topology: Topology, transforms: list[Array]
) -> tuple[Curve, Certificate, PaperFigures]:
    """Return the certified curve through `transforms`, which are the initial formation and each goal."""
    safety, clearance = mission.safety, mission.safety.delta + mission.safety.radius
    thetas = _features(mission, transforms, np.array([0.0, *features.best_separating_angles(mission.starts)]))
    beta5, beta6 = features.axis_angles(features.euler_matrix(thetas[0][6:])[0])
    d_min = _d_min(mission, thetas[0])
    d_max = float(np.linalg.norm(mission.coefficients[:, 1:], axis=1).max())
    r_max = safety.containment_radius or clearance + d_max * float(np.abs(np.array(thetas)[:, :3]).max())
    lambda_max = (r_max - clearance) / d_max if d_max > 0 else math.inf
    _check_theorem_1(mission, thetas, lambda_max, d_max)

    moves = _moves(mission, transforms, thetas, r_max)
    gains = paper_gains(topology)
    formation_weights = transit_weights(mission)

    def stays_within(limit: float, duration: float) -> bool:
        return worst_deviation(_schedule(moves, duration), mission.coefficients, topology, gains, limit) <= limit

    t_star = _least_time(mission, lambda duration: stays_within(safety.delta, duration))
    # Speed falls with the travel time and acceleration with its square, so one trial tells what the limits need.
    limits, trial = MotionLimits.of(mission), certify(mission, _schedule(moves, t_star), formation_weights).findings
    slower = max(1.0, trial["speed"].value / limits.speed, math.sqrt(trial["acceleration"].value / limits.acceleration))
    duration = _least_time(mission, lambda T: stays_within(FLOWN_SHARE * safety.delta, T), 1.0001 * slower * t_star)
    curve = _schedule(moves, duration)
    certificate = certify(mission, curve, formation_weights)
    if not certificate.safe:
        raise NoSafePlan(
            f"{mission.source}: the paper's plan fails the exact certificate: {certificate.explain()}. Theorem 1 knows "
            f"nothing of downwash; spread the formation, {_TRY_DEFAULT}."
        )
    return (
        curve,
        certificate,
        PaperFigures(beta5, beta6, d_min, d_max, 2 * clearance / d_min, lambda_max, t_star, gains),
    )


def _d_min(mission: Mission, theta: Array) -> float:
    return features.separation_along(mission.starts, features.euler_matrix(theta[6:])[0])


def _features(mission: Mission, transforms: list[Array], axes: Array) -> list[Array]:
    """Return the features Θ of the initial formation and of each goal."""
    thetas = [np.concatenate([np.ones(3), np.zeros(3), axes])]
    starts_deformed = not np.array_equal(transforms[0][1:], np.eye(3))  # It is then decomposed as a goal is.
    for goal, transform in list(zip([None, *mission.goals], transforms, strict=True))[0 if starts_deformed else 1 :]:
        # Keep the eigenvectors if Q allows. If it has its own, u1 is whichever of them best keeps the vehicles apart.
        theta = features.decompose(transform[1:].T, thetas[-1][6:])
        if features.euler_matrix(theta[6:])[0] @ features.euler_matrix(thetas[-1][6:])[0] < 1 - 1e-9:
            own = [np.array([0.0, *features.axis_angles(axis)]) for axis in features.euler_matrix(theta[6:])]
            options = [features.decompose(transform[1:].T, angles) for angles in own]
            theta = max(options, key=lambda option: min(option[0], 1.0) * _d_min(mission, option))
        if goal and goal.eigenvalues and not goal.rotation_deg:
            theta = np.concatenate([goal.eigenvalues, np.zeros(3), axes])
        theta[3:] = thetas[-1][3:] + (theta[3:] - thetas[-1][3:] + math.pi) % (2 * math.pi) - math.pi  # the short way
        thetas.append(theta)
    if starts_deformed:
        return thetas[1:]
    thetas[0][6:] = thetas[1][6:]  # With all λ equal to 1, any eigenvectors will do.
    return thetas


def _check_theorem_1(mission: Mission, thetas: list[Array], lambda_max: float, d_max: float) -> None:
    safety, clearance = mission.safety, mission.safety.delta + mission.safety.radius
    for number, (first, last) in enumerate(itertools.pairwise(thetas)):
        # λ1 is linear along a leg, so its ends suffice unless the eigenvectors turn.
        for theta in np.linspace(first, last, 2 if np.allclose(first[6:], last[6:]) else _TURNING_SAMPLES):
            d_min = _d_min(mission, theta)
            if not theta[0] * d_min > 2 * clearance:
                fitting = theta[0] * d_min / 2 - safety.radius
                remedy = f"Lower safety.delta below {fitting:.4f} m" if fitting > 0 else "Spread the formation"
                raise NoSafePlan(
                    f"{mission.source}: on the way to goals[{number}], λ1 = {theta[0]:.4f} and d_min = {d_min:.4f} m "
                    f"break Theorem 1, which needs λ1 d_min above 2 (delta + radius) = {2 * clearance:g} m. "
                    f"{remedy}, {_TRY_DEFAULT}."
                )
            if (largest := np.abs(theta[:3]).max()) > lambda_max + 1e-9:
                raise NoSafePlan(
                    f"{mission.source}: on the way to goals[{number}], |λ| = {largest:.4f} is above λ_max = "
                    f"{lambda_max:.4f}. Raise safety.containment_radius to {largest * d_max + clearance:.3f} m, "
                    f"{_TRY_DEFAULT}."
                )


def _moves(mission: Mission, transforms: list[Array], thetas: list[Array], r_max: float) -> list[_Move]:
    ball, space = ConfigurationSpace.of(mission).for_one_ball(r_max), ConfigurationSpace.of(mission)
    for label, transform in zip(
        ["the start", *(f"goals[{k}]" for k in range(len(transforms)))], transforms, strict=False
    ):
        distance, _, solid = ball.least_clearance(transform)
        if distance < r_max:
            raise NoSafePlan(
                f"{mission.source}: at {label} the containment ball's centre is {distance:.3f} m from "
                f"{solid_name(mission, solid)}, less than its radius of {r_max:.3f} m. Move it, {_TRY_DEFAULT}."
            )
    moves = []
    for number, (start, goal) in enumerate(itertools.pairwise(transforms)):
        ends = make_transform(start[0], np.eye(3)), make_transform(goal[0], np.eye(3))
        try:
            centres = [
                transform[0]
                for transform in find_route(
                    ball, *ends, time.monotonic() + _SEARCH_TIME, STAGES[::3], optimize=False
                ).transforms
            ]
        except NoRoute as failure:
            verdict = "none exists at this resolution" if failure.exhausted else "the search gave up"
            raise NoSafePlan(
                f"{mission.source}: no way to goals[{number}] for a containment ball of radius {r_max:.3f} m: "
                f"{verdict}. It got as far as {failure.nearest[0].round(2).tolist()}. Widen the way, {_TRY_DEFAULT}."
            ) from None
        lengths = np.linalg.norm(np.diff(centres, axis=0), axis=1) + 1e-9
        progress = np.append(0.0, np.cumsum(lengths)) / lengths.sum()  # the running sum of μ
        waypoints = np.hstack([centres, thetas[number] + progress[:, None] * (thetas[number + 1] - thetas[number])])
        weight = max(lengths.sum(), space.distance(start, goal), 1e-3)  # A change of shape in place takes time too.
        holds = [0.0] * (len(lengths) - 1) + [mission.goals[number].hold]
        moves += [
            _Move(waypoints[k], waypoints[k + 1], weight * (progress[k + 1] - progress[k]), hold)
            for k, hold in enumerate(holds)
        ]
    total = sum(move.share for move in moves)
    return [_Move(move.start, move.end, move.share / total, move.hold) for move in moves]


def _channels(move: _Move, progress: Array) -> Array:
    waypoints = move.start + progress[:, None] * (move.end - move.start)
    columns = np.swapaxes(features.compose(waypoints[:, 3:]), 1, 2).reshape(-1, 9)
    return np.hstack([waypoints[:, :3], columns, np.zeros((len(progress), 1))])


def _schedule(moves: list[_Move], duration: float) -> Curve:
    """Return the curve on which each move follows γ = 10 x³ - 15 x⁴ + 6 x⁵, from rest to rest."""
    x = np.linspace(0, 1, _PIECES + 1)[:, None]
    gamma = 10 * x**3 - 15 * x**4 + 6 * x**5
    rate, change = 30 * x**2 * (1 - x) ** 2 / _PIECES, 60 * x * (1 - x) * (1 - 2 * x) / _PIECES**2
    breaks, pieces = [0.0], []
    for move in moves:
        behind, here, ahead = (_channels(move, gamma[:, 0] + shift) for shift in (-1e-3, 0, 1e-3))
        slope, bend = (ahead - behind) / 2e-3, (ahead - 2 * here + behind) / 1e-6
        bend[:, :3] = 0.0
        ends = np.stack([here, slope * rate, bend * rate**2 + slope * change], axis=1)
        step = move.share * duration / _PIECES
        pieces += list(_HERMITE @ np.concatenate([ends[:-1], ends[1:]], axis=1) / step ** np.arange(6)[:, None])
        breaks += list(breaks[-1] + step * np.arange(1, _PIECES + 1))
        if move.hold > 0:
            pieces.append(np.vstack([here[-1], np.zeros((5, here.shape[1]))]))
            breaks.append(breaks[-1] + move.hold)
    return Curve(np.array(breaks), np.array(pieces))


def _least_time(mission: Mission, enough: Callable[[float], bool], at_least: float = 1.0) -> float:
    """Return the least travel time that is `enough`, by doubling and then bisection."""
    short = long = at_least
    while long > MAX_DURATION or not enough(long):
        if long > MAX_DURATION:
            raise NoSafePlan(
                f"{mission.source}: the paper's law needs more than the limit of {MAX_DURATION:.0f} s to stay within "
                f"safety.delta = {mission.safety.delta:g} m and `limits`. Raise them, {_TRY_DEFAULT}."
            )
        short, long = long, 2 * long
    while long > _TIME_RESOLUTION * short:
        middle = (short + long) / 2
        short, long = (short, middle) if enough(middle) else (middle, long)
    return long
