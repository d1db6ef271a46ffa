import numpy as np
import pytest

from onboard import failsafe_descent
from tests.onboard.helpers import goal_at, records


def descent_path(seconds, goal=None, **fields):
    vehicle, _ = records(**fields)
    return np.array(
        [failsafe_descent.descent_goal(vehicle, goal or goal_at(), 0.02 * k, 0.02) for k in range(round(seconds * 50))]
    )


def return_path(seconds, goal=None, **fields):
    vehicle, _ = records(**fields)
    offsets = [
        failsafe_descent.return_goal(vehicle, goal or goal_at(), 0.04).position for _ in range(round(seconds * 25))
    ]
    return np.array(offsets), failsafe_descent.has_returned(vehicle)


def test_without_a_descent_route_it_waits_a_moment_and_sinks_straight_and_smoothly():
    positions, velocities, accelerations, jerks, _ = descent_path(1.5, route_offset=(0.5, 0.5)).swapaxes(0, 1)
    assert not positions[:, :2].any() and (positions[:11, 2] == 1).all() and positions[11, 2] < 1
    assert velocities[-1, 2] == pytest.approx(-0.65, abs=0.001)
    assert -2.2 < accelerations[:, 2].min() < -2.0
    for value, rate in ((positions, velocities), (velocities, accelerations)):
        np.testing.assert_allclose(np.diff(value, axis=0), 0.01 * (rate[1:] + rate[:-1]), atol=1e-9)
    np.testing.assert_allclose(np.diff(accelerations, axis=0), 0.02 * jerks[:-1], atol=1e-9)


def test_it_sinks_at_its_own_speed_whatever_the_swarm_does():
    assert descent_path(2, goal_at(climb=0.5))[-1, 1, 2] == pytest.approx(-0.65, abs=0.001)
    assert descent_path(2, goal_at(lift=0.55))[-1, 1, 2] == pytest.approx(-0.75, abs=0.001)


@pytest.mark.parametrize(("offset", "speed", "most"), [(-3.0, 0.35, 1.35), (3.0, -0.65, 2.2)])
def test_while_it_waits_it_makes_gently_for_its_level(offset, speed, most):
    path = descent_path(1.4, has_descent_route=1, route_down_after=1.5, offset=(0, 0, offset))
    assert path[-1, 1, 2] == pytest.approx(speed, abs=0.001)
    assert np.abs(path[:, 2, 2]).max() == pytest.approx(most, rel=0.08)


@pytest.mark.parametrize(("side_after", "down_after"), [(0.0, 0.6), (0.9, 0.0)])
def test_it_flies_the_descent_route_that_the_ground_station_previewed(side_after, down_after):
    path = descent_path(
        3.5, has_descent_route=1, route_offset=(0.48, 0.64), route_side_after=side_after, route_down_after=down_after
    )
    along, _, down = failsafe_descent.preview(0.8, side_after, down_after, 0.1, 35).T
    np.testing.assert_allclose(path[::5, 0], np.column_stack([0.6 * along, 0.8 * along, 1 + down]), atol=0.02)
    assert path[-1, 0, :2] == pytest.approx((0.48, 0.64), abs=0.005)
    assert 0.75 < np.linalg.norm(path[:, 1, :2], axis=1).max() < 0.82
    assert 2.0 < np.linalg.norm(path[:, 2, :2], axis=1).max() <= 2.2


@pytest.mark.parametrize(
    ("fields", "climbs_first"),
    [
        ({"has_descent_route": 1, "route_offset": (0.5, 0), "route_down_after": 0.6}, True),
        ({"has_descent_route": 1, "route_offset": (0.5, 0), "route_side_after": 0.9}, False),
        ({"has_descent_route": 1}, False),
        ({"route_offset": (0.5, 0)}, False),
    ],
)
def test_it_comes_back_by_the_way_it_left(fields, climbs_first):
    path, returned = return_path(4.5, offset=(0.5, 0, -0.5), **fields)
    aside, below = path[:, 0], 1 - path[:, 2]
    held, until = (aside, below) if climbs_first else (below, aside)
    assert until[np.argmax(held < 0.5)] == pytest.approx(0.07, abs=0.011)
    assert returned and (np.diff(path[:, 2]) < 0.36 * 0.04).all()


def test_one_that_went_aside_and_down_at_once_comes_back_up_that_slope():
    path, returned = return_path(8, offset=(1.1, 0, -0.75), has_descent_route=1, route_offset=(0.8, 0))
    aside, below = path[:, 0], 1 - path[:, 2]
    assert returned and 0.4 < below[np.argmax(aside < 0.72)] < 0.65 and below[np.argmax(aside < 0.2)] < 0.2


def test_coming_back_from_above_it_sinks_no_faster_than_ever():
    path, _ = return_path(1.5, offset=(0.5, 0, 3))
    assert np.diff(path[:, 2])[[10, -1]] / 0.04 == pytest.approx(-0.65, abs=0.08)


def test_a_landing_swarm_does_not_take_a_returning_vehicle_into_the_ground():
    path, _ = return_path(
        0.4, goal_at(0.9, climb=-0.3), offset=(0.9, 0, -0.2), offset_velocity=(0, 0, 0.3), ground_z=0.7
    )
    assert path[-1, 2] > 0.77


@pytest.mark.parametrize(("off", "speed", "returned"), [(0.019, 0.079, True), (0.021, 0.0, False), (0.0, 0.081, False)])
def test_it_has_returned_when_near_and_slow(off, speed, returned):
    vehicle, _ = records(offset_acceleration=1)
    failsafe_descent.start_from(vehicle, (0.0, 0.0, off), (speed, 0.0, 0.0))
    assert failsafe_descent.has_returned(vehicle) == returned and not vehicle.descent.offset_acceleration.any()
