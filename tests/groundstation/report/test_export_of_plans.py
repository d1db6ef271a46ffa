"""The Crazyswarm trajectories of a plan follow that plan."""

from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import polynomial

from groundstation.report import crazyswarm
from groundstation.report.crazyswarm import export_trajectories
from hil.benchmarks import sampling
from tests.groundstation.planning.helpers import (
    plan_with_holds,
)
from tests.support import example_plan


def test_the_crazyswarm_export_is_within_its_stated_error_and_is_itself_safe():
    plan = example_plan("door9")
    export = export_trajectories(plan, Path("out"))
    tables = np.array(
        [np.loadtxt(f"out/{name}.csv", delimiter=",", skiprows=1, usecols=range(33)) for name in plan.mission.names]
    )
    starts, shares = np.append(0, np.cumsum(tables[0, :, 0])), np.linspace(0, 1, 77)
    assert (export.pieces, starts[-1]) == (tables.shape[1], pytest.approx(plan.transit.duration))
    assert export.error <= export.margin and export.pieces <= 31
    for piece, start in enumerate(starts[:-1]):
        elapsed = shares * tables[0, piece, 0]
        flown = polynomial.polyval(elapsed, tables[:, piece, 1:25].reshape(-1, 3, 8).T).T
        assert (
            np.linalg.norm(flown - plan.positions(plan.nominal_path[0].transit_start + start + elapsed), axis=2).max()
            <= export.error
        )
        assert sampling.is_safe(plan.mission, flown)


def test_the_export_follows_every_move_between_long_holds():
    plan = plan_with_holds(10)
    export = crazyswarm.export_trajectories(plan, Path("out"))
    rows = np.loadtxt("out/cf1.csv", delimiter=",", skiprows=1)
    assert np.isclose(rows[:, 0], 600).sum() == 10 and len(rows) <= 40
    for start, row in zip(np.cumsum(rows[:, 0]) - rows[:, 0], rows, strict=True):
        elapsed = np.linspace(0, row[0], 200)
        planned = plan.positions(plan.nominal_path[0].transit_start + start + elapsed)[:, 0]
        flown = polynomial.polyval(elapsed, row[1:25].reshape(3, 8).T).T
        assert np.linalg.norm(flown - planned, axis=1).max() <= export.error
