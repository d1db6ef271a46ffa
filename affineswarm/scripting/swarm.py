"""The swarm as a script sees it."""

import atexit
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Protocol, Self

from affineswarm.commands import common
from affineswarm.commands.compiling import compile_for
from firmware_params.user_files.kinds import Kind, is_plan
from firmware_params.user_files.writing import check_outputs
from groundstation.flight.conductor.core import countdown
from groundstation.flight.result import FlightResult
from groundstation.flight.session.goal_client import Flight, GoalClient
from groundstation.flight.session.replanner import parse_goal
from groundstation.mission.load import load_mission
from groundstation.mission.mission import Mission
from groundstation.mission.unit_checks import check_can_fly
from groundstation.planning.plan import Plan, make_open_plan
from groundstation.planning.storage import load_planned_mission
from groundstation.settings import gains_set_aside
from hil.world.faults import parse_faults
from swarmbus.arrays import Array
from swarmbus.errors import FlightEnded, InputError
from swarmbus.messages import Endpoint, OrderKind

Where = Literal["simulation", "bench", "lab"]
_NO_GOALS_YET = "The swarm has not taken off. Call take_off() first."


class Backend(Protocol):
    """Making one runs the preflight, and raises Refused if that fails."""

    flight: Flight
    goal_client: GoalClient
    address: Endpoint | None
    view_url: str | None

    def start(self) -> None: ...

    def idle(self, seconds: float) -> None:
        """Before the start."""

    def positions(self) -> Array: ...

    def others(self) -> list[tuple[float, float, float]]: ...

    def close(self) -> FlightResult | None:
        """Once the flight is over, or if it was never started. Then it is None."""


class Swarm:
    """What `connect` returns. Leaving its `with` block lands the swarm, whatever has happened."""

    def __init__(self, mission: Mission, venue: Backend) -> None:
        self._mission, self._venue, self._flight, self._pilot = mission, venue, venue.flight, venue.goal_client
        self._has_started = self._was_told_to_end = self._is_held = False
        self.result: FlightResult | None = None
        self.names, self.address, self.view_url = mission.names, venue.address, venue.view_url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: type | None, error: BaseException | None, __: TracebackType | None) -> bool:
        """A flight that a watchdog or the operator ended only leaves the block early, and `result` says why."""
        ended_by_others = isinstance(error, FlightEnded) and not self._was_told_to_end
        if error is None or ended_by_others or (isinstance(error, SystemExit) and not error.code):
            self._end("finish")
        else:
            self._end("land" if isinstance(error, KeyboardInterrupt) else "fail")
        return ended_by_others

    @property
    def t(self) -> float:
        """Seconds since the start of take-off, on the flight's own clock. It stands still before and after."""
        if self.result:
            return self.result.duration
        return max(self._flight.t, -countdown(len(self.names), airborne=False))

    def take_off(self, *, wait: bool = True) -> None:
        """Arm, call the roll, and climb to the initial formation."""
        if self.result:
            raise FlightEnded("This flight is over. Connect again for another.")
        if not self._has_started:
            self._venue.start()
            self._has_started = True
            if self.address:  # a simulation has nothing to land
                atexit.register(self._end_with_the_program)
        if wait:
            self.wait()

    def go(self, center: Any = None, *, wait: bool = True, **keys: Any) -> None:
        """Replace the last goal. It takes a goal's keys. Raises NoSafePlan, and the flight goes on as it was."""
        goal = parse_goal({"center": center} | keys)
        if goal.hold and not wait:
            raise InputError("`hold` is waited out at the goal. Leave out it or `wait=False`.")
        self._check_in_the_air()
        self._pilot.steer(goal)
        if wait:
            self.wait()
            self.sleep(goal.hold)

    def wait(self) -> None:
        """Until the swarm rests at its goal."""
        self._check_in_the_air()
        if self._is_held and not self._pilot.has_arrived:
            raise InputError("The swarm is held, and would never arrive. Call resume() first, or give wait=False.")
        self._pilot.wait(lambda: self._pilot.has_arrived)

    def sleep(self, seconds: float) -> None:
        """On the flight's own clock."""
        if not seconds >= 0:
            raise InputError(f"sleep({seconds}): give 0 or more seconds.")
        if not self._has_started and not self.result:
            self._venue.idle(seconds)
        elif not self._was_told_to_end:
            until = self.t + seconds
            self._pilot.wait(lambda: self._flight.t >= until - 1e-9, until)

    def hold(self) -> None:
        """Brake on the certified path, and hover there."""
        self._check_in_the_air()
        self._pilot.hold(True)
        self._is_held = True

    def resume(self) -> None:
        """End the script's own hold. The operator's lasts until the operator ends it."""
        self._check_in_the_air()
        self._pilot.hold(False)
        self._is_held = False

    def land(self) -> None:
        """Brake, and come down at the nearest certified place. Returns when all are down."""
        self._end("finish")

    def stop(self) -> None:
        """Stop all motors at once. The vehicles fall."""
        self._end("stop")

    def positions(self) -> Array:
        """As measured: [vehicle, 3]."""
        return self._venue.positions()

    def others(self) -> dict[str, tuple[float, float, float]]:
        """Where each tracked person or prop is, of those that are seen now."""
        seen = zip(self._mission.watched, self._venue.others(), strict=False)
        return {other.name: (x, y, z) for other, (x, y, z) in seen if math.isfinite(x + y + z)}

    def _check_in_the_air(self) -> None:
        if not self._has_started and not self.result:
            raise InputError(_NO_GOALS_YET)
        if self.result:
            raise FlightEnded("This flight is over. Connect again for another.")

    def _end_with_the_program(self) -> None:
        """For a script with no `with` block."""
        self._end("fail" if hasattr(sys, "last_value") else "finish")

    def _end(self, order: OrderKind) -> None:
        if self.result:
            return
        self._was_told_to_end, flight = True, self._flight
        if self._has_started:
            try:
                self._come_down(order)
            except KeyboardInterrupt:  # as at the command line: the first lands, and the second stops
                self._end("stop" if order == "land" else "land")
                raise
            assert flight.is_over
        atexit.unregister(self._end_with_the_program)
        flown = self._venue.close()
        self.result = flown or FlightResult("refused", details={"reason": "The script did not take off."})
        if flown and flown.outcome != "completed":
            common.say_result(flown, self._mission, "from a script")

    def _come_down(self, order: OrderKind) -> None:
        flight = self._flight
        flight.order(order)
        while not flight.is_over:
            flight.pass_time()


def connect(
    mission: Mission | Plan | str | os.PathLike[str],
    where: Where = "simulation",
    *,
    seed: int = 0,
    faults: Iterable[str] = (),
    log: str | os.PathLike[str] | None = None,
    view: bool = False,
    reset: bool = False,
    time_scale: float = 1.0,
) -> Swarm:
    """Start a flight's processes and run the preflight. No motor turns before `take_off`."""
    texts, log_path = [faults] if isinstance(faults, str) else list(faults), None if log is None else Path(log)
    _check_choices(where, seed, texts, time_scale)
    if isinstance(mission, Plan):
        mission = mission.mission
    elif not isinstance(mission, Mission):
        mission = (load_planned_mission if is_plan(Path(mission)) else load_mission)(Path(mission))
    common.check_for_real_time(mission)
    check_can_fly(mission)
    check_outputs((), (log_path, Kind.LOG))
    common.say_warnings(mission.warnings + gains_set_aside(mission))
    compile_for(mission, common.TO_FLY if where == "lab" else common.TO_SIMULATE)
    plan = make_open_plan(mission)
    parsed = parse_faults(texts, plan.mission)
    if where == "simulation":
        from affineswarm.scripting.simulated import Simulated

        return Swarm(plan.mission, Simulated(plan, seed, parsed, log_path, view=view))
    from affineswarm.commands.live import BenchChoice
    from affineswarm.scripting.real_time import RealTime
    from hil.bench.launch import Hardware

    bench = BenchChoice(Hardware(seed), time_scale=time_scale).with_faults(parsed) if where == "bench" else None
    return Swarm(plan.mission, RealTime(plan, bench, log_path or common.new_log_path(mission), reset=reset, view=view))


def _check_choices(where: str, seed: int, faults: list[str], time_scale: float) -> None:
    if where not in ("simulation", "bench", "lab"):
        raise InputError(f"where is {where!r}. Use 'simulation', 'bench' or 'lab'.")
    if seed < 0:
        raise InputError(f"seed is {seed}, but must be 0 or more.")
    if not 0.05 <= time_scale <= 1:
        raise InputError(f"time_scale is {time_scale}, but must be from 0.05 to 1.")
    if where == "lab" and (faults or time_scale != 1):
        raise InputError("`faults` and `time_scale` work only on virtual hardware. Leave them out in the lab.")
