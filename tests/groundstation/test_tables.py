"""Taking off from tables and stands, and landing on what is really below."""

import csv
import functools
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from affineswarm.commands import planning
from groundstation.flight.result import EventHistory
from groundstation.log.tracks import Tracks
from groundstation.planning.plan import make_plan
from hil.benchmarks import sampling
from swarmbus.errors import NoSafePlan
from swarmbus.layouts import TRACE, Mode, Phase
from swarmbus.messages import Trace
from tests.groundstation.rig import Rig
from tests.support import box, mission, write_mission


def standing(*nominal_positions):
    return [{"name": f"cf{number}", "position": list(mark)} for number, mark in enumerate(nominal_positions, 1)]


def room(floor):
    return {"min": [-2, -2, floor], "max": [7, 2, 2.5]}


TABLE = box([-0.3, -0.3, 0], [1.0, 0.9, 0.72])
ON_A_TABLE = {
    "vehicles": standing((0, 0, 0.74), (0.7, 0, 0.74), (0.3, 0.6, 0.74)),
    "altitude": 1.3,
    "room": room(0),
    "obstacles": [TABLE],
    "goals": [{"center": [2.6, 0.2, 1.3]}],
}
ROUND_TABLE = {"cylinder": {"center": [0.3, 0.2], "radius": 0.8, "z": [0.7, 0.72]}}
# What changes, and where each vehicle comes to rest.
CASES = {
    "table to floor": ({}, [0.02] * 3),
    "round table": ({"obstacles": [ROUND_TABLE]}, [0.02] * 3),
    "unlisted table, floor 2 cm low": ({"obstacles": [], "room": room(-0.02)}, [-0.02] * 3),
    "back to the table": ({"goals": [{"center": [3, 0, 1]}, {"center": [0.35, 0.2, 1.3]}]}, [0.74] * 3),
    "one to a bench": (
        {
            "obstacles": [TABLE, box([4.1, -0.3, 0], [4.7, 0.25, 0.2]), box([4.15, -0.2, 0], [4.6, 0.2, 0.45])],
            "goals": [{"center": [4, 0.2, 1.3]}],
        },
        [0.02, 0.47, 0.02],
    ),
    "table and floor": ({"vehicles": standing((0, 0, 0.74), (1.4, 0, 0.01), (0.3, 0.6, 0.72))}, [0.02, 0.01, 0]),
    "stand by a neighbour": ({"vehicles": standing((0, 0, 0.5), (0.35, 0, 0)), "obstacles": []}, [0, 0]),
}


@functools.cache
def table_plan(name="table to floor"):
    return make_plan(mission(**ON_A_TABLE | CASES[name][0]))


@pytest.mark.parametrize("name", CASES)
def test_the_plan_goes_safely_from_the_marks_to_rest_on_what_is_below(name):
    plan = table_plan(name)
    times = np.arange(0, plan.duration + 0.02, 0.02)
    positions, phases = plan.positions(times), plan.phases(times)
    np.testing.assert_allclose(positions[0], plan.mission.nominal_positions, atol=1e-9)
    np.testing.assert_allclose(positions[-1, :, 2], CASES[name][1], atol=1e-9)
    assert sampling.is_safe(plan.mission, positions[phases == Phase.TRANSIT])
    for phase, surfaces in ((Phase.TAKEOFF, plan.mission.surfaces), (Phase.LAND, plan.landing_surfaces)):
        assert sampling.is_safe(plan.mission, positions[phases == phase], floor=False, surfaces=surfaces)
    assert np.linalg.norm(np.diff(positions[phases == Phase.LAND], axis=0), axis=2).max() <= 0.5 * 0.02 + 1e-9


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_whatever_a_node_holds_ends_on_the_stands_on_free_floor_or_below_the_last_goal(name):
    plan = table_plan(name)
    loaded, rig, goal = plan.mission, Rig(plan), plan.positions([plan.duration])[0]
    # The stands that it assumes must keep it clear of the real table.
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


@pytest.mark.parametrize(
    ("least_z", "mark_z", "floor"),
    [(0, 0.1, 0), (-0.02, 0.74, -0.02), (-1, 0.03, 0.03), (-1, -0.4, -0.4), (-1, 0.16, -1), (-0.1, 0.03, -0.1)],
)
def test_the_floor_is_the_rooms_unless_that_reaches_well_below_vehicles_near_zero(least_z, mark_z, floor):
    loaded = mission(vehicles=standing((0, 0, mark_z)), room=room(least_z))
    assert loaded.floor == floor
    assert any("landings go down to" in warning for warning in loaded.warnings) == (floor == -1)


def test_an_unlisted_table_is_warned_of_and_the_default_altitude_is_above_the_highest_stand():
    loaded = mission(**ON_A_TABLE | {"altitude": None, "vehicles": standing((0, 0, 0.74), (2, 0, 0.9), (3, 0, 0))})
    assert (loaded.surfaces.tolist(), loaded.implied_stands) == ([0.72, 0.9, 0], ["cf2"])
    assert loaded.starts[:, 2].tolist() == [1.9] * 3
    assert "below cf2 (z = 0.9)" in loaded.warnings[0] and "List the table" in loaded.warnings[0]
    assert not mission(**ON_A_TABLE).warnings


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
    "brings cf1 down within 0.67 m of the stand assumed below cf2.*List the table": {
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
    ("vehicle", "stand", "message"),
    [
        (0, (-0.31, 0, 0.74), "cf1 stands at .* beyond the edge of the surface at z = 0.72"),
        (0, (0, 0, 0.02), "cf1 stands at .* 0.700 m, past the limit of 0.18 m"),
        (1, (1.4, 0, 0.3), "cf2 stands at .* 0.300 m, past the limit"),
        (1, (1.15, 0, 0.01), r"take-off .* clearance of cf2 from obstacles\[0\]"),
    ],
)
def test_the_real_stands_must_be_on_their_surfaces_and_clear_of_higher_ones(vehicle, stand, message):
    plan = table_plan("table and floor")
    takeoff_positions = plan.mission.nominal_positions.copy()
    takeoff_positions[vehicle] = stand
    with pytest.raises(NoSafePlan, match=message):
        plan.launch(takeoff_positions)


def test_the_measured_height_of_the_markers_carries_over():
    plan = table_plan("one to a bench")
    rig = Rig(plan, plan.mission.nominal_positions + np.array([0.03, -0.02, 0.015])).run(plan.duration)
    np.testing.assert_allclose(rig.whole_flight()[-1, :, 2], [0.035, 0.485, 0.035])


def test_plan_names_those_that_land_on_a_top_and_its_table_ends_there(capsys):
    planning.plan(write_mission(**ON_A_TABLE | CASES["one to a bench"][0]), csv=Path("plan.csv"))
    assert "z = 0.45 m, which must be flat and bear them: cf2." in " ".join("".join(capsys.readouterr()).split())
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert [float(row["z"]) for row in rows[-3:]] == [0.02, 0.47, 0.02]


def test_a_saved_plan_keeps_its_implied_stands():
    plan = table_plan("unlisted table, floor 2 cm low")
    affineswarm.save_plan(plan, "plan.json")
    saved = affineswarm.plan("plan.json")
    assert saved.mission.implied_stands == ["cf1", "cf2", "cf3"]
    np.testing.assert_array_equal(saved.nominal_path[0].sites, plan.nominal_path[0].sites)


@pytest.mark.parametrize(
    ("start", "end", "speed", "collisions"),
    [
        ((0, 0, 0.74), (0, 0, 1.3), 1.5, 0),
        ((0, 0, 1.3), (0, 0, 0.74), 0.9, 0),
        ((0, 0, 1.3), (0, 0, 0.74), 1.2, 1),
        ((-1, 0, 0.6), (-0.2, 0, 0.6), 0.3, 1),
        ((-0.2, 0, 0.77), (0.8, 0, 0.77), 1.5, 1),
        ((0, 0, 0.74), (0, 0.75, 0.74), 0.3, 1),
    ],
    ids=["rises", "settles", "falls", "meets the side", "skims", "meets a thing on the table"],
)
def test_a_gentle_touch_of_a_top_is_no_collision(start, end, speed, collisions):
    vase = box([-0.1, 0.8, 0.72], [0.1, 0.9, 1])
    loaded = mission(**ON_A_TABLE | {"vehicles": standing((0, 0, 0.74)), "obstacles": [TABLE, vase]})
    t, rows = np.arange(400) / 100, np.zeros((400, 1), TRACE)
    shares = np.clip((t - 0.2) * speed / np.linalg.norm(np.subtract(end, start)), 0, 1)
    rows["measured"][:, 0], rows["mode"] = start + shares[:, None] * np.subtract(end, start), Mode.FLYING
    trace = Trace(indices=[0], t=t.tobytes(), rows=rows.tobytes())
    assert Tracks([trace], [], 1).judge(loaded, EventHistory()).collisions == collisions
