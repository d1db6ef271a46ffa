"""Writes plans and flights as CSV, with a row for each vehicle at each sample. It works in batches, to bound memory."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from firmware_params.user_files.writing import writing
from groundstation.log.tracks import Tracks, TrackSamples, time_grids
from groundstation.planning.plan import Plan
from swarmbus.arrays import Array
from swarmbus.errors import InputError
from swarmbus.layouts import Phase

MAX_ROWS = 100_000_000  # about 5 GB of a plan, or 10 GB of a flight
_PHASES = [phase.name.lower() for phase in Phase]
_Block = tuple[Array, Array, Array]  # times, and for each time and vehicle its phase and its values


def as_text(name: str) -> str:
    """Put an apostrophe before a name that starts like a formula, since a spreadsheet would run it."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def write_plan_csv(path: Path, plan: Plan, rate: float) -> None:
    """Write the planned positions, at `rate` samples a second."""
    names = plan.mission.names
    _check_rows(path, len(names), plan.duration, rate)

    def block(times: Array) -> _Block:
        return times, np.repeat(plan.phases(times)[:, None], len(names), axis=1), plan.positions(times)

    grids = time_grids(range(math.ceil(plan.duration * rate - 1e-6) + 1), rate, len(names))
    _write(path, ("x", "y", "z"), names, map(block, grids), digits=9)


def write_flight_csv(path: Path, names: list[str], tracks: Tracks, rate: float) -> None:
    """Write the positions, references, attitudes and voltages of a flight, at `rate` samples a second."""
    _check_rows(path, len(names), tracks.duration, rate)

    def block(samples: TrackSamples) -> _Block:
        volts = tracks.volts(samples.t)[..., None].round(3)
        values = np.concatenate([samples.positions, samples.references, tracks.angles(samples), volts], axis=2)
        return samples.t, samples.rows["phase"], values

    columns = ("x", "y", "z", "ref_x", "ref_y", "ref_z", "roll", "pitch", "yaw", "battery")
    _write(path, columns, names, map(block, tracks.in_batches(rate)), digits=6)


def _check_rows(path: Path, count: int, duration: float, rate: float) -> None:
    if (rows := count * duration * rate) > MAX_ROWS:
        fitting = float(f"{0.95 * rate * MAX_ROWS / rows:.2g}")  # still below the limit once rounded
        raise InputError(
            f"{path}: {count:,} vehicles for {duration:,.0f} s at {rate:g} Hz would be {rows:,.0f} rows, past the "
            f"limit of {MAX_ROWS:,}. Lower --csv-rate to {fitting:g} or less."
        )


def _write(path: Path, columns: tuple[str, ...], names: list[str], blocks: Iterable[_Block], digits: int) -> None:
    cells = [as_text(name) for name in names]
    with writing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("t", "vehicle", "phase", *columns))
        for times, phases, values in blocks:
            for t, row_phases, rows in zip(times.round(9).tolist(), phases, values, strict=True):
                rounded = (rows.round(digits) + 0.0).tolist()
                writer.writerows(
                    (t, cell, _PHASES[phase], *row) for cell, phase, row in zip(cells, row_phases, rounded, strict=True)
                )
