import math

import numpy as np
import pytest

from onboard.follower import local_offset
from swarmbus.messages import Neighbour
from tests.onboard.bare import ORIGIN, STANDS, Bare, hover, new_core, pose, put

NEIGHBOURS = [Neighbour(1, 0.25, (1.0, 0.0, 0.0, 0.0)), Neighbour(2, 0.75, (1.0, 0.0, 0.0, 0.0))]


def follower(output="wrench", **control):
    return Bare(neighbours=NEIGHBOURS, output=output, **control)


def drawn(bare, first, second, dt=0.02):
    """How far along x it is drawn once its neighbours are seen so far along x from their references."""
    bare.t += dt
    bare.core.observe(bare.now, np.array([pose(), pose(first), pose(second)]))
    return local_offset(bare.vehicle, bare.node, bare.now, 1.0)[0]


def test_each_neighbour_draws_by_its_weight():
    assert drawn(follower(), 0.04, -0.02) == pytest.approx(-0.005)


@pytest.mark.parametrize(("error", "expected"), [(0.098, 0.098), (0.102, 0.1), (0.15, 0.1), (-0.15, -0.1)])
def test_neighbours_draw_a_follower_no_further_than_half_of_delta(error, expected):
    assert drawn(follower(delta=0.2), error, error) == pytest.approx(expected)


@pytest.mark.parametrize(("error", "expected"), [(0.158, 0.047), (0.162, 0.0), (math.nan, 0.0), (math.inf, 0.0)])
def test_nobody_is_followed_while_one_neighbour_is_missing_or_beyond_eight_tenths_of_delta(error, expected):
    assert drawn(follower(delta=0.2), error, 0.01) == pytest.approx(expected)


def test_a_neighbour_that_is_down_is_not_followed():
    bare = follower()
    assert bare.core.accept(hover(down=[1]), bare.now)
    assert drawn(bare, 0.02, 0.02) == 0


def test_a_frozen_neighbour_is_not_followed():
    bare = follower()
    assert drawn(bare, 0.02, 0.02) == pytest.approx(0.02)
    assert drawn(bare, 0.02, 0.03, dt=0.2) == 0
    assert drawn(bare, 0.03, 0.031) == pytest.approx(0.03075)


@pytest.mark.parametrize(("gap", "expected"), [(0.155, 0.02), (0.165, 0.0)])
def test_the_last_good_term_stands_in_only_briefly(gap, expected):
    bare = follower()
    drawn(bare, 0.02, 0.02)
    assert drawn(bare, math.nan, 0.03, dt=gap) == pytest.approx(expected)


@pytest.mark.parametrize(("gap", "expected"), [(0.03, 0.0012), (3.0, 0.04 * 0.07)])
def test_a_smoothed_term_does_not_leap_after_a_gap(gap, expected):
    assert drawn(follower("rates"), 0.04, 0.04, dt=gap) == pytest.approx(expected)


@pytest.mark.parametrize(("height", "share"), [(0.0, 0.0), (0.15, 0.0), (0.275, 0.5), (0.4, 1.0), (2.0, 1.0)])
def test_the_term_fades_in_above_the_ground(height, share):
    bare = follower()
    drawn(bare, 0.04, 0.04)
    assert local_offset(put(bare.vehicle, ground=0.7), bare.node, bare.now, 0.7 + height)[0] == pytest.approx(
        0.04 * share
    )


def test_a_frame_out_of_order_moves_no_follower():
    core = new_core(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    core.arm(STANDS)
    core.accept(hover(), ORIGIN - 10)
    core.observe(ORIGIN + 5, np.array([pose(), pose(0.05), pose()]))
    before = core.vehicles["following"]["correction"].copy()
    core.observe(ORIGIN + 4, np.array([pose(), pose(-0.05), pose()]))
    assert before[0, 0] > 0 and (core.vehicles["following"]["correction"] == before).all()
