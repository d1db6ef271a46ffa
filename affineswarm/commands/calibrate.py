"""The commands `calibrate thrust`, `calibrate flight` and `calibrate frame`."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import TERMINAL, print_json, say, show_table

if TYPE_CHECKING:
    from calibration.results import Calibration
    from firmware_params.airframe import Profile

app = typer.Typer(
    help="Fit airframe values to recordings, and write a profile.", no_args_is_help=True, rich_markup_mode=None
)

Out = Annotated[
    Path | None,
    typer.Option("--out", "-o", help="The profile to write; its plot goes beside it. [default: a new file]"),
]
Base = Annotated[
    str | None, typer.Option("--base", help="The profile to refine. [default: the recording's own, or cf21]")
]


def _free_name(stem: str) -> Path:
    """A name for a YAML file that does not exist yet, and whose plot does not exist either."""
    names = (Path(f"{stem}{f'-{k}' if k > 1 else ''}.yaml") for k in itertools.count(1))
    return next(path for path in names if not path.exists() and not path.with_suffix(".html").exists())


@contextlib.contextmanager
def _calibrating(inputs: list[Path], out: Path) -> Iterator[None]:
    """Check the output paths before the work. Afterwards print any warnings about the inputs, even if it failed."""
    from affineswarm.runtime.announcements import say_warnings
    from firmware_params.user_files.file_warnings import collecting_warnings
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs

    check_outputs(inputs, (out, FileKind.PROFILE), (out.with_suffix(".html"), FileKind.PAGE))
    with collecting_warnings() as warnings:
        try:
            yield
        finally:
            say_warnings(TERMINAL, warnings)


def _load_base_profile(out: Path, base: str) -> "Profile":
    from firmware_params.airframe import load_profile
    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs

    profile = load_profile(base)
    check_outputs(profile.files, (out, FileKind.PROFILE))
    return profile


def _write_results(calibration: "Calibration", out: Path, base: "Profile", as_json: bool, **more: str) -> None:
    plot = out.with_suffix(".html")
    calibration.write_profile(out, base.source)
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
    """Fit the thrust curve to thrust-stand CSV files with the columns weight[g] and pwm."""
    from calibration.thrust import calibrate_thrust

    with _calibrating(files, out := out or _free_name("thrust-profile")):
        profile = _load_base_profile(out, base or "cf21")
        calibration = calibrate_thrust(files, profile.airframe())
    _write_results(calibration, out, profile, as_json)


@app.command()
def flight(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    out: Out = None,
    base: Base = None,
    as_json: flags.Json = False,
) -> None:
    """Fit hover thrust, motor lag, latency, marker tilt and mocap noise to a flight log or a flight's CSV file."""
    from calibration.flight import calibrate_flight
    from calibration.recordings import read_recordings

    with _calibrating([file], out := out or _free_name("flight-profile")):
        recordings, base = read_recordings(file, base)
        profile, calibration = _load_base_profile(out, base), calibrate_flight(recordings, str(file))
    _write_results(calibration, out, profile, as_json)


@app.command()
def frame(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A mission, whose mocap is recorded, or a CSV file of poses.")
    ],
    out: Out = None,
    fleet: Annotated[
        Path | None,
        typer.Option(
            help="The fleet file to write. A lab's own is copied, with the new positions. [default: a new file]"
        ),
    ] = None,
    base: Base = None,
    bench: flags.Bench = False,
    seed: flags.Seed = 0,
    world: flags.World = None,
    as_json: flags.Json = False,
) -> None:
    """Measure the up axis, units, floor and marker offsets of vehicles at rest. Write their positions as a fleet."""
    from affineswarm.commands.measured_fleet import airframes_of, write_measured_fleet
    from affineswarm.runtime import loading
    from affineswarm.runtime.surveying import record_at_rest
    from calibration.frame import calibrate_frame, read_rest_csv
    from firmware_params.airframe import load_profile
    from firmware_params.user_files.kinds import FileKind, kind_of
    from firmware_params.user_files.writing import check_outputs
    from groundstation.mission.load import load_mission
    from hil.bench.launch import Hardware

    out, fleet = out or _free_name("frame-profile"), fleet or _free_name("frame-fleet")
    with _calibrating([file], out):
        mission, units = None, None
        if file.suffix.lower() in (".yaml", ".yml") or kind_of(file) in (FileKind.MISSION, FileKind.BENCH):
            mission = load_mission(file, to_measure=True)
        profiles = {vehicle.profile for vehicle in mission.vehicles} if mission else set()
        inputs = [file, *(path for name in profiles | {world or "cf21"} for path in load_profile(name).files)]
        check_outputs(inputs, (out, FileKind.PROFILE), (fleet, FileKind.FLEET))
        airframes = airframes_of(mission, fleet)
        profile = _load_base_profile(out, base or next(iter(airframes.values()), "cf21"))
        if mission:
            truly = loading.true_mission(TERMINAL, mission, world)
            recorded = record_at_rest(mission, Hardware(seed) if bench else None, truly, frame_is_known=False)
        else:
            recorded, units = read_rest_csv(file)
        calibration = calibrate_frame(recorded, str(file), units, mission.mocap.up if mission else None)
        if not base:
            calibration = calibration.with_own_profiles(airframes, profile)
        positions = {name: found["position"] for name, found in calibration.summary["vehicles"].items()}
        written = write_measured_fleet(fleet, positions, mission)
    say(f"Fleet file: {written}. Use it in a mission with `fleet: {written}`.")
    _write_results(calibration, out, profile, as_json, fleet=str(written))
