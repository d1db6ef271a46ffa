"""The bounds, on single arcs whose nearest points are known."""

import math

import numpy as np
import pytest

from groundstation.planning.proof.bounds import clearance_bounds, separation_bounds

SHARES = np.linspace(0, 1, 4001)[:, None]
BERNSTEIN = np.hstack([math.comb(5, k) * SHARES**k * (1 - SHARES) ** (5 - k) for k in range(6)])
BALL = np.array([-0.1, -0.1, -0.1, 0.1, 0.1, 0.1, 0, 0, 1])  # as a keep-out
NOTHING_BELOW = np.full(3, -math.inf)


def three_arcs(arcs):
    """[piece, vehicle, control point, 3] as control points and weights: each vehicle has an anchor of its own."""
    control = np.zeros((len(arcs), 6, 13))
    control[:, :, :9] = np.transpose(arcs, (0, 2, 1, 3)).reshape(-1, 6, 9)
    return control, np.eye(3, 7)


def sphere(center, radius):
    return np.array([[*center, *center, 0, radius, 0]], float)


def separations(arcs, required, tight):
    return separation_bounds(*three_arcs(arcs), BALL, required, tight, np.argsort(arcs[:, :, 0, 0], axis=1))


def check(bounds, least):
    """`bounds(required, tight)` must be sound for each piece, and tight for the curve."""
    assert least.min() - 2e-4 <= bounds(0.001, True)[:, 0].min() <= least.min() + 1e-9
    for piece, distance in enumerate(least):
        for tight in (True, False):
            assert bounds(distance + 1e-5, tight)[piece, 0] < distance + 1e-5
            assert bounds(distance - 2e-5, tight)[piece, 0] >= distance - 2e-5


@pytest.mark.parametrize("seed", range(6))
def test_clearance_is_sound_and_tight(seed):
    random = np.random.default_rng(seed)
    arcs, solids = random.normal(0, 1, (2, 3, 6, 3)), np.vstack([sphere((9, 9, 9), 0.1), sphere((0.3, 0, 0), 0.02)])
    distances = np.linalg.norm(BERNSTEIN @ arcs - [0.3, 0, 0], axis=3).min(axis=2) - 0.02

    def bounds(required, tight):
        return clearance_bounds(*three_arcs(arcs), NOTHING_BELOW, solids, required, tight)

    check(bounds, distances.min(axis=1))
    piece, vehicle = np.unravel_index(distances.argmin(), distances.shape)
    assert bounds(0.001, True)[piece, 1:].tolist() == [vehicle, 1]


@pytest.mark.parametrize("seed", range(6))
def test_separation_is_sound_and_tight(seed):
    random = np.random.default_rng(seed)
    arcs = random.normal(0, 3, (2, 3, 6, 3))
    points, pairs = BERNSTEIN @ arcs, [[0, 1], [0, 2], [1, 2]]
    distances = np.array([np.linalg.norm(points[:, i] - points[:, j], axis=2).min(axis=1) for i, j in pairs]).T - 0.1
    check(lambda required, tight: separations(arcs, required, tight), distances.min(axis=1))
    piece, pair = np.unravel_index(distances.argmin(), distances.shape)
    assert separations(arcs, 0.001, True)[piece, 1:].tolist() == pairs[pair]


@pytest.mark.parametrize("way", [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0.6, -0.8, 0)], ids=str)
@pytest.mark.parametrize("moves", [(0, 0), (1.5, 1.5), (3, 0), (0, 3)], ids=str)
@pytest.mark.parametrize("bystander", [0, 2])
def test_no_pair_is_passed_over_that_comes_too_close_from_afar(way, moves, bystander):
    ends = [(0, moves[0]), (0.29 + sum(moves), 0.29 + moves[0])]
    arcs = [np.array([-7, 5, 1]) + np.linspace(*end, 6)[:, None] * way for end in ends]
    arcs.insert(bystander, np.tile([-6.9, -20.0, 1], (6, 1)))
    assert separations(np.array([arcs]), 0.2, False)[0, 0] < 0.2
    assert separations(np.array([arcs]), 0.18, False)[0, 0] >= 0.18


def test_a_take_off_offset_counts_by_its_share():
    control, formation_weights = np.zeros((1, 6, 13)), np.array([[1.0, 0, 0, 0, 2, 4, 6]])
    control[0, :, 12] = np.linspace(0.5, 0, 6)
    found = clearance_bounds(control, formation_weights, NOTHING_BELOW, sphere((1, 2, 3.5), 0.1), 0.1, True)
    assert found[0, 0] == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize(("surfaces", "nearest"), [((0.5, 0.5, 0.5), math.inf), ((0.5, 0.49, 0.5), 1), ((0, 0, 0), 0)])
def test_a_solid_is_left_out_only_for_those_whose_surface_is_as_high(surfaces, nearest):
    arcs = np.tile(np.array([[1.0, 0, 0], [2, 0, 0], [3, 0, 0]])[None, :, None], (1, 1, 6, 1))
    found = clearance_bounds(*three_arcs(arcs), np.array(surfaces, float), sphere((0, 0, 0.25), 0.25), 0.1, True)
    assert found[0, 1] == nearest


def test_a_pass_that_is_too_close_is_reported_with_its_distance():
    arcs = np.tile(np.linspace([-1, 0.15, 0], [1, 0.15, 0], 6), (1, 3, 1, 1))
    found = clearance_bounds(*three_arcs(arcs), NOTHING_BELOW, sphere((0, 0, 0), 0.1), 0.1, True)
    assert found[0, 0] == pytest.approx(0.05)


@pytest.mark.parametrize(("linear", "constant"), [(-24 * 2**45, 20 * 2**45), (-(2**24), 0)], ids=["a third", "start"])
def test_an_arc_that_halving_cannot_decide_is_not_passed(linear, constant):
    """A parabola so steep that the deepest halving is too coarse where it turns."""
    arcs, bend = np.zeros((1, 3, 6, 3)), 9 * 2**45 if constant else 2**50
    arcs[0, 0, :, 0] = [1.2 + (constant + linear * k + bend * k * (k - 1)) for k in range(6)]
    arcs[0, 2, :, 1] = 1e18
    assert separations(arcs, 1.0, False)[0, 0] < 1
    arcs[0, 1, :, 1] = -1e18
    assert clearance_bounds(*three_arcs(arcs), NOTHING_BELOW, sphere((0, 0, 0), 0.1), 1.0, False)[0, 0] < 1


def test_what_is_not_a_number_is_not_safe():
    arcs = np.full((1, 3, 6, 3), math.nan)
    assert clearance_bounds(*three_arcs(arcs), NOTHING_BELOW, sphere((0, 0, 0), 1), 0.1, True)[0, 0] < 0.1
    assert separations(arcs, 0.1, True)[0, 0] < 0.1
