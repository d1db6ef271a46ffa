import copy
import math

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from onboard.follower import local_offset
from swarmbus.messages import Neighbour
from tests.onboard.helpers import (
    ORIGIN,
    TAKEOFF_POSITIONS,
    ScriptedVehicle,
    hover,
    new_core,
    pose,
    put,
)
from tests.onboard.simulated import controller_of, in_flight
from tests.support import mission, vehicles

SEVEN = vehicles((0, 0), (4, 0), (0, 4), (3, 3), (1, 1.2), (2.2, 1.1), (1.6, 2.3))
NEIGHBOURS = [Neighbour(1, 0.25, (1.0, 0.0, 0.0, 0.0)), Neighbour(2, 0.75, (1.0, 0.0, 0.0, 0.0))]


@pytest.fixture(scope="module")
def seven():
    room, goals = {"min": [-2, -2, 0], "max": [9, 6, 3]}, [{"center": [4, 1.7, 1]}]
    return in_flight(
        make_plan(mission(vehicles=SEVEN, room=room, goals=goals, altitude=1, control={"output": "wrench"})), 5
    )


def torque_after(simulation, moved, by, follower):
    core, now, poses = copy.deepcopy(controller_of(simulation)), simulation.world.now + 0.01, np.zeros((7, 7))
    poses[:, :3], poses[:, 3:] = (
        simulation.world.vehicle_states["position"],
        simulation.world.vehicle_states["attitude"],
    )
    poses[moved, 0] += by
    core.observe(now - 0.01, poses)
    return core.tick(now)[follower]["torque"].copy()


def follower(output="wrench", **control):
    return ScriptedVehicle(neighbours=NEIGHBOURS, output=output, **control)


def offset_along_x(scripted, first, second, dt=0.02):
    """The follower's offset, once its two neighbours are seen this far along x from their references."""
    scripted.t += dt
    scripted.core.observe(scripted.now, np.array([pose(), pose(first), pose(second)]))
    return local_offset(scripted.vehicle, scripted.node, scripted.now, 1.0)[0]


def test_a_follower_feels_each_in_neighbour_by_its_weight_and_nobody_else(seven):
    follower, weights = 4, {0: 0.418182, 5: 0.115152, 6: 0.466667}
    still = torque_after(seven, 0, 0.0, follower)
    changes = {other: torque_after(seven, other, 0.01, follower) - still for other in range(7) if other != follower}
    vehicle, node = controller_of(seven).vehicles[follower], controller_of(seven).node[0]
    # k4 Δr_id is snap, which over thrust is pitch acceleration; the torque leads that by the motors' lag.
    whole = (
        vehicle.gains[3]
        * 0.01
        / vehicle.estimate.thrust
        * vehicle.inertia[1]
        * vehicle.motor_lag
        / node.tuning.torque_lag
    )
    for other, change in changes.items():
        if other in weights:
            assert change[1] == pytest.approx(weights[other] * whole, rel=0.03)
            assert change[1] / changes[0][1] == pytest.approx(weights[other] / weights[0], rel=1e-4)
        else:
            assert not change.any()


def test_a_leader_feels_nobody(seven):
    assert all(
        (torque_after(seven, other, 0.01, 0) == torque_after(seven, other, 0.0, 0)).all() for other in range(1, 7)
    )


def test_each_neighbour_draws_by_its_weight():
    assert offset_along_x(follower(), 0.04, -0.02) == pytest.approx(-0.005)


@pytest.mark.parametrize(("error", "expected"), [(0.098, 0.098), (0.102, 0.1), (0.15, 0.1), (-0.15, -0.1)])
def test_neighbours_draw_a_follower_no_further_than_half_of_delta(error, expected):
    assert offset_along_x(follower(delta=0.2), error, error) == pytest.approx(expected)


@pytest.mark.parametrize(("error", "expected"), [(0.158, 0.047), (0.162, 0.0), (math.nan, 0.0), (math.inf, 0.0)])
def test_nobody_is_followed_while_one_neighbour_is_missing_or_beyond_eight_tenths_of_delta(error, expected):
    assert offset_along_x(follower(delta=0.2), error, 0.01) == pytest.approx(expected)


def test_a_neighbour_that_is_down_is_not_followed():
    scripted = follower()
    assert scripted.core.accept(hover(down=[1]), scripted.now)
    assert offset_along_x(scripted, 0.02, 0.02) == 0


def test_a_frozen_neighbour_is_not_followed():
    scripted = follower()
    assert offset_along_x(scripted, 0.02, 0.02) == pytest.approx(0.02)
    assert offset_along_x(scripted, 0.02, 0.03, dt=0.2) == 0
    assert offset_along_x(scripted, 0.03, 0.031) == pytest.approx(0.03075)


@pytest.mark.parametrize(("gap", "expected"), [(0.155, 0.02), (0.165, 0.0)])
def test_the_last_good_term_stands_in_only_briefly(gap, expected):
    scripted = follower()
    offset_along_x(scripted, 0.02, 0.02)
    assert offset_along_x(scripted, math.nan, 0.03, dt=gap) == pytest.approx(expected)


@pytest.mark.parametrize(("gap", "expected"), [(0.03, 0.0012), (3.0, 0.04 * 0.07)])
def test_a_smoothed_term_does_not_leap_after_a_gap(gap, expected):
    assert offset_along_x(follower("rates"), 0.04, 0.04, dt=gap) == pytest.approx(expected)


@pytest.mark.parametrize(("height", "share"), [(0.0, 0.0), (0.15, 0.0), (0.275, 0.5), (0.4, 1.0), (2.0, 1.0)])
def test_the_term_fades_in_above_the_ground(height, share):
    scripted = follower()
    offset_along_x(scripted, 0.04, 0.04)
    assert local_offset(put(scripted.vehicle, ground_z=0.7), scripted.node, scripted.now, 0.7 + height)[
        0
    ] == pytest.approx(0.04 * share)


def test_a_frame_out_of_order_moves_no_follower():
    core = new_core(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    core.arm(TAKEOFF_POSITIONS)
    core.accept(hover(), ORIGIN - 10)
    core.observe(ORIGIN + 5, np.array([pose(), pose(0.05), pose()]))
    before = core.vehicles["follower"]["correction"].copy()
    core.observe(ORIGIN + 4, np.array([pose(), pose(-0.05), pose()]))
    assert before[0, 0] > 0 and (core.vehicles["follower"]["correction"] == before).all()
