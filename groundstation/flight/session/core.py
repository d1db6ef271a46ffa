"""A real-time flight from the launching program's side: connect, check, arm and wait for its end.

This program is not in the control path. If it dies or hangs, the conductor lands the swarm.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Self

from groundstation.flight import flight_registry as cards
from groundstation.flight.conductor.core import takeoff_positions_of
from groundstation.flight.deployment import Deployment
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.operator.client import Operator
from groundstation.flight.result import FlightResult
from groundstation.flight.session.preflight import Preflight, run_preflight
from groundstation.flight.session.preflight.collector import EvidenceCollector
from groundstation.flight.session.process_manager import START_TIME, ProcessManager
from groundstation.flight.session.recorder import RECORDED, Recorder
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.writer import LogWriter
from groundstation.planning.plan import Plan
from groundstation.planning.timing.flightpath import FlightPath
from onboard.links.crazyflie import CONNECT_TIME
from swarmbus.clock import Clock, Every
from swarmbus.errors import NoSafePlan, Refused
from swarmbus.messages import Event, Goal, Launch, PeoplePositions, Reference

MOCAP_TIME = 12.0  # wall seconds for the first frame
SETTLE_TIME = 30.0  # s for telemetry to start and estimators to settle
SURVEY_TIME = 1.0  # s of poses for preflight
ARM_TIME = 5.0


class Session:
    def __init__(
        self,
        plan: Plan,
        deployment: Deployment,
        subprocesses: Subprocesses,
        *,
        reset: bool = False,
        viewed: bool = False,
    ) -> None:
        self.plan, self.deployment, self.subprocesses, self.flight_info = (
            plan,
            deployment,
            subprocesses,
            deployment.flight_info,
        )
        self.clock = Clock(self.flight_info.time_scale)
        self.operator = Operator(self.flight_info, also=(*RECORDED, Goal, *[Reference] * viewed))
        if plan.mission.watched:
            self.operator.bus.subscribe(self.flight_info.mocap.outbox, (PeoplePositions,))
        self._crew = ProcessManager(plan, deployment, subprocesses, self.operator, reset)
        self._recorder = Recorder(self.operator, None)
        self._remind = Every(0.1)

    def __enter__(self) -> Self:
        cards.post(self.flight_info)
        self._lookout = EvidenceCollector(self.flight_info)
        self._crew.start()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.finish()
        finally:
            self.operator.close()
            self._lookout.close()
            cards.withdraw(self.flight_info)

    def finish(self) -> None:
        self._crew.dismiss(flying=self.operator.state is not None and not self._crew.is_done(self.t))

    @property
    def t(self) -> float:
        """Seconds since the start of take-off, whether or not the conductor still lives; -inf before the countdown."""
        state = self.operator.state
        return -math.inf if state is None else self.clock.now() - (state.stamp - state.t)

    @property
    def left_changed(self) -> dict[str, str]:
        """After `finish`: the vehicles that could not be left as they were found, and why."""
        links = {name: link for status in self.operator.statuses.values() for name, link in status.links.items()}
        return {name: link.left_changed for name, link in links.items() if link.left_changed}

    @property
    def stopped(self) -> bool:
        return any(status.stopped for status in self.operator.statuses.values())

    def _wait(self, done: Callable[[], bool], wall_seconds: float) -> bool:
        """Before take-off: keep the nodes told, and gather poses."""
        deadline = time.monotonic() + wall_seconds
        while not done():
            if time.monotonic() > deadline:
                return False
            if self.stopped:
                raise Refused("An emergency stop came before take-off. To unlock, add --reset (a script: reset=True).")
            self._crew.check_alive()
            if self._remind.due(time.monotonic()):
                self._lookout.ping()
                self._crew.brief()
            self._recorder.hear(self.operator.poll(0.01))
            self._lookout.listen()
        return True

    def connect(self, show: Callable[[float, str], None] = lambda share, doing: None) -> None:
        """Wait, within deadlines, for the processes to start, the links to be measured and the first poses."""

        def all_are(done: Callable[[NodeInfo], bool]) -> bool:
            show(*self._crew.progress())
            return all(map(done, self.flight_info.nodes))

        if not self._wait(lambda: self._lookout.conductor_ready, START_TIME):
            raise Refused(f"The conductor did not start within {START_TIME:g} s. Unload this computer.")
        if self._crew.bridge_job.source.wants_cloud:
            self._wait(lambda: self._lookout.mocap_is_known or self.subprocesses.has_ended("mocap"), START_TIME)
        self._crew.prepare(self._lookout.streamed_by_name())
        self._wait(lambda: all_are(self._crew.is_surveyed), START_TIME + CONNECT_TIME / self.clock.scale)
        self.deployment = self._crew.revise()
        self._wait(lambda: all_are(self._crew.has_settled), SETTLE_TIME / self.clock.scale)
        self._wait(lambda: self._lookout.mocap_heard or self.subprocesses.has_ended("mocap"), MOCAP_TIME)

    def idle(self, seconds: float) -> None:
        """Before take-off."""
        end = self.clock.now() + seconds
        self._wait(lambda: self.clock.now() > end, 2 * seconds / self.clock.scale)

    def preflight(self) -> Preflight:
        """From fresh poses each time, since people walk about while a question waits."""
        start = self.clock.now()
        self.idle(SURVEY_TIME)
        error = ""
        if self.subprocesses.has_ended("mocap"):
            error = (
                f"{self._crew.bridge_job.source} hung or crashed its client: {self.subprocesses.last_words('mocap')}"
            )
        evidence = self._lookout.evidence(start - 0.05, self._crew.ready_links(), error)
        # A node that came late was given its rate before its radio had been measured.
        budget = replace(self.deployment.measured(self._crew.radios()).budget, rate=self.deployment.budget.rate)
        return run_preflight(self.deployment.mission, budget, evidence)

    def fly(
        self, preflight: Preflight, log: LogWriter | None, each_pass: Callable[[list[Event]], None]
    ) -> FlightResult:
        """Arm and fly. `each_pass` is called many times a second, with the events that are new."""
        if not preflight.passed:
            raise preflight.refusal()
        self._recorder = Recorder(self.operator, log)
        self._arm(preflight)
        launch, started = Launch([(x, y, z) for x, y, z in preflight.takeoff_positions.tolist()]), self.clock.now()
        while not self._crew.is_done(self.t):
            if self._remind.due(time.monotonic()):
                self.operator.bus.send(self.flight_info.conductor.inbox, launch)  # also this program's heartbeat
            if self.operator.state is None and not self.stopped and self.clock.now() > started + ARM_TIME:
                raise Refused("The conductor did not start the flight.")
            each_pass(self._recorder.hear(self.operator.poll(0.005 if self.plan.is_open else 0.02)))
        return self._recorder.result(self.deployment.mission, self.deployment.budget.rate, self.t)

    def take_off(self, preflight: Preflight) -> FlightPath:
        """The path from where the vehicles stand, certified."""
        try:
            return self.plan.launch(preflight.takeoff_positions)[0]
        except NoSafePlan as error:
            raise Refused(str(error)) from error

    def _arm(self, preflight: Preflight) -> None:
        message = takeoff_positions_of(self.take_off(preflight))

        def armed() -> bool:
            waiting = [node for node in self.flight_info.nodes if self._crew.stage(node.name) != "armed"]
            for node in waiting:
                self.operator.bus.send(node.endpoint.inbox, message)
            return not waiting

        if not self._wait(armed, ARM_TIME / self.clock.scale):
            links = {name: link for status in self.operator.statuses.values() for name, link in status.links.items()}
            unarmed = [name for name, link in links.items() if not link.can_fly] or self.flight_info.vehicles
            raise Refused(
                f"{', '.join(unarmed)} did not arm within {ARM_TIME:g} s. Check propellers and decks, and restart it."
            )
        self._lookout.close()
