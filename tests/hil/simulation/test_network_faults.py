"""The fault `ground-loss`, for all nodes and for one."""

import pytest

from tests.hil.flights import assert_unharmed, far_plan, fly
from tests.support import codes, hop_plan


def test_an_order_given_while_the_ground_is_lost_is_obeyed_when_it_is_back():
    result = fly(hop_plan(), "hold@2+0.7", "ground-loss@2.4+0.5").result
    assert [event.code for event in result.events] == ["operator_hold", "operator_resume"]
    assert [event.t for event in result.events] == pytest.approx([2, 2.9], abs=0.015)


def test_a_node_that_is_cut_off_briefly_ends_nothing():
    flight = fly(hop_plan(radios=2), "ground-loss:cf4@3+0.3")
    assert flight.result.outcome == "completed"
    assert_unharmed(flight)


@pytest.mark.parametrize("t", [1, 2.5, 4])
def test_a_node_that_is_cut_off_for_good_lands_in_formation_with_the_others(t):
    flight = fly(far_plan(), f"ground-loss:cf4@{t}")
    assert flight.result.outcome == "aborted"
    assert {name for name, code in codes(flight.result) if code == "node_silent"} == {"cf3", "cf4"}
    assert flight.result.min_separation > 0.65
    assert_unharmed(flight)
