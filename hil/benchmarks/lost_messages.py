"""Fly on three nodes while any message may be lost or late, and measure how far the nodes' references disagree.

Each seed draws holds, landings and new goals, and outages of the bus. Most outages begin at one particular message
just after a command, because a handshake is over within milliseconds and a random time would hardly ever hit it.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from groundstation.flight.conductor.handshake import MAX_DISAGREEMENT
from groundstation.flight.session.goal_client import GoalClient
from groundstation.flight.session.replanner import parse_goal
from groundstation.flight.session.state_views import reference_positions
from groundstation.mission.load import build_mission
from groundstation.planning.plan import Plan, make_open_plan, make_plan
from hil.benchmarks import sampling
from hil.benchmarks.figures import Figure
from hil.simulation.flight import Options
from hil.simulation.lockstep import Simulation, start_simulation
from hil.simulation.memory_bus import CONDUCTOR, LOST, MOCAP, SESSION
from swarmbus.arrays import Array
from swarmbus.errors import FlightEnded, NoSafePlan
from swarmbus.layouts import DROPPED_OUT, TAKEOFF_COLUMNS, among
from swarmbus.messages import Body, CommitReply, CommitRequest, Envelope, Order, PathUpdate, Poses, Reference, Status

SAMPLE_PERIOD = 0.02  # s between two comparisons of the references, in which they part by at most 2 cm more
FLIGHT_TIME = 9.0  # s after the climb in which commands are given. The swarm needs about that to pass the window
_KINDS: tuple[type[Body], ...] = (Reference, Status, CommitRequest, CommitReply, Poses, Order, PathUpdate)
_OUTAGE_SECONDS = (0.03, 0.15, 0.3, 0.5, 0.58, 0.8, 2.0, math.inf)  # round each time-out of the protocol
_GOALS = ([4.2, 0, 1.2], [0, 0, 1], [1, 1.5, 1.6], [-1.5, -1, 0.7], [4.5, -1, 0.8], [2.1, 0, 1.5])


@functools.cache
def window_plan(takes_goals: bool) -> Plan:
    """Six vehicles close together, and a wall with a window in which the swarm cannot land."""
    wall = [([2, -3, 0], [2.2, -0.9, 2.5]), ([2, 0.9, 0], [2.2, 3, 2.5]), ([2, -0.9, 0], [2.2, 0.9, 1.0])]
    data = {
        "version": 1,
        "grid": {"rows": 2, "columns": 3, "spacing": 0.42},
        "altitude": 1.0,
        "room": {"min": [-3, -3, 0], "max": [6, 3, 2.5]},
        "obstacles": [{"box": {"min": low, "max": high}} for low, high in wall],
        "goals": [{"center": [4.2, 0, 1.2], "rotation_deg": [0, 0, 90]}],
        "control": {"radios": 3},
    }
    return (make_open_plan if takes_goals else make_plan)(build_mission(data, "a window"))


@dataclass
class _Outage:
    """Once it has begun, it drops or delays some kinds of message to or from one process."""

    earliest: float
    trigger: type[Body] | None  # it begins at a message of this kind. With None, it begins at `earliest`
    skipped: int  # the messages of that kind that still pass first
    seconds: float
    process: str
    outgoing: bool
    incoming: bool
    kinds: tuple[type[Body], ...]
    is_stall: bool  # the messages arrive when it ends, and are not lost
    start: float = math.inf

    def __call__(self, sender: str, receiver: str, body: Body, now: float) -> float:
        if now < self.earliest or self.process not in (sender, receiver):
            return 0.0
        if math.isinf(self.start) and (self.trigger is None or isinstance(body, self.trigger)):
            self.skipped -= 1
            self.start = now if self.skipped < 0 or self.trigger is None else math.inf
        is_affected = (self.outgoing if sender == self.process else self.incoming) and isinstance(body, self.kinds)
        if not (is_affected and self.start <= now < self.start + self.seconds):
            return 0.0
        return self.start + self.seconds - now if self.is_stall else LOST


def _draw_outage(random: np.random.Generator, nodes: list[str], now: float) -> _Outage:
    process = str(random.choice([*nodes, *nodes, CONDUCTOR, MOCAP, SESSION]))
    triggers = {CONDUCTOR: _KINDS[:4], MOCAP: _KINDS[2:5], SESSION: (Order, PathUpdate)}.get(
        process, (Reference, Status, Poses)
    )
    direction = random.integers(4)
    return _Outage(
        earliest=now + random.choice([0.0, 0.0, random.uniform(0, 0.3), random.uniform(0, 2)]),
        trigger=triggers[random.integers(len(triggers))] if random.random() < 0.85 else None,
        skipped=int(random.integers(3)),
        seconds=float(random.choice(_OUTAGE_SECONDS)),
        process=process,
        outgoing=bool(direction != 0),
        incoming=bool(direction != 1),
        kinds=(Body,) if random.random() < 0.5 else tuple(kind for kind in _KINDS if random.random() < 0.6),
        is_stall=bool(random.random() < 0.5),
    )


@dataclass
class Disagreement:
    """What one flight showed. Vehicles that had left the formation count only in the contacts and hits."""

    largest: float = 0.0  # m between the references that two nodes had for the same vehicle at the same time
    mixed_samples: int = 0  # at which two nodes flew different revisions
    least_separation: float = math.inf  # m between the keep-out volumes at those samples. The certificate proves 2δ
    contacts: int = 0  # between two vehicles
    obstacle_hits: int = 0
    has_dropouts: bool = False
    has_landed: bool = True


class ReferenceObserver:
    """A process on the simulation's bus that looks at what the nodes fly."""

    def __init__(self, simulation: Simulation) -> None:
        assert simulation.flight is not None
        plan = simulation.flight.plan
        path = plan.launch(simulation.flight.prepared.preflight.takeoff_positions)[0]
        self._weights = np.hstack([plan.topology.alpha, path.formation_weights[:, TAKEOFF_COLUMNS]])
        self._mission, self._simulation = plan.mission, simulation
        self.next_step, self.found = simulation.now(), Disagreement()
        simulation.bus.start(simulation.bus.open_port("observer"), self)

    def receive(self, envelope: Envelope, now: float) -> None:
        """It subscribes to nothing."""

    def step(self, now: float) -> None:
        self.next_step, flying = now + SAMPLE_PERIOD, []
        for controller in self._simulation.controllers:
            in_formation = ~among(controller.vehicles["state"]["mode"], DROPPED_OUT)
            self.found.has_dropouts |= not in_formation.all()
            if controller.held and in_formation.any():
                flying.append((controller.held.message, controller.vehicles["index"][in_formation]))
        if len({message.revision for message, _ in flying}) > 1:
            self._compare([(reference_positions(message, self._weights, now), own) for message, own in flying])

    def _compare(self, fleets: list[tuple[Array, Array]]) -> None:
        """Each entry is the whole fleet's references by one node's revision, and the vehicles that it flies."""
        found = self.found
        found.mixed_samples += 1
        for (first, _), (second, _) in itertools.combinations(fleets, 2):
            found.largest = max(found.largest, float(np.linalg.norm(first - second, axis=1).max()))
        flown = np.vstack([fleet[own] for fleet, own in fleets])
        found.least_separation = min(found.least_separation, sampling.least_separation(self._mission, flown[None]))


def fly_with_lost_messages(seed: int) -> Disagreement:
    random = np.random.default_rng(seed)
    simulation = start_simulation(window_plan(takes_goals=bool(seed % 2)), Options(seed))
    flight, observer = simulation.flight, ReferenceObserver(simulation)
    assert flight is not None
    nodes, client = [node.name for node in simulation.session.core.flight_info.nodes], GoalClient(flight)
    if (loss := random.choice([0.0, 0.0, 0.05, 0.25])) > 0:
        simulation.bus.rules.append(lambda *_: LOST if random.random() < loss else random.exponential(0.1 * loss))
    with contextlib.suppress(FlightEnded):
        times = np.sort(random.uniform(2.0, 3.0 + FLIGHT_TIME, random.integers(3, 7)))
        for number, t in enumerate(times.tolist()):
            simulation.run_until(t)
            if number:  # the first command of a flight that takes goals gets it moving
                simulation.bus.rules += [
                    _draw_outage(random, nodes, simulation.now()) for _ in range(random.integers(3))
                ]
            _give_command(random, simulation, client, is_first=number == 0, is_last=number == len(times) - 1)
    simulation.run_until(simulation.t + 2.0)
    flight.order("land")
    simulation.run_until(simulation.t + 2.0)
    simulation.bus.freeze(CONDUCTOR, 30.0 if random.random() < 0.2 else 0.0)
    while not all(each.finished for each in simulation.controllers) and not simulation.is_stuck:
        simulation.pass_time()  # the session may be cut off, and then it cannot tell when the flight ends
    verdict = simulation.conclude().verdict
    assert verdict is not None
    observer.found.contacts = sum(first != second for first, second in verdict.contacts)
    observer.found.obstacle_hits = len(verdict.contacts) - observer.found.contacts
    observer.found.has_landed = all(each.finished for each in simulation.controllers)
    return observer.found


def _give_command(
    random: np.random.Generator, simulation: Simulation, client: GoalClient, *, is_first: bool, is_last: bool
) -> None:
    flight = simulation.flight
    assert flight is not None
    if is_last:
        flight.order("finish" if random.random() < 0.4 else "land")
    elif flight.plan.is_open and (is_first or random.random() < 0.6):
        goal = {
            "center": _GOALS[0 if is_first else random.integers(len(_GOALS))],
            "rotation_deg": [0, 0, random.uniform(-90, 90)],
        }
        with contextlib.suppress(NoSafePlan):
            client.take_goal(parse_goal(goal))
    elif not is_first:
        flight.order("resume" if flight.state and flight.state.held_by_operator else "hold")


def lost_messages(runs: int) -> Iterator[Figure]:
    """The seeds begin above those of the tests."""
    with ProcessPoolExecutor() as pool:
        flights = list(pool.map(fly_with_lost_messages, range(100_000, 100_000 + runs), chunksize=10))
    delta, largest = window_plan(False).mission.safety.delta, max(each.largest for each in flights)
    bound, least = MAX_DISAGREEMENT * delta, min(each.least_separation for each in flights)
    yield Figure(
        f"The largest disagreement of three nodes' references in {runs} flights with lost and late messages",
        f"{100 * largest:.1f} cm; least separation then {100 * least:.1f} cm",
        f"{sum(each.mixed_samples > 0 for each in flights)} flights had nodes on different revisions",
        f"{100 * bound:g} cm",
        largest <= bound and least >= 2 * delta - bound and all(each.has_landed for each in flights),
    )
    for what, has_dropouts in (("every vehicle kept its poses", False), ("some vehicle left the formation", True)):
        chosen = [each for each in flights if each.has_dropouts == has_dropouts]
        touched, hit = sum(each.contacts > 0 for each in chosen), sum(each.obstacle_hits > 0 for each in chosen)
        yield Figure(
            f"The {len(chosen)} of those flights in which {what}",
            f"{touched} with a contact between vehicles, {hit} with the room",
            "",
            "" if has_dropouts else "none",
            has_dropouts or not (touched or hit),
        )
