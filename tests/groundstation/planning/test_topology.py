import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from groundstation.planning.topology import build_topology
from tests.support import mission


def topology_of(points):
    fleet = [{"name": f"cf{k}", "position": list(map(float, point))} for k, point in enumerate(points)]
    loaded = mission(vehicles=fleet, airborne=True, safety={"radius": 1e-4})
    return loaded, build_topology(loaded)


def test_the_worked_example_of_seven():
    _, topology = topology_of(
        [(x, y, 1) for x, y in [(0, 0), (4, 0), (0, 4), (3, 3), (1, 1.2), (2.2, 1.1), (1.6, 2.3)]]
    )
    expected = {
        3: {0: -0.5, 1: 0.75, 2: 0.75},
        4: {0: 0.418182, 5: 0.115152, 6: 0.466667},
        5: {1: 0.343284, 4: 0.373134, 6: 0.283582},
        6: {2: 0.151351, 3: 0.375676, 4: 0.472973},
    }
    assert (topology.leaders, topology.boundary) == ([0, 1, 2], [0, 1, 2, 3])
    assert topology.weights == {follower: pytest.approx(weights, abs=1e-6) for follower, weights in expected.items()}
    assert topology.magnification == pytest.approx(3.6582, abs=1e-4)


def test_a_grids_edges_are_boundary_and_ties_go_to_the_largest_least_weight():
    _, topology = topology_of([(x / 2, y / 2, 1) for y in range(7) for x in range(7)])
    assert len(topology.boundary) == 24
    assert list(topology.weights[24].values()) == pytest.approx([1 / 3] * 3)
    assert topology.spectrum.real.min() == pytest.approx(0.17, abs=0.03)


@pytest.mark.parametrize(
    ("points", "dimension"),
    [
        ([(1, 2, 1)], 0),
        ([(0, 0, 1), (1, 1, 2)], 1),
        ([(0, 0, 1), (1, 1e-3, 1), (2, 0, 1)], 1),
        ([(0, 0, 1), (1, 0, 1), (0, 1, 1)], 2),
        ([(x, y, 1 + 0.005 * ((x * y) % 3)) for x in range(3) for y in range(3)], 2),
        ([(0, 0, 0), *np.eye(3), *-np.eye(3)], 3),
    ],
)
def test_small_thin_and_degenerate_formations(points, dimension):
    loaded, topology = topology_of(points)
    assert (topology.dimension, len(topology.leaders)) == (dimension, dimension + 1)
    assert all(abs(weight) <= 1 + 1e-6 for weights in topology.weights.values() for weight in weights.values())
    np.testing.assert_allclose(topology.alpha @ topology.anchors, loaded.coefficients, atol=1e-9)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(5, 40))
def test_the_papers_identities_hold_on_any_formation(seed, dimension, count):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0][:dimension]
    loaded, topology = topology_of(random.uniform(-9, 9, (count, dimension)) @ axes + 50)
    followers, leaders_only = list(topology.weights), np.eye(count)[:, topology.leaders]
    assert topology.spectrum.real.min() > 0
    assert np.abs(topology.h_matrix).max() <= 1 + 1e-6
    assert all(min(topology.weights[k].values()) > 0 for k in followers if k not in topology.boundary)
    np.testing.assert_allclose((topology.w_matrix @ loaded.starts)[followers], loaded.starts[followers], atol=1e-7)
    np.testing.assert_allclose(-np.linalg.solve(topology.l_matrix, leaders_only), topology.h_matrix, atol=1e-7)
