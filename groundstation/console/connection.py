"""The console's connection to one flight: its sockets, and what has arrived on them.

Only the monitor's thread uses a connection. The exception is its stop button, which has sockets of its own so that the
keyboard's thread can press it at any time.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from groundstation.console.snapshot import FlightSnapshot
from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.operator.client import Operator, StopButton
from groundstation.flight.result import EventHistory
from swarmbus.errors import SwarmError
from swarmbus.layouts import HEALTH, MOTORS_OFF
from swarmbus.messages import FlightState, OrderKind, Status

MAX_EVENTS = 200  # the newest events that are handed to the screen, which sorts them at every redraw


class FlightConnection:
    """Sends orders to one flight, and keeps `snapshot` up to date with what its nodes and its conductor report."""

    def __init__(self, flight_info: FlightInfo, now: float, *, standby: bool = False) -> None:
        """A `standby` connection listens at the addresses of a flight that is over, in case another starts there."""
        self.flight_info, self.standby = flight_info, standby
        self.snapshot = FlightSnapshot(flight_info)
        self.stop_ordered = False
        self.superseded = False  # another flight now answers at these addresses
        self.first_seen_time = self.last_message_time = now
        self.button: StopButton | None = None
        self._operator: Operator | None = None
        self._flight_id = flight_info.flight
        self._flight_number = self._events_flight_number = 0
        self._ended_flight_number = -1  # of the newest flight after which the nodes were seen to wait for another
        self._events = EventHistory()
        self._status_times: dict[str, float] = {}
        self._state_time = -math.inf

    def open(self) -> None:
        """Open the sockets. The button comes first, so that a stop still works if the rest fails."""
        try:
            self.button = StopButton(self.flight_info)
            self._operator = Operator(self.flight_info)
            if self.stop_ordered:
                self._operator.order("stop")
        except SwarmError as error:
            self.snapshot = replace(self.snapshot, unreachable=str(error))

    def close(self) -> None:
        """Close the sockets. The last snapshot stays."""
        sockets, self.button, self._operator = (self.button, self._operator), None, None
        self.snapshot = replace(self.snapshot, disconnected=True, pending=None)
        for each in sockets:
            if each:
                each.close()

    @property
    def has_answered(self) -> bool:
        return bool(self._status_times)

    @property
    def is_over(self) -> bool:
        return self.snapshot.disconnected or (self.snapshot.finished and not self.snapshot.unconfirmed)

    def order(self, kind: OrderKind) -> None:
        """Send an order, which the operator client repeats until it is confirmed. A flight that is over takes none."""
        if self.snapshot.finished:
            return
        if kind == "stop" and not self.stop_ordered:
            self.stop_ordered, self.standby = True, False
            if not self.snapshot.stopping:
                self.snapshot = replace(self.snapshot, stopping=True, unconfirmed=self.flight_info.vehicles)
        if self._operator and not self.standby:
            self._operator.order(kind)

    def poll(self, now: float) -> None:
        """Read what has arrived, and repeat the orders that are not confirmed."""
        if self._operator is None:
            return
        envelopes = self._operator.poll()
        for envelope in envelopes:
            # A flight that was given as a file has no id, so the first id that arrives is taken as its own.
            self._flight_id = self._flight_id or envelope.flight
            if envelope.flight not in ("", self._flight_id):
                self.superseded = True
                return
            if isinstance(envelope.body, Status | FlightState):
                self._on_report(envelope.body, now)
        if envelopes or self._operator.pending != self.snapshot.pending:
            self.snapshot = self._make_snapshot(self._operator)

    def _on_report(self, report: Status | FlightState, now: float) -> None:
        self.last_message_time = now
        if self.standby:
            self.first_seen_time, self.standby = now, False
        if isinstance(report, Status):
            self._status_times[report.node] = now
        else:
            self._state_time = now
        self._flight_number = max(self._flight_number, report.flight_number)
        # The events of a flight stay on the screen until the next one is armed, so that its end can be read.
        has_begun = isinstance(report, FlightState) or report.stage == "armed"
        if has_begun and report.flight_number > self._events_flight_number:
            self._events_flight_number, self._events = report.flight_number, EventHistory()
        if report.flight_number == self._flight_number:
            self._events.add(report.events)

    def _make_snapshot(self, operator: Operator) -> FlightSnapshot:
        statuses, node_count = operator.statuses.values(), len(self.flight_info.nodes)
        health, status_times = {}, {}
        for status in statuses:
            with contextlib.suppress(ValueError):  # the vehicles of a malformed status are shown as having no data
                for row in np.frombuffer(status.health, HEALTH):
                    health[int(row["index"])] = row
                    status_times[int(row["index"])] = self._status_times.get(status.node, -math.inf)

        state = operator.state
        all_ready = sum(status.stage == "ready" for status in statuses) >= node_count
        between_flights = all_ready and (state is not None or self._flight_number > 0)
        if between_flights and not self.snapshot.between_flights:
            operator.cancel_orders()  # an unconfirmed landing was meant for the flight that has just ended
        if all_ready and state:
            self._ended_flight_number = state.flight_number
        # The conductor may go on publishing the last state of a flight that has ended.
        if state and (
            state.flight_number < self._flight_number
            or (
                state.flight_number == self._ended_flight_number
                and all(row["mode"] in MOTORS_OFF for row in health.values())
            )
        ):
            state = None

        stopping = self.stop_ordered or any(status.stopped for status in statuses)
        return FlightSnapshot(
            flight_info=self.flight_info,
            health=health,
            status_times=status_times,
            state=state,
            state_time=self._state_time,
            between_flights=between_flights,
            identity_known=all(status.identity_known for status in statuses),
            events=self._events.events[-MAX_EVENTS:],
            stopping=stopping,
            unconfirmed=operator.unconfirmed() if stopping else [],
            pending=operator.pending,
            finished=sum(status.stage == "finished" for status in statuses) >= node_count,
            links={name: link for status in statuses for name, link in status.quality.items()},
            lost_radios=[radio.name for status in statuses for radio in status.radios if radio.lost],
        )
