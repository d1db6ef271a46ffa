import numpy as np

from groundstation.planning.geometry.goals import mission_transforms
from tests.support import mission


def test_a_goal_is_relative_to_the_centre_and_scales_before_it_turns():
    loaded = mission(center=[1, 0, 0.5], goals=[{"center": [5, 1, 1], "rotation_deg": [0, 0, 90], "scale": [2, 1, 1]}])
    np.testing.assert_allclose(
        (loaded.coefficients @ mission_transforms(loaded)[1])[:2], [[5, -1, 1], [5, 1.8, 1]], atol=1e-12
    )
