"""The public Python API. docs/api.md describes it."""

import numbers
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from affineswarm.runtime import limits
from affineswarm.runtime.loading import AnyPath, MissionSource, get_plan, read_mission
from affineswarm.runtime.reporter import SilentReporter
from affineswarm.runtime.simulating import SimulationRequest, run_simulation
from affineswarm.scripting.connect import connect
from affineswarm.scripting.swarm import Swarm
from firmware_params.user_files.kinds import FileKind, is_plan
from firmware_params.user_files.writing import check_outputs, write_text
from groundstation.flight.result import FlightResult
from groundstation.mission.load import load_mission, mission_from_dict
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.storage import load_plan, plan_text
from swarmbus.errors import InputError
from swarmbus.messages import Event

__all__ = ["Event", "FlightResult", "Mission", "Plan", "Swarm", "connect", "load", "plan", "save_plan", "simulate"]


def load(path: AnyPath | Mapping[str, Any]) -> Mission:
    """Read a mission from a file or a dict with the same keys, and the files that it names. Raises InputError."""
    return mission_from_dict(path) if isinstance(path, Mapping) else load_mission(Path(path))


def plan(source: Mission | Mapping[str, Any] | AnyPath) -> Plan:
    """Plan and certify a mission, or read a saved plan and certify it again. Raises NoSafePlan."""
    if not isinstance(source, Mission | Mapping) and is_plan(Path(source)):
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
    given = {"seed": seed, "runs": runs, "csv_rate": csv_rate, "loss": loss, "mocap_rate": mocap_rate}
    for name, value in (given | {"mocap_burst": mocap_burst, "rate": rate}).items():
        _check_number(name, value)
    if dask and not runs:
        raise InputError("`dask` spreads many runs over a cluster. Give `runs` too.")
    log_path, csv_path = (None if path is None else Path(path) for path in (log, csv))
    inputs = [] if isinstance(source, Mission | Plan | Mapping) else [Path(source)]
    check_outputs(inputs, (csv_path, FileKind.TABLE), (log_path, FileKind.LOG))
    left_out = [without] if isinstance(without, str) else list(without)
    certified = get_plan(SilentReporter(), source, left_out, None, output=output, rate=rate, radios=radios)
    request = SimulationRequest(
        seed, ideal, faults, runs, over_radio, world, loss, mocap_rate, mocap_burst, dask, log_path, csv_path, csv_rate
    )
    return run_simulation(SilentReporter(), certified, request).combined


def _check_number(name: str, value: Any) -> None:
    low, high = limits.OPTION_RANGES[name]
    is_whole = name in limits.WHOLE_NUMBERS
    kind: Any = numbers.Integral if is_whole else numbers.Real
    if value is not None and not (isinstance(value, kind) and low <= float(value) <= high):
        allowed = f"{low:g} or more" if name == "seed" else f"from {low:g} to {high:g}"
        raise InputError(f"{name} is {value!r}, but must be {allowed}{', and a whole number' * is_whole}.")
