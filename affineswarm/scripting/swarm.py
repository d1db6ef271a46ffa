"""The swarm as a script sees it: one connection, on which it flies any number of flights."""

import atexit
import contextlib
import math
import numbers
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Self

from affineswarm.runtime.announcements import say_result
from affineswarm.runtime.backend import Backend, RunningFlight
from affineswarm.runtime.reporter import LoggingReporter
from firmware_params.user_files.kinds import FileKind
from firmware_params.user_files.writing import check_outputs
from groundstation.flight.countdown import countdown
from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_client import GoalClient, ending_cause
from groundstation.flight.session.replanner import parse_goal
from groundstation.mission.mission import Mission
from swarmbus.arrays import Array
from swarmbus.errors import FlightEnded, InputError, SwarmError
from swarmbus.events import operator_text
from swarmbus.messages import OrderKind

Where = Literal["simulation", "bench", "lab"]
_OPERATORS_ENDINGS = ("operator_land", "operator_stop")
_real_time_swarms: list["Swarm"] = []  # the connections that hold processes and vehicles


class Swarm:
    """What `connect` returns. Leaving its `with` block lands the swarm and disconnects, whatever has happened."""

    def __init__(
        self, mission: Mission, where: Where, backend: Backend, reporter: LoggingReporter, log_path: Path | None
    ) -> None:
        self._mission, self._where, self._backend = mission, where, backend
        self._reporter, self._log_path = reporter, log_path
        self.names, self.address, self.view_url = mission.names, backend.address, backend.view_url
        self.results: list[FlightResult] = []  # one for each flight that has ended
        self.result: FlightResult | None = None  # the last of those
        self._lock = threading.RLock()  # of the start and the end of a flight. The stop does not take it
        self._running: RunningFlight | None = None  # the flight that is not yet in `results`
        self._is_starting = self._is_held = self._is_in_with_block = False
        self._is_closed = False  # no flight may start. The vehicles are released as soon as they have landed
        self._is_released = False
        self._ended_by: threading.Thread | None = None  # the thread that asked for the end of the newest flight
        self._knows_of_end = False  # the script has had a FlightEnded since the last take-off
        if where != "simulation":  # a simulation has nothing to land
            _real_time_swarms.append(self)
            atexit.register(self._close_with_the_program)

    def __enter__(self) -> Self:
        self._is_in_with_block = True
        return self

    def __exit__(self, _: type | None, error: BaseException | None, __: TracebackType | None) -> bool:
        """If a watchdog, the operator or another thread ended the flight, the block is only left early."""
        ended_by_others = isinstance(error, FlightEnded) and self._ended_by is not threading.current_thread()
        if error is None or ended_by_others or (isinstance(error, SystemExit) and not error.code):
            self._close("finish")
        else:
            self._close("land" if isinstance(error, KeyboardInterrupt) else "fail")
        return ended_by_others

    @property
    def t(self) -> float:
        """The seconds since the start of this flight's take-off. It stands still before and after a flight."""
        if running := self._running:
            return running.flight.t
        return self.result.duration if self.result else -countdown(len(self.names), airborne=False)

    def take_off(self, *, height: float | None = None, wait: bool = True) -> None:
        """Run preflight, arm, and climb from where the vehicles stand. `height` is the z of the formation's centre."""
        with self._lock:
            if self._running and self._running.is_over:
                self._conclude(self._running)
            if self._running is None:
                self._check_may_take_off()
                self._start_flight(height)
            elif height is not None:
                raise InputError("The swarm has already taken off. Use go() to change its height.")
        if wait:
            self.wait()

    def _check_open(self) -> None:
        if self._is_closed:
            raise FlightEnded("This connection is closed. Connect again for another flight.")

    def _check_may_take_off(self) -> None:
        """A loop of trials must not fly again behind the back of the operator, or of its own author."""
        self._check_open()
        events = self.results[-1].events if self.results else []
        by_operator = next((event for event in events if event.code in _OPERATORS_ENDINGS), None)
        if (cause := by_operator or ending_cause(events)) and (by_operator or not self._knows_of_end):
            self._knows_of_end, self._ended_by = True, None
            remedy = "Connect again" if by_operator else "Call take_off() again"
            raise FlightEnded(
                f"The last flight was ended early: {cause.subject}: {operator_text(cause.code)}. {remedy} to fly on."
            )

    def _start_flight(self, height: float | None) -> None:
        if height is not None and (isinstance(height, bool) or not isinstance(height, numbers.Real)):
            raise InputError(f"take_off(height={height!r}): give the z of the formation's centre, in metres.")
        log_path = self._next_log_path()
        check_outputs((), (log_path, FileKind.LOG))
        self._is_starting = True
        try:
            prepared = self._backend.session.prepare(None if height is None else float(height))
            self._running = self._backend.start_flight(prepared, log_path)
        except SwarmError:
            self._check_open()  # the refusal may only be the result of another thread's stop()
            raise
        finally:
            self._is_starting = False
        self.result = self.results[-1] if self.results else None  # land() may have come before any take-off
        self._is_held, self._ended_by, self._knows_of_end = False, None, False

    def _next_log_path(self) -> Path | None:
        """`flight.mcap` is followed by `flight.2.mcap`. The name `flight-2.mcap` is for an earlier run's log."""
        path, number = self._log_path, len(self.results) + 1
        if path is None or number == 1 or path.is_char_device():  # such as /dev/null
            return path
        return path.with_name(f"{path.stem}.{number}{path.suffix}")

    def go(self, center: Any = None, *, wait: bool = True, **keys: Any) -> None:
        """Replace the last goal. It takes a goal's keys. Raises NoSafePlan, and then the flight goes on as it was."""
        goal = parse_goal({"center": center} | keys)
        if goal.hold and not wait:
            raise InputError("`hold` is waited out at the goal. Leave out it or `wait=False`.")
        with self._in_flight() as client:
            client.take_goal(goal)
        if wait:
            self.wait()
            self.sleep(goal.hold)

    def wait(self) -> None:
        """Return when the swarm rests at its goal."""
        with self._in_flight() as client:
            if self._is_held and not client.has_arrived:
                raise InputError("The swarm is held, and would never arrive. Call resume() first, or give wait=False.")
            client.wait(lambda: client.has_arrived)

    def sleep(self, seconds: float) -> None:
        """Wait on the flight's own clock. Between flights, the vehicles stay connected meanwhile."""
        if not seconds >= 0:
            raise InputError(f"sleep({seconds}): give 0 or more seconds.")
        if (running := self._running) is None:
            if not self._is_closed:
                self._backend.idle(seconds)
            if self._ended_by not in (None, threading.current_thread()) and not self._knows_of_end:
                self._knows_of_end = True  # otherwise a loop that only sleeps and watches would never end
                raise FlightEnded("Another thread has ended this flight.")
            return
        until = running.flight.t + seconds
        with self._in_flight() as client:
            client.wait(lambda: running.flight.t >= until - 1e-9, until)

    def hold(self) -> None:
        """Brake on the certified path, and hover there."""
        with self._in_flight() as client:
            client.hold(True)
        self._is_held = True

    def resume(self) -> None:
        """End the script's own hold. The operator's hold lasts until the operator ends it."""
        with self._in_flight() as client:
            client.hold(False)
        self._is_held = False

    def land(self) -> None:
        """Brake, and descend at the nearest landing site. Returns when all have landed. Any thread may call it."""
        self._end_flight("finish")

    def stop(self) -> None:
        """Stop all motors at once, and disconnect. The vehicles fall. Any thread may call it."""
        self._is_closed, self._ended_by = True, self._ended_by or threading.current_thread()
        if self._is_starting or self._running:
            self._backend.session.order("stop")
        self._close("stop")

    def close(self) -> None:
        """Land if need be, and release the vehicles. Leaving the `with` block, or the program, does the same."""
        self._close("finish")

    def positions(self) -> Array:
        """The measured positions, as [vehicle, 3]."""
        return self._backend.session.positions()

    def others(self) -> dict[str, tuple[float, float, float]]:
        """The position of each tracked person or prop that is seen now."""
        seen = zip(self._mission.tracked_others, self._backend.session.people_positions(), strict=False)
        return {other.name: (x, y, z) for other, (x, y, z) in seen if math.isfinite(x + y + z)}

    @contextlib.contextmanager
    def _in_flight(self) -> Iterator[GoalClient]:
        running = self._running
        if running is None and self.result is None:
            raise InputError("The swarm has not taken off. Call take_off() first.")
        try:
            if running is None or running.goal_client is None:
                remedy = "Connect again" if self._is_closed else "Call take_off()"
                raise FlightEnded(f"This flight is over. {remedy} for another.")
            yield running.goal_client
        except FlightEnded:
            self._knows_of_end = True
            raise

    def _end_flight(self, order: OrderKind) -> None:
        with self._lock:  # which waits for a take-off that another thread has begun
            running, self._ended_by = self._running, self._ended_by or threading.current_thread()
            if running is None:
                self.result = self.result or FlightResult("refused", details={"reason": "The script did not take off."})
                return
        try:
            running.flight.order(order)
            while not running.is_over:
                running.flight.pass_time()
        except KeyboardInterrupt:  # as at the command line, the first Ctrl-C lands and the second stops
            self._end_flight("stop" if order == "land" else "land")
            raise
        self._conclude(running)

    def _conclude(self, running: RunningFlight) -> None:
        with self._lock:
            if self._running is not running:  # another thread has done it
                return
            self.result, self._running = running.result(), None
            self.results.append(self.result)
            if self.result.outcome != "completed":
                say_result(self._reporter, self.result, self._mission, "from a script")
        self._reporter.flush()

    def _close(self, order: OrderKind) -> None:
        self._is_closed = True
        try:
            self._end_flight(order)
        finally:
            with self._lock:
                if not self._is_released:
                    self._is_released = True
                    atexit.unregister(self._close_with_the_program)
                    _real_time_swarms[:] = [swarm for swarm in _real_time_swarms if swarm is not self]
                    self._backend.close()
            self._reporter.flush()

    def _close_with_the_program(self) -> None:
        """For a script that has no `with` block."""
        self._close("fail" if hasattr(sys, "last_value") else "finish")


def release_vehicles(mission: Mission, where: Where) -> None:
    """Close this program's connections to these vehicles that have landed.

    A script may land and then connect again. In the lab, the old connection would still hold the dongles. On the
    bench, its processes would run on, unless it has a `with` block that will close it.
    """
    wanted = {vehicle.uri or vehicle.name for vehicle in mission.vehicles}
    for swarm in list(_real_time_swarms):
        has_landed = swarm.result is not None and swarm._running is None and not swarm._is_starting
        is_in_the_way = swarm._where == where and (where == "lab" or not swarm._is_in_with_block)
        if has_landed and is_in_the_way and wanted & {v.uri or v.name for v in swarm._mission.vehicles}:
            swarm.close()
