"""The commands `init` and `plan`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import TERMINAL, print_json, say, show_table
from swarmbus.errors import InputError


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("mission.yaml"),
    fleet: Annotated[
        Path | None, typer.Option(help="Build the mission for this Crazyswarm or Crazyswarm2 fleet file.")
    ] = None,
    example: Annotated[
        str | None, typer.Option(help="Copy a shipped mission: demo, identify, door9, lab6, ...")
    ] = None,
) -> None:
    """Write a commented mission to start from."""
    from affineswarm.commands.template import example_text, mission_text
    from firmware_params.user_files.writing import write_text

    if os.path.lexists(path):
        raise InputError(f"{path}: exists already, and is left as it is. Give another name.")
    identify = example == "identify"
    if fleet and example and not identify:
        raise InputError(f"--example {example} has its own vehicles. Leave out --fleet or --example.")
    write_text(
        path, example_text(example) if example and not identify else mission_text(path, fleet, identify=identify)
    )
    if fleet:
        _say_fleet_summary(path)
    else:
        say(f"Wrote {path}. Next: affineswarm simulate {shlex.quote(str(path))}")


def _say_fleet_summary(path: Path) -> None:
    from affineswarm.commands.fleet_summary import summarise_fleet
    from affineswarm.runtime.announcements import say_warnings
    from affineswarm.runtime.compiling import compile_if_needed

    compile_if_needed(TERMINAL, "planner", "sampling")
    summary = summarise_fleet(path)
    say_warnings(TERMINAL, summary.warnings)
    say(f"Wrote {path}. Its room is a guess: measure yours before you fly.")
    for label, fact in summary.facts.items():
        say(f"  {label + ':':<11}{fact}")
    if summary.problems:
        say("\n  - ".join(["It cannot be flown yet:", *summary.problems]), "red")
    else:
        say("Nothing in these files prevents a flight.", "green")
    say(f"Next: {summary.next_command}")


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
    from affineswarm.runtime.loading import get_plan
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs, write_text
    from groundstation.mission.mission import listed
    from groundstation.planning.storage import plan_text
    from groundstation.report import crazyswarm, reports, tables

    check_outputs(
        [mission], (csv, FileKind.TABLE), (save, FileKind.PLAN), (preview, FileKind.PAGE), (picture, FileKind.PICTURE)
    )
    if export and export.exists() and not export.is_dir():
        raise InputError(f"{export}: is a file, and is left as it is. Give --export a folder.")
    certified = get_plan(TERMINAL, mission, without)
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
        say(f"Landing on a top at z = {top:g} m, which must be flat and carry their weight: {names}.")
    if certified.paper:
        say("The paper's figures: " + ", ".join(f"{k} = {v:.4f}" for k, v in summary["paper"].items() if k != "gains"))
    if export:
        fit = crazyswarm.export_trajectories(certified, export)
        summary["export"] = vars(fit)
        say(
            f"Exported {fit.pieces} pieces for each vehicle. Their fitting error uses "
            f"{1e3 * fit.error:.2f} mm of the {1e3 * fit.margin:.1f} mm margin."
        )
        if fit.left_over:
            say(
                f"Warning: {export} also holds {listed(fit.left_over, 50)}, which this plan did not write. Do not fly "
                "them with the new ones.",
                "yellow",
            )
        if fit.pieces > crazyswarm.MEMORY_PIECES:
            say(
                f"Warning: a Crazyflie's memory holds {crazyswarm.MEMORY_PIECES} pieces; upload them in parts.",
                "yellow",
            )
    if csv:
        tables.write_plan_csv(csv, certified, csv_rate)
    if save:
        write_text(save, plan_text(certified))
    if preview:
        reports.write_preview(certified, preview)
    if picture:
        write_text(picture, reports.plan_picture(certified))
    for written in filter(None, (export, csv, save, preview, picture)):
        say(f"Wrote {written}")
    if as_json:
        print_json(summary)
