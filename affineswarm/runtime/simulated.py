"""A script's flights in lockstep. Time passes only while the script waits, so planning takes none."""

import contextlib
import time
from pathlib import Path

from affineswarm.runtime.announcements import say_simulated_changes
from affineswarm.runtime.backend import RunningFlight
from affineswarm.runtime.reporter import Reporter
from affineswarm.runtime.viewing import open_view
from groundstation.flight.result import FlightResult
from groundstation.flight.session.session import PreparedFlight
from groundstation.planning.plan import Plan
from hil.simulation.flight import Options, write_log
from hil.simulation.lockstep import Simulation
from swarmbus.messages import Endpoint

LONGEST_IDLE = 600.0  # s of one wait on the floor that are simulated. A longer wait would change nothing more


class SimulatedBackend:
    """Implements `Backend`."""

    address: Endpoint | None = None

    def __init__(self, reporter: Reporter, plan: Plan, options: Options, *, view: bool) -> None:
        say_simulated_changes(reporter, plan.mission, over_radio=True)
        self.simulation = Simulation(plan, options)
        self.session, self._opened = self.simulation.session, contextlib.ExitStack()
        self._flight: RunningFlight | None = None
        self._viewer = self._opened.enter_context(open_view(reporter, plan)) if view else None
        self.view_url = self._viewer.url if self._viewer else None
        if view:
            self.session.core.watch_references()
            self.simulation.after_stride = self._show
        try:
            self.session.connect()
        except BaseException:
            self.close()
            raise

    def start_flight(self, prepared: PreparedFlight, log_path: Path | None) -> RunningFlight:
        self._flight = _SimulatedRun(self.simulation, prepared, log_path)
        return self._flight

    def idle(self, seconds: float) -> None:
        self.session.idle(min(seconds, LONGEST_IDLE))

    def _show(self, simulated_seconds: float, wall_seconds: float) -> None:
        """With a view, the simulation runs no faster than real time, so that it can be watched."""
        if self._viewer and self._flight and not self._flight.is_over:
            self._viewer.show(self._flight)
            time.sleep(max(0.0, simulated_seconds - wall_seconds))

    def close(self) -> None:
        self._opened.close()


class _SimulatedRun(RunningFlight):
    def __init__(self, simulation: Simulation, prepared: PreparedFlight, log_path: Path | None) -> None:
        super().__init__(simulation.start_flight(prepared))
        self._simulation, self._log_path = simulation, log_path

    @property
    def is_over(self) -> bool:
        return self.flight.is_over or self._simulation.is_stuck

    def _conclude(self) -> FlightResult:
        flown = self._simulation.conclude()
        result = self._with_goals(flown.result)
        return (
            write_log(self._log_path, self.flight.plan, self._simulation.options, flown) if self._log_path else result
        )
