import pytest

from groundstation.mission.schema import GoalEntry
from groundstation.planning.geometry.goals import mission_transforms
from groundstation.planning.geometry.space import ConfigurationSpace
from groundstation.planning.plan import make_plan
from groundstation.planning.search import route
from hil.benchmarks import rooms, tight_rooms
from tests.groundstation.planning.helpers import NINE, confirm_by_sampling
from tests.support import doorway, example_plan, mission, vehicles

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


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_formation_finds_out_how_to_fold(name):
    confirm_by_sampling(make_plan(mission(**CASES[name])))


@pytest.mark.parametrize("seed", range(1000, 1020))
@pytest.mark.slow
def test_generated_rooms(seed):
    confirm_by_sampling(make_plan(rooms.generate(seed)), 0.02)


@pytest.mark.parametrize("seed", range(1000, 1009))
@pytest.mark.slow
def test_generated_corners_vestibules_and_doors_in_series(seed):
    confirm_by_sampling(make_plan(tight_rooms.generate(seed)), 0.02)


def test_the_formation_turns_inside_a_corridor_with_hints_or_without():
    plan = example_plan("corner6")
    hints = [
        GoalEntry(center=[x, y, 1], rotation_deg=[0, 0, yaw], scale=[0.6, 0.6, 1])
        for x, y, yaw in [(1, 0, 0), (4.9, 0, 0), (5.27, 0.13, 45), (5.4, 0.5, 90), (5.4, 5.8, 90)]
    ]
    for each in plan, make_plan(plan.mission.changed(goals=hints + plan.mission.goals)):
        confirm_by_sampling(each, 0.02)
        assert each.travel_distance < 14  # going back to the hall to turn would add over 5 m


def test_a_search_that_is_out_of_time_gives_up():
    loaded = example_plan("corner6").mission
    with pytest.raises(route.NoRoute) as failure:
        route.find_route(ConfigurationSpace.of(loaded), *mission_transforms(loaded), deadline=0.0)
    assert not failure.value.exhausted
