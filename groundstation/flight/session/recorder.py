"""Keep what the nodes and the conductor report about one flight, pass it to the log, and sum it up."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.result import EventHistory, FlightResult
from groundstation.flight.session.link_statistics import LinkStatistics
from groundstation.log.plots import BATTERY_PERIOD
from groundstation.log.tracks import Tracks, Voltages
from groundstation.mission.mission import Mission
from swarmbus.arrays import read_health, read_trace
from swarmbus.clock import Every
from swarmbus.events import Code
from swarmbus.layouts import FINISHED
from swarmbus.messages import Body, Event, FlightState, Journal, LinkReport, Samples, Status, Trace

LogRecord = Trace | Journal | Samples | Voltages | Event


class Log(Protocol):
    def write(self, record: LogRecord) -> None:
        """It must not wait."""


class ResultRecorder:
    def __init__(self, flight_info: FlightInfo, number: int, links: dict[str, LinkReport], log: Log | None) -> None:
        """`links` are the reports that preflight saw."""
        self._flight_info, self._number, self._log = flight_info, number, log
        self.events = EventHistory()
        self.statuses: dict[str, Status] = {}  # each node's newest of this flight
        self.state: FlightState | None = None
        self._links = LinkStatistics(links)
        self._traces: list[Trace] = []
        self._battery_due = {node.name: Every(BATTERY_PERIOD) for node in flight_info.nodes}

    def t(self, now: float) -> float:
        """The seconds since the start of take-off, even if the conductor has died. Before the countdown, -inf."""
        return -math.inf if self.state is None else now - (self.state.stamp - self.state.t)

    def receive(self, body: Body) -> None:
        """Raises MalformedMessage."""
        if isinstance(body, Status):
            if body.flight_number == self._number and body.node in self._battery_due:
                self._on_status(body)
        elif isinstance(body, FlightState):
            if body.flight_number == self._number:
                self.state = body
                self.add_events(body.events)
        elif isinstance(body, Trace):
            read_trace(body, len(self._flight_info.vehicles))
            self._traces.append(body)
            self._write(body)
        elif isinstance(body, Journal | Samples):
            self._write(body)

    def _on_status(self, status: Status) -> None:
        self.statuses[status.node] = status
        if status.events:
            self.add_events(status.events)
        if status.stage == "armed":
            self._links.add(status.radios, status.quality)  # every status, since a short fade may show in only one
        if self._log and self.state and status.health and self._battery_due[status.node].due(status.stamp):
            health = read_health(status, len(self._flight_info.vehicles))
            self._write(Voltages(self.t(status.stamp), health["index"].tolist(), health["battery"].tolist()))

    def _write(self, record: LogRecord) -> None:
        if self._log:
            self._log.write(record)

    def add_events(self, events: Iterable[Event]) -> None:
        for event in self.events.add(events):
            self._write(event)

    def report_missing_vehicles(self) -> None:
        """Name the vehicles whose last status had them in the air. With the conductor dead, nobody else does."""
        names = self._flight_info.vehicles
        for status in (status for status in self.statuses.values() if status.held >= 0):
            flying = [row["index"] for row in read_health(status, len(names)) if row["mode"] not in FINISHED]
            self.add_events(Event.of(max(0.0, self.t(status.stamp)), names[k], Code.NODE_SILENT) for k in flying)

    def details(self, mission: Mission, dropped: Counter[str], unconfirmed_stops: list[str]) -> dict[str, Any]:
        """The keys that the results of real and simulated flights share. `dropped` is the session's own count."""
        others: list[Status | FlightState] = [*self.statuses.values(), *([self.state] if self.state else [])]
        return {
            "output": mission.control.output,
            "tracking": mission.tracking,
            **self._links.summary(),
            "nodes": len(self._flight_info.nodes),
            "messages_dropped": dict(sum((Counter(each.dropped) for each in others), dropped)),
            "unconfirmed_stops": unconfirmed_stops,
        }

    def measured_result(self, mission: Mission, rate: float, details: dict[str, Any]) -> FlightResult:
        """The result of a real-time flight, which is judged from the traces of its poses."""
        ticks = [status.ticks for status in self.statuses.values()]
        links = {name: link for status in self.statuses.values() for name, link in status.links.items()}
        count, missed = sum(tick.count for tick in ticks), sum(tick.missed for tick in ticks)
        times = {
            key: max((getattr(tick, key) for tick in ticks), default=0.0) for key in ("median_ms", "p99_ms", "max_ms")
        }
        details = details | {
            "tick": {"rate": rate, "count": count, "missed": missed} | times,
            "setpoint_age": max((link.setpoint_age for link in links.values()), default=0.0),
            "link_errors": {name: link.error for name, link in links.items() if link.error},
            "setpoints_dropped": sum(link.setpoints_dropped for link in links.values()),
        }
        measured = Tracks(self._traces, [], len(self._flight_info.vehicles)).compute_result(mission, self.events)
        speed = self._flight_info.time_scale * count / max(count + missed, 1)
        return replace(measured, real_time_factor=speed, details=measured.details | details)
