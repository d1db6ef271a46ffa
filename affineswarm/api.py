"""The public Python API."""

import os
from collections.abc import Iterable
from pathlib import Path

from affineswarm.scripting.swarm import Swarm, connect
from firmware_params.user_files.kinds import Kind, is_plan
from firmware_params.user_files.writing import check_outputs, write_text
from groundstation.flight.result import FlightResult
from groundstation.mission.load import load_mission
from groundstation.mission.mission import Mission
from groundstation.mission.unit_checks import check_can_fly
from groundstation.planning.plan import Plan, make_plan
from groundstation.planning.storage import load_plan, plan_text
from hil import lockstep
from hil.simulation.flight import Options, write_log
from hil.world.conditions import IDEAL, LAB
from hil.world.faults import parse_faults
from swarmbus.errors import InputError
from swarmbus.messages import Event

__all__ = ["Event", "FlightResult", "Mission", "Plan", "Swarm", "connect", "load", "plan", "save_plan", "simulate"]

AnyPath = str | os.PathLike[str]


def load(path: AnyPath) -> Mission:
    """Read a mission file and the files it names. Raises InputError."""
    return load_mission(Path(path))


def plan(source: Mission | AnyPath) -> Plan:
    """Plan and certify a mission or a mission file, or read a saved plan and certify it again. Raises NoSafePlan."""
    if isinstance(source, Mission):
        return make_plan(source)
    return load_plan(Path(source)) if is_plan(Path(source)) else make_plan(load(source))


def save_plan(plan: Plan, path: AnyPath) -> None:
    """Write a plan, with its whole mission, as JSON."""
    write_text(Path(path), plan_text(plan))


def simulate(
    source: Plan | Mission | AnyPath,
    *,
    seed: int = 0,
    ideal: bool = False,
    faults: Iterable[str] = (),
    log: AnyPath | None = None,
) -> FlightResult:
    """Fly in lockstep against the lab world. `faults` are written as for --fault; `log` names an MCAP file to write."""
    if seed < 0:
        raise InputError(f"seed is {seed}, but must be 0 or more.")
    certified = source if isinstance(source, Plan) else plan(source)
    check_can_fly(certified.mission)
    check_outputs((), (None if log is None else Path(log), Kind.LOG))
    texts = [faults] if isinstance(faults, str) else faults
    parsed = parse_faults(texts, certified.mission)
    options = Options(seed, IDEAL if ideal else LAB, parsed, trace_rate=None if log is None else 0.0)
    flight = lockstep.simulate(certified, options)
    return flight.result if log is None else write_log(Path(log), certified, options, flight)
