"""Simulate a plan once or over many seeds. The command `simulate` and the function of that name both use this."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from affineswarm.runtime.announcements import say_simulated_changes
from affineswarm.runtime.loading import AnyPath, get_faults, true_mission
from affineswarm.runtime.reporter import Reporter
from groundstation.flight.result import FlightResult
from groundstation.planning.plan import Plan
from groundstation.report.tables import write_flight_csv
from hil.parallel import Job, fly_all
from hil.simulation import lockstep
from hil.simulation.flight import Options, SimulatedFlight, write_log
from hil.world.conditions import IDEAL, LAB


@dataclass(frozen=True)
class SimulationRequest:
    """The options of `simulate` that do not change the plan. docs/commands.md describes them."""

    seed: int = 0
    ideal: bool = False
    faults: Iterable[str] | None = None
    runs: int | None = None
    over_radio: bool = False
    world: AnyPath | None = None
    loss: float | None = None
    mocap_rate: float | None = None
    mocap_burst: int | None = None
    dask: str | None = None
    log: Path | None = None
    csv: Path | None = None
    csv_rate: float = 50.0


@dataclass(frozen=True)
class SimulationOutcome:
    result: FlightResult  # of the one run, or of the worst of many
    loop_rate: float
    statistics: dict[str, Any]  # over all the runs; empty if there was only one

    @property
    def combined(self) -> FlightResult:
        """The worst run's result, with the figures of all the runs in place of its own."""
        own = {key: value for key, value in self.statistics.items() if key in vars(self.result)}
        others = {key: value for key, value in self.statistics.items() if key not in own}
        return replace(self.result, **own, details=self.result.details | others)


def run_simulation(reporter: Reporter, plan: Plan, request: SimulationRequest) -> SimulationOutcome:
    changes: dict[str, Any] = {
        "loss": request.loss,
        "mocap_rate": request.mocap_rate,
        "mocap_burst": request.mocap_burst,
    }
    conditions = replace(IDEAL if request.ideal else LAB, **{k: v for k, v in changes.items() if v is not None})
    faults, world = get_faults(reporter, request.faults, plan), true_mission(reporter, plan.mission, request.world)
    options = Options(request.seed, conditions, faults, radios=request.over_radio, world=world)
    say_simulated_changes(reporter, plan.mission, over_radio=request.over_radio)
    statistics: dict[str, Any] = {}
    if request.runs:
        from hil import monte_carlo  # it loads SciPy's statistics, which takes a third of a second

        seeds = list(range(request.seed, request.seed + request.runs))
        flights = fly_with_progress(reporter, [(plan, replace(options, seed=seed)) for seed in seeds], request.dask)
        statistics = monte_carlo.summarise(flights, seeds, plan.mission.safety.delta)
        options = replace(options, seed=statistics["worst_seed"])
    options = replace(options, trace_rate=request.csv_rate if request.csv else 0.0 if request.log else None)
    flight = lockstep.simulate(plan, options)
    result = write_log(request.log, plan, options, flight) if request.log else flight.result
    if request.csv:
        write_flight_csv(request.csv, plan.mission.names, flight.tracks(), request.csv_rate)
    return SimulationOutcome(result, flight.control.rate, statistics)


def fly_with_progress(reporter: Reporter, jobs: list[Job], dask: str | None) -> list[SimulatedFlight]:
    done = itertools.count(1)
    with reporter.progress("Flying", len(jobs)) as update:
        return fly_all(jobs, dask, lambda: update(next(done), f"of {len(jobs)} runs"))
