"""The certified `Plan`, and the functions that make one from a mission.

A plan holds the transit, from the initial formation to the last goal. The take-off is added and certified at each
flight, because it starts from where the vehicles were measured.
"""

import functools
import math
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, channels, to_vehicles
from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.paper.method import PaperFigures, plan_by_paper
from groundstation.planning.proof.at_rest import check_apart_below, check_transform
from groundstation.planning.proof.certificate import Certificate, certify, transit_weights
from groundstation.planning.proof.surfaces import (
    check_landing,
    check_rise,
    check_take_off,
    check_takeoff_positions,
    landing_surfaces,
)
from groundstation.planning.timing.flightpath import FlightPath, landing_sites
from groundstation.planning.timing.schedule import AUTHORITY, MAX_REFERENCE_BYTES, Scheduler
from groundstation.planning.timing.time_parameterization import Corner, MotionLimits, max_displacement, timed_curve
from groundstation.planning.timing.turns import planned_turns, with_time_to_turn
from groundstation.planning.topology import Topology, build_topology
from groundstation.planning.transit import plan_transit
from groundstation.settings import control_settings, vehicle_gains
from onboard.maths import reference
from onboard.tuning import decay_rate
from swarmbus.arrays import Array
from swarmbus.errors import InputError, NoSafePlan
from swarmbus.layouts import CHANNELS, DEGREE, KNOT, TAKEOFF_OFFSET, Phase
from swarmbus.messages import HeadingTurn

CLIMB_SPEED = 0.6  # m/s at most during take-off, which is slow because the vehicles are near the floor
CLIMB_ACCELERATION = 0.35  # m/s². It is gentle, so that the estimator can follow ground effect as it fades.
BATTERY_LIFE = 420.0  # s: about the longest that a Crazyflie flies on one battery
_MAX_STEPS = 20_000  # at most, in which the length of the path is measured. This bounds the time and memory.
# The planned timing is kept only for this many seconds at the end of the path, to bound memory. Before that, s = t.
_SCHEDULED = 600.0
_MIN_STEPS = 20  # in which even a very short path is measured
_STEPS_PER_SECOND = 20  # of motion, which is two for each piece of the curve
_SIZE_TRIALS = 100  # points of the path at which the size of a reference message is estimated


@dataclass(frozen=True)
class Plan:
    """What `affineswarm.plan` returns.

    Only `mission`, `duration`, `travel_distance`, `positions` and `summary` are public.
    """

    mission: Mission
    topology: Topology
    transit: Curve
    transit_certificate: Certificate
    paper: PaperFigures | None
    planning_time: float

    def __post_init__(self) -> None:
        if not self.transit_certificate.safe:
            raise NoSafePlan(
                f"{self.mission.source}: is not safe: {self.transit_certificate.explain()}. Plan it again."
            )

    def launch(self, takeoff_positions: Array) -> tuple[FlightPath, Certificate]:
        """Return the whole path with a take-off from these measured positions, and its certificate.

        Raises NoSafePlan if that take-off is not safe.
        """
        mission, curve, certificate = self.mission, self.transit, self.transit_certificate
        limits = MotionLimits.of(mission)
        formation_weights = np.hstack(
            [mission.coefficients, np.zeros((len(takeoff_positions), 3)), takeoff_positions[:, 2:]]
        )
        floor_landing_z = goal_landing_z = takeoff_positions[:, 2].copy()
        if not mission.airborne:
            check_takeoff_positions(mission, takeoff_positions)
            # The height of a vehicle's markers carries over to wherever it lands.
            floor_landing_z = takeoff_positions[:, 2] + (mission.floor - mission.surfaces)
            goal_landing_z = takeoff_positions[:, 2] + (self.landing_surfaces - mission.surfaces)
            on_the_floor = mission.initial_transform.copy()
            on_the_floor[:, 2] = mission.floor, 0.0, 0.0, 0.0
            formation_weights[:, TAKEOFF_OFFSET] = takeoff_positions - mission.coefficients @ on_the_floor
            ends = [Corner(channels(on_the_floor, 1.0)), Corner(curve.at(0.0))]
            # The acceleration stays just below its limit, so that rounding cannot fail the certificate.
            climb_limits = MotionLimits(
                min(limits.speed, CLIMB_SPEED), 0.999 * min(limits.acceleration, CLIMB_ACCELERATION), limits.jerk / 2
            )
            climb = timed_curve(ends, formation_weights, climb_limits, mission.source, long_cruise=math.inf)[0]
            take_off = certify(mission, climb, formation_weights, surfaces=mission.surfaces)
            if not take_off.safe:
                raise NoSafePlan(
                    f"{mission.source}: take-off from where the vehicles stand is not safe: {take_off.explain()}. "
                    "Put them on their nominal positions, or move those positions apart and away from obstacles."
                )
            curve, certificate = climb.then(curve), take_off.then(certificate, climb.duration)
        start = curve.duration - self.transit.duration
        path = FlightPath(
            curve=curve,
            formation_weights=formation_weights,
            transit_start=start,
            sites=landing_sites(curve, certificate.landable),
            floor_landing_z=floor_landing_z,
            goal_landing_z=goal_landing_z,
            speed=certificate.findings["speed"].value,
            speed_limit=limits.speed,
            acceleration_limit=limits.acceleration,
            airborne=mission.airborne,
            turns=tuple(HeadingTurn(turn.start + start, turn.end + start, turn.angle) for turn in self.turns),
        )
        _check_references(mission, path)
        return path, certificate

    @property
    def is_open(self) -> bool:
        """Whether the plan is only a take-off, whose goals are given in flight."""
        return not self.mission.goals

    @property
    def max_duration(self) -> float:
        """The longest that a flight of this plan can take, in seconds. A log must have room for that."""
        return BATTERY_LIFE if self.is_open else self.duration

    @functools.cached_property
    def turns(self) -> tuple[HeadingTurn, ...]:
        """The changes of heading, in the transit's own time."""
        return planned_turns(self.mission, mission_transforms(self.mission), self.transit)

    @functools.cached_property
    def landing_surfaces(self) -> Array:
        """The z of the floor or platform that each vehicle lands on below the last goal."""
        return landing_surfaces(self.mission, mission_transforms(self.mission)[-1])

    @property
    def lands_on_tops(self) -> dict[str, float]:
        """The vehicles that do not land on the floor, each with the z of its platform."""
        surfaces = {} if self.mission.airborne else dict(zip(self.mission.names, self.landing_surfaces, strict=True))
        return {name: float(z) for name, z in surfaces.items() if z > self.mission.floor}

    @functools.cached_property
    def nominal_path(self) -> tuple[FlightPath, Certificate]:
        """The path and certificate of a flight that takes off from the nominal positions."""
        return self.launch(self.mission.nominal_positions)

    @property
    def _scheduled_since(self) -> float:
        return max(-AUTHORITY, float(math.floor(self.nominal_path[0].curve.duration - _SCHEDULED)))

    @functools.cached_property
    def _timing(self) -> tuple[float, Array]:
        scheduler = Scheduler(self.nominal_path[0])
        return scheduler.control_points(scheduler.as_planned(self._scheduled_since))

    @property
    def duration(self) -> float:
        """The seconds from the start of the take-off until every vehicle has landed."""
        start, points = self._timing
        return self.transit.duration if self.mission.airborne else start + (len(points) - DEGREE) * KNOT

    def positions(self, times: Array) -> Array:
        """Return every vehicle's reference r_ia at these times, as an array [time, vehicle, 3]."""
        path, (start, timing) = self.nominal_path[0], self._timing
        frame, points = reference.new_sample(), np.empty((len(times), len(path.formation_weights), 3))
        pieces = np.ascontiguousarray(path.curve.pieces)
        formation_weights = path.weights_with_landing_z(path.goal_landing_z)
        since = self._scheduled_since
        early = np.flatnonzero(np.less(times, since))
        for part in batches(len(early), max(len(formation_weights), CHANNELS)):
            points[early[part]] = to_vehicles(path.curve.at(np.take(times, early[part])), formation_weights)
        for k in np.flatnonzero(~np.less(times, since)):
            reference.evaluate(path.curve.breaks, pieces, timing, float(times[k]) - start, frame)
            reference.positions(frame, formation_weights, points[k])
        return points

    def phases(self, times: Array) -> Array:
        """Return the `Phase` of the flight at each of these times."""
        path = self.nominal_path[0]
        landing = (times > path.curve.duration + 1e-9) & (not path.airborne)
        return np.where(times < path.transit_start - 1e-9, Phase.TAKEOFF, np.where(landing, Phase.LAND, Phase.TRANSIT))

    @functools.cached_property
    def _steps(self) -> Array:
        busy = self.transit.duration - self.transit.idle.sum()
        times = self.transit.spread(
            min(_MAX_STEPS, _MIN_STEPS + int(_STEPS_PER_SECOND * busy)), 0.0, self.transit.duration
        )
        return np.diff(self.transit.at(times), axis=0)

    @property
    def travel_distance(self) -> float:
        """The metres that a vehicle flies in transit, on average."""
        steps, formation_weights = self._steps, self.mission.coefficients
        moves = (to_vehicles(steps[part], formation_weights) for part in batches(len(steps), len(formation_weights)))
        return float(np.mean(sum(np.linalg.norm(each, axis=2).sum(axis=0) for each in moves)))

    @property
    def transit_floor(self) -> float:
        """The seconds that the transit would take if the fastest vehicle were always at the speed limit."""
        return float(max_displacement(self._steps, self.mission.coefficients).sum()) / self.mission.limits.speed

    def summary(self) -> dict[str, Any]:
        """Return the object that `plan --json` prints."""
        names, topology = self.mission.names, self.topology
        path, certificate = self.nominal_path
        summary = {
            "vehicles": len(names),
            "dimension": topology.dimension,
            "leaders": [names[index] for index in topology.leaders],
            "boundary": [names[index] for index in topology.boundary],
            "topology": {
                names[follower]: {names[neighbour]: weight for neighbour, weight in weights.items()}
                for follower, weights in topology.weights.items()
            },
            "magnification": topology.magnification,
            "duration": self.duration,
            "transit_duration": self.transit.duration,
            "transit_floor": self.transit_floor,
            "travel_distance": self.travel_distance,
            "lands_on_tops": self.lands_on_tops,
            "planning_time": self.planning_time,
            "certificate": certificate.summary() | {"longest_way_down": _longest_emergency_landing(path)},
        }
        return summary | ({"paper": asdict(self.paper)} if self.paper else {})


def _longest_emergency_landing(path: FlightPath) -> float:
    """Return the most seconds of path between any point and its nearest landing site."""
    return float(np.diff(path.gaps).max(initial=0.0)) / 2


def _check_references(mission: Mission, path: FlightPath) -> None:
    """Refuse a flight whose reference messages would be larger than a node accepts."""
    middles = path.gaps.mean(axis=1)  # The emergency landing is longest on either side of these points.
    trials = np.concatenate([np.linspace(0, path.curve.duration, _SIZE_TRIALS), middles - KNOT, middles + KNOT])
    sizes = Scheduler(path).reference_bytes(trials)
    if sizes.max() > MAX_REFERENCE_BYTES:
        raise InputError(
            f"{mission.source}: at t = {trials[sizes.argmax()]:.0f} s the path of an emergency landing is so long "
            f"that it would take {sizes.max() / 2**20:.1f} MB to send it to a node, past the limit of "
            f"{MAX_REFERENCE_BYTES >> 20} MB. Add a goal above free floor near there, shorten the holds, or raise "
            "`limits`."
        )


def checked_transforms(mission: Mission) -> list[Array]:
    """Return the affine transforms of the initial formation and of each goal.

    Raises NoSafePlan unless each is safe at rest, and the take-off and the landing are clear.
    """
    transforms, space = mission_transforms(mission), ConfigurationSpace.of(mission)
    if not mission.airborne:
        check_rise(mission)
    remedy = "Move it or change `altitude`"
    if mission.takeoff_transform is not None:
        remedy = "Choose another height with `take_off(height=...)`, or move the vehicles"
    check_transform(mission, space, transforms[0], "the initial formation", remedy)
    for number, transform in enumerate(transforms[1:]):
        check_transform(mission, space, transform, f"goals[{number}]", "Move or shrink the goal")
    if not mission.airborne:
        check_apart_below(mission, space, transforms[0], "take-off")
        check_take_off(mission)
    if mission.goals and not mission.airborne:
        landing = f"landing below goals[{len(transforms) - 2}]"
        check_apart_below(mission, space, transforms[-1], landing)
        check_landing(mission, transforms[-1], landing)
    return transforms


def check_stability(mission: Mission, topology: Topology, paper: PaperFigures | None) -> None:
    """Refuse a swarm whose closed loop is unstable, for any eigenvalue of L and any control law that will fly."""
    control = control_settings(mission)
    gains = sorted(vehicle_gains(mission, vehicle, control) for vehicle in mission.vehicles)
    laws = [(gains[0], False), (gains[-1], False)] + ([(paper.gains, True)] if paper else [])
    for law_gains, paper_law in laws:
        if not (decay := decay_rate(law_gains, topology.spectrum, paper_law=paper_law)) > 0:
            raise NoSafePlan(
                f"{mission.source}: the swarm would be unstable: an error grows at {-decay:.3g} 1/s with the least "
                f"eigenvalue of -L at {topology.spectrum.real.min():.3g}. Use fewer vehicles, or the default method."
            )


def check_has_goals(mission: Mission) -> None:
    """Refuse a mission without goals, where none can be given in flight."""
    if not mission.goals:
        raise InputError(
            f"{mission.source}: goals is missing. Add it; or give goals in flight, with `affineswarm.connect` or "
            "`fly --listen`."
        )


def make_open_plan(mission: Mission) -> Plan:
    """Plan the take-off alone, for a flight whose goals are given later. The mission's own goals are ignored."""
    started, mission = time.perf_counter(), mission.changed(goals=[])
    (transform,), topology = checked_transforms(mission), build_topology(mission)
    curve = Curve.from_control_points(np.tile(channels(transform), (DEGREE + 1, 1)), KNOT)
    check_stability(mission, topology, None)
    certificate = certify(mission, curve, transit_weights(mission))
    plan = Plan(mission, topology, curve, certificate, None, time.perf_counter() - started)
    plan.launch(mission.nominal_positions)
    return plan


def make_plan(mission: Mission) -> Plan:
    """Plan and certify a mission by its `method`. Raises InputError or NoSafePlan."""
    check_has_goals(mission)
    started = time.perf_counter()
    transforms, topology = checked_transforms(mission), build_topology(mission)
    paper = None
    if mission.method == "paper":
        curve, certificate, paper = plan_by_paper(with_time_to_turn(mission, transforms), topology, transforms)
    else:
        curve, certificate = plan_transit(with_time_to_turn(mission, transforms), topology, transforms)
    check_stability(mission, topology, paper)
    plan = Plan(mission, topology, curve, certificate, paper, time.perf_counter() - started)
    plan.launch(mission.nominal_positions)
    return plan
