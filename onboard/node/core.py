"""The life cycle of a node. It takes the time and messages, and owns no socket, thread or clock.

A node waits for its setup, connects to its vehicles, and then flies one flight after another until it is told to
quit. `fly` runs this core in a process (`onboard.node.process`), and `simulate` runs it in lockstep.

Times called `local` are on this host's clock. Times called `now` are bus time.
"""

import contextlib
import math

import numpy as np
from msgspec.structs import replace

from onboard.links import Links
from onboard.links.link_monitor import LinkMonitor
from onboard.links.wrench import WrenchLinks
from onboard.node.flight import NodeFlight
from onboard.node.flight_recorder import BATCH_PERIOD
from onboard.node.identity_monitor import IdentityMonitor
from onboard.records import COMMAND, Drive
from swarmbus.arrays import Array
from swarmbus.clock import Every, OffsetEstimator, Ticker
from swarmbus.events import Code
from swarmbus.internal_errors import InternalErrors, MalformedMessage
from swarmbus.layouts import HEALTH, READING, Mode
from swarmbus.messages import (
    Body,
    EndFlight,
    Order,
    Ping,
    Pong,
    Poses,
    Reference,
    Setup,
    Stage,
    Status,
    TakeoffPositions,
    Telemetry,
    TickStats,
)
from swarmbus.port import Port
from swarmbus.timeouts import CLOSE_TIME, STOP_REPEAT_TIME

STATUS_PERIOD = 0.05  # s. It is the period of the vehicles' telemetry, which is read at the same moments
PING_PERIOD = 0.1  # s, on another host, whose clock is synchronised from the replies
LOCAL_PING_PERIOD = 1.0  # s, on the ground station's own host, where a reply only shows that the conductor is alive
STATS_PERIOD = 1.0  # s between updates of the tick statistics, which only people read
# Seconds without a reply from the conductor after which a node on the floor gives up and releases its vehicles. It is
# long, so that a restart of the lab's network does not end the connection.
GROUND_TIMEOUT = 30.0
AFTER_LANDING = 2.3  # s of zero thrust before closing. The firmware takes 2 s to decide that it no longer flies
TRACE_AFTER_LANDING = 0.5  # s that are still traced after the last motor stops, so that the log shows a fall
MAX_POSE_LEAD = 0.1  # s by which a pose's stamp may lie in the future. Synchronised clocks differ by far less
# Seconds for which every tick may raise an exception before the motors are cut. The firmware would keep the last
# thrust for 0.5 s and more, and the vehicle could fly metres in that time.
MAX_TICK_FAILURE = 0.25


class SetupWaiter:
    """The first state of a node, in which it does not know its vehicles yet."""

    def __init__(self) -> None:
        self.setup: Setup | None = None
        self.stopped = False  # a stop has come, which the node obeys as soon as it knows its vehicles

    def receive(self, body: Body) -> None:
        if isinstance(body, Order) and body.order == "stop":
            self.stopped = True
        elif isinstance(body, Setup) and self.setup is None and _is_consistent(body):
            self.setup = body


def _is_consistent(setup: Setup) -> bool:
    indices = (index for own in setup.vehicles for index in (own.index, *(other.index for other in own.neighbours)))
    return max(indices) < setup.control.fleet_size


class NodeCore:
    """The caller passes each message to `receive`, calls `tick` and then `record_tick` at `next_tick`, and calls
    `report` at `next_report`. No method raises: a bug of our own becomes the event `internal_error`.
    """

    def __init__(
        self, setup: Setup, port: Port, links: Links, local: float, *, same_host: bool, stopped: bool = False
    ) -> None:
        self._port, self._links = port, links
        self._names = [vehicle.name for vehicle in setup.vehicles]
        self.flight = NodeFlight(setup, 0)
        self.clock_offset = 0.0  # bus time minus local time
        self._offset_estimator = None if same_host else OffsetEstimator()
        self._is_synchronised = same_host
        self._ticker, self._tick_stamp = Ticker(setup.control.rate, local), math.nan
        # Each frame is copied into the same array, since making a new one would delay every command.
        self._poses = np.full((setup.control.fleet_size, 7), math.nan)
        self._pose_bytes = self._poses.data.cast("B")
        self._pose_stamp, self._committed = math.nan, -1  # both are those of the newest frame
        self._link_monitor = LinkMonitor()
        self._identity: IdentityMonitor | None = None  # it watches from the start of the last identity check
        self._passed_identity_check = False
        self._errors = InternalErrors(f"the node '{setup.node}'")
        self._failing_since = math.inf  # of ticks that raise
        self._cut_commands: Array | None = None  # sent in place of the controller's, once it has failed for good
        self._status_due, self._stats_due = Every(STATUS_PERIOD), Every(STATS_PERIOD)
        self._batch_due, self._ping_due = Every(BATCH_PERIOD), Every(LOCAL_PING_PERIOD if same_host else PING_PERIOD)
        self._tick_stats = TickStats()
        self._ground_heard = local
        self._last_motor_stamp = -math.inf
        self._stopped_at = self._closing_since = math.inf
        self._has_begun = self._must_acknowledge = self._must_quit = False
        port.flight = setup.flight
        port.subscribe(setup.conductor.outbox, (Reference, Pong))
        port.subscribe(setup.mocap, (Poses,))
        if stopped:
            self._stop(local)

    @property
    def next_tick(self) -> float:
        return self._ticker.due

    @property
    def next_report(self) -> float:
        return -math.inf if self._must_acknowledge else self._status_due.next

    def has_ended(self, local: float) -> bool:
        return self._is_closing and (self._links.closed or local > self._closing_since + CLOSE_TIME)

    def quit(self) -> None:
        """Close the links as soon as that is safe."""
        self._must_quit = True

    @property
    def _is_closing(self) -> bool:
        return self._closing_since < math.inf

    def receive(self, body: Body, local: float) -> None:
        try:
            if type(body) is Poses:
                self._on_poses(body, local)
            else:
                self._on_message(body, local)
        except MalformedMessage:
            self._port.dropped["malformed"] += 1
        except Exception as error:
            self._errors.add_exception(error, self._t(local + self.clock_offset))

    def _on_poses(self, message: Poses, local: float) -> None:
        if not self._is_synchronised:
            return
        now, flight = local + self.clock_offset, self.flight
        if message.stamp > now + MAX_POSE_LEAD:
            raise MalformedMessage("A pose has a stamp in the future.")
        if len(message.poses) != len(self._pose_bytes):
            raise MalformedMessage("A frame of poses does not have a row for each vehicle.")
        self._pose_bytes[:] = message.poses
        if flight.references:
            flight.references.commit(message.committed, now)
        self._pose_stamp, self._committed = message.stamp, message.committed
        self._ticker.input_arrived(local)
        flight.controller.observe(message.stamp, self._poses, message.stamp_uncertainty)

    def _on_message(self, body: Body, local: float) -> None:
        now, flight = local + self.clock_offset, self.flight
        match body:
            case Reference() if flight.references and not self._is_closing:
                if flight.controller.held is None:
                    self._ticker.missed = 0
                self._must_acknowledge |= flight.references.receive(body, now)
            case Order("stop"):
                self._stop(local)
            case Order("quit"):
                self.quit()
            case Pong() if body.to == self._port.sender:
                self._on_pong(body, local)
            case Telemetry() if isinstance(self._links, WrenchLinks):
                self._links.on_telemetry(body)
            case Setup(final=True) if not flight.setup.final:
                self._on_final_setup(body, local)
            case TakeoffPositions() if body.flight_number == flight.number and self._may_arm(body):
                self._arm(body, now)
            case EndFlight() if body.flight_number == flight.number and not flight.is_in_the_air:
                self._end_flight(now)

    def _stop(self, local: float) -> None:
        self._stopped_at = min(self._stopped_at, local)
        self._links.stop()  # first, so that the stop does not depend on the controller
        self.flight.controller.stop(local + self.clock_offset)

    def _on_pong(self, pong: Pong, local: float) -> None:
        self._ground_heard = local
        if estimator := self._offset_estimator:
            estimator.add(pong.sent, pong.stamp, local, in_flight=self.flight.references is not None)
            self.clock_offset, self._is_synchronised = estimator.offset, estimator.settled

    def _on_final_setup(self, setup: Setup, local: float) -> None:
        """It has the loop rate and the gains that follow from the measured radios."""
        names, fleet_size = [vehicle.name for vehicle in setup.vehicles], setup.control.fleet_size
        if (names, fleet_size) != (self._names, len(self._poses)) or not _is_consistent(setup):
            raise MalformedMessage("The final setup is for other vehicles than the first.")
        self.flight, self._ticker = NodeFlight(setup, 0), Ticker(setup.control.rate, local)
        if self._stopped_at < math.inf:
            self._stop(local)

    @property
    def _is_ready(self) -> bool:
        return self._has_begun and self._links.settled and self._is_synchronised

    @property
    def _is_identity_known(self) -> bool:
        is_tracked = self._identity is not None and self._identity.is_unbroken
        return is_tracked and self._passed_identity_check and self.flight.carried is not None

    def _may_arm(self, message: TakeoffPositions) -> bool:
        if self.flight.controller.armed or self._errors.events or self._is_closing:
            return False
        return self._is_ready and (self._is_identity_known or not message.identity_known)

    def _arm(self, message: TakeoffPositions, now: float) -> None:
        self.flight.arm(message, self._links.reports(), self._port, now, self._committed)
        if not message.identity_known:
            self._identity = IdentityMonitor([vehicle.index for vehicle in self.flight.setup.vehicles], now)
            self._passed_identity_check = False
        self._link_monitor = LinkMonitor()
        self._links.arm()
        self._must_acknowledge = True

    def _end_flight(self, now: float) -> None:
        self._publish_all_records()
        status = self._status(now)
        self._port.publish(status)
        self._links.end_flight()
        self._passed_identity_check |= self.flight.controller.carry_over() is not None  # all of them have flown
        self.flight = self.flight.next_flight(status, may_fly_again=not self._errors.events)
        self._tick_stats, self._must_acknowledge = TickStats(), True

    def tick(self, local: float) -> None:
        """Compute the commands, and hand them to the links."""
        self._send_commands(local)
        self._ticker.tick(local)

    def _send_commands(self, local: float) -> None:
        self._tick_stamp = math.nan
        controller = self.flight.controller
        # In a simulation that starts in the air, a command of zero thrust before the first reference would be wrong.
        if not self._is_synchronised or (controller.control.airborne and controller.held is None):
            return
        now = local + self.clock_offset
        try:
            commands = controller.tick(now) if self._cut_commands is None else self._cut_commands
            if not self._is_closing:
                self._links.send(commands, now, self._pose_stamp)
            self._tick_stamp, self._failing_since = now, math.inf
        except Exception as error:
            self._on_failed_tick(error, now)

    def _on_failed_tick(self, error: Exception, now: float) -> None:
        """If the next ticks work, the swarm lands as usual. If they do not, these vehicles are cut."""
        self._errors.add_exception(error, self._t(now))
        self._failing_since = min(self._failing_since, now)
        if now - self._failing_since >= MAX_TICK_FAILURE and self._cut_commands is None:
            # This is not the links' own stop, whose broadcast could also reach the vehicles of other nodes.
            self._cut_commands = np.zeros(len(self._names), COMMAND)
            self._cut_commands["drive"] = Drive.STOP if self.flight.is_in_the_air else Drive.OFF

    def record_tick(self, duration: float) -> None:
        """Trace the last tick, which took `duration` wall seconds. It is separate so that the commands leave first."""
        flight, now = self.flight, self._tick_stamp
        if flight.recorder is None or (held := flight.controller.held) is None:
            return
        t = now - held.message.origin
        if t >= -flight.controller.spool_time and now <= flight.landed_at + TRACE_AFTER_LANDING:
            try:
                flight.recorder.add_tick(now, t, duration)
            except Exception as error:
                self._errors.add_exception(error, t)

    def report(self, local: float) -> None:
        """Do the work that is not part of the control loop, and publish a status."""
        now, self._must_acknowledge = local + self.clock_offset, False
        if self._status_due.due(local):
            # Each step is guarded alone, so that a bug in one does not keep the node from closing.
            for step in (self._read_links, self._follow_flight, self._close_if_done):
                try:
                    step(now, local)
                except Exception as error:
                    self._errors.add_exception(error, self._t(now))
        self._port.publish(self._status(now))

    def _read_links(self, now: float, local: float) -> None:
        links, setup = self._links, self.flight.setup
        if self._ping_due.due(local):
            self._port.send(setup.conductor.inbox, Ping(local))
        if not self._has_begun and setup.final and links.measured:
            self._has_begun = True
            links.begin(setup)
        for traceback in links.take_errors():
            self._errors.add(traceback, self._t(now))
        self.flight.controller.receive_telemetry(np.asarray(links.readings(), READING))

    def _follow_flight(self, now: float, local: float) -> None:
        flight = self.flight
        if flight.landed_at > now and (self._cut_commands is not None or flight.controller.finished):
            flight.landed_at = self._last_motor_stamp = now
        if self._identity:
            self._identity.update(now, self._pose_stamp, self._poses, in_flight=flight.is_in_the_air)
        if self._batch_due.due(local):
            self._publish_records()
        if flight.recorder and self._stats_due.due(local):
            self._tick_stats = flight.recorder.tick_stats(self._ticker.missed)

    def _publish_records(self) -> None:
        samples = self._links.samples()
        if recorder := self.flight.recorder:
            recorder.publish_journal()
            recorder.publish_samples(samples)

    def _publish_all_records(self) -> None:
        if recorder := self.flight.recorder:
            recorder.publish_trace()
            self._publish_records()
            self._tick_stats = recorder.tick_stats(self._ticker.missed)

    def _close_if_done(self, now: float, local: float) -> None:
        is_abandoned = self._must_quit or local - self._ground_heard > GROUND_TIMEOUT
        if not is_abandoned or self._is_closing or self.flight.is_in_the_air:
            return
        is_stopping = self._stopped_at < math.inf and not all(self._links.confirmed_stops())
        if now > self._last_motor_stamp + AFTER_LANDING and not (
            is_stopping and local < self._stopped_at + STOP_REPEAT_TIME
        ):
            self._closing_since = local
            self._links.close()
            self._publish_all_records()

    def _t(self, now: float) -> float:
        held = self.flight.controller.held
        return now - held.message.origin if held else 0.0

    def _stage(self) -> Stage:
        flight = self.flight
        if self._is_closing:
            return "finished"
        if flight.references and (flight.controller.held or self._links.armed):
            return "armed"
        return "ready" if self._is_ready else "connecting"

    def _status(self, now: float) -> Status:
        flight = self.flight
        try:
            status = self._full_status(now)
        except Exception as error:
            self._errors.add_exception(error, self._t(now))
            status = Status(flight.setup.node, now, "armed", flight_number=flight.number)
            with contextlib.suppress(Exception):  # the first error has been reported, and this one would add nothing
                status = replace(status, stopped=self._confirmed_stops())
        return self._with_errors(status) if self._errors.events else status

    def _full_status(self, now: float) -> Status:
        flight, links = self.flight, self._links
        status, radios, quality = flight.controller.status(now, self._stage()), links.radios(), links.quality()
        events, in_the_air = status.events, flight.is_in_the_air
        if flight.references and flight.controller.held and radios and not self._is_closing:
            events = events + self._link_monitor.update(now, self._t(now), radios, quality)
        return replace(
            status,
            events=events,
            links={} if in_the_air else dict(zip(self._names, links.reports(), strict=True)),
            stopped=self._confirmed_stops(),
            ticks=self._tick_stats,
            dropped=dict(self._port.dropped),
            awaits_setup=not flight.setup.final and links.measured,
            radios=radios,
            quality=quality,
            flight_number=flight.number,
            acknowledged=flight.references.acknowledged if flight.references else -1,
            identity_known=self._is_identity_known,
        )

    def _confirmed_stops(self) -> dict[str, bool]:
        is_stopped = self._stopped_at < math.inf
        return dict(zip(self._names, self._links.confirmed_stops(), strict=True)) if is_stopped else {}

    def _with_errors(self, status: Status) -> Status:
        """The flag makes the conductor land the swarm, and the events carry the tracebacks."""
        health = np.frombuffer(status.health, HEALTH).copy()
        health["flags"] |= np.uint64(1 << Code.INTERNAL_ERROR)
        if self._cut_commands is not None:
            health["mode"] = Mode.CUT
        return replace(status, health=health.tobytes(), events=status.events + self._errors.events)
