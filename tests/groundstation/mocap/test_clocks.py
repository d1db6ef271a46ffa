"""Time stamps for streams with jitter, bursts, losses and gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from groundstation.mocap.clocks import CameraClock, FrameClock
from tests.groundstation.mocap.helpers import STREAMS, delivered


def stamped(clock, arrived, *times):
    stamps, uncertainties = np.array([clock.stamp(*frame) for frame in np.column_stack([arrived, *times]).tolist()]).T
    assert (np.diff(stamps) >= 0).all()
    assert (stamps <= arrived).all()
    assert ((uncertainties >= 0) & (uncertainties <= 1)).all()
    return stamps, uncertainties


@pytest.mark.parametrize("gap", [0.0, 0.06, 0.3, 5.0])
@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_counted_stamps_are_steadier_than_arrivals_and_know_when_they_are_not(rate, burst, gap):
    taken, arrived = delivered(rate, burst, gap=gap)
    stamps, uncertainties = stamped(FrameClock(), arrived)
    errors, uncertainties = np.abs(stamps - taken)[taken > 2], uncertainties[taken > 2]
    assert np.sqrt(np.mean(errors**2)) < 0.7 * np.std(arrived - taken)
    assert np.median(errors) < 0.0015
    assert np.mean(errors > uncertainties + 0.003) < 0.025
    assert np.median(uncertainties) < 0.0015 + (burst > 1) / rate


@pytest.mark.parametrize(("rate", "burst"), [*STREAMS, (10, 1)])
def test_a_flawless_stream_is_stamped_exactly(rate, burst):
    taken, arrived = delivered(rate, burst, jitter=0, held=0, lost=0)
    assert np.abs(stamped(FrameClock(), arrived)[0] - taken)[taken > 2].max() < 1e-4


def test_counting_follows_a_change_of_rate():
    taken = np.concatenate([np.arange(0, 10, 1 / 240), np.arange(10, 30, 1 / 100), np.arange(30, 50, 1 / 360)])
    errors = np.abs(stamped(FrameClock(), taken)[0] - taken)
    assert errors.max() < 0.04
    assert errors[(taken > 25) & (taken < 30) | (taken > 45)].max() < 0.002


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_a_cameras_own_times_give_the_exposure_and_the_latency(rate, burst, drift):
    (sent, arrived), clock = delivered(rate, burst, gap=0.3), CameraClock()
    own = 5000 + sent * (1 + drift)
    stamps, uncertainties = stamped(clock, arrived, own - 0.012, own)
    assert np.abs(stamps - (sent - 0.012))[sent > 2].max() < 0.0015
    assert np.median(uncertainties) < 1e-4
    assert clock.latency == pytest.approx(0.012)


@pytest.mark.parametrize(("step", "gap"), [(-5000, 0), (-5000, 2), (-1.9, 2), (-0.02, 0), (0.02, 0), (1e6, 0)])
def test_a_camera_clock_that_jumps_is_synchronised_again(step, gap):
    sent, arrived = delivered(100, 1, gap=gap)
    own = 5000 + sent + step * (sent > 10)
    stamps, uncertainties = stamped(CameraClock(), arrived, own - 0.005, own)
    errors = np.abs(stamps - (sent - 0.005))
    assert errors[sent > 11 + gap].max() < 0.001
    assert (np.minimum(errors, 1) <= uncertainties + 0.01).all()


@pytest.mark.parametrize("times", [(0, 0), (np.nan, np.nan), (np.inf, np.inf), (2, 1), (0, 1e9)])
def test_camera_times_that_make_no_sense_are_ignored(times):
    sent, arrived = delivered(100, 1)
    stamps, _ = stamped(CameraClock(0.008), arrived, np.tile(times, (len(sent), 1)))
    assert np.median(np.abs(stamps - (sent - 0.008))) < 0.001


@given(st.lists(st.tuples(st.sampled_from([0, 1e-4, 0.003, 0.01, 0.05, 10]), st.floats(), st.floats(0, 1)), min_size=1))
def test_no_stream_puts_stamps_out_of_order(frames):
    arrived = np.cumsum([frame[0] for frame in frames * 5])
    stamped(FrameClock(), arrived)
    stamped(CameraClock(), arrived, [(exposed, exposed + latency) for _, exposed, latency in frames * 5])


def test_a_late_first_burst_does_not_leave_the_period_short_for_good():
    clock, random, errors = FrameClock(), np.random.default_rng(0), []
    for burst in range(1, 300):
        arrival = burst / 30 + (0.027 if burst == 1 else random.exponential(0.002))
        errors.append([clock.stamp(arrival)[0] for _ in range(2)][-1] - burst / 30)
    assert np.ptp(errors[150:]) < 0.004
