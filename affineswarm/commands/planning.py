"""`init` and `plan`."""

from pathlib import Path
from typing import Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import print_json, say, show_table
from swarmbus.errors import InputError


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("mission.yaml"),
    fleet: Annotated[
        Path | None, typer.Option(help="Build it round this Crazyswarm or Crazyswarm2 fleet file.")
    ] = None,
    example: Annotated[
        str | None, typer.Option(help="Copy a shipped mission: demo, identify, door9, lab6, ...")
    ] = None,
) -> None:
    """Write a commented mission to start from."""
    from affineswarm.commands.template import example_text, mission_text
    from groundstation.report.files import write_text

    if path.exists():
        raise InputError(f"{path}: exists already, and is left as it is. Give another name.")
    identify = example == "identify"
    if fleet and example and not identify:
        raise InputError(f"--example {example} has its own vehicles. Leave out --fleet or --example.")
    write_text(
        path, example_text(example) if example and not identify else mission_text(path, fleet, identify=identify)
    )
    say(f"Wrote {path}. Next: affineswarm simulate {path}")


def plan(
    mission: flags.MissionPath,
    as_json: flags.Json = False,
    csv: flags.Csv = None,
    csv_rate: flags.CsvRate = 50.0,
    save: Annotated[Path | None, typer.Option(help="Save the plan as JSON, to fly later.")] = None,
    preview: Annotated[Path | None, typer.Option(help="Write an HTML page with a 3-D replay.")] = None,
    picture: Annotated[Path | None, typer.Option(help="Write the view from above as SVG.")] = None,
    export: Annotated[Path | None, typer.Option(help="Write Crazyswarm trajectory CSVs into this folder.")] = None,
    without: flags.Without = None,
) -> None:
    """Plan and certify a mission, and print its margins."""
    from affineswarm.commands.common import get_plan, keep_inputs
    from groundstation.mission.mission import listed
    from groundstation.planning.storage import plan_text
    from groundstation.report import crazyswarm, files, reports, tables

    keep_inputs([mission], csv, save, preview, picture)
    certified = get_plan(mission, without)
    summary = certified.summary()
    say(
        f"Certified in {certified.planning_time:.2f} s: {summary['vehicles']} vehicles in {summary['dimension']} "
        f"dimensions, led by {', '.join(summary['leaders'])}; {summary['duration']:.1f} s, of which "
        f"{summary['transit_duration']:.1f} s and {summary['travel_distance']:.2f} m in transit. The graph "
        f"magnifies a steady error by up to {summary['magnification']:.1f}.",
        "green",
    )
    show_table(("", "worst", "limit", "margin", "where"), reports.certificate_rows(summary["certificate"]))
    tops = certified.lands_on_tops
    for top in sorted(set(tops.values())):
        names = listed([name for name in tops if tops[name] == top], len(tops))
        say(f"Landing on a top at z = {top:g} m, which must be flat and bear them: {names}.")
    if certified.paper:
        say("The paper's figures: " + ", ".join(f"{k} = {v:.4f}" for k, v in summary["paper"].items() if k != "gains"))
    if export:
        fit = crazyswarm.export_trajectories(certified, export)
        summary["export"] = vars(fit)
        say(
            f"Exported {fit.pieces} pieces a vehicle; they use {1e3 * fit.error:.2f} mm of the "
            f"{1e3 * fit.margin:.1f} mm margin."
        )
        if fit.pieces > crazyswarm.MEMORY_PIECES:
            say(
                f"Warning: a Crazyflie's memory holds {crazyswarm.MEMORY_PIECES} pieces; upload them in parts.",
                "yellow",
            )
    if csv:
        tables.write_plan_csv(csv, certified, csv_rate)
    if save:
        files.write_text(save, plan_text(certified))
    if preview:
        reports.write_preview(certified, preview)
    if picture:
        files.write_text(picture, reports.plan_picture(certified))
    for written in filter(None, (export, csv, save, preview, picture)):
        say(f"Wrote {written}")
    if as_json:
        print_json(summary)
