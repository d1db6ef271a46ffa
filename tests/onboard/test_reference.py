import numpy as np
import pytest

from groundstation.planning.geometry.curve import Curve
from onboard.maths import reference
from swarmbus.events import RULES, Action, Code, worst_action
from tests.support import ROOT


@pytest.mark.parametrize("t", [0.33, 0.87, 1.42])
def test_each_derivative_is_the_rate_of_the_one_before_while_braking_and_descending(t):
    random = np.random.default_rng(1)
    curve = Curve.from_control_points(random.normal(size=(30, 13)), 0.4)
    timing = np.column_stack([1 + np.cumsum(random.uniform(-0.03, 0.1, 25)), np.linspace(0.1, 0.9, 25) ** 2])
    place, frame = random.normal(size=8), reference.new_frame()

    def at(time):
        reference.evaluate(curve.breaks, np.ascontiguousarray(curve.pieces), timing, time, frame)
        return np.array([reference.derivative(frame, place, order) for order in range(5)])

    np.testing.assert_allclose((at(t + 1e-6) - at(t - 1e-6))[:4] / 2e-6, at(t)[1:], rtol=1e-4, atol=1e-4)


def test_the_worst_action_wins():
    assert worst_action(0) == Action.NOTE
    assert worst_action(1 << Code.DEVIATION_MARGIN | 1 << Code.BATTERY_LOW | 1 << Code.OPERATOR_HOLD) == Action.LAND


def test_the_manual_shows_the_whole_event_table():
    manual = (ROOT / "docs/safety.md").read_text(encoding="utf-8").splitlines()
    for code in Code:
        rule = RULES[code]
        (row,) = [line for line in manual if line.startswith(f"| `{code.name.lower()}` |")]
        assert row.endswith(f"| {rule.action.name.lower()} | {'yes' if rule.latched else 'no'} | {rule.text} |")
