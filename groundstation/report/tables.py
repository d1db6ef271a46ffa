"""Plans and flights as CSV, a row for each vehicle at each sample."""

import csv
import math
from pathlib import Path

import numpy as np

from firmware_params.user_files.writing import writing
from groundstation.log.tracks import Tracks
from groundstation.planning.plan import Plan
from swarmbus.arrays import Array
from swarmbus.layouts import Phase

_PHASES = [phase.name.lower() for phase in Phase]


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def write_plan_csv(path: Path, plan: Plan, rate: float) -> None:
    times = np.arange(math.ceil(plan.duration * rate - 1e-6) + 1) / rate
    phases = np.repeat(plan.phases(times)[:, None], len(plan.mission.vehicles), axis=1)
    _write(path, ("x", "y", "z"), plan.mission.names, times, phases, plan.positions(times), digits=9)


def write_flight_csv(path: Path, names: list[str], tracks: Tracks, rate: float) -> None:
    samples = tracks.sampled(rate)
    volts = tracks.volts(samples.t)[..., None].round(3)
    values = np.concatenate([samples.positions, samples.references, tracks.angles(samples), volts], axis=2)
    columns = ("x", "y", "z", "ref_x", "ref_y", "ref_z", "roll", "pitch", "yaw", "battery")
    _write(path, columns, names, samples.t, samples.rows["phase"], values, digits=6)


def _write(
    path: Path, columns: tuple[str, ...], names: list[str], times: Array, phases: Array, values: Array, digits: int
) -> None:
    cells = [as_text(name) for name in names]
    with writing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("t", "vehicle", "phase", *columns))
        for t, row_phases, rows in zip(times.round(9).tolist(), phases, values, strict=True):
            rounded = (rows.round(digits) + 0.0).tolist()
            writer.writerows(
                (t, cell, _PHASES[phase], *row) for cell, phase, row in zip(cells, row_phases, rounded, strict=True)
            )
