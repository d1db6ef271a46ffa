import pytest

from onboard.tuning import decay_rate, equal_poles


@pytest.mark.parametrize(("mu", "stable"), [(1.0, True), (0.21, True), (0.19, False), (0.13, False)])
def test_equal_poles_pass_the_printed_test_and_still_diverge_under_the_papers_law(mu, stable):
    assert (decay_rate(equal_poles(5), [mu], paper_law=True) > 0) == stable
    assert decay_rate(equal_poles(5), [mu], paper_law=False) > 0
