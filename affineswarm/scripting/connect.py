"""`connect`: check a script's choices, start the simulation or the processes, and run the first preflight."""

import functools
from collections.abc import Iterable

from affineswarm.runtime import loading
from affineswarm.runtime.announcements import say_preflight
from affineswarm.runtime.backend import Backend
from affineswarm.runtime.loading import AnyPath, MissionSource
from affineswarm.runtime.options import check_number, optional_path, texts_of
from affineswarm.runtime.reporter import LoggingReporter
from affineswarm.scripting.swarm import Swarm, Where, release_vehicles
from affineswarm.shadows import check_not_shadowed
from firmware_params.user_files.kinds import FileKind
from firmware_params.user_files.writing import check_outputs
from groundstation.mission.mission import Mission
from groundstation.planning.plan import Plan, make_open_plan
from hil.world.faults import Fault
from swarmbus.errors import InputError

_reporter = functools.cache(LoggingReporter)  # one for the whole program, since it has a thread


def connect(
    mission: MissionSource,
    where: Where = "simulation",
    *,
    seed: int = 0,
    faults: Iterable[str] = (),
    log: AnyPath | None = None,
    view: bool = False,
    reset: bool = False,
    time_scale: float = 1.0,
    as_placed: bool = False,
    world: AnyPath | None = None,
) -> Swarm:
    """Connect to a swarm and run preflight. No motor turns before `take_off`. docs/scripting.md has the details."""
    reporter, log_path = _reporter(), optional_path("log", log)
    seed, time_scale = int(check_number("seed", seed)), float(check_number("time_scale", time_scale))
    texts, world = texts_of("faults", faults), optional_path("world", world)
    _check_choices(where, texts, time_scale, world)
    try:
        loaded = loading.read_mission(mission, to_measure=as_placed)
        loading.check_for_real_time(loaded)
        check_outputs((), (log_path, FileKind.LOG))
        loaded = loading.get_mission(reporter, loaded, needs=loading.TO_FLY if where == "lab" else loading.TO_SIMULATE)
        truly = loading.true_mission(reporter, loaded, world)
        release_vehicles(loaded, where)
        if as_placed:
            truly = truly or loaded
            loaded = _as_placed(loaded, where, seed, truly)
        plan = make_open_plan(loaded)
        truly = truly and truly.changed(goals=[])
        parsed = loading.get_faults(reporter, texts, plan)
        if where == "simulation":
            backend = _simulated_backend(plan, seed, parsed, truly, recorded=log_path is not None, view=view)
        else:
            backend = _real_time_backend(plan, where, seed, parsed, truly, time_scale, reset=reset, view=view)
        _run_preflight(backend)
        return Swarm(plan.mission, where, backend, reporter, log_path)
    finally:
        reporter.flush()


def _check_choices(where: str, faults: list[str], time_scale: float, world: AnyPath | None) -> None:
    if where not in ("simulation", "bench", "lab"):
        raise InputError(f"where is {where!r}. Use 'simulation', 'bench' or 'lab'.")
    if where == "lab" and (faults or time_scale != 1 or world is not None):
        raise InputError("`faults`, `time_scale` and `world` work only on virtual hardware. Leave them out in the lab.")


def _as_placed(mission: Mission, where: Where, seed: int, truly: Mission) -> Mission:
    check_not_shadowed("calibration")
    from affineswarm.runtime import surveying
    from hil.bench.launch import Hardware

    if where == "simulation":
        measure = functools.partial(surveying.simulated_positions, mission, seed, truly)
    else:
        hardware = Hardware(seed) if where == "bench" else None
        measure = functools.partial(surveying.measured_positions, mission, hardware, truly)
    return surveying.mission_as_placed(_reporter(), mission, measure)


def _simulated_backend(
    plan: Plan, seed: int, faults: tuple[Fault, ...], truly: Mission | None, *, recorded: bool, view: bool
) -> Backend:
    from affineswarm.runtime.simulated import SimulatedBackend
    from hil.simulation.flight import Options

    options = Options(seed, faults=faults, trace_rate=0.0 if recorded else None, radios=True, world=truly)
    return SimulatedBackend(_reporter(), plan, options, view=view)


def _real_time_backend(
    plan: Plan,
    where: Where,
    seed: int,
    faults: tuple[Fault, ...],
    truly: Mission | None,
    time_scale: float,
    *,
    reset: bool,
    view: bool,
) -> Backend:
    from affineswarm.runtime.real_time import BenchChoice, RealTimeBackend
    from hil.bench.launch import Hardware

    bench = BenchChoice(Hardware(seed), [], truly, time_scale).with_faults(faults) if where == "bench" else None
    return RealTimeBackend(_reporter(), plan, bench, reset=reset, view=view, unattended=True)


def _run_preflight(backend: Backend) -> None:
    try:
        prepared = backend.session.prepare()
        if backend.address:  # in simulation, only a failure is of interest, and the exception explains that
            say_preflight(_reporter(), prepared.preflight.summary())
        backend.session.certify_take_off(prepared)
    except BaseException:
        backend.close()
        raise
