"""A certified plan, and the one way to make one."""

import functools
import math
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from groundstation.mission.mission import Mission
from groundstation.planning.geometry.curve import Curve, batches, channels, to_vehicles
from groundstation.planning.geometry.goals import mission_poses
from groundstation.planning.geometry.space import Space
from groundstation.planning.paper.method import PaperFigures, plan_by_paper
from groundstation.planning.proof.at_rest import check_apart_below, check_pose
from groundstation.planning.proof.certificate import Certificate, certify
from groundstation.planning.proof.surfaces import (
    check_landing,
    check_rise,
    check_take_off,
    check_takeoff_positions,
    landing_surfaces,
)
from groundstation.planning.timing.flightpath import FlightPath, landing_sites
from groundstation.planning.timing.pace import Corner, Pace, fastest, timed_curve
from groundstation.planning.timing.schedule import AUTHORITY, MAX_REFERENCE_BYTES, Scheduler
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

CLIMB_SPEED = 0.6  # m/s
CLIMB_ACCELERATION = 0.35  # m/s²: gently, so that the estimator can follow ground effect as it fades
BATTERY_LIFE = 420.0  # s
_MOST_STEPS = 20_000  # in which the length of the path is measured
_SCHEDULED = 600.0  # s at the end of the path for which the planned timing is kept. Until then s = t


@dataclass(frozen=True)
class Plan:
    """What `plan` returns. Public: `mission`, `duration`, `travel_distance`, `positions`, `summary`."""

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
        """Add and certify the take-off from where the vehicles really stand."""
        mission, curve, certificate = self.mission, self.transit, self.transit_certificate
        pace = Pace.of(mission)
        formation_weights = np.hstack(
            [mission.coefficients, np.zeros((len(takeoff_positions), 3)), takeoff_positions[:, 2:]]
        )
        floor_landing_z = goal_landing_z = takeoff_positions[:, 2].copy()
        if not mission.airborne:
            check_takeoff_positions(mission, takeoff_positions)
            # The height of a vehicle's markers carries over to wherever it lands.
            floor_landing_z = takeoff_positions[:, 2] + (mission.floor - mission.surfaces)
            goal_landing_z = takeoff_positions[:, 2] + (self.landing_surfaces - mission.surfaces)
            grounded = mission.initial_transform.copy()
            grounded[:, 2] = mission.floor, 0.0, 0.0, 0.0
            formation_weights[:, TAKEOFF_OFFSET] = takeoff_positions - mission.coefficients @ grounded
            ends = [Corner(channels(grounded, 1.0)), Corner(curve.at(0.0))]
            gentle = Pace(
                min(pace.speed, CLIMB_SPEED), 0.999 * min(pace.acceleration, CLIMB_ACCELERATION), pace.jerk / 2
            )
            climb = timed_curve(ends, formation_weights, gentle, mission.source, long_cruise=math.inf)[0]
            take_off = certify(mission, climb, formation_weights, surfaces=mission.surfaces)
            if not take_off.safe:
                raise NoSafePlan(
                    f"{mission.source}: take-off from where the vehicles stand is not safe: {take_off.explain()}. "
                    "Put them on their marks, or move the marks apart and away from obstacles."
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
            speed_limit=pace.speed,
            acceleration_limit=pace.acceleration,
            airborne=mission.airborne,
            turns=tuple(HeadingTurn(turn.start + start, turn.end + start, turn.angle) for turn in self.turns),
        )
        _check_references(mission, path)
        return path, certificate

    @property
    def is_open(self) -> bool:
        """It is only a take-off, and its goals are given in flight."""
        return not self.mission.goals

    @property
    def longest(self) -> float:
        """Seconds for which a log must have room."""
        return BATTERY_LIFE if self.is_open else self.duration

    @functools.cached_property
    def turns(self) -> tuple[HeadingTurn, ...]:
        return planned_turns(self.mission, mission_poses(self.mission), self.transit)

    @functools.cached_property
    def landing_surfaces(self) -> Array:
        """The z of the floor or top that each vehicle lands on below the last goal."""
        return landing_surfaces(self.mission, mission_poses(self.mission)[-1])

    @property
    def lands_on_tops(self) -> dict[str, float]:
        """The vehicles that do not end on the floor, each with the z of its top."""
        surfaces = {} if self.mission.airborne else dict(zip(self.mission.names, self.landing_surfaces, strict=True))
        return {name: float(z) for name, z in surfaces.items() if z > self.mission.floor}

    @functools.cached_property
    def nominal_path(self) -> tuple[FlightPath, Certificate]:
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
        """Seconds from the start of take-off until all are down."""
        start, points = self._timing
        return self.transit.duration if self.mission.airborne else start + (len(points) - DEGREE) * KNOT

    def positions(self, times: Array) -> Array:
        """Every vehicle's r_ia at these times: [time, vehicle, 3]."""
        path, (start, timing) = self.nominal_path[0], self._timing
        frame, points = reference.new_frame(), np.empty((len(times), len(path.formation_weights), 3))
        pieces, formation_weights = (
            np.ascontiguousarray(path.curve.pieces),
            path.weights_with_landing_z(path.goal_landing_z),
        )
        since = self._scheduled_since
        early = np.flatnonzero(np.less(times, since))
        for part in batches(len(early), max(len(formation_weights), CHANNELS)):
            points[early[part]] = to_vehicles(path.curve.at(np.take(times, early[part])), formation_weights)
        for k in np.flatnonzero(~np.less(times, since)):
            reference.evaluate(path.curve.breaks, pieces, timing, float(times[k]) - start, frame)
            reference.positions(frame, formation_weights, points[k])
        return points

    def phases(self, times: Array) -> Array:
        path = self.nominal_path[0]
        landing = (times > path.curve.duration + 1e-9) & (not path.airborne)
        return np.where(times < path.transit_start - 1e-9, Phase.TAKEOFF, np.where(landing, Phase.LAND, Phase.TRANSIT))

    @functools.cached_property
    def _steps(self) -> Array:
        busy = self.transit.duration - self.transit.idle.sum()
        times = self.transit.spread(min(_MOST_STEPS, 20 + int(20 * busy)), 0.0, self.transit.duration)
        return np.diff(self.transit.at(times), axis=0)

    @property
    def travel_distance(self) -> float:
        """Metres that a vehicle flies in transit, on average."""
        steps, formation_weights = self._steps, self.mission.coefficients
        moves = (to_vehicles(steps[part], formation_weights) for part in batches(len(steps), len(formation_weights)))
        return float(np.mean(sum(np.linalg.norm(each, axis=2).sum(axis=0) for each in moves)))

    @property
    def transit_floor(self) -> float:
        """Seconds that the path would take with the fastest vehicle always at the speed limit."""
        return float(fastest(self._steps, self.mission.coefficients).sum()) / self.mission.limits.speed

    def summary(self) -> dict[str, Any]:
        """The object that `plan --json` prints."""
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
            "certificate": certificate.summary() | {"longest_way_down": _longest_way_down(path)},
        }
        return summary | ({"paper": asdict(self.paper)} if self.paper else {})


def _longest_way_down(path: FlightPath) -> float:
    """The most seconds of path between any point and a site for landing."""
    return float(np.diff(path.gaps).max(initial=0.0)) / 2


def _check_references(mission: Mission, path: FlightPath) -> None:
    """Refuse a flight in which a node would be sent more than it takes."""
    middles = path.gaps.mean(axis=1)  # from either side of which the way down is longest
    trials = np.concatenate([np.linspace(0, path.curve.duration, 100), middles - KNOT, middles + KNOT])
    sizes = Scheduler(path).reference_bytes(trials)
    if sizes.max() > MAX_REFERENCE_BYTES:
        raise InputError(
            f"{mission.source}: at t = {trials[sizes.argmax()]:.0f} s the way down is so long that it would take "
            f"{sizes.max() / 2**20:.1f} MB to tell a node, past the limit of {MAX_REFERENCE_BYTES >> 20} MB. Add a "
            "goal above free floor near there, shorten the holds, or raise `limits`."
        )


def checked_poses(mission: Mission) -> list[Array]:
    """The initial formation and each goal, all safe at rest; and take-off and landing free."""
    poses, space = mission_poses(mission), Space.of(mission)
    if not mission.airborne:
        check_rise(mission)
    remedy = "Move it or change `altitude`"
    if mission.takeoff_transform is not None:
        remedy = "Choose another height with `take_off(height=...)`, or move the vehicles"
    check_pose(mission, space, poses[0], "the initial formation", remedy)
    for number, pose in enumerate(poses[1:]):
        check_pose(mission, space, pose, f"goals[{number}]", "Move or shrink the goal")
    if not mission.airborne:
        check_apart_below(mission, space, poses[0], "take-off")
        check_take_off(mission)
    if mission.goals and not mission.airborne:
        landing = f"landing below goals[{len(poses) - 2}]"
        check_apart_below(mission, space, poses[-1], landing)
        check_landing(mission, poses[-1], landing)
    return poses


def check_stability(mission: Mission, topology: Topology, paper: PaperFigures | None) -> None:
    """The true closed-loop test, on every eigenvalue of L, for each law that will fly."""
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
    if not mission.goals:
        raise InputError(
            f"{mission.source}: goals is missing. Add it; or give goals in flight, with `affineswarm.connect` or "
            "`fly --listen`."
        )


def make_open_plan(mission: Mission) -> Plan:
    """The take-off alone, whatever goals the mission has."""
    started, mission = time.perf_counter(), mission.changed(goals=[])
    (pose,), topology = checked_poses(mission), build_topology(mission)
    curve = Curve.from_control_points(np.tile(channels(pose), (DEGREE + 1, 1)), KNOT)
    check_stability(mission, topology, None)
    certificate = certify(mission, curve, np.pad(mission.coefficients, ((0, 0), (0, 3))))
    plan = Plan(mission, topology, curve, certificate, None, time.perf_counter() - started)
    plan.launch(mission.nominal_positions)
    return plan


def make_plan(mission: Mission) -> Plan:
    check_has_goals(mission)
    started = time.perf_counter()
    poses, topology = checked_poses(mission), build_topology(mission)
    paper = None
    if mission.method == "paper":
        curve, certificate, paper = plan_by_paper(with_time_to_turn(mission, poses), topology, poses)
    else:
        curve, certificate = plan_transit(with_time_to_turn(mission, poses), topology, poses)
    check_stability(mission, topology, paper)
    plan = Plan(mission, topology, curve, certificate, paper, time.perf_counter() - started)
    plan.launch(mission.nominal_positions)
    return plan
