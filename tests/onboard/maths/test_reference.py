import numpy as np
import pytest

from groundstation.planning.geometry.curve import Curve
from onboard.maths import reference


@pytest.mark.parametrize("t", [0.33, 0.87, 1.42])
def test_each_derivative_is_the_rate_of_the_one_before_while_braking_and_descending(t):
    random = np.random.default_rng(1)
    curve = Curve.from_control_points(random.normal(size=(30, 13)), 0.4)
    timing = np.column_stack([1 + np.cumsum(random.uniform(-0.03, 0.1, 25)), np.linspace(0.1, 0.9, 25) ** 2])
    weights, sample = random.normal(size=8), reference.new_sample()

    def at(time):
        reference.evaluate(curve.breaks, np.ascontiguousarray(curve.pieces), timing, time, sample)
        return np.array([reference.derivative(sample, weights, order) for order in range(5)])

    np.testing.assert_allclose((at(t + 1e-6) - at(t - 1e-6))[:4] / 2e-6, at(t)[1:], rtol=1e-4, atol=1e-4)
