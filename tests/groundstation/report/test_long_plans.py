"""Tables and drawings need little memory, however long a plan waits or cruises."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from groundstation.flight.result import EventHistory
from groundstation.log import tracks
from groundstation.planning.plan import Plan
from groundstation.report import figures, reports, tables
from hil.simulation import lockstep
from hil.simulation.flight import Options
from swarmbus.errors import InputError
from swarmbus.messages import Truth
from tests.groundstation.planning.helpers import (
    plan_with_holds,
)
from tests.support import hop_plan, mission


def test_drawings_show_the_moves_between_long_holds(monkeypatch):
    monkeypatch.setattr(reports, "top_view", lambda _mission, _times, positions, _caption: positions)
    assert np.abs(np.diff(reports.plan_picture(plan_with_holds(10)), axis=0)).max() < 0.25


def test_many_obstacles_are_drawn_coarsely():
    spheres = [{"sphere": {"center": [8, 2, 1 + number / 1000], "radius": 0.1}} for number in range(1000)]
    crowded = mission(obstacles=spheres)
    meshes = figures.scene(crowded, [], crowded.starts[None])["data"][2:]
    assert len(meshes) == 1000 and sum(len(mesh["x"]) for mesh in meshes) < 50_000


def test_a_plans_csv_is_made_in_batches(monkeypatch):
    tables.write_plan_csv(Path("whole.csv"), hop_plan(), 50)
    asked, positions = [], Plan.positions
    monkeypatch.setattr(tracks, "BATCH", 100)
    monkeypatch.setattr(Plan, "positions", lambda plan, times: asked.append(len(times)) or positions(plan, times))
    tables.write_plan_csv(Path("batched.csv"), hop_plan(), 50)
    assert max(asked) == 25 and Path("batched.csv").read_bytes() == Path("whole.csv").read_bytes()


@pytest.mark.parametrize("truth", [True, False])
def test_a_flights_csv_and_verdict_are_made_in_batches(monkeypatch, truth):
    flight, loaded = lockstep.simulate(hop_plan(), Options(trace_rate=50)), hop_plan().mission
    kept = [each for each in flight.recording if truth or not isinstance(each, Truth)]
    flown = replace(flight, recording=kept).tracks()
    tables.write_flight_csv(Path("whole.csv"), loaded.names, flown, 70)
    verdict, asked, at = flown.compute_result(loaded, EventHistory()), [], flown._interpolate
    monkeypatch.setattr(tracks, "BATCH", 100)
    monkeypatch.setattr(flown, "_interpolate", lambda times: asked.append(len(times)) or at(times))
    tables.write_flight_csv(Path("batched.csv"), loaded.names, flown, 70)
    assert flown.compute_result(loaded, EventHistory()) == verdict and max(asked) == 26
    assert Path("batched.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_a_csv_that_is_too_large_is_refused_before_any_work():
    with pytest.raises(InputError, match=r"big.csv: 4 vehicles .* limit of 100,000,000. Lower --csv-rate to 390 or"):
        tables.write_plan_csv(Path("big.csv"), plan_with_holds(), 1000)
    assert not Path("big.csv").exists()
    with pytest.raises(InputError, match=r"limit of 5,000,000. Lower --csv-rate to 19.8 or"):
        lockstep.Simulation(plan_with_holds(), Options(trace_rate=50))
    lockstep.Simulation(plan_with_holds(), Options(trace_rate=19.8))
