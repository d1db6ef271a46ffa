"""Run a session's core in real time, on a thread of its own that owns its sockets.

That thread never prints, plans or writes a file, and never runs a user's code. So the heartbeat and the repeats of a
stop go on whatever the other threads do.
"""

import contextlib
import math
import socket
import threading
from collections.abc import Callable, Iterator

from groundstation.flight import flight_registry
from groundstation.flight.deployment import Deployment
from groundstation.flight.operator.client import StopButton
from groundstation.flight.session.core import SessionCore, SessionPhase
from groundstation.flight.session.process_manager import ProcessManager
from groundstation.flight.session.session import Session
from groundstation.flight.subprocesses import Subprocesses
from groundstation.planning.plan import Plan
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.errors import SwarmError
from swarmbus.messages import FlightState, Goal

_LONGEST_WAIT = 0.05  # wall seconds for which any thread waits before it looks again
_PROCESS_CHECK_PERIOD = 0.1  # s between checks for processes that have ended
_THREAD_END_TIME = 2.0  # wall seconds that the thread gets to end. It needs one wait


class RealTimeRunner:
    """Implements `Runner`."""

    def __init__(self, core: SessionCore, bus: Bus, clock: Clock, processes: ProcessManager) -> None:
        self._core, self._bus, self._clock, self._processes = core, bus, clock, processes
        self._changed = threading.Condition()
        self._stop_button = StopButton(core.flight_info)
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_reader.setblocking(False)
        self._wake_writer.setblocking(False)
        self._is_ending = False
        self.each_step: Callable[[], None] = lambda: None  # the bench injects faults here. It runs under the lock
        self._thread = threading.Thread(target=self._run, name="affineswarm session", daemon=True)
        self._thread.start()

    @property
    def lock(self) -> contextlib.AbstractContextManager[None]:
        return self._locked()

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with self._changed:
            yield
            has_request = self._core.next_step <= self.now()
        if has_request:
            self._wake()

    def now(self) -> float:
        return self._clock.now()

    def pass_time(self, until: float = math.inf) -> None:
        if not self._thread.is_alive():
            raise SwarmError("The connection is closed. Connect again.")
        with self._changed:
            self._changed.wait(min(self._clock.wall_seconds_until(until), _LONGEST_WAIT))

    def stop(self) -> None:
        self._stop_button.press()
        self._core.operator.stopping = True  # the thread repeats the stop until every vehicle has confirmed it
        self._wake()

    def close(self) -> None:
        self._is_ending = True
        self._wake()
        self._thread.join(_THREAD_END_TIME)
        self._stop_button.close()
        self._wake_writer.close()
        self._wake_reader.close()

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # a full buffer wakes the thread just as well
            self._wake_writer.send(b"!")

    def _run(self) -> None:
        process_check, wait = Every(_PROCESS_CHECK_PERIOD), 0.0
        while not self._is_ending:
            try:
                wait = self._step(wait, process_check)
            except Exception as error:
                with self._changed:
                    self._core.on_own_error(error, self.now())
                wait = _LONGEST_WAIT

    def _step(self, wait: float, process_check: Every) -> float:
        """Returns the wall seconds until the next step."""
        core, envelopes = self._core, self._bus.receive(wait, self._wake_reader)
        if not envelopes:
            with contextlib.suppress(BlockingIOError):
                self._wake_reader.recv(4096)
        with self._changed:
            now, phase = self.now(), core.phase
            for envelope in envelopes:
                core.receive(envelope.body, now)
            if now >= core.next_step:
                core.step(now)
            for ended in self._processes.take_ended() if process_check.due(now) else ():
                core.on_process_ended(*ended, now)
            self.each_step()
            if core.phase is not phase or any(isinstance(each.body, FlightState | Goal) for each in envelopes):
                self._changed.notify_all()
            return min(self._clock.wall_seconds_until(core.next_step), _LONGEST_WAIT)


@contextlib.contextmanager
def open_session(
    plan: Plan, deployment: Deployment, subprocesses: Subprocesses, *, reset: bool = False, viewed: bool = False
) -> Iterator[tuple[Session, RealTimeRunner]]:
    """Start the processes. Leaving the block lands the swarm if need be, and lets the nodes release their vehicles."""
    flight_info, processes = deployment.flight_info, ProcessManager(subprocesses)
    with contextlib.ExitStack() as opened:
        flight_registry.register_flight(flight_info)
        opened.callback(flight_registry.unregister_flight, flight_info)
        bus, clock = (
            opened.enter_context(Bus("session", flight_info.flight, flight_info.keys)),
            Clock(flight_info.time_scale),
        )
        processes.start(plan, deployment)
        core = SessionCore(plan, deployment, bus, clock.now(), reset=reset)
        if viewed:
            core.watch_references()
        runner = opened.enter_context(contextlib.closing(RealTimeRunner(core, bus, clock, processes)))
        session = Session(core, runner)
        try:
            yield session, runner
        finally:
            if core.phase is not SessionPhase.CLOSED:
                session.close()
