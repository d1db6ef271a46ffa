"""Flights in real time, on the bench or in the lab. `fly`, `check` and scripts all use this."""

import contextlib
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from msgspec import structs, to_builtins

from affineswarm.runtime.announcements import is_worth_showing_live, say_event, say_simulated_changes
from affineswarm.runtime.backend import RunningFlight
from affineswarm.runtime.loading import check_for_real_time, new_log_path
from affineswarm.runtime.reporter import Reporter
from affineswarm.runtime.viewing import Viewer, open_view
from groundstation.flight.deployment import deploy
from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_server import start_goal_server
from groundstation.flight.session.real_time import open_session
from groundstation.flight.session.replanner import Replanner
from groundstation.flight.session.session import Flight, PreparedFlight
from groundstation.flight.subprocesses import Subprocesses
from groundstation.log.writer import LogWriter
from groundstation.mission.mission import Mission, listed
from groundstation.planning.plan import Plan
from hil.bench.launch import Hardware, RunningBench
from hil.world.faults import Fault
from swarmbus.errors import InputError, SwarmError
from swarmbus.events import Code
from swarmbus.messages import Endpoint, Event


@dataclass(frozen=True)
class BenchChoice:
    """What the virtual hardware is to be like."""

    hardware: Hardware
    real: list[str] = field(default_factory=list)  # the vehicles that are real, with their propellers off
    truly: Mission | None = None  # what the virtual vehicles really are, if that is not what the mission says
    time_scale: float = 1.0

    def with_faults(self, faults: Iterable[Fault]) -> "BenchChoice":
        return replace(self, hardware=structs.replace(self.hardware, faults=list(faults)))


class RealTimeBackend:
    """Implements `Backend`."""

    def __init__(
        self,
        reporter: Reporter,
        plan: Plan,
        bench: BenchChoice | None,
        *,
        reset: bool,
        view: bool = False,
        unattended: bool = False,
    ) -> None:
        """With `unattended`, a thread follows each flight, and the caller need not poll it."""
        _check_can_connect(plan.mission, bench)
        self.reporter, self.bench_choice, self._unattended = reporter, bench, unattended
        with contextlib.ExitStack() as opened:
            subprocesses = opened.enter_context(Subprocesses())
            self.bench = self._start_bench(plan.mission, bench, subprocesses) if bench else None
            self.viewer: Viewer | None = opened.enter_context(open_view(reporter, plan)) if view else None
            deployment = self.bench.deployment if self.bench else deploy(plan.mission)
            opened.callback(self._warn_of_changed_vehicles)
            self.session, runner = opened.enter_context(
                open_session(plan, deployment, subprocesses, reset=reset, viewed=view)
            )
            if self.bench:
                self.bench.inject_faults(runner, self.session.core)
            reporter.say(f"Connecting to {len(plan.mission.vehicles)} vehicles and the mocap.")
            if plan.is_open:
                Replanner(plan).load_kernels()
            with reporter.progress("Connecting", 1.0) as update:
                self.session.connect(update)
            self._opened = opened.pop_all()
        self.address: Endpoint | None = deployment.flight_info.conductor
        self.view_url = self.viewer.url if self.viewer else None

    def _start_bench(self, mission: Mission, choice: BenchChoice, subprocesses: Subprocesses) -> RunningBench:
        mocap = mission.mocap.model_copy(update={"type": choice.hardware.mocap})
        say_simulated_changes(self.reporter, mission.changed(mocap=mocap), over_radio=True)
        bench = RunningBench(
            mission, choice.hardware, subprocesses, real=choice.real, truly=choice.truly, time_scale=choice.time_scale
        )
        self.reporter.say("Starting virtual hardware.")
        bench.wait_until_ready()
        return bench

    def _warn_of_changed_vehicles(self) -> None:
        for name, link in self.session.core.roster.links().items() if hasattr(self, "session") else ():
            if link.left_changed:
                text = f"Warning: {name} may keep this flight's parameters ({link.left_changed}). Switch it off and on."
                self.reporter.say(text, "warning")

    def start_flight(self, prepared: PreparedFlight, log_path: Path | None) -> "RealTimeFlight":
        with contextlib.ExitStack() as opened:
            if not prepared.preflight.passed:  # before the log is opened
                raise prepared.preflight.refusal()
            log = opened.enter_context(self._open_log(prepared, log_path or new_log_path(prepared.plan.mission)))
            flight = self.session.start_flight(prepared, log)
            running = RealTimeFlight(self, flight, log, opened.pop_all())
        if self._unattended:
            running.follow_in_background()
        return running

    def _open_log(self, prepared: PreparedFlight, path: Path) -> LogWriter:
        deployment, count = self.session.core.deployment, len(prepared.plan.mission.vehicles)
        shares = deployment.budget.shares()
        settings = {
            "radio_waits": [shares[k].wait if k in shares else 0.0 for k in range(count)],
            "preflight": prepared.preflight.summary(),
            "bench": self.bench_choice and to_builtins(self.bench_choice.hardware),
        }
        return LogWriter(path, prepared.plan, deployment.control, "bench" if self.bench else "flown", settings)

    def idle(self, seconds: float) -> None:
        self.session.idle(seconds)

    def close(self) -> None:
        self._opened.close()


def _check_can_connect(mission: Mission, bench: BenchChoice | None) -> None:
    check_for_real_time(mission)
    without_uri = [vehicle.name for vehicle in mission.vehicles if not vehicle.uri]
    if bench is None and mission.control.output != "wrench" and without_uri:
        raise InputError(f"{mission.source}: {listed(without_uri)} has no uri. Give each vehicle one, or use --bench.")
    if bench and bench.real and bench.time_scale != 1:
        raise InputError("--real devices keep real time. Leave out --time-scale.")


class RealTimeFlight(RunningFlight):
    """The flight goes on by itself. `poll` also shows its new events, and updates the live view."""

    def __init__(
        self, backend: RealTimeBackend, flight: Flight, log: LogWriter, log_block: contextlib.ExitStack
    ) -> None:
        super().__init__(flight)
        self._backend, self._log, self._log_block = backend, log, log_block
        self._shown_events, self._showing = 0, threading.Lock()
        if self.goal_client:
            start_goal_server(flight, self.goal_client)

    def poll(self) -> None:
        super().poll()
        self._show_new_events()
        if viewer := self._backend.viewer:
            viewer.show(self)

    def _show_new_events(self) -> None:
        flight = self.flight
        if self._log.traceback:
            with flight.session.runner.lock:
                flight.recorder.add_events([Event.of(0.0, None, Code.LOG_ERROR, traceback=self._log.traceback)])
        with self._showing:
            new = flight.recorder.events.events[self._shown_events :]
            self._shown_events += len(new)
        for event in filter(is_worth_showing_live, new):
            say_event(self._backend.reporter, event)

    def follow_in_background(self) -> None:
        """For a script: show the flight, and complete its log when it ends, whatever the script is doing."""

        def follow() -> None:
            runner = self.flight.session.runner
            try:
                while not self.is_over:
                    self.poll()
                    self.flight.pass_time()
                self.result()
            except SwarmError:  # the connection was closed
                pass
            except Exception as error:
                with runner.lock:
                    self.flight.session.core.on_own_error(error, runner.now())

        threading.Thread(target=follow, name="affineswarm flight", daemon=True).start()

    def _conclude(self) -> FlightResult:
        log, reporter, bench = self._log, self._backend.reporter, self._backend.bench
        with self._log_block:
            result = self._with_goals(self.flight.measured_result())
            if bench and (report := bench.report()):  # the bench knows of contacts that the mocap may have missed
                details = result.details | {"bench": to_builtins(report)}
                result = replace(result, collisions=len(report.verdict.contacts), details=details)
            log.write(result)
        self._show_new_events()
        if log.error or log.lost:
            reporter.say(
                f"Warning: {log.error or f'the disk was too slow for {log.lost} records of the log'}.", "warning"
            )
        if unconfirmed := result.details["unconfirmed_stops"]:
            reporter.say(f"{listed(unconfirmed)} DID NOT CONFIRM THE STOP. Keep clear.", "error")
        return log.with_log_paths(replace(result, events=self.flight.recorder.events.in_order()))
