import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from groundstation.planning.geometry import features


def test_the_best_axis_of_the_seven_is_found_among_many_local_maxima():
    points = np.array([(x, y, 1) for x, y in [(0, 0), (4, 0), (0, 4), (3, 3), (1, 1.2), (2.2, 1.1), (1.6, 2.3)]])
    angles = features.best_separating_angles(points)
    assert angles == pytest.approx((0, 3.0245), abs=1e-4)
    assert features.separation_along(points, features.euler_matrix([0, *angles])[0]) == pytest.approx(0.46736, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_no_random_axis_beats_the_search_in_three_dimensions(seed):
    random = np.random.default_rng(seed)
    points, axes = random.normal(size=(9, 3)), random.normal(size=(200_000, 3))
    tried = np.diff(np.sort(axes @ points.T, axis=1), axis=1).min(axis=1) / np.linalg.norm(axes, axis=1)
    assert (
        features.separation_along(points, features.euler_matrix([0, *features.best_separating_angles(points)])[0])
        >= tried.max()
    )


@given(st.lists(st.integers(-3, 3), min_size=9, max_size=9))
def test_any_q_has_nine_features_even_singular_or_mirrored(entries):
    q = np.reshape(entries, (3, 3)) / 2
    theta = features.decompose(q, np.array([0, 0.2, 1.0]))
    assert theta[0] >= 0
    np.testing.assert_allclose(features.compose(theta), q, atol=1e-6)
