"""Arguments and flags that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from affineswarm.runtime.options import OPTION_RANGES


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number.")
    return value


def number(name: str, low: float, high: float, help: str) -> typer.models.OptionInfo:
    """A flag that takes a finite number from `low` to `high`."""
    option: typer.models.OptionInfo = typer.Option(name, min=low, max=high, callback=_finite, help=help)
    return option


def shared_number(name: str, help: str) -> typer.models.OptionInfo:
    """A flag that is also an option of the Python API, which has the same range."""
    return number(f"--{name.replace('_', '-')}", *OPTION_RANGES[name], help)


MissionPath = Annotated[
    Path, typer.Argument(metavar="MISSION", help="A mission file, or a plan saved with `plan --save`.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Csv = Annotated[Path | None, typer.Option("--csv", help="Write a CSV file with a row for each vehicle at each sample.")]
CsvRate = Annotated[float, shared_number("csv_rate", "Samples per second in the CSV file.")]
Log = Annotated[
    Path | None, typer.Option("--log", help="Where to write the flight log. [default: a new file in ./flights]")
]
_MAX_SEED = 1 << 62  # so that a message to the bench can carry it
Seed = Annotated[int, number("--seed", 0, _MAX_SEED, "The random seed of the simulated vehicles, gusts and noise.")]
Faults = Annotated[
    list[str] | None,
    typer.Option("--fault", help="Inject a fault, written as KIND[:VEHICLES]@T[+SECONDS]; repeatable."),
]
Without = Annotated[list[str] | None, typer.Option("--without", help="Plan without this vehicle; repeatable.")]
Output = Annotated[
    str | None, typer.Option("--output", help="rates, full_state or wrench, in place of control.output.")
]
Rate = Annotated[float | None, shared_number("rate", "The control loop's rate in Hz, in place of control.rate.")]
Radios = Annotated[int | None, typer.Option("--radios", help="Spread the vehicles over this many dongles.")]
World = Annotated[str | None, typer.Option("--world", help="A profile of what the simulated vehicles really are.")]
OverRadio = Annotated[
    bool, typer.Option("--over-radio", help="Model the dongles, which limit the loop rate and delay the commands.")
]
Dask = Annotated[
    str | None, typer.Option("--dask", help="Run on a Dask scheduler at this address, or on a `local` one.")
]
Bench = Annotated[bool, typer.Option("--bench", help="Use virtual hardware on 127.0.0.1.")]
BenchMocap = Annotated[
    str, typer.Option("--bench-mocap", help="What the bench streams: natnet-3.0 to natnet-4.3, qualisys or vrpn.")
]
BenchProtocol = Annotated[
    int, typer.Option("--bench-protocol", min=1, max=12, help="The virtual firmware's CRTP protocol.")
]
BenchCapacity = Annotated[
    float | None, number("--bench-capacity", 50, 5000, "Packets a second that the virtual dongles really carry.")
]
Real = Annotated[
    list[str] | None, typer.Option("--real", help="With --bench: this vehicle is real, propellers OFF; repeatable.")
]
Reset = Annotated[bool, typer.Option("--reset", help="Power-cycle vehicles that a stop has locked.")]
TimeScale = Annotated[float, shared_number("time_scale", "Run the bench at this fraction of real time.")]
AsPlaced = Annotated[
    bool, typer.Option("--as-placed", help="Plan from where the vehicles stand, not from their nominal positions.")
]
View = Annotated[bool, typer.Option("--view", help="Serve the live 3-D view, on 127.0.0.1.")]
Listen = Annotated[
    bool, typer.Option("--listen", help="Ignore the mission's goals, and take those that other programs send.")
]
