import json
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from groundstation.mission.load import as_placed
from groundstation.mission.next_flight import from_positions, with_take_off_height
from groundstation.planning.geometry.curve import to_vehicles
from groundstation.planning.plan import make_open_plan, make_plan
from groundstation.planning.storage import plan_document, plan_from_document, plan_text
from swarmbus.errors import InputError, NoSafePlan
from tests.support import box, mission, vehicles

TURN = Rotation.from_euler("z", 50, degrees=True).as_matrix()
TABLE = box([4, -2, 0], [8, 2, 0.7])


def landed(original, q=TURN, center=(6, 0), z=0.0):
    """The positions after a landing below the goal with this centre and Q."""
    positions = (original.starts - original.center) @ np.transpose(q) + [*center, 0]
    positions[:, 2] = z
    return positions


def after_landing(original, positions):
    return from_positions(original, positions, np.zeros(len(positions)))


@pytest.mark.parametrize(
    ("spots", "q"),
    [
        ([(0, 0)], np.eye(3)),
        ([(0, 0), (1, 0.5)], TURN),
        ([(0, 0), (0.7, 0), (1.4, 0)], TURN @ np.diag([1.5, 1, 1])),
        ([(0, 0), (1.4, 0), (0.5, 1.3), (0.6, 0.45)], TURN @ np.diag([1.2, -1, 1])),
        ([(0, 0, 0.5), (1, 0, 1.0), (0, 1, 0.5), (1, 1, 1.0)], TURN),  # a sloping plane
        ([(0, 0, 0.5), (1, 0, 1.5), (2, 0, 0.5)], np.array([[1, 0, 0], [0, 1, 0.4], [0, 0, 1]])),  # an upright plane
        ([(0, 0), (2, 0), (1, 2), (1, 0.8, 1.3)], np.array([[1, 0, 0.3], [0, 1, 0], [0, 0, 1]])),
    ],
)
def test_the_next_flight_climbs_straight_up_in_the_same_formation(spots, q):
    original = mission(vehicles=vehicles(*spots))
    positions = landed(original, q)
    later = from_positions(original, positions, np.full(len(spots), math.pi / 2))
    np.testing.assert_allclose(later.initial_transform[1:].T, q, atol=1e-9)
    np.testing.assert_allclose(later.nominal_positions, positions, atol=1e-9)
    assert {vehicle.heading_deg for vehicle in later.vehicles} == {90}
    assert np.array_equal(later.coefficients, original.coefficients)

    plan = make_open_plan(later)
    assert plan.topology is make_open_plan(original).topology
    path = plan.launch(positions)[0]
    climb = to_vehicles(path.curve.at(np.linspace(0, path.curve.duration, 20)), path.formation_weights)
    assert np.abs(climb[..., :2] - positions[:, :2]).max() < 1e-9
    np.testing.assert_allclose(climb[0], positions, atol=1e-9)
    np.testing.assert_allclose(climb[-1], later.initial_positions, atol=1e-9)
    np.testing.assert_allclose(climb[-1, :, 2], original.starts[:, 2], atol=1e-9)


def test_swapped_vehicles_are_far_from_their_nominal_positions():
    original = mission(grid={"rows": 3, "columns": 3, "spacing": 0.6})
    positions = landed(original)[[1, 0, *range(2, 9)]]
    assert np.linalg.norm(after_landing(original, positions).nominal_positions - positions, axis=1)[:2].min() > 0.4


def test_a_swarm_on_a_table_rises_as_far_as_it_did_from_the_floor():
    original = mission(obstacles=[TABLE])
    positions = landed(original, z=0.73)
    later = after_landing(original, positions)
    assert later.surfaces.tolist() == later.nominal_positions[:, 2].tolist() == [0.7] * 4
    np.testing.assert_allclose(later.initial_positions[:, 2], 1.2)
    assert make_open_plan(later).launch(positions)[1].safe


def test_implied_platforms_stay_and_vehicles_that_are_carried_back_repeat_the_take_off():
    raised = [entry | {"position": [*entry["position"][:2], 0.4]} for entry in vehicles((0, 0), (1.4, 0), (0.5, 1.3))]
    original = mission(vehicles=raised, altitude=1.0)
    later = after_landing(original, landed(original))
    assert (later.obstacles, later.surfaces.tolist()) == (original.obstacles, [0, 0, 0])
    np.testing.assert_allclose(later.initial_positions[:, 2], 1.0)
    back = after_landing(original, original.nominal_positions + np.array([0.02, -0.01, 0.03]))
    assert back.model_dump() == original.model_dump()


def test_a_vehicle_that_was_not_measured_is_named():
    positions = landed(original := mission())
    positions[2] = math.nan
    with pytest.raises(InputError, match="has none for cf3"):
        after_landing(original, positions)


def test_the_height_is_that_of_the_formations_centre():
    original = mission(vehicles=vehicles((0, 0, 0.5), (1, 0, 1.0)))
    for start in (original, after_landing(original, landed(original))):
        plan = make_open_plan(with_take_off_height(start, np.float32(1.5)))
        top = plan.positions(np.array([plan.nominal_path[0].transit_start]))[0]
        np.testing.assert_allclose(top, np.column_stack([start.nominal_positions[:, :2], [1.25, 1.75]]), atol=1e-6)
    moved = as_placed(with_take_off_height(original, 1.5), original.nominal_positions + np.array([1, 0, 0]))
    np.testing.assert_allclose(moved.initial_positions, [[1, 0, 1.25], [2, 0, 1.75]])


@pytest.mark.parametrize("height", [math.nan, math.inf, "1", None, True, [1], -0.1, 0, 2.5, 10**400])
def test_a_height_that_is_not_in_the_room_is_bad_input(height):
    with pytest.raises(InputError, match=r"between the floor at z = 0 and the ceiling at z = 2.5"):
        with_take_off_height(mission(), height)


@pytest.mark.parametrize(
    ("height", "z", "problem"),
    [(0.1, 0.0, "the floor"), (2.4, 0.0, "the ceiling"), (2.0, 0.0, "take-off takes"), (0.8, 0.7, "must rise")],
)
def test_an_unsafe_height_is_refused_with_a_remedy_for_a_script(height, z, problem):
    original = mission(obstacles=[TABLE if z else box([4, -2, 1.2], [8, 2, 1.4])])
    with pytest.raises(NoSafePlan, match=rf"{problem}.*take_off\(height=\.\.\.\)"):
        make_open_plan(with_take_off_height(after_landing(original, landed(original, z=z)), height))


def test_an_airborne_mission_has_no_take_off():
    with pytest.raises(InputError, match="Remove `airborne`"):
        with_take_off_height(mission(airborne=True), 1.0)


@pytest.mark.parametrize("method", ["open", "default", "paper"])
def test_a_later_flights_plan_is_stored_and_certified_again(method):
    room = {"min": [-9, -9, 0], "max": [12, 9, 9]}
    triangle = vehicles((0, 0), (1.4, 0), (0.5, 1.3))
    goals = [{"center": [5, 0, 2]}]
    original = mission(vehicles=triangle, room=room, altitude=2, goals=goals, method=method.replace("open", "default"))
    later = after_landing(original, landed(original))
    plan = (make_open_plan if method == "open" else make_plan)(later)
    again = plan_from_document(json.loads(plan_text(plan)), "plan.json")
    np.testing.assert_allclose(again.transit.at(0.0)[:-1], later.initial_transform.ravel(), atol=1e-9)
    assert again.mission.takeoff_transform == later.takeoff_transform
    assert "takeoff_transform" not in plan_document(make_open_plan(original))["mission"]
