"""The life cycle of a session. It takes the time, messages and requests, and owns no socket, thread or clock.

A session connects to the nodes once, and then launches any number of flights. It is not in the control path: if it
dies or hangs, the conductor lands the swarm. `fly` and scripts run this core in real time, and `simulate` in lockstep.

    STARTING -> MEASURING -> SETTLING -> READY -> ARMING -> FLYING -> ENDING -> READY ... -> CLOSING -> CLOSED
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from groundstation.flight.deployment import Deployment
from groundstation.flight.flight_registry import NodeInfo
from groundstation.flight.operator.core import OperatorCore
from groundstation.flight.session.goal_queue import GoalQueue
from groundstation.flight.session.node_roster import NodeRoster
from groundstation.flight.session.node_setups import START_TIME, NodeSetups
from groundstation.flight.session.preflight.collector import SHORTEST_SURVEY, EvidenceCollector
from groundstation.flight.session.recorder import Log, ResultRecorder
from groundstation.flight.session.state_views import measured_positions
from groundstation.planning.live.extension import LONGEST_LANDING
from groundstation.planning.plan import Plan
from onboard.links.crazyflie import CONNECT_TIME
from swarmbus.arrays import read_health
from swarmbus.clock import Every
from swarmbus.errors import Refused
from swarmbus.events import Code
from swarmbus.internal_errors import InternalErrors, MalformedMessage
from swarmbus.messages import (
    Body,
    EndFlight,
    Event,
    FlightState,
    Goal,
    Journal,
    Launch,
    MocapState,
    Order,
    OrderKind,
    PathUpdate,
    Ping,
    Pong,
    Reference,
    Samples,
    Status,
    TakeoffPositions,
    Trace,
)
from swarmbus.port import Port
from swarmbus.timeouts import CLOSE_TIME, STOP_REPEAT_TIME

REPEAT_PERIOD = 0.1  # s between repeats of a request, and between heartbeats. The conductor allows 20 to be lost
MOCAP_TIME = 12.0  # wall seconds for the first frame. The mocap clients give up on connecting sooner, and then say why
# Time limits in seconds of bus time.
SETTLE_TIME = 30.0  # for telemetry to start and the firmware's estimators to settle, which takes them at most 6 s
ARM_TIME = 5.0  # for the vehicles to arm, and again for the conductor to start. Each takes under a second
MISSED_LAUNCH = 1.0  # the t at which a node that has no reference counts as never having started
END_TIME = 3.0  # for the nodes and the conductor to send their last records and acknowledge the end of a flight
# For the swarm to land after an error in this core, which may keep it from seeing the landing. That is the longest way
# to a landing site, and a descent from 15 m.
ERROR_LANDING_TIME = LONGEST_LANDING + 30.0


class SessionPhase(Enum):
    STARTING = auto()  # the processes start
    MEASURING = auto()  # the nodes connect to their vehicles, and measure the radios
    SETTLING = auto()  # the nodes have their final setups. Telemetry starts, and the estimators settle
    READY = auto()  # the vehicles stand on the floor, and preflight may run
    ARMING = auto()
    FLYING = auto()  # from the launch until every motor has stopped
    ENDING = auto()  # the last records of the flight come in
    CLOSING = auto()  # the nodes leave their vehicles ready for the next connection
    CLOSED = auto()


@dataclass
class SessionFlight:
    """The session's own state for one flight."""

    arming: TakeoffPositions
    launch: Launch
    recorder: ResultRecorder
    goals: GoalQueue
    path_update: PathUpdate | None = None
    refusal: Refused | None = None  # why it never started
    landed_at: float = math.inf
    is_over: bool = False


class SessionCore:
    """The caller passes each message to `receive`, and calls `step` at `next_step`. Only these two use the port."""

    def __init__(self, plan: Plan, deployment: Deployment, port: Port, now: float, *, reset: bool = False) -> None:
        self.plan, self.flight_info = plan, deployment.flight_info
        self._port, self.dropped = port, port.dropped
        self.operator = OperatorCore(self.flight_info, port)
        self.roster, self.collector = NodeRoster(self.operator), EvidenceCollector(self.flight_info, port, now)
        self.flight: SessionFlight | None = None  # the newest, which may be over
        self.reference: Reference | None = None  # the newest, if `watch_references` was called
        self.failure: Refused | None = None  # why this connection can fly no more
        # For each vehicle whose node has no estimate at the moment, as it has none just after the end of a flight.
        self.last_positions = plan.mission.nominal_positions
        self._errors = InternalErrors("the session")
        self._setups = NodeSetups(deployment, plan.topology, self.roster, reset=reset)
        self._ended_processes: set[str] = set()
        self._flight_number, self._conductor_flight_number = 0, -1
        self._must_close, self._stop_seen_at = False, math.inf
        self._failing_since = math.inf  # when a step of this phase first raised
        self._enter(SessionPhase.STARTING, now)
        self._steps: dict[SessionPhase, Callable[[float, bool], None]] = {
            SessionPhase.STARTING: self._start,
            SessionPhase.MEASURING: self._measure,
            SessionPhase.SETTLING: self._settle,
            SessionPhase.READY: self._wait,
            SessionPhase.ARMING: self._arm,
            SessionPhase.FLYING: self._fly,
            SessionPhase.ENDING: self._end,
            SessionPhase.CLOSING: self._close,
            SessionPhase.CLOSED: lambda now, repeat: None,
        }
        port.subscribe(self.flight_info.conductor.outbox, (Pong, Goal, Journal))
        for node in self.flight_info.nodes:
            port.subscribe(node.endpoint.outbox, (Trace, Journal, Samples))

    @property
    def deployment(self) -> Deployment:
        return self._setups.deployment

    @property
    def flight_number(self) -> int:
        """That of the flight under way, or else of the next one."""
        return self._flight_number

    @property
    def _current_flight(self) -> SessionFlight | None:
        return self.flight if self.flight and not self.flight.is_over else None

    def watch_references(self) -> None:
        """For the live view. Call it before the first step."""
        self._port.subscribe(self.flight_info.conductor.outbox, (Reference,))

    # ---- Requests. They change only the state, and the next step acts on them. ----

    def start_flight(self, arming: TakeoffPositions, launch: Launch, log: Log | None, now: float) -> SessionFlight:
        """Only in the phase READY. Both messages must carry `flight_number`."""
        assert self.phase is SessionPhase.READY
        recorder = ResultRecorder(self.flight_info, self._flight_number, self.roster.links(), log)
        self.flight = SessionFlight(arming, launch, recorder, GoalQueue())
        self._enter(SessionPhase.ARMING, now)
        return self.flight

    def order(self, kind: OrderKind, now: float) -> None:
        """Only a stop has any effect while no flight is under way."""
        if kind == "stop" or self.phase in (SessionPhase.ARMING, SessionPhase.FLYING):
            self.operator.give_order(kind, now)

    def offer(self, update: PathUpdate) -> None:
        """The update is repeated until the conductor has committed or refused it."""
        if self.flight:
            self.flight.path_update, self._repeat_due = update, Every(REPEAT_PERIOD)

    def close(self, now: float) -> None:
        """A swarm that is still flying lands first."""
        state = self.flight.recorder.state if self.flight else None
        if not self._must_close and not (state and state.aborted):
            self.order("land", now)
        self._must_close = self._has_news = True

    def on_process_ended(self, name: str, summary: str, traceback: str, now: float) -> None:
        """One of this host's processes has exited. `traceback` is empty unless it crashed."""
        self._ended_processes.add(name)
        if self.phase in (SessionPhase.CLOSING, SessionPhase.CLOSED):
            return
        if traceback and self.phase in (SessionPhase.FLYING, SessionPhase.ENDING):
            self._report_error(f"In the {name} process:\n{traceback}", now)
        if name == "mocap":
            self.collector.bridge_error = f"the mocap's client hung or crashed: {summary}"
        else:
            self.failure = self.failure or Refused(f"The swarm cannot take off, because {summary}\n{traceback}".strip())

    # ---- Messages ----

    def receive(self, body: Body, now: float) -> None:
        try:
            self._receive(body, now)
        except MalformedMessage:
            self._port.dropped["malformed"] += 1
        except Exception as error:
            self.on_own_error(error, now)

    def _receive(self, body: Body, now: float) -> None:
        flight = self._current_flight
        if isinstance(body, Status):
            read_health(body, len(self.flight_info.vehicles))
            if (before := self.operator.statuses.get(body.node)) and body.flight_number > before.flight_number:
                self.last_positions = measured_positions([before], self.last_positions, now)
            self._has_news |= self.phase not in (SessionPhase.READY, SessionPhase.FLYING)
            self._note_reported_errors(body.events)
        elif isinstance(body, FlightState):
            self._note_reported_errors(body.events)
        elif isinstance(body, Pong) and body.to == self._port.sender:
            self._conductor_flight_number = body.flight_number
            self._has_news |= self.phase is not SessionPhase.READY
        elif isinstance(body, Reference):
            self.reference = body
        elif isinstance(body, Goal) and flight:
            flight.goals.receive(body)
        elif isinstance(body, MocapState) and body.traceback and not self.collector.mocap.traceback:
            self._report_error(body.traceback, now)
        self.operator.receive(body, now)
        self.collector.receive(body)
        if flight:
            flight.recorder.receive(body)

    def _note_reported_errors(self, events: list[Event]) -> None:
        for event in events:
            if event.traceback and self.failure is None:
                self.failure = Refused(f"affineswarm raised an error. Please report it.\n{event.traceback}")

    def _report_error(self, traceback: str, now: float) -> None:
        """For an error that the process which had it cannot report. It lands the swarm."""
        self.order("error", now)
        flight = self._current_flight
        t = flight.recorder.t(now) if flight and flight.recorder.state else 0.0
        event = Event.of(t, None, Code.INTERNAL_ERROR, traceback=traceback)
        self._note_reported_errors([event])
        if flight:
            flight.recorder.add_events([event])

    def on_own_error(self, error: Exception, now: float) -> None:
        """An exception in this core, or in one of the session's threads."""
        known = len(self._errors.events)
        self._errors.add_exception(error, 0.0)
        for event in self._errors.events[known:]:
            self._report_error(event.traceback, now)

    # ---- Steps ----

    @property
    def next_step(self) -> float:
        if self._has_news or (self.flight and self.flight.goals.has_answers):
            return -math.inf
        return min(self._repeat_due.next, self.operator.next_step)

    def step(self, now: float) -> None:
        self._has_news, repeat = False, self._repeat_due.due(now)
        self.operator.step(now)  # first, and outside the phases, so that a stop is repeated whatever else fails
        try:
            for answer in self.flight.goals.take_answers() if self.flight else ():
                self._port.send(self.flight_info.conductor.inbox, answer)
            if self.roster.has_stop:
                self._stop_seen_at = min(self._stop_seen_at, now)
            if self._must_close and self.phase in (
                SessionPhase.STARTING,
                SessionPhase.MEASURING,
                SessionPhase.SETTLING,
                SessionPhase.READY,
            ):
                self._enter(SessionPhase.CLOSING, now)
            else:
                self._steps[self.phase](now, repeat)
        except Exception as error:
            self._failing_since = min(self._failing_since, now)
            self.on_own_error(error, now)
            if now - self._failing_since > (ERROR_LANDING_TIME if self.phase is SessionPhase.FLYING else END_TIME):
                self._abandon_phase(now)

    def _abandon_phase(self, now: float) -> None:
        """A step that keeps raising would never leave its phase, and whoever waits for that would wait for ever."""
        if self.flight:
            self.flight.is_over = True
        self._enter(SessionPhase.CLOSED if self.phase is SessionPhase.CLOSING else SessionPhase.CLOSING, now)

    def _enter(self, phase: SessionPhase, now: float) -> None:
        self.phase, self._phase_since, self._failing_since = phase, now, math.inf
        self._repeat_due, self._has_news = Every(REPEAT_PERIOD), True

    def _wall_seconds_since(self, stamp: float, now: float) -> float:
        return (now - stamp) / self.flight_info.time_scale

    def _send_to(self, nodes: list[NodeInfo], body: Body) -> None:
        for node in nodes:
            self._port.send(node.endpoint.inbox, body)

    def _start(self, now: float, repeat: bool) -> None:
        """The setups depend on which vehicles the mocap system streams by name, so they wait for the bridge."""
        if repeat:
            self._port.send(self.flight_info.conductor.inbox, Ping(now))
        is_late = self._wall_seconds_since(self._phase_since, now) > START_TIME
        if self._conductor_flight_number < 0:
            if is_late:
                self.failure = Refused(f"The conductor did not start within {START_TIME:g} s. Unload this computer.")
        elif self.collector.knows_the_bodies or is_late or not self.deployment.needs_cloud:
            self._setups.prepare_first(self.collector.streamed_by_name(), now)
            self._enter(SessionPhase.MEASURING, now)

    def _measure(self, now: float, repeat: bool) -> None:
        if repeat:
            self._setups.send(self._port)
        limit = START_TIME * self.flight_info.time_scale + CONNECT_TIME
        if self._setups.are_measured(now) or now - self._phase_since > limit:
            self._setups.prepare_final()
            self._enter(SessionPhase.SETTLING, now)

    def _settle(self, now: float, repeat: bool) -> None:
        if repeat:
            self._setups.send(self._port)
        has_mocap = self.collector.has_mocap_report or self._wall_seconds_since(self._phase_since, now) > MOCAP_TIME
        if has_mocap and (self._setups.have_settled(now) or now - self._phase_since > SETTLE_TIME):
            self.collector.start(now)
            self._enter(SessionPhase.READY, now)

    def _wait(self, now: float, repeat: bool) -> None:
        if repeat:
            self._setups.send(self._port)  # to a node that is started late
            self._send_end_of_flight()

    def _arm(self, now: float, repeat: bool) -> None:
        flight, roster = self.flight, self.roster
        assert flight is not None
        waiting = [node for node in roster.nodes if roster.stage(node) != "armed"]
        if refusal := self._why_not_armed(flight, waiting, now):
            flight.refusal, flight.landed_at = refusal, -math.inf
            self._enter(SessionPhase.ENDING, now)
        elif self._still_in_last_flight():  # an armed node could take the references of that flight for new ones
            if repeat:
                self._send_end_of_flight()
        elif not waiting:
            self.collector.pause()
            self._enter(SessionPhase.FLYING, now)
        elif repeat:
            self._send_to(waiting, flight.arming)

    def _why_not_armed(self, flight: SessionFlight, waiting: list[NodeInfo], now: float) -> Refused | None:
        if refusal := self.why_not_flying():
            return refusal
        if self._must_close:
            return Refused("The connection was closed before take-off.")
        if flight.arming.identity_known and not self.roster.is_identity_known:
            return Refused("The mocap lost a vehicle while it was being armed. Take off again.")
        if now - self._phase_since <= ARM_TIME:
            return None
        if self._still_in_last_flight():
            return Refused(f"The last flight's end was not acknowledged within {ARM_TIME:g} s. Check the network.")
        if not waiting:
            return None
        return Refused(
            f"{', '.join(self.roster.unarmed_vehicles(waiting))} did not arm within {ARM_TIME:g} s. Check the "
            "propellers and the decks, and restart the vehicle."
        )

    def why_not_flying(self) -> Refused | None:
        """What forbids any further flight on this connection."""
        if self.roster.has_stop:
            return Refused("An emergency stop came before take-off. To unlock, add --reset (a script: reset=True).")
        return self.failure

    def _fly(self, now: float, repeat: bool) -> None:
        flight, inbox = self.flight, self.flight_info.conductor.inbox
        assert flight is not None
        if not repeat:
            return
        state = flight.recorder.state
        self._port.send(inbox, flight.launch)
        update, goal = flight.path_update, state and state.goal_status
        if update and not (goal and update.number in (goal.update, goal.refused)):
            self._port.send(inbox, update)
        if state is None and not self.roster.has_stop and now - self._phase_since > ARM_TIME:
            # The conductor may still start late. Then it gets this order, and the flight ends before any thrust.
            flight.refusal = self.failure or Refused("The conductor did not start the flight. Unload this computer.")
            self.order("land", now)
        missed_launch = flight.refusal is not None or flight.recorder.t(now) > MISSED_LAUNCH
        if self.roster.are_all_down(missed_launch=missed_launch) and not self._awaits_stop(now):
            flight.landed_at = now
            self.collector.start(now)
            self._enter(SessionPhase.ENDING, now)

    def _awaits_stop(self, now: float) -> bool:
        """Whether some vehicle may still confirm a stop, and there is time left to wait for that."""
        return now < self._stop_seen_at + STOP_REPEAT_TIME < math.inf and self.roster.has_unconfirmed_stop

    def _end(self, now: float, repeat: bool) -> None:
        """The wait after the landing lets the log show a fall, and gathers the poses for the next preflight."""
        flight = self.flight
        assert flight is not None
        if now < flight.landed_at + SHORTEST_SURVEY - 1e-9:
            return
        if self._flight_number == flight.launch.flight_number:
            self._flight_number, repeat = self._flight_number + 1, True
            self.operator.cancel_orders()
        has_ended = self._send_end_of_flight() if repeat else not self._still_in_last_flight()
        if has_ended or now > self._phase_since + SHORTEST_SURVEY + END_TIME:
            flight.recorder.report_missing_vehicles()
            flight.is_over = True
            self._enter(SessionPhase.READY, now)

    def _still_in_last_flight(self) -> list[str]:
        """The inboxes of the processes that run, and have not acknowledged the end of the last flight."""
        inboxes = [node.endpoint.inbox for node in self.roster.in_flights_before(self._flight_number)]
        if self._conductor_flight_number < self._flight_number and "conductor" not in self._ended_processes:
            inboxes.append(self.flight_info.conductor.inbox)
        return inboxes

    def _send_end_of_flight(self) -> bool:
        """Returns whether every process had already acknowledged it."""
        inboxes = self._still_in_last_flight()
        for inbox in inboxes:
            self._port.send(inbox, EndFlight(self._flight_number - 1))
        if self.flight_info.conductor.inbox in inboxes:
            self._port.send(self.flight_info.conductor.inbox, Ping(0.0))
        return not inboxes

    def _close(self, now: float, repeat: bool) -> None:
        if repeat:
            self._send_to(self.roster.nodes, Order("quit"))  # also to a node whose first status is still on its way
        running = [node for node in self.roster.nodes if self._is_running(node)]
        deadline = self._phase_since + 2 * CLOSE_TIME
        if not running or (now > deadline and not self._awaits_stop(now)):
            self._enter(SessionPhase.CLOSED, now)

    def _is_running(self, node: NodeInfo) -> bool:
        return node.name not in self._ended_processes and not self.roster.is_gone(node)
