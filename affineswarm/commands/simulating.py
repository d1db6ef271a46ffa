"""The commands `simulate` and `campaign`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import TERMINAL, print_json, say, show_table
from swarmbus.errors import InputError


def simulate(
    mission: flags.MissionPath,
    seed: flags.Seed = 0,
    ideal: Annotated[bool, typer.Option("--ideal", help="Simulate no noise, delay, gust or model error.")] = False,
    fault: flags.Faults = None,
    runs: Annotated[int | None, flags.shared_number("runs", "Simulate this many seeds, from --seed on.")] = None,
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
    loss: Annotated[float | None, flags.shared_number("loss", "The share of packets lost. [default: 0.01]")] = None,
    mocap_rate: Annotated[
        float | None, flags.shared_number("mocap_rate", "The mocap's frame rate in Hz. [default: 100]")
    ] = None,
    mocap_burst: Annotated[
        int | None, flags.shared_number("mocap_burst", "How many mocap frames arrive together.")
    ] = None,
    dask: flags.Dask = None,
) -> None:
    """Fly the real flight code in lockstep against the simulated lab."""
    from affineswarm.runtime import announcements, loading
    from affineswarm.runtime.simulating import SimulationRequest, run_simulation
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs
    from groundstation.flight.radio_assignment import assign_radios
    from groundstation.flight.radio_budget import ACCEPTED_LOAD, radio_budget

    if dask and not runs:
        raise InputError("--dask spreads many runs over a cluster. Add --runs N.")
    check_outputs([mission], (csv, FileKind.TABLE), (log, FileKind.LOG))
    plan = loading.get_plan(TERMINAL, mission, without, loading.TO_SIMULATE, output=output, rate=rate, radios=radios)
    log = log or loading.new_log_path(plan.mission)
    request = SimulationRequest(
        seed, ideal, fault, runs, over_radio, world, loss, mocap_rate, mocap_burst, dask, log, csv, csv_rate
    )
    outcome = run_simulation(TERMINAL, plan, request)
    result = outcome.result
    if runs:
        _say_statistics(outcome.statistics)
    if unmodelled := result.details.get("unmodelled_parameters"):
        say(f"Warning: `fly` would write {', '.join(unmodelled)}, which the simulation cannot model.", "yellow")
    if unmodelled := result.details.get("unmodelled_variables"):
        say(f"Warning: `fly` would log {', '.join(unmodelled)}, which the simulation has no values for.", "yellow")
    if preflight := result.details.get("preflight"):
        announcements.say_preflight(TERMINAL, preflight)
    announcements.say_events(TERMINAL, result.events)
    kind = (
        f"simulated, seed {outcome.statistics.get('worst_seed', seed)}, {result.real_time_factor:.0f} times real time"
    )
    announcements.say_result(TERMINAL, result, plan.mission, kind)
    dongles = radio_budget(assign_radios(plan.mission)).radios
    if not over_radio and any(dongle.rate_at(ACCEPTED_LOAD) < outcome.loop_rate for dongle in dongles):
        say(f"This fleet's radios cannot carry {outcome.loop_rate:g} Hz. Add --over-radio to fly at what they can.")
    announcements.say_log(TERMINAL, result)
    if as_json:
        print_json(outcome.combined.summary())
    raise typer.Exit(int(not announcements.is_success(outcome.combined)))


def _say_statistics(statistics: dict[str, Any]) -> None:
    worst, over = statistics["worst_deviation"], statistics["over_delta"]
    say(
        f"{statistics['runs']} simulated runs: "
        f"{', '.join(f'{count} {name}' for name, count in statistics['outcomes'].items())}."
    )
    say("Worst deviation of a run: " + ", ".join(f"{name} {100 * value:.1f} cm" for name, value in worst.items()) + ".")
    say(
        f"Chance of going beyond δ = {100 * statistics['delta']:g} cm: {over['chance']:.1%} "
        f"(95 % interval {over['interval'][0]:.1%} to {over['interval'][1]:.1%})."
    )
    if statistics["least_delta"]:
        say(
            f"The least δ that these runs support is {100 * statistics['least_delta']:.1f} cm: none would have been "
            "held or aborted, and with 95 % confidence that is true of "
            f"{statistics['least_delta_covers']:.1%} of flights."
        )
    else:
        say("Some runs ended early, so they support no δ. Raise safety.delta and simulate again.", "yellow")
    say(f"The worst run was --seed {statistics['worst_seed']}:")


def campaign(
    missions: Annotated[
        list[Path] | None, typer.Argument(metavar="[MISSION]...", help="[default: lab6, pyramid7, hall49]")
    ] = None,
    faults: Annotated[int, typer.Option(min=1, max=100_000, help="The number of runs with one fault or two.")] = 510,
    clean: Annotated[int, typer.Option(min=0, max=100_000, help="The number of runs without a fault.")] = 201,
    seed: flags.Seed = 0,
    over_radio: flags.OverRadio = False,
    output: flags.Output = None,
    dask: flags.Dask = None,
    as_json: flags.Json = False,
) -> None:
    """Simulate many flights with random faults, one or two at a time, and count what happened to every vehicle."""
    from affineswarm.runtime.loading import EXAMPLES, TO_SIMULATE, get_plan
    from affineswarm.runtime.simulating import fly_with_progress
    from hil import campaign as campaigns

    paths = missions or [EXAMPLES / f"{name}.yaml" for name in ("lab6", "pyramid7", "hall49")]
    jobs = campaigns.draw_jobs(
        [get_plan(TERMINAL, path, needs=TO_SIMULATE, output=output) for path in paths],
        faults,
        clean,
        seed,
        radios=over_radio,
    )
    flights = fly_with_progress(TERMINAL, jobs, dask)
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
    say("The columns obstacles, deviation and landing cover the healthy vehicles. The column contacts covers all.")
    say(
        f"With mocap gaps of up to {campaigns.ROUTINE_GAP:g} s, {routine.completed} of {routine.runs} runs completed. "
        f"With gaps of up to {campaigns.BRIEF_GAP:g} s, {brief.runs - brief.runs_with_contact} of {brief.runs} runs "
        "had no contact."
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
