"""The console's line to a flight, on a thread of its own, so that drawing the screen never delays a stop."""

import contextlib
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.operator.client import Operator, StopButton
from groundstation.flight.result import EventHistory
from swarmbus.layouts import HEALTH
from swarmbus.messages import Event, FlightState, LinkQuality, OrderKind

STALE = 0.5  # s


@dataclass(frozen=True)
class Snapshot:
    flight_info: FlightInfo | None = None
    health: dict[int, np.void] = field(default_factory=dict)
    ages: dict[int, float] = field(default_factory=dict)  # of each vehicle's status, in s
    state: FlightState | None = None
    state_age: float = math.inf
    events: list[Event] = field(default_factory=list)
    stopping: bool = False
    unconfirmed: list[str] = field(default_factory=list)
    pending: OrderKind | None = None
    finished: bool = False
    links: dict[str, LinkQuality] = field(default_factory=dict)
    lost_radios: list[str] = field(default_factory=list)


class Line:
    """`find` gives the flight to watch, if there is one yet; it is asked again whenever the line falls silent."""

    def __init__(self, find: Callable[[], FlightInfo | None]) -> None:
        self._find, self._lock, self._closing = find, threading.Lock(), threading.Event()
        self._operator: Operator | None = None
        self._button: StopButton | None = None
        self._events = EventHistory()
        self._attach()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)
        if self._operator:
            self._operator.close()
        if self._button:
            self._button.close()

    def order(self, kind: OrderKind) -> None:
        if kind == "stop" and (button := self._button):  # at once; the operator then repeats it until it is confirmed
            button.press()
        with self._lock:
            if self._operator:
                self._operator.order(kind)

    def _attach(self) -> None:
        flight_info, current = self._find(), self._operator
        # A card made from a mission names no flight, so a fresh start is how it leaves the last one's stop behind.
        if flight_info and (
            current is None
            or flight_info != current.flight_info
            or (not flight_info.flight and self.snapshot().finished)
        ):
            fresh, old_button, self._button = Operator(flight_info), self._button, StopButton(flight_info)
            with self._lock:
                self._operator, self._events = fresh, EventHistory()
            if current:
                current.close()
            if old_button:
                old_button.close()

    def _run(self) -> None:
        looked = time.monotonic()
        while not self._closing.wait(0.01):
            with self._lock:
                for envelope in self._operator.poll() if self._operator else ():
                    self._events.add(getattr(envelope.body, "events", ()))
                    looked = time.monotonic()
            if time.monotonic() - looked > 1.0:
                looked = time.monotonic()
                self._attach()

    def snapshot(self) -> Snapshot:
        with self._lock:
            if (operator := self._operator) is None:
                return Snapshot()
            statuses, heard, events = dict(operator.statuses), dict(operator.heard), self._events.events[-200:]
        flight_info, now = operator.flight_info, time.monotonic()
        health, ages = {}, {}
        for node, status in statuses.items():
            with contextlib.suppress(ValueError):
                for row in np.frombuffer(status.health, HEALTH):
                    health[int(row["index"])], ages[int(row["index"])] = (
                        row,
                        (now - heard[node]) * flight_info.time_scale,
                    )
        stopping = operator.stopping or any(status.stopped for status in statuses.values())
        return Snapshot(
            flight_info=flight_info,
            health=health,
            ages=ages,
            state=operator.state,
            state_age=(now - operator.state_heard) * flight_info.time_scale,
            events=events,
            stopping=stopping,
            unconfirmed=operator.unconfirmed() if stopping else [],
            pending=operator.pending,
            finished=sum(status.stage == "finished" for status in statuses.values()) >= len(flight_info.nodes),
            links={name: link for status in statuses.values() for name, link in status.quality.items()},
            lost_radios=[radio.name for status in statuses.values() for radio in status.radios if radio.lost],
        )
