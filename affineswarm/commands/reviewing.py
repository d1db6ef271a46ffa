"""The commands that read a flight log: `report` and `replay`."""

from pathlib import Path
from typing import Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import TERMINAL, print_json, say, show_table


def report(
    log: Annotated[Path, typer.Argument(metavar="LOG")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="[default: beside the log]")] = None,
    csv: flags.Csv = None,
    csv_rate: flags.CsvRate = 50.0,
    repair: Annotated[
        Path | None,
        typer.Option(
            metavar="COPY.mcap",
            help="Also write a whole copy of a log that was cut off or is of an earlier release, for other programs.",
        ),
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Make one offline HTML page from a flight log."""
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs
    from groundstation.log.reader import read_log
    from groundstation.log.repair import write_whole_copy
    from groundstation.report.reports import write_report
    from groundstation.report.tables import write_flight_csv

    flight, out = read_log(log), out or log.with_suffix(".html")
    check_outputs([log], (out, FileKind.PAGE), (csv, FileKind.TABLE), (repair, FileKind.LOG))
    if not flight.complete:
        say(f"Warning: {log} was cut short at t = {flight.tracks.duration:.1f} s.", "yellow")
    if repair:
        if earlier := write_whole_copy(log, repair):
            say(f"The log that was at {repair} is now {earlier}.")
        say(f"Whole copy: {repair.resolve()}")
    write_report(flight, out)
    if csv:
        write_flight_csv(csv, flight.mission.names, flight.tracks, csv_rate)
    say(f"Report: {out.resolve()}")
    if as_json:
        print_json(flight.summary | {"log": str(log), "report": str(out)} | ({"copy": str(repair)} if repair else {}))


def replay(log: Annotated[Path, typer.Argument(metavar="LOG")], as_json: flags.Json = False) -> None:
    """Run the flight code again on the inputs of a logged flight, and show where its commands differ."""
    from affineswarm.runtime.compiling import compile_if_needed
    from groundstation.log.replay import replay as run_again
    from groundstation.mission.mission import listed

    compile_if_needed(TERMINAL, "planner", "flight")
    replayed = run_again(log)
    for core in replayed.cores:
        span = f"{core.ticks:,} ticks, until t = {core.until:.2f} s" if core.ticks else "no ticks"
        say(f"{core.name}: {span}{'' if core.whole else '; from there a part of its journal is missing'}.")
    if replayed.missing:
        say(f"Warning: the log has no journal for {listed(replayed.missing)}. Check their node's release.", "yellow")
    for crash in replayed.crashes:
        again = "It is raised again here." if crash.is_repeated else "It is not raised again here."
        say(f"The journal of {crash.core} ends at t = {crash.t:.2f} s with an error. {again}\n{crash.traceback}", "red")
    if differences := replayed.differences:
        show_table(
            ("first at t", "vehicle", "in", "logged", "replayed", "ticks that differ"),
            (
                (
                    f"{d.t:.3f} s",
                    d.vehicle or "conductor",
                    d.field,
                    _format_value(d.logged),
                    _format_value(d.replayed),
                    str(d.ticks),
                )
                for d in differences
            ),
        )
        say(
            "The commands differ from those logged. Replay uses the logged poses, so look at the first difference.",
            "red",
        )
    else:
        say(f"{'Until then, every' if replayed.crashes else 'Every'} command is the same as logged.", "green")
    if as_json:
        print_json(replayed.summary() | {"log": str(log)})
    raise typer.Exit(int(bool(differences or replayed.crashes)))


def _format_value(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_format_value, value))
    return f"{value:.6g}" if isinstance(value, float) else "nothing" if value is None else str(value)
