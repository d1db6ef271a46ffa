"""Keep what the nodes and the conductor say of a real-time flight, and sum it up."""

import contextlib
from collections import Counter
from dataclasses import replace
from typing import Any

from msgspec import to_builtins

from groundstation.flight.operator.client import Operator
from groundstation.flight.result import EventHistory, FlightResult
from groundstation.flight.session.link_statistics import LinkStatistics
from groundstation.flight.session.process_manager import GONE
from groundstation.log.plots import BATTERY_PERIOD
from groundstation.log.tracks import Tracks, Voltages
from groundstation.log.writer import LogWriter, Record
from groundstation.mission.mission import Mission
from swarmbus.arrays import read_health, read_trace
from swarmbus.clock import Every
from swarmbus.events import Code
from swarmbus.layouts import FINISHED
from swarmbus.messages import Body, Envelope, Event, Journal, Samples, Status, Trace

RECORDED = (Trace, Journal, Samples)  # beside what every operator hears


class Recorder:
    def __init__(self, operator: Operator, log: LogWriter | None) -> None:
        self._operator, self._log, self._names = operator, log, operator.flight_info.vehicles
        self._events = EventHistory()
        self._links = LinkStatistics({name: link for s in operator.statuses.values() for name, link in s.links.items()})
        self._traces: list[Trace] = []
        self._battery_due = {node.name: Every(BATTERY_PERIOD) for node in operator.flight_info.nodes}

    def hear(self, envelopes: list[Envelope]) -> list[Event]:
        """Returns the events that are new."""
        new: list[Event] = []
        for envelope in envelopes:
            try:
                self._keep(envelope.body)
            except ValueError:
                self._operator.bus.dropped["malformed"] += 1
            new += self._note(getattr(envelope.body, "events", []))
        return new

    def _write(self, record: Record) -> None:
        if self._log:
            self._log.write(record)

    def _keep(self, body: Body) -> None:
        if isinstance(body, Trace):
            read_trace(body, len(self._names))
            self._traces.append(body)
            self._write(body)
        elif isinstance(body, Journal | Samples):
            self._write(body)
        elif isinstance(body, Status) and body.node in self._battery_due:
            self._keep_status(body)

    def _keep_status(self, status: Status) -> None:
        if status.stage == "armed":
            self._links.add(status.radios, status.quality)  # every one, as a fade may show in only one
        if (state := self._operator.state) and self._battery_due[status.node].due(status.stamp):
            health, t = read_health(status, len(self._names)), status.stamp - (state.stamp - state.t)
            self._write(Voltages(t, health["index"].tolist(), health["battery"].tolist()))

    def _note(self, events: list[Event]) -> list[Event]:
        new = self._events.add(events)
        for event in new:
            self._write(event)
        return new

    def _note_unaccounted(self, t: float) -> None:
        """Vehicles last seen in the air, which only this program is left to report if the conductor is dead too."""
        for status in self._operator.statuses.values():
            with contextlib.suppress(ValueError):
                aloft = [row["index"] for row in read_health(status, len(self._names)) if row["mode"] not in FINISHED]
                self._note([Event.of(max(0.0, t - GONE), self._names[index], Code.NODE_SILENT) for index in aloft])

    def result(self, mission: Mission, rate: float, t: float) -> FlightResult:
        self._note_unaccounted(t)
        operator = self._operator
        statuses = operator.statuses.values()
        ticks = [status.ticks for status in statuses]
        links = [link for status in statuses for link in status.links.values()]
        details: dict[str, Any] = {
            "output": mission.control.output,
            "tracking": mission.tracking,
            **self._links.summary(),
            "tick": {
                "rate": rate,
                "count": sum(tick.count for tick in ticks),
                "missed": sum(tick.missed for tick in ticks),
            }
            | {key: max(to_builtins(tick)[key] for tick in ticks) for key in ("median_ms", "p99_ms", "max_ms")},
            "setpoint_age": max((link.setpoint_age for link in links), default=0.0),
            "link_errors": {
                name: link.error for status in statuses for name, link in status.links.items() if link.error
            },
            "setpoints_dropped": sum(link.setpoints_dropped for link in links),
            "messages_dropped": dict(sum((Counter(status.dropped) for status in statuses), operator.bus.dropped)),
            "unconfirmed_stops": operator.unconfirmed() if any(status.stopped for status in statuses) else [],
        }
        measured = Tracks(self._traces, [], len(self._names)).judge(mission, self._events)
        kept_up = details["tick"]["count"] / max(details["tick"]["count"] + details["tick"]["missed"], 1)
        return replace(
            measured, real_time_factor=operator.flight_info.time_scale * kept_up, details=measured.details | details
        )
