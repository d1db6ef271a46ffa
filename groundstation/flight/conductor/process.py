"""The process round the conductor's core."""

import math
from typing import Any

import numpy as np
from msgspec import Struct

from groundstation.flight.conductor.core import compile_conductor
from groundstation.flight.conductor.journal import JournalledConductor
from groundstation.flight.flight_registry import FlightInfo
from groundstation.planning.plan import Plan
from groundstation.planning.storage import plan_from_document
from onboard.host.process import Parent, quiet_collector, run_child
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.layouts import KNOT
from swarmbus.messages import Answer, Envelope, Goal, Launch, Order, PathUpdate, PeoplePositions, Ping, Pong, Status

STATION_TIMEOUT = 2.0  # s without the launching program's heartbeat
LINGER = 15.0  # s beyond the landing, for consoles
ANSWERS = 200  # that are kept, for a program that repeats a goal


class ConductorJob(Struct, frozen=True):
    flight_info: FlightInfo
    plan: dict[str, Any]


class ConductorProcess:
    def __init__(self, flight_info: FlightInfo, plan: Plan, bus: Bus) -> None:
        self._plan, self._bus, self._clock = plan, bus, Clock(flight_info.time_scale)
        self._nodes = {node.name: node.vehicles for node in flight_info.nodes}
        compile_conductor(plan)
        self._conductor: JournalledConductor | None = None
        self._station_heard = self._node_heard = -math.inf
        bus.serve(flight_info.conductor)
        bus.subscribe(flight_info.mocap.outbox, (PeoplePositions,))
        self._answers: dict[str, Answer] = {}
        for node in flight_info.nodes:
            bus.subscribe(node.endpoint.outbox, (Status,))

    def run(self) -> None:
        parent, step_due = Parent(), Every(KNOT)
        quiet_collector()
        while True:
            for envelope in self._bus.receive(self._clock.wall_seconds_until(step_due.next)):
                try:
                    self._hear(envelope)
                except ValueError:
                    self._bus.dropped["malformed"] += 1
            now, conductor = self._clock.now(), self._conductor
            if not step_due.due(now) and not (conductor and conductor.is_urgent):
                continue
            if parent.gone and (conductor is None or now - self._node_heard > 1.0 or now > conductor.end + LINGER):
                return
            if conductor is not None:
                if now - self._station_heard > STATION_TIMEOUT and now < conductor.end:
                    conductor.lose_station(now)
                self._bus.publish(conductor.step(now))
                self._bus.publish(conductor.state(now))
                for page in conductor.journal.take_pages():
                    self._bus.publish(page.packed())

    def _hear(self, envelope: Envelope) -> None:
        body, now = envelope.body, self._clock.now()
        if isinstance(body, Ping):
            self._bus.publish(Pong(envelope.sender, body.sent, now))
        elif isinstance(body, Launch):
            if self._conductor is None:
                takeoff_positions = np.reshape(body.takeoff_positions, (len(self._plan.mission.vehicles), 3))
                path = self._plan.launch(takeoff_positions)[0]
                self._conductor = JournalledConductor(
                    self._plan, path, self._nodes, self._clock.now(), takeoff_positions
                )
            self._station_heard = self._clock.now()
        elif isinstance(body, Status) and self._conductor:
            self._conductor.hear(body, now)
            self._node_heard = now
        elif isinstance(body, Order) and self._conductor:
            self._conductor.order(body.order, now)
        elif isinstance(body, PathUpdate) and self._conductor:
            self._conductor.offer(body)
        elif isinstance(body, PeoplePositions) and self._conductor:
            self._conductor.see(body)
        elif isinstance(body, Goal):
            self._bus.publish(self._answers.get(body.id) or self._refusal(body, now) or body)
        elif isinstance(body, Answer):
            self._answers = dict(list(self._answers.items())[-ANSWERS:]) | {body.id: body}
            self._bus.publish(body)

    def _refusal(self, goal: Goal, now: float) -> Answer | None:
        """Unless there is a planner to hand it on to."""
        if not self._plan.is_open:
            return Answer(goal.id, False, "This flight follows its mission's goals. Start one with `fly --listen`.")
        if self._conductor is None:
            return Answer(goal.id, False, "The swarm has not taken off yet.")
        if now - self._station_heard > STATION_TIMEOUT:
            return Answer(goal.id, False, "The program that plans is gone, and the swarm is landing.")
        return None


def _run(job: ConductorJob) -> None:
    with Bus("conductor", job.flight_info.flight, job.flight_info.keys) as bus:
        ConductorProcess(job.flight_info, plan_from_document(job.plan, "the plan"), bus).run()


if __name__ == "__main__":
    run_child(ConductorJob, _run)
