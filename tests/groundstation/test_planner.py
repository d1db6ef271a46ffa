import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import polynomial

import affineswarm
from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.goals import mission_poses
from groundstation.planning.geometry.space import Space
from groundstation.planning.plan import make_plan
from groundstation.planning.search import route
from groundstation.report.crazyswarm import export_trajectories
from hil.benchmarks import rooms, sampling, tight_rooms
from swarmbus.errors import InputError, NoSafePlan
from tests.support import box, doorway, example_plan, mission, vehicles

NINE = {"grid": {"rows": 3, "columns": 3, "spacing": 0.6}, "altitude": 1, "goals": [{"center": [9, 0, 1]}]}
PYRAMID = vehicles((-0.9, -0.9, 0.7), (0.9, -0.9, 0.7), (0.9, 0.9, 0.7), (-0.9, 0.9, 0.7), (0, 0, 1.8), (0.45, 0.1, 1))
LOW_ROOM = {"room": {"min": [-4, -4, 0], "max": [8, 4, 1.1]}, "altitude": 0.6}
CASES = {
    "one vehicle": {"vehicles": vehicles((0, 0)), "obstacles": doorway(4, 1, 1.5), "goals": [{"center": [9, 0, 1]}]},
    "two trade places": {
        "vehicles": vehicles((0, -0.5), (0, 0.5)),
        "goals": [{"center": [0, 0, 1], "scale": [1, -1, 1]}],
    },
    "single file": NINE | {"obstacles": doorway(4, 0.5, 0.86)},
    "two doors": NINE
    | {"obstacles": doorway(2.5, 1.5, 2.3) + doorway(6, -2.3, -1.5), "goals": [{"center": [10.5, 0, 1]}]},
    "high window": NINE | {"obstacles": doorway(4, 0, 1, sill=1.4, lintel=1.9)},
    "solid through a slot": {
        "vehicles": PYRAMID,
        "obstacles": doorway(4, -0.5, 0.5, 1, 1.5),
        "goals": [{"center": [9, 0, 1]}],
    },
    "mirror on the diagonal": NINE
    | LOW_ROOM
    | {"goals": [{"center": [3, 0, 0.6], "matrix": [[0, 1, 0], [1, 0, 0], [0, 0, 1]]}]},
    "solid mirror": {"vehicles": PYRAMID, "goals": [{"center": [4, 0, 1], "scale": [-1, 1, 1]}]},
    "half a turn": NINE | {"goals": [{"center": [2, 0, 1], "rotation_deg": [0, 0, 180]}]},
    "hover": {"goals": [{"center": [0.625, 0.4375, 0.5], "hold": 2}]},
}


def confirm(plan, step=0.01):
    """By sampling alone: safe, within limits, and from the marks to the floor below the last goal."""
    loaded, times = plan.mission, np.arange(0, plan.duration + step, step)
    positions = plan.positions(times)
    assert sampling.is_safe(loaded, positions, floor=False)
    assert sampling.is_safe(loaded, positions[plan.phases(times) == 1])
    assert np.linalg.norm(np.diff(positions, axis=0), axis=2).max() / step <= loaded.limits.speed + 1e-6
    assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=2).max() / step**2 <= loaded.limits.acceleration + 1e-5
    np.testing.assert_allclose(positions[0], loaded.nominal_positions, atol=1e-9)
    np.testing.assert_allclose(positions[-1], loaded.coefficients @ mission_poses(loaded)[-1] * [1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["lab6", "pyramid7", "hall49", "door9", "gap49", "mirror6", "demo"])
def test_the_examples_are_safe_and_near_their_floor(name):
    plan = example_plan(name)
    confirm(plan, 0.02)
    assert plan.transit.duration - sum(goal.hold for goal in plan.mission.goals) <= 1.3 * plan.transit_floor + 2
    assert name != "door9" or plan.travel_distance <= 9


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_formation_finds_out_how_to_fold(name):
    confirm(make_plan(mission(**CASES[name])))


@pytest.mark.parametrize("seed", range(1000, 1020))
@pytest.mark.slow
def test_generated_rooms(seed):
    confirm(make_plan(rooms.generate(seed)), 0.02)


@pytest.mark.parametrize("seed", range(1000, 1009))
@pytest.mark.slow
def test_generated_corners_vestibules_and_doors_in_series(seed):
    confirm(make_plan(tight_rooms.generate(seed)), 0.02)


def test_the_formation_turns_inside_a_corridor_with_hints_or_without():
    plan = example_plan("corner6")
    hints = [
        GoalEntry(center=[x, y, 1], rotation_deg=[0, 0, yaw], scale=[0.6, 0.6, 1])
        for x, y, yaw in [(1, 0, 0), (4.9, 0, 0), (5.27, 0.13, 45), (5.4, 0.5, 90), (5.4, 5.8, 90)]
    ]
    for each in plan, make_plan(plan.mission.changed(goals=hints + plan.mission.goals)):
        confirm(each, 0.02)
        assert each.travel_distance < 14  # going back to the hall to turn would add over 5 m


def test_a_search_that_is_out_of_time_gives_up():
    loaded = example_plan("corner6").mission
    with pytest.raises(route.NoRoute) as failure:
        route.find_route(Space.of(loaded), *mission_poses(loaded), deadline=0.0)
    assert not failure.value.exhausted


def test_the_swarm_passes_through_goals_without_stopping_and_with_continuous_snap():
    goals = [
        {"center": [3, 1, 1]},
        {"center": [5, -1, 1.5], "rotation_deg": [0, 0, 45]},
        {"center": [8, 0, 1], "hold": 1.5},
    ]
    plan = make_plan(mission(goals=goals))
    times = np.arange(0, plan.duration, 0.002)
    positions = plan.positions(times)
    for pose, resting in zip(mission_poses(plan.mission)[1:], (False, False, True), strict=True):
        misses = np.linalg.norm(positions - plan.mission.coefficients @ pose, axis=2).max(axis=1)
        moment = misses.argmin()
        assert misses[moment] <= 0.011
        assert (
            (misses < 1e-9).sum() * 0.002 >= 1.5
            if resting
            else np.linalg.norm(positions[moment + 1] - positions[moment], axis=1).max() > 0.4 * 0.002
        )
    inner = plan.transit.breaks[1:-1]
    np.testing.assert_allclose(plan.transit.at(inner - 1e-9, 4), plan.transit.at(inner + 1e-9, 4), atol=1e-4)


def test_take_off_is_certified_from_where_the_vehicles_really_stand():
    plan = example_plan("lab6")
    takeoff_positions = plan.mission.nominal_positions + 0.03
    assert plan.launch(takeoff_positions)[1].safe
    takeoff_positions[3] = takeoff_positions[2] + [0.3, 0, 0]
    with pytest.raises(NoSafePlan, match=r"take-off .* separation of cf3 and cf4"):
        plan.launch(takeoff_positions)


@pytest.mark.slow
def test_a_refusal_names_what_blocks_and_a_delta_that_fits():
    narrow = NINE | {"obstacles": doorway(4, -0.15, 0.15)}
    with pytest.raises(
        NoSafePlan, match=r"none exists at this resolution.*obstacles\[\d\] \(box\) blocks cf"
    ) as refusal:
        make_plan(mission(**narrow))
    fitting = float(re.search(r"fits with safety.delta = ([\d.]+)", str(refusal.value))[1])
    assert 0.06 <= fitting < 0.08
    confirm(make_plan(mission(**narrow, safety={"delta": fitting})))


def test_giving_up_is_told_from_there_being_no_way(monkeypatch):
    monkeypatch.setattr(route, "MAX_EXPANSIONS", 50)
    monkeypatch.setattr(route, "MAX_GLIDING", 0)
    with pytest.raises(NoSafePlan, match="gave up"):
        make_plan(mission(**NINE, obstacles=doorway(4, 1, 2)))


def test_a_saved_plan_flies_the_same():
    affineswarm.save_plan(example_plan("door9"), "door.plan")
    saved, fresh = (affineswarm.simulate(source) for source in ("door.plan", example_plan("door9")))
    assert (saved.outcome, saved.max_deviation) == ("completed", pytest.approx(fresh.max_deviation))


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (
            lambda plan: plan["mission"]["obstacles"].append(box([6, -2, 0], [6.01, 2, 2])),
            NoSafePlan,
            r"clearance .* obstacles\[3\]",
        ),
        (lambda plan: plan["mission"]["limits"].update(speed=0.5), NoSafePlan, "speed of cf"),
        (lambda plan: plan["mission"]["goals"][0].update(center=[8, 0.5, 1]), NoSafePlan, "jumps by 0.5"),
        (
            lambda plan: plan["mission"]["goals"].insert(0, {"center": [2, 1, 1.5]}),
            NoSafePlan,
            r"does not pass goals\[0\]",
        ),
        (lambda plan: plan["pieces"][40][0].__setitem__(2, 1.01), NoSafePlan, "jumps"),
        (lambda plan: plan["pieces"].pop(), InputError, "damaged"),
        (lambda plan: plan.update(version=2), InputError, "version 2"),
    ],
)
def test_a_saved_plan_is_certified_again_on_loading(edit, error, message):
    affineswarm.save_plan(example_plan("door9"), "door.json")
    document = json.loads(Path("door.json").read_text())
    edit(document)
    Path("door.json").write_text(json.dumps(document))
    with pytest.raises(error, match=message):
        affineswarm.plan("door.json")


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
