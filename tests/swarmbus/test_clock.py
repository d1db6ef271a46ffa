import numpy as np
import pytest

from swarmbus.clock import OffsetEstimator, Ticker


def run_loop(rate, arrivals, seconds):
    """The node's loop on a stepped clock: each tick's time, and how long the newest input had waited by then."""
    ticker, pending, newest, ticks = Ticker(rate, 0.0), list(arrivals)[::-1], -np.inf, []
    now = 0.0
    while now < seconds:
        if pending and pending[-1] <= max(now, ticker.due):
            now = newest = pending.pop()
            ticker.input_arrived(now)
        else:
            now = max(now, ticker.due)
        if now >= ticker.due:
            ticker.tick(now)
            ticks.append((now, now - newest))
    return np.array(ticks)


@pytest.mark.parametrize("input_rate", [0.01, 47, 100, 120, 300])
@pytest.mark.parametrize("rate", [41, 100, 500])
def test_the_rate_holds_whatever_the_input_does(rate, input_rate):
    ticks = run_loop(rate, np.arange(0.0037, 20, 1 / input_rate), 20)
    assert len(ticks) == pytest.approx(20 * rate, rel=0.007)


@pytest.mark.parametrize("phase", [0.001, 0.005, 0.009])
def test_ticks_fall_into_step_with_poses_and_recover_from_a_late_one(phase):
    arrivals = np.arange(phase, 10, 0.01)
    arrivals[500] += 0.005
    ticks = run_loop(100, arrivals, 9.9)
    assert ticks[ticks[:, 0] > 5.1, 1].max() < 1e-9


def test_a_stall_is_counted_and_not_caught_up_on():
    ticker = Ticker(100, 0.0)
    ticker.tick(0.105)
    assert ticker.missed == 9
    assert ticker.due > 0.105


def test_the_offset_comes_from_the_quickest_trip_and_only_slews_in_flight():
    estimator, random = OffsetEstimator(), np.random.default_rng(0)
    for sent in np.arange(0, 4, 0.1):
        out, back = 0.0005 + random.exponential(0.004, 2)
        estimator.add(sent, sent + out + 1234.5, sent + out + back, in_flight=False)
    assert estimator.offset == pytest.approx(1234.5, abs=0.001)
    before = estimator.offset
    estimator.add(5.0, 1300.0, 5.0, in_flight=True)
    assert estimator.offset - before == pytest.approx(OffsetEstimator.SLEW)
