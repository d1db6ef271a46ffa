"""The public Python API. docs/api.md describes it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from affineswarm.runtime.loading import AnyPath, MissionSource, get_plan, read_mission
from affineswarm.runtime.options import check_number, optional_path, texts_of
from affineswarm.runtime.reporter import SilentReporter
from affineswarm.runtime.simulating import SimulationRequest, run_simulation
from affineswarm.scripting.connect import connect
from affineswarm.scripting.swarm import Swarm
from firmware_params.user_files.kinds import FileKind, is_plan
from firmware_params.user_files.writing import check_outputs, write_text
from groundstation.flight.result import FlightResult
from groundstation.mission.load import load_mission
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.storage import load_plan, plan_text
from swarmbus.errors import InputError
from swarmbus.messages import Event

__all__ = ["Event", "FlightResult", "Mission", "Plan", "Swarm", "connect", "load", "plan", "save_plan", "simulate"]


def load(path: AnyPath | Mapping[str, Any]) -> Mission:
    """Read a mission from a file or a dict with the same keys, and the files that it names. Raises InputError."""
    return load_mission(Path(path)) if isinstance(path, str | os.PathLike) else read_mission(path)


def plan(source: Mission | Mapping[str, Any] | AnyPath) -> Plan:
    """Plan and certify a mission, or read a saved plan and certify it again. Raises NoSafePlan."""
    if isinstance(source, str | os.PathLike) and is_plan(Path(source)):
        return load_plan(Path(source))
    return make_plan(read_mission(source))


def save_plan(plan: Plan, path: AnyPath) -> None:
    """Write a plan, with its whole mission, as JSON."""
    write_text(Path(path), plan_text(plan))


def simulate(
    source: MissionSource,
    *,
    seed: int = 0,
    ideal: bool = False,
    faults: Iterable[str] = (),
    log: AnyPath | None = None,
    runs: int | None = None,
    csv: AnyPath | None = None,
    csv_rate: float = 50.0,
    over_radio: bool = False,
    without: Iterable[str] = (),
    output: str | None = None,
    rate: float | None = None,
    radios: int | None = None,
    world: AnyPath | None = None,
    loss: float | None = None,
    mocap_rate: float | None = None,
    mocap_burst: int | None = None,
    dask: str | None = None,
) -> FlightResult:
    """Fly in lockstep against the simulated lab. Each option is the flag of `affineswarm simulate` with that name.

    Unlike the command, it writes a log only if `log` names one. With `runs`, the result sums up all the runs.
    """
    log_path, csv_path = optional_path("log", log), optional_path("csv", csv)
    request = SimulationRequest(
        seed=int(check_number("seed", seed)),
        ideal=ideal,
        faults=texts_of("faults", faults),
        runs=None if runs is None else int(check_number("runs", runs)),
        over_radio=over_radio,
        world=optional_path("world", world),
        loss=None if loss is None else check_number("loss", loss),
        mocap_rate=None if mocap_rate is None else check_number("mocap_rate", mocap_rate),
        mocap_burst=None if mocap_burst is None else int(check_number("mocap_burst", mocap_burst)),
        dask=dask,
        log=log_path,
        csv=csv_path,
        csv_rate=check_number("csv_rate", csv_rate),
    )
    if dask and not runs:
        raise InputError("`dask` spreads many runs over a cluster. Give `runs` too.")
    inputs = [Path(source)] if isinstance(source, str | os.PathLike) else []
    check_outputs(inputs, (csv_path, FileKind.TABLE), (log_path, FileKind.LOG))
    control = {"output": output, "rate": None if rate is None else check_number("rate", rate), "radios": radios}
    certified = get_plan(SilentReporter(), source, texts_of("without", without), None, **control)
    return run_simulation(SilentReporter(), certified, request).combined
