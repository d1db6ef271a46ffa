"""The commands `demo`, `check`, `fly` and `bench`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import TERMINAL, print_json, say
from swarmbus.errors import InputError, SwarmError

_BENCH_CHECK_PERIOD = 0.2  # wall seconds between checks that the bench still runs. Only a person waits for this


def demo(
    as_json: flags.Json = False,
    log: flags.Log = None,
    seed: flags.Seed = 0,
    time_scale: flags.TimeScale = 1.0,
    view: flags.View = False,
) -> None:
    """Fly six virtual Crazyflies around a pillar and through a door, as real processes, and write the report."""
    from affineswarm.runtime.loading import EXAMPLES

    fly(
        EXAMPLES / "demo.yaml",
        bench=True,
        yes=True,
        report=True,
        view=view,
        as_json=as_json,
        log=log,
        seed=seed,
        time_scale=time_scale,
    )


def check(
    mission: flags.MissionPath,
    bench: flags.Bench = False,
    reset: flags.Reset = False,
    as_placed: flags.AsPlaced = False,
    listen: flags.Listen = False,
    without: flags.Without = None,
    as_json: flags.Json = False,
    output: flags.Output = None,
    rate: flags.Rate = None,
    radios: flags.Radios = None,
    real: flags.Real = None,
    seed: flags.Seed = 0,
    bench_mocap: flags.BenchMocap = "natnet-4.1",
    bench_protocol: flags.BenchProtocol = 12,
    bench_capacity: flags.BenchCapacity = None,
    time_scale: flags.TimeScale = 1.0,
) -> None:
    """Run every preflight check on every vehicle. No motor turns."""
    from affineswarm.commands import live

    _check_bench_flags(bench, real=bool(real), time_scale=time_scale != 1, bench_capacity=bool(bench_capacity))
    hardware = live.choose_hardware(seed, bench_mocap, bench_protocol, bench_capacity)
    plan, choice = live.load_plan_and_bench(
        mission,
        without,
        live.BenchChoice(hardware, real or [], None, time_scale) if bench else None,
        as_placed=as_placed,
        listen=listen,
        output=output,
        rate=rate,
        radios=radios,
    )
    with live.connected(plan, choice, reset=reset) as backend:
        prepared = backend.session.prepare()
        preflight = prepared.preflight
        live.show_preflight(preflight)
        if preflight.passed:
            backend.session.certify_take_off(prepared)
    say("Ready to fly." if preflight.passed else "Not ready to fly.", "green" if preflight.passed else "red")
    if as_json:
        print_json(preflight.summary())
    raise typer.Exit(int(not preflight.passed))


def fly(
    mission: flags.MissionPath,
    bench: flags.Bench = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Arm without asking.")] = False,
    view: flags.View = False,
    fault: flags.Faults = None,
    reset: flags.Reset = False,
    as_placed: flags.AsPlaced = False,
    listen: flags.Listen = False,
    without: flags.Without = None,
    as_json: flags.Json = False,
    csv: flags.Csv = None,
    csv_rate: flags.CsvRate = 50.0,
    log: flags.Log = None,
    report: Annotated[bool, typer.Option("--report", help="Write the HTML report beside the log.")] = False,
    output: flags.Output = None,
    rate: flags.Rate = None,
    radios: flags.Radios = None,
    real: flags.Real = None,
    seed: flags.Seed = 0,
    world: flags.World = None,
    bench_mocap: flags.BenchMocap = "natnet-4.1",
    bench_protocol: flags.BenchProtocol = 12,
    bench_capacity: flags.BenchCapacity = None,
    time_scale: flags.TimeScale = 1.0,
) -> None:
    """Run preflight, arm the vehicles and fly the mission in real time."""
    from affineswarm.commands import live
    from affineswarm.runtime import announcements, loading
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs
    from groundstation.log.reader import read_log
    from groundstation.report.reports import write_report
    from groundstation.report.tables import write_flight_csv

    _check_bench_flags(
        bench,
        fault=bool(fault),
        real=bool(real),
        world=bool(world),
        time_scale=time_scale != 1,
        bench_capacity=bool(bench_capacity),
    )
    page = _report_path(log) if log and report else None
    check_outputs([mission], (csv, FileKind.TABLE), (log, FileKind.LOG), (page, FileKind.PAGE))
    hardware = live.choose_hardware(seed, bench_mocap, bench_protocol, bench_capacity)
    plan, choice = live.load_plan_and_bench(
        mission,
        without,
        live.BenchChoice(hardware, real or [], None, time_scale) if bench else None,
        as_placed=as_placed,
        listen=listen,
        world=world,
        output=output,
        rate=rate,
        radios=radios,
    )
    if choice:
        choice = choice.with_faults(loading.get_faults(TERMINAL, fault, plan))
    result = live.fly_live(plan, choice, log or loading.new_log_path(plan.mission), ask=not yes, reset=reset, view=view)
    announcements.say_result(TERMINAL, result, plan.mission, "on the bench" if bench else "measured")
    summary = result.summary()
    if result.log and result.log.is_file():
        announcements.say_log(TERMINAL, result)
        if csv:
            write_flight_csv(csv, plan.mission.names, read_log(result.log).tracks, csv_rate)
        if report:
            page = _report_path(result.log)
            write_report(read_log(result.log), page)
            summary["report"] = str(page)
            say(f"Report: {page.resolve()}")
    if as_json:
        print_json(summary)
    raise typer.Exit(int(not announcements.is_success(result)))


def _report_path(log: Path) -> Path:
    return log.with_name(f"{log.name.removesuffix('.mcap')}.html")


def _check_bench_flags(bench: bool, **given: bool) -> None:
    """Refuse the flags that were given but need --bench."""
    if not bench and (names := [f"--{name.replace('_', '-')}" for name, used in given.items() if used]):
        raise InputError(f"{', '.join(names)} works only on virtual hardware. Add --bench.")


def bench(
    mission: Annotated[Path | None, typer.Argument(metavar="[MISSION]", help="[default: the demo]")] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="Where to write a mission for this bench.")] = Path(
        "bench.yaml"
    ),
    seed: flags.Seed = 0,
    off: Annotated[list[str] | None, typer.Option("--off", help="This vehicle is switched off; repeatable.")] = None,
    output: flags.Output = None,
    radios: flags.Radios = None,
    world: flags.World = None,
    bench_mocap: flags.BenchMocap = "natnet-4.1",
    bench_protocol: flags.BenchProtocol = 12,
) -> None:
    """Serve virtual Crazyflies and a mocap system on 127.0.0.1 until Ctrl-C."""
    import signal

    from msgspec.structs import replace

    from affineswarm.commands import live
    from affineswarm.runtime import announcements, loading
    from affineswarm.runtime.compiling import compile_if_needed
    from calibration.results import as_yaml
    from firmware_params.user_files.kinds import BENCH_HEADER, FileKind
    from firmware_params.user_files.writing import check_outputs, write_text
    from groundstation.flight.subprocesses import Subprocesses
    from groundstation.mission.load import load_mission
    from hil.bench.launch import RunningBench, bench_mission_file, fixed_network

    check_outputs([mission] if mission else [], (out, FileKind.BENCH))
    loaded = load_mission(mission or loading.EXAMPLES / "demo.yaml").with_control(output=output, radios=radios)
    announcements.say_warnings(TERMINAL, loaded.warnings)
    if unknown := [name for name in off or () if name not in loaded.names]:
        raise InputError(
            f"--off {unknown[0]}: {loaded.source} has no such vehicle. Use one of {', '.join(loaded.names[:8])}."
        )
    hardware = live.choose_hardware(seed, bench_mocap, bench_protocol)
    hardware = replace(hardware, switched_off=[loaded.names.index(name) for name in off or ()])
    compile_if_needed(TERMINAL, "world")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Subprocesses() as subprocesses:
        truly = loading.true_mission(TERMINAL, loaded, world)
        running = RunningBench(
            loaded, hardware, subprocesses, truly=truly, network=fixed_network(loaded), over_udp=True
        )
        running.wait_until_ready()
        write_text(out, BENCH_HEADER + as_yaml(bench_mission_file(running.deployment)))
        for vehicle in running.deployment.mission.vehicles:
            say(f"{vehicle.name}: {vehicle.uri}")
        say(
            f"Mocap: {running.deployment.bridge_job().source}\nServing until Ctrl-C. In another terminal: "
            f"affineswarm fly {out}"
        )
        try:
            while not subprocesses.has_ended("bench"):
                time.sleep(_BENCH_CHECK_PERIOD)
        except KeyboardInterrupt:
            return
        raise SwarmError(subprocesses.describe_exit("bench"))
