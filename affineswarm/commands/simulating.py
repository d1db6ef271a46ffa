"""`simulate` and `campaign`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import print_json, progress, say, show_table
from swarmbus.errors import InputError

if TYPE_CHECKING:
    from hil.parallel import Job
    from hil.simulation.flight import SimulatedFlight


def simulate(
    mission: flags.MissionPath,
    seed: flags.Seed = 0,
    ideal: Annotated[bool, typer.Option("--ideal", help="No noise, delay, gust or model error.")] = False,
    fault: flags.Faults = None,
    runs: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="Rehearse over this many seeds, from --seed on.")
    ] = None,
    as_json: flags.Json = False,
    csv: flags.Csv = None,
    csv_rate: flags.CsvRate = 50.0,
    log: flags.Log = None,
    over_radio: flags.OverRadio = False,
    without: flags.Without = None,
    output: flags.Output = None,
    rate: flags.Rate = None,
    radios: flags.Radios = None,
    world: flags.World = None,
    loss: Annotated[float | None, flags.number("--loss", 0, 0.9, "The share of packets lost. [default: 0.01]")] = None,
    mocap_rate: Annotated[float | None, flags.number("--mocap-rate", 30, 500, "In Hz. [default: 100]")] = None,
    mocap_burst: Annotated[int | None, typer.Option(min=1, max=16, help="Frames that arrive together.")] = None,
    dask: flags.Dask = None,
) -> None:
    """Fly the real flight code in lockstep against the simulated lab."""
    from dataclasses import replace

    from affineswarm.commands import common
    from firmware_params.user_files.kinds import Kind
    from firmware_params.user_files.writing import check_outputs
    from groundstation.flight.radio_assignment import assign_radios
    from groundstation.flight.radio_budget import ACCEPTED, radio_budget
    from groundstation.report.tables import write_flight_csv
    from hil import lockstep, monte_carlo
    from hil.simulation.flight import Options, write_log
    from hil.world.conditions import IDEAL, LAB

    if dask and not runs:
        raise InputError("--dask spreads the runs of a rehearsal. Add --runs N.")
    check_outputs([mission], (csv, Kind.TABLE), (log, Kind.LOG))
    plan = common.get_plan(mission, without, common.TO_SIMULATE, output=output, rate=rate, radios=radios)
    faults = common.get_faults(fault, plan)
    truly = common.as_they_really_are(plan.mission, world)
    changes: dict[str, Any] = {"loss": loss, "mocap_rate": mocap_rate, "mocap_burst": mocap_burst}
    conditions = replace(IDEAL if ideal else LAB, **{key: value for key, value in changes.items() if value is not None})
    options = Options(seed, conditions, faults, radios=over_radio, world=truly)
    common.say_rehearsed_markers(plan.mission)
    if over_radio:
        common.say_rehearsed_radios(plan.mission)
    spread: dict[str, Any] = {}
    if runs:
        seeds = list(range(seed, seed + runs))
        flights = _fly_all([(plan, replace(options, seed=each)) for each in seeds], dask)
        spread = monte_carlo.summarise(flights, seeds, plan.mission.safety.delta)
        _say_rehearsal(spread)
        options = replace(options, seed=spread["worst_seed"])

    options = replace(options, trace_rate=csv_rate if csv else 0.0)
    flight = lockstep.simulate(plan, options)
    result = write_log(log or common.new_log_path(plan.mission), plan, options, flight)
    if unmodelled := result.details.get("unmodelled_parameters"):
        say(f"Warning: `fly` would write {', '.join(unmodelled)}, which the rehearsal cannot model.", "yellow")
    if unmodelled := result.details.get("unmodelled_variables"):
        say(f"Warning: `fly` would log {', '.join(unmodelled)}, which the rehearsal has no values for.", "yellow")
    if preflight := result.details.get("preflight"):
        common.say_preflight(preflight)
    common.say_events(result.events)
    common.say_result(
        result, plan.mission, f"simulated, seed {options.seed}, {result.real_time_factor:.0f} times real time"
    )
    budget = radio_budget(assign_radios(plan.mission))
    if not over_radio and any(radio.rate_at(ACCEPTED) < flight.control.rate for radio in budget.radios):
        say(f"This fleet's radios cannot carry {flight.control.rate:g} Hz. Add --over-radio to fly at what they can.")
    if csv:
        write_flight_csv(csv, plan.mission.names, flight.tracks(), csv_rate)
    common.say_log(result)
    if as_json:
        print_json(result.summary() | spread)
    raise typer.Exit(
        int(spread["outcome"] != "completed" or spread["collisions"] > 0) if runs else common.exit_status(result)
    )


def _fly_all(jobs: "list[Job]", dask: str | None) -> "list[SimulatedFlight]":
    from hil.parallel import fly_all

    done = itertools.count(1)
    with progress("Flying", len(jobs)) as update:
        return fly_all(jobs, dask, lambda: update(next(done), f"of {len(jobs)} runs"))


def _say_rehearsal(spread: dict[str, Any]) -> None:
    worst, over = spread["worst_deviation"], spread["over_delta"]
    say(
        f"{spread['runs']} simulated runs: "
        f"{', '.join(f'{count} {name}' for name, count in spread['outcomes'].items())}."
    )
    say("Worst deviation of a run: " + ", ".join(f"{name} {100 * value:.1f} cm" for name, value in worst.items()) + ".")
    say(
        f"Chance of going beyond δ = {100 * spread['delta']:g} cm: {over['chance']:.1%} "
        f"(95 % interval {over['interval'][0]:.1%} to {over['interval'][1]:.1%})."
    )
    if spread["least_delta"]:
        say(
            f"The least δ that these runs support is {100 * spread['least_delta']:.1f} cm: none would have been "
            f"held or aborted, and with 95 % confidence that goes for {spread['least_delta_covers']:.1%} of flights."
        )
    else:
        say("Some runs ended early, so they support no δ. Raise safety.delta and rehearse again.", "yellow")
    say(f"The worst run was --seed {spread['worst_seed']}:")


def campaign(
    missions: Annotated[
        list[Path] | None, typer.Argument(metavar="[MISSION]...", help="[default: lab6, pyramid7, hall49]")
    ] = None,
    faults: Annotated[int, typer.Option(min=1, max=100_000, help="Runs with one fault or two.")] = 510,
    clean: Annotated[int, typer.Option(min=0, max=100_000, help="Runs with none.")] = 201,
    seed: flags.Seed = 0,
    over_radio: flags.OverRadio = False,
    output: flags.Output = None,
    dask: flags.Dask = None,
    as_json: flags.Json = False,
) -> None:
    """Fly many seeded faults, one or two at a time, and count what became of every vehicle."""
    from affineswarm.commands.common import EXAMPLES, TO_SIMULATE, get_plan
    from hil import campaign as campaigns

    paths = missions or [EXAMPLES / f"{name}.yaml" for name in ("lab6", "pyramid7", "hall49")]
    jobs = campaigns.draw_jobs(
        [get_plan(path, needs=TO_SIMULATE, output=output) for path in paths], faults, clean, seed, radios=over_radio
    )
    flights = _fly_all(jobs, dask)
    tallies, failures = campaigns.tally(jobs, flights), campaigns.failures(jobs, flights)
    routine, brief = (campaigns.tally_gaps(jobs, flights, gap) for gap in (campaigns.ROUTINE_GAP, campaigns.BRIEF_GAP))
    show_table(
        ("fault", "runs", "completed", "flew away", "healthy touched", "obstacles", "deviation", "landing", "contacts"),
        (
            (
                kind + " (apart)" * (kind in campaigns.UNSURVIVABLE),
                *map(str, (t.runs, t.completed, t.fly_aways, t.healthy_touched, t.obstacle_hits)),
                f"{100 * t.worst_deviation:.1f} cm",
                f"{t.fastest_landing:.2f} m/s",
                f"{t.contacts} in {t.runs_with_contact} runs",
            )
            for kind, t in tallies.items()
        ),
    )
    say("Obstacles, deviation and landing are of healthy vehicles; contacts are of every vehicle, with anything.")
    say(
        f"Mocap gaps of up to {campaigns.ROUTINE_GAP:g} s: {routine.completed} of {routine.runs} completed. Of up to "
        f"{campaigns.BRIEF_GAP:g} s: {brief.runs - brief.runs_with_contact} of {brief.runs} touched nothing."
    )
    if adrift := sum(t.adrift for t in tallies.values()):
        say(f"{adrift} vehicles without poses, a link or a motor drifted over {campaigns.FLOWN_ASIDE:g} m.")
    for failure in failures:
        say(f"Failed: affineswarm {failure}", "red")
    say(f"{len(failures)} of {len(jobs)} simulated runs failed.", "red" if failures else "green")
    if as_json:
        kinds = {kind: vars(tally) for kind, tally in tallies.items()}
        print_json({"kinds": kinds, "routine_gaps": vars(routine), "brief_gaps": vars(brief), "failures": failures})
    raise typer.Exit(int(bool(failures)))
