"""The life cycle of the conductor process. It takes the time and messages, and owns no socket, thread or clock.

It waits for a launch, conducts that flight until the session ends it, and then waits for the next launch. It also
answers the nodes' pings, and relays other programs' goals to the session, which plans them.
"""

import math

from msgspec.structs import replace

from groundstation.flight.answers import AnswerHistory
from groundstation.flight.conductor.flight import FlightConductor
from groundstation.flight.conductor.journal import JournalledConductor
from groundstation.flight.flight_plan import plan_flight
from groundstation.flight.flight_registry import FlightInfo
from groundstation.planning.live.extension import ExtensiblePath
from groundstation.planning.plan import Plan
from swarmbus.arrays import read_health
from swarmbus.clock import Every
from swarmbus.internal_errors import InternalErrors, MalformedMessage
from swarmbus.layouts import KNOT
from swarmbus.messages import (
    Answer,
    CommitReply,
    EndFlight,
    Envelope,
    FlightState,
    Goal,
    InvalidGoal,
    Launch,
    Order,
    OrderKind,
    PathUpdate,
    PeoplePositions,
    Ping,
    Pong,
    Reference,
    Status,
)
from swarmbus.port import Port

# Seconds without the session's heartbeat after which the swarm lands. A script's thread can keep Python's lock for
# some tenths of a second, in a garbage collection or a call into C, and that must not end a flight.
STATION_TIMEOUT = 2.0
# Seconds after which a proposal or a commit request that got no answer is sent again. Two repeats fit into the
# handshake's shortest window.
RESEND_PERIOD = 0.025
# Once the session is gone, the conductor exits when the nodes have been silent for the first of these times, or at
# the latest the second of them after the landing. Until then, consoles can still show how the flight ended.
_EXIT_AFTER_SILENCE = 1.0  # s
_EXIT_AFTER_LANDING = 15.0  # s


class ConductorCore:
    """The caller passes each message to `receive`, and calls `step` at `next_step`. No method raises."""

    def __init__(self, plan: Plan, flight_info: FlightInfo, port: Port) -> None:
        self._plan, self._port, self._bridge_inbox = plan, port, flight_info.mocap.inbox
        self._nodes = {node.name: node.vehicles for node in flight_info.nodes}
        self.flight: FlightConductor | None = None
        self._launch: tuple[Launch, Plan, ExtensiblePath] | None = None
        self._flight_number = self._last_revision = 0
        self._answers, self._errors = AnswerHistory(), InternalErrors("the conductor")
        self._step_due, self._resend_at = Every(KNOT), math.inf
        self._reference: Reference | None = None
        self._has_given_up = False  # it could not order a landing after an error, so it extends no reference
        self._last_heartbeat = self._last_status = self._failed_at = -math.inf
        port.dial(self._bridge_inbox)
        port.subscribe(flight_info.mocap.outbox, (PeoplePositions, CommitReply))
        for node in flight_info.nodes:
            port.subscribe(node.endpoint.outbox, (Status,))

    @property
    def next_step(self) -> float:
        if (flight := self.flight) is None:
            return self._step_due.next if self._launch or self._errors.events else math.inf
        has_work = flight.handshake.proposed is None and (flight.is_urgent or flight.path_updates.needs_certifying)
        return -math.inf if has_work and not self._errors.events else min(self._step_due.next, self._resend_at)

    def may_exit(self, now: float) -> bool:
        """Whether nothing needs the conductor any more, given that the session is gone."""
        if self.flight is None:
            return True
        return now - self._last_status > _EXIT_AFTER_SILENCE or now > self.flight.end + _EXIT_AFTER_LANDING

    def receive(self, envelope: Envelope, now: float) -> None:
        try:
            self._receive(envelope, now)
        except MalformedMessage:
            self._port.dropped["malformed"] += 1
        except Exception as error:
            self._on_error(error, now)

    def _receive(self, envelope: Envelope, now: float) -> None:
        body, flight = envelope.body, self.flight
        match body:
            case Status() if flight and body.flight_number == self._flight_number:
                self._on_status(flight, body, now)
            case CommitReply() if flight:
                self._on_commit_reply(flight, body, now)
            case Launch() if body.flight_number == self._flight_number:
                self._on_launch(body, now)
            case Ping():
                self._port.publish(Pong(envelope.sender, body.sent, now, self._flight_number))
            case PeoplePositions() if flight:
                if len(body.positions) != len(self._plan.mission.tracked_others):
                    raise MalformedMessage("The positions of the people do not match the mission's list of them.")
                flight.receive_people(body)
            case Order() if flight and (order := self._allowed_order(body.order)):
                flight.order(order, now)
            case PathUpdate() if flight and self._plan.is_open:
                flight.offer(body)
            case Goal() | InvalidGoal():
                self._port.publish(self._answers.get(body.id) or self._refusal(body, now) or body)
            case Answer():
                self._answers.add(body)
                self._port.publish(body)
            case EndFlight() if body.flight_number >= self._flight_number:  # it may have missed an earlier one
                self._end_flight(body.flight_number)

    def _on_status(self, flight: FlightConductor, status: Status, now: float) -> None:
        read_health(status, len(self._plan.mission.vehicles))  # so that a malformed status stays out of the journal
        self._last_status, was_requested = now, flight.handshake.commit_request is not None
        flight.receive_status(status, now)
        if not was_requested and (request := flight.handshake.commit_request):
            self._port.send(self._bridge_inbox, request)
            self._resend_at = now + RESEND_PERIOD

    def _on_commit_reply(self, flight: FlightConductor, reply: CommitReply, now: float) -> None:
        before = flight.handshake.committed
        flight.receive_commit_reply(reply)
        if flight.handshake.proposed is None:
            self._resend_at = math.inf
        after = flight.handshake.committed
        if before and after and (after.path is not before.path or after.timing.rate != before.timing.rate):
            self._publish_state(now)  # a script waits for this

    def _on_launch(self, launch: Launch, now: float) -> None:
        """Planning the climb is slow, so the flight starts in the next step, which has a fresh `now`."""
        self._last_heartbeat = now
        if self.flight is None and self._launch is None and not self._errors.events:
            if len(launch.takeoff_positions) != len(self._plan.mission.vehicles):
                raise MalformedMessage("A launch does not have a position for every vehicle.")
            plan = plan_flight(self._plan, launch.initial_state)
            self._launch = launch, plan, ExtensiblePath.of(plan, launch.takeoff_positions)
            self._step_due = Every(KNOT)  # so that the steps fall on the knots of this flight's timings

    def _allowed_order(self, kind: OrderKind) -> OrderKind | None:
        """A mission has no script that could end a pause, and to finish it early is to abort it."""
        if self._plan.is_open or kind not in ("pause", "finish"):
            return kind
        return "land" if kind == "finish" else None

    def _refusal(self, goal: Goal | InvalidGoal, now: float) -> Answer | None:
        """None if the goal is for the session to plan."""
        if isinstance(goal, InvalidGoal):
            return Answer(goal.id, False, goal.reason)
        if not self._plan.is_open:
            return Answer(goal.id, False, "This flight follows its mission's goals. Start one with `fly --listen`.")
        if self.flight is None:
            return Answer(goal.id, False, "The swarm has not taken off yet.")
        if now - self._last_heartbeat > STATION_TIMEOUT:
            return Answer(goal.id, False, "The program that plans is gone, and the swarm is landing.")
        return None

    def _end_flight(self, number: int) -> None:
        if self.flight:
            self._publish_journal()
            self._last_revision = self.flight.last_revision
        self.flight = self._launch = self._reference = None
        self._flight_number = number + 1

    def step(self, now: float) -> None:
        flight = self.flight
        is_due = self._step_due.due(now)
        is_idle = flight is not None and flight.handshake.proposed is None
        try:
            if flight is None:
                self._start_flight(now)
            elif is_idle and flight.path_updates.needs_certifying and not self._errors.events:
                flight.certify_update(now)
                return
            elif is_due or (is_idle and flight.is_urgent):
                self._conduct(flight, now)
            else:
                self._resend(flight, now)
                return
        except Exception as error:
            self._resend_at = math.inf
            self._on_error(error, now)
        if self.flight or self._errors.events:
            self._publish_state(now)
            self._publish_journal()

    def _start_flight(self, now: float) -> None:
        if self._launch is None:
            return
        (launch, plan, path), self._launch, last = self._launch, None, self._last_revision
        if launch.journal:
            self.flight = JournalledConductor(plan, path, self._nodes, now, launch, last)
        else:
            known = launch.identity_known
            self.flight = FlightConductor(plan, path, self._nodes, now, last_revision=last, identity_known=known)
        self._answers, self._last_heartbeat = AnswerHistory(), now
        self._conduct(self.flight, now)

    def _conduct(self, flight: FlightConductor, now: float) -> None:
        if self._has_given_up:
            return
        if now - self._last_heartbeat > STATION_TIMEOUT and now < flight.end:
            flight.lose_station(now)
        self._reference = flight.step(now)
        self._port.publish(self._reference)
        self._resend_at = now + RESEND_PERIOD if flight.handshake.proposed else math.inf

    def _resend(self, flight: FlightConductor, now: float) -> None:
        if now < self._resend_at:
            return
        self._resend_at = now + RESEND_PERIOD
        if request := flight.handshake.commit_request:
            self._port.send(self._bridge_inbox, request)
        elif self._reference and flight.handshake.proposed:
            self._port.publish(self._reference)

    def _on_error(self, error: Exception, now: float) -> None:
        """The swarm is told to land. If the conductor cannot do even that, the nodes land on what they have."""
        is_first = not self._errors.events
        self._errors.add_exception(error, now - self.flight.origin if self.flight else 0.0)
        if is_first:
            self._failed_at = now
            if self.flight:
                try:
                    self.flight.order("error", now)
                except Exception as second_error:
                    self._has_given_up = True
                    self._errors.add_exception(second_error, now - self.flight.origin)

    def _publish_state(self, now: float) -> None:
        state = None
        try:
            state = self.flight.state(now) if self.flight else None
        except Exception as error:
            self._on_error(error, now)
        if state is None:  # only the errors are left to report
            t = now - (self.flight.origin if self.flight else self._failed_at)
            state = FlightState(now, t, "land", 1.0, 0.0, False, [])
        if errors := self._errors.events:  # if the steps keep raising, the supervisor never learns of the landing
            state = replace(state, events=state.events + errors, aborted=True)
        self._port.publish(replace(state, flight_number=self._flight_number, dropped=dict(self._port.dropped)))

    def _publish_journal(self) -> None:
        if isinstance(self.flight, JournalledConductor):
            for page in self.flight.journal.take_pages():
                self._port.publish(page.packed())
