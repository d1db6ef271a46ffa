"""A script's flight in lockstep. Time passes only while the script waits, so planning takes none."""

import contextlib
import math
import time
from pathlib import Path

from affineswarm.commands import common
from affineswarm.commands.viewing import open_view
from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_client import Flight, GoalClient
from groundstation.flight.session.state_views import measured_positions, recently_seen
from groundstation.planning.plan import Plan
from hil import lockstep
from hil.simulation.flight import Options, write_log
from hil.world.faults import Fault
from swarmbus.arrays import Array
from swarmbus.errors import NoSafePlan, Refused
from swarmbus.messages import Endpoint, FlightState, OrderKind, PathUpdate

STRIDE = 0.05  # s


class Simulated:
    address: Endpoint | None = None

    def __init__(self, plan: Plan, seed: int, faults: tuple[Fault, ...], log: Path | None, *, view: bool) -> None:
        self._plan, self._log = plan, log
        self._options = Options(seed, faults=faults, trace_rate=None if log is None else 0.0, radios=True)
        common.say_rehearsed_markers(plan.mission)
        common.say_rehearsed_radios(plan.mission)
        try:
            self._simulation = lockstep.Simulation(plan, self._options)
        except NoSafePlan as refusal:
            raise Refused(str(refusal)) from None
        except lockstep.FailedPreflight as failure:
            raise failure.preflight.refusal() from None
        self.flight: Flight = self
        self.goal_client, self._open = GoalClient(plan, self), contextlib.ExitStack()
        self._viewer = self._open.enter_context(open_view(plan, self.goal_client)) if view else None
        self.view_url = self._viewer.url if self._viewer else None
        self._has_started, self._busy, self._first = False, 0.0, self.t

    @property
    def t(self) -> float:
        return self._simulation.t

    @property
    def state(self) -> FlightState:
        return self._simulation.conductor.state(self._simulation.world.now)

    @property
    def is_over(self) -> bool:
        return self._simulation.is_over() or self.t > self._simulation.overtime

    def start(self) -> None:
        self._has_started = True

    def idle(self, seconds: float) -> None:
        """The world begins with the countdown."""

    def pass_time(self, until: float = math.inf) -> None:
        simulation, began, first = self._simulation, time.perf_counter(), self.t
        while self.t < min(first + STRIDE, until) - 1e-9 or self.t == first:
            simulation.tick()
        self._busy += time.perf_counter() - began
        if self._viewer:  # at a pace that can be watched
            now, held = simulation.world.now, simulation.core.held
            seen = self.positions(), self.others(), simulation.events.events
            self._viewer.show(now, self.state, held.message if held else None, simulation.takeoff_positions, *seen)
            time.sleep(max(0.0, self.t - first - (time.perf_counter() - began)))

    def order(self, kind: OrderKind) -> None:
        self._simulation.give(kind)

    def offer(self, course: PathUpdate) -> None:
        self._simulation.conductor.offer(course)

    def positions(self) -> Array:
        simulation = self._simulation
        return measured_positions(
            [simulation.core.status(simulation.world.now)], simulation.takeoff_positions, simulation.world.now
        )

    def others(self) -> list[tuple[float, float, float]]:
        return recently_seen(self._simulation.sightings, self._simulation.world.now)

    def close(self) -> FlightResult | None:
        self._open.close()
        if not self._has_started:
            return None
        speed = (self.t - self._first) / max(self._busy, 1e-9)
        flight = self._simulation.conclude(speed, timed_out=not self._simulation.is_over())
        result = self.goal_client.with_goals(flight.result)
        return write_log(self._log, self._plan, self._options, flight) if self._log else result
