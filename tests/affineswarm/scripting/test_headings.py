"""Headings that are given with a goal."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import affineswarm
from groundstation.report.crazyswarm import export_trajectories
from hil.simulation import lockstep
from hil.simulation.flight import Options
from tests.affineswarm.scripts import taped
from tests.support import mission

WAYS = [
    {"control": {"output": "rates"}},
    {"control": {"output": "full_state"}},
    {"control": {"output": "wrench"}},
    {"mocap": {"tracking": "single"}},
    {"mocap": {"tracking": "pattern"}},
]
GOALS = [
    {"center": [1.6, 0.4, 0.5], "heading_deg": 170},
    {"center": [5, 0.4, 0.5], "heading_deg": -150},
]


def true_headings(simulation):
    return Rotation.from_quat(simulation.world.vehicle_states["attitude"]).as_euler("ZYX", degrees=True)[:, 0]


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.slow
def test_the_headings_turn_smoothly_and_the_short_way(way):
    simulation, headings = lockstep.start_simulation(affineswarm.plan(mission(goals=GOALS, **way)), Options()), []
    while not simulation.flight.is_over:
        simulation.run_until(simulation.t + 0.1)
        headings.append(true_headings(simulation))
    headings, result = np.unwrap(headings, axis=0, period=360), simulation.conclude().result
    assert result.outcome == "completed" and result.max_deviation < 0.05
    assert headings[-1] == pytest.approx(210, abs=8) and np.abs(np.diff(headings, axis=0)).max() / 0.1 < 80


def test_a_script_waits_for_the_turn_and_may_change_it_half_way():
    with taped(mission(goals=[])) as (swarm, tape):
        swarm.go([0.625, 0.4375, 0.5], heading_deg=90)
        assert true_headings(tape.simulation) == pytest.approx(90, abs=8)
        swarm.go([3, 0, 1], heading_deg=180, wait=False)
        swarm.sleep(1.5)
        swarm.go([3, 1, 1], heading_deg=-20)
        swarm.go([2, 1, 1])
        assert true_headings(tape.simulation) == pytest.approx(-20, abs=8)


def test_headings_are_kept_in_a_saved_plan_and_exported():
    affineswarm.save_plan(affineswarm.plan(mission(goals=GOALS)), "plan.json")
    export_trajectories(affineswarm.plan("plan.json"), Path("out"))
    rows = np.loadtxt("out/cf1.csv", delimiter=",", skiprows=1)
    ends = [np.polynomial.polynomial.polyval(row[0], row[25:33]) for row in rows]
    assert rows[0, 25] == 0 and ends[:-1] == pytest.approx(rows[1:, 25], abs=1e-3)
    assert math.degrees(ends[-1]) == pytest.approx(210, abs=0.5)
