"""Finds every flight of this user, keeps a connection to each, and passes the operator's orders on to all of them.

Four threads meet here, and they share no lock with the one that draws:

- The keyboard's thread calls `order`. A stop goes out from that thread, on sockets that are kept open for it.
- The search thread calls `search`. It reads files and probes ports, and so it may be slow.
- The monitor's thread calls `step`. It reads the sockets, repeats orders, and replaces the snapshot.
- The screen's thread reads `snapshot`, which never changes once it is made.

A stop stays in force until every flight that it was sent to is over, and for at least STOP_GRACE. Any flight that
appears in that time is stopped too. A flight that appears later is left alone.
"""

import contextlib
import math
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self

from groundstation.console.connection import FlightConnection
from groundstation.console.snapshot import ConsoleSnapshot
from groundstation.flight.flight_registry import FlightInfo, may_be_running, running_flights
from swarmbus.messages import OrderKind

# All of these are in seconds on the wall clock.
STEP_PERIOD = 0.01  # half of the period at which an unconfirmed order is repeated
SEARCH_PERIOD = 0.25  # far less than a flight needs from its registration to its first thrust
STOP_GRACE = 3.0  # covers a flight that was launched with the key press; a deliberate restart takes longer
END_SILENCE = 1.0  # a flight that has left the registry may still be landing, so it is kept until it is this silent
SHOW_ENDED = 30.0  # time to read how a flight ended, before it makes room for the flights that go on
JOIN_TIMEOUT = 2.0  # quitting does not wait longer than this for a thread that is stuck


def find_flights(given: FlightInfo | None) -> list[FlightInfo]:
    """Return the flights in the registry, oldest first, and then the one given as a file if it may be running."""
    flights = running_flights()[::-1]
    if given and given.conductor not in [flight.conductor for flight in flights] and may_be_running(given):
        flights.append(given)
    return flights


class FlightMonitor:
    """Entering it as a context manager starts its threads. Without that, the caller runs `search` and `step`."""

    def __init__(self, find: Callable[[], list[FlightInfo]]) -> None:
        self._find = find
        self._search_result: tuple[float, list[FlightInfo]] = (-math.inf, [])  # when it began, and what it found
        self._connections: tuple[FlightConnection, ...] = ()  # replaced as a whole, since `order` reads it too
        self._orders: deque[OrderKind] = deque()
        self._stop_time = -math.inf
        self._stop_in_force = False
        self._snapshot = ConsoleSnapshot()
        self._traceback = ""
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        self.search(time.monotonic())
        self.step(time.monotonic())
        for work, period in ((self.step, STEP_PERIOD), (self.search, SEARCH_PERIOD)):
            self._threads.append(threading.Thread(target=self._repeat, args=(work, period), daemon=True))
            self._threads[-1].start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join(JOIN_TIMEOUT)
        for connection in self._connections:
            connection.close()

    @property
    def snapshot(self) -> ConsoleSnapshot:
        return replace(self._snapshot, traceback=self._traceback)

    @contextlib.contextmanager
    def catching_errors(self) -> Iterator[None]:
        """Keep the traceback of an error in the console's own code, and carry on, so that the stop still works."""
        try:
            yield
        except Exception:
            self._traceback = self._traceback or traceback.format_exc()

    def order(self, kind: OrderKind) -> None:
        """Give an order to every flight. A stop is sent before this returns, and the monitor's thread repeats it."""
        if kind == "stop":
            for connection in self._connections:
                self._press_button(connection)
        self._orders.append(kind)

    def search(self, now: float) -> None:
        """Look for flights. If that fails, the flights that are already known are kept."""
        with self.catching_errors():
            self._search_result = now, self._find()

    def step(self, now: float) -> None:
        """Pass on new orders, read from every flight, open and close connections, and replace the snapshot."""
        orders = [self._orders.popleft() for _ in range(len(self._orders))]
        if "stop" in orders:
            self._stop_time, self._stop_in_force = now, True
        for connection in self._connections:
            if not connection.snapshot.disconnected:
                self._serve(connection, orders, now)
        search_time, found = self._search_result
        with self.catching_errors():
            self._close_ended(found, now)
        if now - self._stop_time > STOP_GRACE and all(each.is_over for each in self._connections if each.stop_ordered):
            self._stop_in_force = False
        for flight_info in found:
            with self.catching_errors():
                self._connect_if_new(flight_info, now)
        self._snapshot = ConsoleSnapshot(
            flights=[connection.snapshot for connection in self._connections if not connection.standby],
            stop_in_force=self._stop_in_force,
            searching=search_time < self._stop_time,
        )

    def _repeat(self, work: Callable[[float], None], period: float) -> None:
        while not self._closing.wait(period):
            with self.catching_errors():
                work(time.monotonic())

    def _press_button(self, connection: FlightConnection) -> None:
        with self.catching_errors():
            if button := connection.button:
                button.press()

    def _serve(self, connection: FlightConnection, orders: list[OrderKind], now: float) -> None:
        """An error here costs neither the other flights their orders, nor this flight its stop."""
        for kind in orders:
            with self.catching_errors():
                connection.order(kind)
        with self.catching_errors():
            connection.poll(now)
        if self._stop_in_force and not connection.stop_ordered and not connection.standby:
            with self.catching_errors():
                connection.order("stop")
        # After any error, the operator client is no longer trusted to repeat the stop.
        if connection.stop_ordered and connection.snapshot.unconfirmed and self._traceback:
            self._press_button(connection)

    def _close_ended(self, found: list[FlightInfo], now: float) -> None:
        for connection in self._connections:
            info, snapshot = connection.flight_info, connection.snapshot
            if snapshot.disconnected:
                continue
            silent = now - connection.last_message_time > END_SILENCE
            # A flight that was given as a file may turn up in the registry. It then needs only one connection.
            duplicate = not info.flight and any(other.flight and other.conductor == info.conductor for other in found)
            if duplicate or connection.superseded or (silent and (snapshot.finished or info not in found)):
                if duplicate or not connection.has_answered:
                    self._connections = tuple(each for each in self._connections if each is not connection)
                connection.close()
        if any(not each.is_over and not each.standby for each in self._connections):
            self._connections = tuple(each for each in self._connections if not self._can_forget(each, found, now))

    def _can_forget(self, connection: FlightConnection, found: list[FlightInfo], now: float) -> bool:
        """While other flights go on, a flight that has ended leaves the screen. One that is still listed stays."""
        if not connection.snapshot.disconnected or (connection.flight_info.flight and connection.flight_info in found):
            return False
        if connection.stop_ordered and self._stop_in_force:
            return False
        went_on_together = any(
            not other.is_over and not other.standby and other.first_seen_time <= connection.last_message_time
            for other in self._connections
        )
        return not went_on_together or now - connection.last_message_time > SHOW_ENDED

    def _connect_if_new(self, flight_info: FlightInfo, now: float) -> None:
        known = [each for each in self._connections if each.flight_info == flight_info]
        if any(not each.snapshot.disconnected or (flight_info.flight and each.snapshot.finished) for each in known):
            return
        # A file names addresses, and not a flight. Once a flight there has ended, only an answer shows a new one.
        standby = not flight_info.flight and any(
            each.flight_info.conductor == flight_info.conductor for each in self._connections
        )
        connection = FlightConnection(flight_info, now, standby=standby)
        self._connections = (*self._connections, connection)
        if self._stop_in_force and not standby:
            connection.order("stop")  # so that no snapshot shows it as anything but unconfirmed
        connection.open()
