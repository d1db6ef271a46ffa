"""Taking off from tables and platforms, and landing on what is really below."""

import csv
from pathlib import Path

import numpy as np
import pytest

from affineswarm.commands import planning
from groundstation.planning.plan import make_plan
from hil.benchmarks import sampling
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import Phase
from tests.groundstation.flight.conductor.rig import Rig
from tests.groundstation.planning.helpers import (
    ON_A_TABLE,
    ROUND_TABLE,
    TABLE,
    TABLE_CASES,
    standing,
    table_plan,
)
from tests.support import box, mission, write_mission


@pytest.mark.parametrize("name", TABLE_CASES)
def test_the_plan_goes_safely_from_the_nominal_positions_to_what_is_below(name):
    plan = table_plan(name)
    times = np.arange(0, plan.duration + 0.02, 0.02)
    positions, phases = plan.positions(times), plan.phases(times)
    np.testing.assert_allclose(positions[0], plan.mission.nominal_positions, atol=1e-9)
    np.testing.assert_allclose(positions[-1, :, 2], TABLE_CASES[name][1], atol=1e-9)
    assert sampling.is_safe(plan.mission, positions[phases == Phase.TRANSIT])
    for phase, surfaces in ((Phase.TAKEOFF, plan.mission.surfaces), (Phase.LAND, plan.landing_surfaces)):
        assert sampling.is_safe(plan.mission, positions[phases == phase], floor=False, surfaces=surfaces)
    assert np.linalg.norm(np.diff(positions[phases == Phase.LAND], axis=0), axis=2).max() <= 0.5 * 0.02 + 1e-9


@pytest.mark.parametrize("name", TABLE_CASES)
@pytest.mark.slow
def test_whatever_a_node_holds_ends_where_it_took_off_on_free_floor_or_below_the_last_goal(name):
    plan = table_plan(name)
    loaded, rig, goal = plan.mission, Rig(plan), plan.positions([plan.duration])[0]
    # The implied platforms must keep the swarm clear of the real table.
    truly = loaded.changed(obstacles=mission(**ON_A_TABLE).obstacles) if "unlisted" in name else loaded
    for t in np.arange(-3, plan.duration, 0.4):
        positions = rig.run(t).rest_of_flight(step=0.05)
        surfaces = np.where(
            np.abs(positions - loaded.nominal_positions)[..., :2].max(axis=2) < 1e-9, loaded.surfaces, -np.inf
        )
        if np.allclose(positions[-1], goal, atol=1e-9):
            surfaces = np.where(np.abs(positions - goal)[..., :2].max(axis=2) < 1e-9, plan.landing_surfaces, surfaces)
        elif not np.allclose(positions[-1], loaded.nominal_positions, atol=1e-9):
            np.testing.assert_allclose(
                positions[-1, :, 2], loaded.nominal_positions[:, 2] - loaded.surfaces + loaded.floor, atol=1e-9
            )
        assert sampling.is_safe(truly, positions, floor=False, surfaces=surfaces)
    np.testing.assert_allclose(rig.whole_flight()[-1], goal, atol=1e-9)
    np.testing.assert_array_equal(rig.path.formation_weights[:, 7], loaded.nominal_positions[:, 2])


def test_an_abort_does_not_land_on_a_box_that_it_is_crossing():
    crate = box([1.6, -2, 0], [4.6, 2, 0.5])
    plan = make_plan(mission(**ON_A_TABLE | {"obstacles": [TABLE, crate], "goals": [{"center": [6, 0.2, 1.3]}]}))
    landed = Rig(plan).run(plan.nominal_path[0].transit_start + 3.3).order("land").go(0.1).whole_flight()[-1]
    assert landed[:, 0].min() >= 4.6 + 0.17
    np.testing.assert_allclose(landed[:, 2], 0.02)


REFUSALS = {
    r"landing .* cf1 within 0.000 m of obstacles\[1\].*0.17 m inside its edges": {
        "obstacles": [TABLE, box([2.1, -1, 0], [4, 2, 0.4])]
    },
    r"landing .* obstacles\[1\] \(sphere\); it must keep 0.17 m. End above free floor\.": {
        "obstacles": [TABLE, {"sphere": {"center": [2.6, 0.2, -4.5], "radius": 5}}]
    },
    r"landing .* cf2 within 0.1\d+ m of obstacles\[2\]": {
        "obstacles": [TABLE, box([2, -1, 0], [4, 2, 0.4]), box([3.1, -0.1, 0.4], [3.2, 0.1, 0.41])]
    },
    "brings cf1 down within 0.67 m of the platform assumed below cf2.*List the table": {
        "obstacles": [],
        "goals": [{"center": [1.8, 0.2, 1.3]}],
    },
    r"take-off takes cf2 within 0.100 m of obstacles\[0\]": {"vehicles": standing((0, 0, 0.74), (1.1, 0, 0))},
    r"take-off takes cf1 within 0.000 m .* give the height of the top as its z": {"vehicles": standing((0, 0, 0))},
    r"take-off takes cf1 within 0.000 m of obstacles\[0\]": {
        "vehicles": standing((0, 0, 0)),
        "obstacles": [box([-1, -1, 0.1], [1, 1, 0.12])],
    },
    "cf1 stands at z = 0.72 and starts at 0.4": {"obstacles": [ROUND_TABLE], "altitude": 0.4},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_column_that_is_not_clear_is_refused(message):
    with pytest.raises(NoSafePlan, match=message):
        make_plan(mission(**ON_A_TABLE | REFUSALS[message]))


@pytest.mark.parametrize(
    ("vehicle", "position", "message"),
    [
        (0, (-0.31, 0, 0.74), "cf1 stands at .* beyond the edge of the surface at z = 0.72"),
        (0, (0, 0, 0.02), "cf1 stands at .* 0.700 m, past the limit of 0.18 m"),
        (1, (1.4, 0, 0.3), "cf2 stands at .* 0.300 m, past the limit"),
        (1, (1.15, 0, 0.01), r"take-off .* clearance of cf2 from obstacles\[0\]"),
    ],
)
def test_the_take_off_positions_must_be_on_their_surfaces_and_clear_of_higher_ones(vehicle, position, message):
    plan = table_plan("table and floor")
    takeoff_positions = plan.mission.nominal_positions.copy()
    takeoff_positions[vehicle] = position
    with pytest.raises(NoSafePlan, match=message):
        plan.launch(takeoff_positions)


def test_the_measured_height_of_the_markers_carries_over():
    plan = table_plan("one to a bench")
    rig = Rig(plan, plan.mission.nominal_positions + np.array([0.03, -0.02, 0.015])).run(plan.duration)
    np.testing.assert_allclose(rig.whole_flight()[-1, :, 2], [0.035, 0.485, 0.035])


def test_plan_names_those_that_land_on_a_top_and_its_table_ends_there(capsys):
    planning.plan(write_mission(**ON_A_TABLE | TABLE_CASES["one to a bench"][0]), csv=Path("plan.csv"))
    assert "z = 0.45 m, which must be flat and carry their weight: cf2." in " ".join(
        "".join(capsys.readouterr()).split()
    )
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert [float(row["z"]) for row in rows[-3:]] == [0.02, 0.47, 0.02]
