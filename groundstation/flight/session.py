"""A real-time flight from the launching program's side: start the processes, check, arm, watch and record.

This program is not in the control path. If it dies or hangs, the conductor lands the swarm.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from msgspec import to_builtins

from groundstation.flight import card as cards
from groundstation.flight.children import Children
from groundstation.flight.conductor import stands_of
from groundstation.flight.conductor_process import ConductorJob
from groundstation.flight.deployment import Deployment
from groundstation.flight.log import LogWriter
from groundstation.flight.operator import Operator
from groundstation.flight.preflight import Evidence, Preflight, run_preflight
from groundstation.flight.result import EventBook, FlightResult
from groundstation.flight.tracks import Tracks
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_document
from groundstation.planning.timing.schedule import Flightpath
from onboard.core import compile_flight_code
from onboard.links.crazyflie import CONNECT_TIME
from onboard.node import CLOSE_TIME
from swarmbus.arrays import Array, read_health, read_poses, read_trace
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.errors import NoSafePlan, SwarmError
from swarmbus.events import Code
from swarmbus.layouts import FINISHED
from swarmbus.messages import Body, Event, Launch, MocapState, Order, Ping, Pong, Poses, Stage, Trace

START_TIME = 90.0  # wall seconds for a process to start, compiling included
REMOTE_TIME = 10.0  # for a node on another host to be heard at all
MOCAP_TIME = 12.0  # for the first frame
SURVEY_TIME = 1.0  # s of poses for preflight
ARM_TIME = 5.0
GONE = 3.0  # s after which a silent node is given up

Unpacked = TypeVar("Unpacked")


class Refused(SwarmError):
    """The flight did not start."""


class Session:
    def __init__(self, plan: Plan, deployment: Deployment, children: Children, *, reset: bool = False) -> None:
        self.plan, self.deployment, self.children, self.card = plan, deployment, children, deployment.card
        self.clock, self.events = Clock(self.card.time_scale), EventBook()
        self._setups, self._bridge_job = deployment.setups(plan.topology, reset), deployment.bridge_job()
        self.operator = Operator(self.card, also=(Trace,))
        self._listener = Bus("preflight", self.card.flight, self.card.keys)
        self._frames: deque[tuple[float, Array]] = deque(maxlen=1000)
        self._mocap = MocapState([])
        self._conductor_ready = False
        self._remind = Every(0.1)
        self._traces: list[Trace] = []

    def __enter__(self) -> Self:
        cards.post(self.card)
        self._listener.subscribe(self.card.mocap.outbox, (Poses, MocapState))
        self._listener.subscribe(self.card.conductor.outbox, (Pong,))
        self.children.start("mocap", "groundstation.mocap.bridge", self._bridge_job)
        self.children.start(
            "conductor", "groundstation.flight.conductor_process", ConductorJob(self.card, plan_document(self.plan))
        )
        setup = next(iter(self._setups.values()))
        compile_flight_code(setup.control, setup.vehicles)  # once here, rather than in every node at once
        for node in self.deployment.local_nodes:
            self.children.start(node.name, "onboard", (node.endpoint, self.card.keys))
        self._started = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.finish()
        finally:
            self.operator.close()
            self._listener.close()
            cards.withdraw(self.card)

    def finish(self) -> None:
        """Give the nodes time to leave their vehicles ready for the next flight; after an error, to land them too."""
        flying = self.operator.state is not None and not self._is_over()
        deadline = time.monotonic() + (CLOSE_TIME + flying * self.plan.duration) / self.clock.scale
        while time.monotonic() < deadline and (waiting := self._nodes_still_running()):
            if self._remind.due(time.monotonic()):
                self.operator.order("land")
                for node in waiting:
                    self.operator.bus.send(node.endpoint.inbox, Order("quit"))
            self.operator.poll(0.02)

    def _nodes_still_running(self) -> list[cards.NodeCard]:
        return [
            node
            for node in self.card.nodes
            if not self.children.has_ended(node.name)
            and self._silence(node.name) < (GONE if node in self.deployment.local_nodes else 0.5)
        ]

    def _silence(self, node: str) -> float:
        return self.operator.silence(node) * self.clock.scale

    def _stage(self, node: str) -> Stage:
        return self.operator.statuses[node].stage if node in self.operator.statuses else "waiting"

    def _wait(self, done: Callable[[], bool], wall_seconds: float) -> bool:
        """Before take-off: keep the nodes told, and gather poses."""
        deadline = time.monotonic() + wall_seconds
        while not done():
            if time.monotonic() > deadline:
                return False
            for name in ("conductor", *(node.name for node in self.deployment.local_nodes)):
                if self.children.has_ended(name) and not self.stopped:
                    raise Refused(f"Before take-off {self.children.last_words(name)}")
            if self.stopped:
                raise Refused("An emergency stop came before take-off. Add --reset to unlock the vehicles.")
            if self._remind.due(time.monotonic()):
                self._listener.send(self.card.conductor.inbox, Ping(0.0))
                for node in self.card.nodes:
                    if self._stage(node.name) == "waiting":
                        self.operator.bus.send(node.endpoint.inbox, self._setups[node.name])
            self.operator.poll(0.01)
            for envelope in self._listener.receive():
                self._conductor_ready |= isinstance(envelope.body, Pong)
                if isinstance(envelope.body, Poses) and (poses := self._read(read_poses, envelope.body)) is not None:
                    self._frames.append((envelope.body.stamp, poses))
                elif isinstance(envelope.body, MocapState):
                    self._mocap = envelope.body
        return True

    @property
    def t(self) -> float:
        """Seconds since the start of take-off, whether or not the conductor still lives; -inf before the countdown."""
        state = self.operator.state
        return -math.inf if state is None else self.clock.now() - (state.stamp - state.t)

    @property
    def stopped(self) -> bool:
        return any(status.stopped for status in self.operator.statuses.values())

    def connect(self) -> None:
        """Wait, within deadlines, for the processes to start, the links to connect and the first poses."""

        def settled(node: cards.NodeCard) -> bool:
            patience = START_TIME if node in self.deployment.local_nodes else REMOTE_TIME
            unheard = self._stage(node.name) == "waiting" and time.monotonic() - self._started > patience
            return unheard or self._stage(node.name) not in ("waiting", "connecting")

        if not self._wait(lambda: self._conductor_ready, START_TIME):
            raise Refused(f"The conductor did not start within {START_TIME:g} s. Unload this computer.")
        self._wait(lambda: all(map(settled, self.card.nodes)), START_TIME + CONNECT_TIME / self.clock.scale)
        self._wait(lambda: bool(self._frames or self._mocap.error) or self.children.has_ended("mocap"), MOCAP_TIME)

    def preflight(self) -> Preflight:
        """From fresh poses each time, since people walk about while a question waits."""
        start = self.clock.now()
        self._wait(lambda: self.clock.now() > start + SURVEY_TIME, 2 * SURVEY_TIME / self.clock.scale)
        frames = [(stamp, poses) for stamp, poses in self._frames if stamp > start - 0.05]
        error = self._mocap.error
        if not error and self.children.has_ended("mocap"):
            error = f"{self._bridge_job.source} hung or crashed its client: {self.children.last_words('mocap')}"
        evidence = Evidence(
            links={
                name: report
                for node, status in self.operator.statuses.items()
                if status.stage == "ready" and self._silence(node) < GONE
                for name, report in status.links.items()
            },
            stamps=np.array([stamp for stamp, _ in frames]),
            poses=np.reshape([poses for _, poses in frames], (-1, len(self.card.vehicles), 7)),
            bodies=self._mocap.bodies,
            mocap_error=error,
        )
        return run_preflight(self.deployment.mission, self.deployment.budget, evidence)

    def fly(
        self, preflight: Preflight, log: LogWriter | None, each_pass: Callable[[list[Event]], None]
    ) -> FlightResult:
        """Arm and fly. `each_pass` is called many times a second, with the events that are new."""
        if not preflight.passed:
            raise Refused("Preflight failed:\n" + "\n".join(preflight.advice("fail")))
        self._arm(preflight)
        record = log.write if log else lambda _: None
        launch, started = Launch([(x, y, z) for x, y, z in preflight.stands.tolist()]), self.clock.now()
        while not self._is_over():
            if self._remind.due(time.monotonic()):
                self.operator.bus.send(self.card.conductor.inbox, launch)  # also this program's heartbeat
            if self.operator.state is None and not self.stopped and self.clock.now() > started + ARM_TIME:
                raise Refused("The conductor did not start the flight.")
            new: list[Event] = []
            for envelope in self.operator.poll(0.02):
                if isinstance(envelope.body, Trace):
                    readable = self._read(read_trace, envelope.body)
                    if readable is not None:
                        self._traces.append(envelope.body)
                        record(envelope.body)
                new += self.events.add(getattr(envelope.body, "events", ()))
            for event in new:
                record(event)
            each_pass(new)
        for event in self.events.add(self._unaccounted()):
            record(event)
        return self._result()

    def take_off(self, preflight: Preflight) -> Flightpath:
        """The path from where the vehicles stand, certified."""
        try:
            return self.plan.launch(preflight.stands)[0]
        except NoSafePlan as error:
            raise Refused(str(error)) from error

    def _arm(self, preflight: Preflight) -> None:
        message = stands_of(self.take_off(preflight))

        def armed() -> bool:
            waiting = [node for node in self.card.nodes if self._stage(node.name) != "armed"]
            for node in waiting:
                self.operator.bus.send(node.endpoint.inbox, message)
            return not waiting

        if not self._wait(armed, ARM_TIME / self.clock.scale):
            links = {name: link for status in self.operator.statuses.values() for name, link in status.links.items()}
            unarmed = [name for name, link in links.items() if not link.can_fly] or self.card.vehicles
            raise Refused(
                f"{', '.join(unarmed)} did not arm within {ARM_TIME:g} s. Check propellers and decks, and restart it."
            )
        self._listener.close()

    def _read(self, reader: Callable[[Any, int], Unpacked], message: Body) -> Unpacked | None:
        try:
            return reader(message, len(self.card.vehicles))
        except ValueError:
            self.operator.bus.dropped["malformed"] += 1
            return None

    def _is_over(self) -> bool:
        """A node that never took a reference is over once the others are, and they have landed for want of it."""
        missed_launch = self.t > 1.0
        return all(
            self._stage(node.name) == "finished"
            or self._silence(node.name) > GONE
            or (missed_launch and self.operator.statuses[node.name].held < 0)
            for node in self.card.nodes
        )

    def _unaccounted(self) -> list[Event]:
        """Vehicles last seen in the air, which only this program is left to report if the conductor is dead too."""
        t = max(0.0, self.t - GONE)
        return [
            Event.of(t, self.card.vehicles[row["index"]], Code.NODE_SILENT)
            for status in self.operator.statuses.values()
            if (health := self._read(read_health, status)) is not None
            for row in health
            if row["mode"] not in FINISHED
        ]

    def _result(self) -> FlightResult:
        statuses = self.operator.statuses.values()
        ticks = [status.ticks for status in statuses]
        links = [link for status in statuses for link in status.links.values()]
        details: dict[str, Any] = {
            "tick": {
                "rate": self.deployment.budget.rate,
                "count": sum(tick.count for tick in ticks),
                "missed": sum(tick.missed for tick in ticks),
            }
            | {key: max(to_builtins(tick)[key] for tick in ticks) for key in ("median_ms", "p99_ms", "max_ms")},
            "setpoint_age": max((link.setpoint_age for link in links), default=0.0),
            "link_errors": {
                name: link.error for status in statuses for name, link in status.links.items() if link.error
            },
            "setpoints_dropped": sum(link.setpoints_dropped for link in links),
            "messages_dropped": dict(sum((Counter(status.dropped) for status in statuses), self.operator.bus.dropped)),
            "unconfirmed_stops": self.operator.unconfirmed() if self.stopped else [],
        }
        measured = Tracks(self._traces, [], len(self.card.vehicles)).judge(self.plan.mission, self.events)
        kept_up = details["tick"]["count"] / max(details["tick"]["count"] + details["tick"]["missed"], 1)
        return replace(measured, real_time_factor=self.clock.scale * kept_up, details=measured.details | details)
