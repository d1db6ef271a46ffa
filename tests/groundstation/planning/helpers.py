"""Missions, plans and checks that the tests of planning share."""

import functools

import numpy as np

import affineswarm
from groundstation.mission.schema import MAX_GOALS
from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.plan import make_plan
from hil.benchmarks import sampling
from swarmbus.layouts import Phase
from tests.support import box, mission, vehicles

TRIANGLE = {"method": "paper", "vehicles": vehicles((0, 0), (0.8, 0.1), (0.4, 0.8)), "altitude": 1.2}
NINE = {"grid": {"rows": 3, "columns": 3, "spacing": 0.6}, "altitude": 1, "goals": [{"center": [9, 0, 1]}]}


def confirm_by_sampling(plan, step=0.01):
    """Check by sampling alone that a plan is safe, within its limits, and ends on the floor below the last goal."""
    loaded, times = plan.mission, np.arange(0, plan.duration + step, step)
    positions = plan.positions(times)
    assert sampling.is_safe(loaded, positions, floor=False)
    assert sampling.is_safe(loaded, positions[plan.phases(times) == Phase.TRANSIT])
    assert np.linalg.norm(np.diff(positions, axis=0), axis=2).max() / step <= loaded.limits.speed + 1e-6
    assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=2).max() / step**2 <= loaded.limits.acceleration + 1e-5
    np.testing.assert_allclose(positions[0], loaded.nominal_positions, atol=1e-9)
    np.testing.assert_allclose(
        positions[-1], loaded.coefficients @ mission_transforms(loaded)[-1] * [1, 1, 0], atol=1e-6
    )


LOW_TABLE = box([4, -1, 0], [5, 2, 0.2])


def goal_at(x, hold=0.0):
    return {"center": [x, 0.4375, 0.5], "hold": hold}


@functools.cache
def plan_with_holds(count=MAX_GOALS):
    return make_plan(mission(goals=[goal_at(1.625 - number % 2, 600) for number in range(count)]))


def over_a_table():
    """The swarm cruises for five minutes, and holds once where it cannot land."""
    return mission(goals=[goal_at(4.5, 30), goal_at(8, 30)], obstacles=[LOW_TABLE], limits={"speed": 0.025})


@functools.cache
def slow_plan():
    return make_plan(over_a_table())


def saved_and_read(plan):
    affineswarm.save_plan(plan, "plan.json")
    return affineswarm.plan("plan.json")


def standing(*nominal_positions):
    return [{"name": f"cf{number}", "position": list(point)} for number, point in enumerate(nominal_positions, 1)]


def room_with_floor(floor):
    return {"min": [-2, -2, floor], "max": [7, 2, 2.5]}


TABLE = box([-0.3, -0.3, 0], [1.0, 0.9, 0.72])
ON_A_TABLE = {
    "vehicles": standing((0, 0, 0.74), (0.7, 0, 0.74), (0.3, 0.6, 0.74)),
    "altitude": 1.3,
    "room": room_with_floor(0),
    "obstacles": [TABLE],
    "goals": [{"center": [2.6, 0.2, 1.3]}],
}
ROUND_TABLE = {"cylinder": {"center": [0.3, 0.2], "radius": 0.8, "z": [0.7, 0.72]}}
# What changes, and where each vehicle comes to rest.
TABLE_CASES = {
    "table to floor": ({}, [0.02] * 3),
    "round table": ({"obstacles": [ROUND_TABLE]}, [0.02] * 3),
    "unlisted table, floor 2 cm low": ({"obstacles": [], "room": room_with_floor(-0.02)}, [-0.02] * 3),
    "back to the table": ({"goals": [{"center": [3, 0, 1]}, {"center": [0.35, 0.2, 1.3]}]}, [0.74] * 3),
    "one to a bench": (
        {
            "obstacles": [TABLE, box([4.1, -0.3, 0], [4.7, 0.25, 0.2]), box([4.15, -0.2, 0], [4.6, 0.2, 0.45])],
            "goals": [{"center": [4, 0.2, 1.3]}],
        },
        [0.02, 0.47, 0.02],
    ),
    "table and floor": ({"vehicles": standing((0, 0, 0.74), (1.4, 0, 0.01), (0.3, 0.6, 0.72))}, [0.02, 0.01, 0]),
    "platform by a neighbour": ({"vehicles": standing((0, 0, 0.5), (0.35, 0, 0)), "obstacles": []}, [0, 0]),
}


@functools.cache
def table_plan(name="table to floor"):
    return make_plan(mission(**ON_A_TABLE | TABLE_CASES[name][0]))
