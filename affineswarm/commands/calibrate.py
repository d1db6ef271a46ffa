"""`calibrate thrust`, `calibrate flight` and `calibrate frame`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import print_json, say, show_table

if TYPE_CHECKING:
    from calibration.results import Calibration

app = typer.Typer(
    help="Fit airframe values to recordings, and write a profile.", no_args_is_help=True, rich_markup_mode=None
)

Out = Annotated[
    Path | None,
    typer.Option("--out", "-o", help="The profile to write; its plot goes beside it. [default: a new file]"),
]
Base = Annotated[
    str | None, typer.Option("--base", help="The profile to refine. [default: the recording's own, else cf21]")
]


def _unused(stem: str) -> Path:
    names = (Path(f"{stem}{f'-{k}' if k > 1 else ''}.yaml") for k in itertools.count(1))
    return next(path for path in names if not path.exists() and not path.with_suffix(".html").exists())


def _finish(calibration: "Calibration", inputs: list[Path], out: Path, base: str, as_json: bool, **more: str) -> None:
    from affineswarm.commands.common import keep_inputs
    from firmware_params.airframe import load_profile

    plot = out.with_suffix(".html")
    keep_inputs(inputs, out, plot)
    calibration.write_profile(out, load_profile(base).source)
    calibration.write_page(plot)
    show_table(calibration.HEADER, [estimate.row() for estimate in calibration.estimates])
    for note in calibration.notes:
        say(note)
    say(f"Plot: {plot}\nProfile: {out}. Use it in a mission with `airframe: {out}`.")
    if as_json:
        print_json(calibration.summary | {"profile": str(out), "plot": str(plot)} | more)


@app.command()
def thrust(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    out: Out = None,
    base: Base = None,
    as_json: flags.Json = False,
) -> None:
    """The thrust curve, from thrust-stand CSV files with the columns weight[g] and pwm."""
    from calibration.thrust import calibrate_thrust

    _finish(calibrate_thrust(files), files, out or _unused("thrust-profile"), base or "cf21", as_json)


@app.command()
def flight(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    out: Out = None,
    base: Base = None,
    as_json: flags.Json = False,
) -> None:
    """Hover thrust, motor lag, latency, marker tilt and mocap noise, from a flight log or a flight CSV."""
    from calibration.flight import calibrate_flight
    from calibration.recordings import read_recordings

    recordings, base = read_recordings(file, base)
    _finish(calibrate_flight(recordings, str(file)), [file], out or _unused("flight-profile"), base, as_json)


@app.command()
def frame(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A mission, to record from its mocap; or a CSV of poses.")
    ],
    out: Out = None,
    fleet: Annotated[Path | None, typer.Option(help="The fleet file to write. [default: a new file]")] = None,
    base: Base = None,
    bench: flags.Bench = False,
    seed: flags.Seed = 0,
    world: flags.World = None,
    as_json: flags.Json = False,
) -> None:
    """Up axis, units, floor and marker offsets from vehicles at rest, and a fleet file of where they stand."""
    from affineswarm.commands import common
    from calibration.cloud import poses_from_clouds
    from calibration.frame import calibrate_frame, fleet_file, read_rest_csv
    from groundstation.flight.children import Children
    from groundstation.flight.deployment import deploy
    from groundstation.mission.load import load_mission
    from groundstation.mocap.survey import survey
    from groundstation.report.files import write_text
    from groundstation.settings import fleet_markers
    from hil.bench.launch import Hardware, RunningBench

    out, fleet = out or _unused("frame-profile"), fleet or _unused("frame-fleet")
    common.keep_inputs([file], out, fleet)
    mission = None
    if file.suffix.lower() in (".yaml", ".yml"):
        mission = load_mission(file)
        base = base or mission.vehicles[0].profile
        with Children() as children:
            truly = common.as_they_really_are(mission, world)
            running = RunningBench(mission, Hardware(seed), children, truly=truly) if bench else None
            if running:
                running.wait_until_ready()
            bodies, clouds = survey((running.deployment if running else deploy(mission)).bridge_job(), children, 2.0)
        recorded = poses_from_clouds(mission.names, fleet_markers(mission, calibrated=False), bodies, clouds, str(file))
    else:
        recorded = read_rest_csv(file)
    calibration = calibrate_frame(recorded, str(file))
    write_text(fleet, fleet_file(calibration, mission.vehicles if mission else []))
    say(f"Fleet file: {fleet}")
    _finish(calibration, [file], out, base or "cf21", as_json, fleet=str(fleet))
