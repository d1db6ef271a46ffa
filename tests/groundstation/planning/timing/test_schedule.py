"""Timings on a straight path, judged by their control points, whose hull holds the real motion."""

import math

import numpy as np
import pytest

from groundstation.planning.geometry.curve import Curve
from groundstation.planning.timing.flightpath import FlightPath
from groundstation.planning.timing.schedule import Scheduler
from swarmbus.layouts import KNOT

DROPS = np.array([1.0, 1.93])


def scheduler(speed=1.0, speed_limit=1.0, acceleration=1.5):
    """Two vehicles at constant heights, 20 s along x, with no site between s = 8 and 12."""
    pieces = np.zeros((1, 6, 13))
    pieces[0, 0, [2, 11]], pieces[0, 1, 0] = 1.0, speed
    formation_weights = np.array([[1, 0, 0, 0.1, 0, 0, 0, 0.1], [1, 0, 0, 1.03, 0, 0, 0, 0.1]])
    sites, landing_z = np.array([[-math.inf, 8], [12, math.inf]]), formation_weights[:, 7]
    curve = Curve(np.array([0.0, 20.0]), pieces)
    return Scheduler(
        FlightPath(curve, formation_weights, 0.0, sites, landing_z, landing_z, speed, speed_limit, acceleration, False)
    )


def fly(own, t, *legs):
    """Revise each knot from t on; a leg is a count of knots, a rate and a hover. Every revision is checked."""
    timing, path = own.opening(t), own.path
    braking = min(1.5, path.acceleration_limit) * KNOT**2 + 1e-12
    for rate, hover in [(rate, hover) for knots, rate, hover in legs for _ in range(knots)]:
        t += KNOT
        (old_start, old), timing = own.control_points(timing), own.revise(timing, t, rate, hover=hover)
        start, points = own.control_points(timing)
        # Six control points make a span, and every span that begins before the change can arrive must stand.
        kept, shift = math.ceil((t + 0.05 - start) / KNOT - 1e-9) + 5, round((start - old_start) / KNOT)
        assert start <= t - 0.3 and np.abs(points[:kept] - old[shift : shift + kept]).max() < 1e-12
        metres = points * [path.speed, DROPS.max()]
        assert np.abs(np.diff(metres, 2, axis=0)).max() <= braking
        speeds = np.abs(np.diff(metres, axis=0)).max(axis=0) / KNOT
        assert speeds[0] <= path.speed + 1e-9 and speeds[1] <= min(0.5, path.speed_limit) + 1e-9
        assert np.abs(points[-6:] - [timing.site, 1]).max() < 1e-12 and not 8 < timing.site < 12
        # From the first span that descends, the swarm is at its site or beyond the path's end.
        descending = max(0, np.argmax(points[:, 1] > 0) - 5)
        at_knots = np.convolve(points[descending:, 0], np.array([1, 26, 66, 26, 1]) / 120, "valid")
        assert np.ptp(np.minimum(at_knots, 20)) < 1e-9
        assert timing.end == pytest.approx(start + (len(points) - 5) * KNOT)
        assert timing.final or t + 0.9 - 1e-9 <= timing.authority <= t + 1 + 1e-9
    return timing, t


@pytest.mark.parametrize("limits", [(1, 1, 1.5), (0.3, 0.3, 0.4), (0.2, 1, 3), (2, 2, 3)], ids=str)
@pytest.mark.parametrize(
    ("t", "legs"),
    [
        (5.03, [(3, 0.5, 0), (12, 0, 0), (2, None, 0), (12, 1, 0), (3, 0, 0), (2, 1, 0)]),
        (8.0, [(8, None, 0), (9, 1, 0), (3, 0, 0), (4, 1, 0)]),
        (18.57, [(20, 1, 0), (4, 0, 0.15), (3, 0.4, 0), (1, None, 0)]),
    ],
    ids=["in place", "back", "planned"],
)
def test_every_revision_keeps_the_past_the_limits_and_a_certified_landing(limits, t, legs):
    fly(scheduler(*limits), t, *legs)


@pytest.mark.parametrize(("t", "site"), [(5, 5.85), (8.4, 8), (8.8, 12), (10, 12)])
def test_an_abort_takes_the_site_that_it_reaches_soonest(t, site):
    timing, now = fly(scheduler(), t, (1, None, 0))
    assert (timing.site, timing.abort, timing.final) == (pytest.approx(site), pytest.approx(now + KNOT), True)


def test_a_held_abort_keeps_its_time_and_its_site():
    own = scheduler()
    timing = own.abort(own.opening(3), 3.1, 14.0)
    for t, rate in ((3.2, 0), (3.3, 0), (3.4, 0.5), (3.5, None)):
        timing = own.revise(timing, t, rate)
        assert (timing.site, timing.abort, timing.final) == (14, pytest.approx(3.2), rate != 0)


def test_a_timing_that_has_lapsed_is_an_abort():
    own = scheduler()
    timing = own.opening(3)
    assert not timing.aborted(3.94) and timing.aborted(3.96) and timing.abort == timing.authority == 4
    assert (own.revise(timing, 4.5, 1).abort, own.revise(timing, 4.5, 1).final) == (4, True)
    assert own.revise(timing, 60, 0).raw[:, 1].min() == 1


@pytest.mark.parametrize("limits", [(1, 1, 1.5), (0.5, 0.5, 1.5), (2, 2, 3)], ids=str)
def test_a_turn_ends_at_the_hover_and_its_lowest_point_is_foreseen(limits):
    own = scheduler(*limits)
    planned = own.as_planned()
    t = (planned.first + np.argmax(planned.raw[:, 1] == 1) - 3) * KNOT
    timing, lowest = own.revise(planned, t, 0, hover=0.15), 1.0
    foreseen = own.least_heights(timing, t)
    for now in t + KNOT * np.arange(1, 30):
        timing = own.revise(timing, now, 0, hover=0.15)
        start, points = own.control_points(timing)
        assert np.abs(np.diff(points[:, 1], 2)).max() * DROPS.max() <= 1.5 * KNOT**2 + 1e-12
        assert np.abs(np.diff(points[:, 1])).max() * DROPS.max() <= 0.5 * KNOT + 1e-12
        lowest = min(lowest, 1 - points[round((now - start) / KNOT) + 2, 1])
    np.testing.assert_allclose(foreseen, lowest * DROPS, atol=1e-9)
    np.testing.assert_allclose(own.least_heights(timing, now), 0.15 * DROPS)


def test_a_descent_goes_on_at_the_rate_asked_and_stays_where_it_began():
    own = scheduler()
    timing = own.abort(own.opening(3), 3.1)
    begins = (timing.first + np.argmax(timing.raw[:, 1] > 0) - 3) * KNOT
    assert not timing.descending(begins - 0.06) and timing.descending(begins)
    assert own.abort(timing, begins - 0.06, 6.0).site == 6 and own.abort(timing, begins, 6.0).site == timing.site
    planned = own.as_planned()
    slowed = own.revise(planned, 21, 0.5)
    assert planned.final and planned.abort == math.inf and (slowed.site, slowed.final) == (planned.site, False)
    steps = np.diff(slowed.raw[:, 1])[214 - slowed.first : 222 - slowed.first]
    np.testing.assert_allclose(steps, 0.5 / math.ceil(DROPS.max() / 0.05))
    assert own.revise(slowed, 21.1, 1).final


def test_the_landing_site_of_a_cruise_is_always_the_nearest():
    assert fly(scheduler(), 11, (30, 1, 0))[0].site == pytest.approx(15.65)


@pytest.mark.parametrize(("hold", "t", "seconds"), [(0, 5, 6.8), (20, 5, 5.4), (0, 8, 8.7), (4, 8, 8.3)])
def test_an_abort_loses_no_time(hold, t, seconds):
    timing, now = fly(scheduler(), t, (hold, 0, 0), (1, None, 0))
    assert timing.end - now == pytest.approx(seconds)


@pytest.mark.parametrize("knots", [2, 6])
def test_a_descent_that_has_just_turned_descends_again_within_the_braking_bound(knots):
    timing, _ = fly(scheduler(0.5, 0.5), 5, (1, None, 0), (30, 1, 0), (knots, 0, 0.9), (1, 1, 0))
    assert np.diff(timing.raw[:, 1]).min() < 0


def test_a_descent_held_above_the_hover_stays_where_it_stops():
    own = scheduler()
    timing, t = fly(own, 5, (1, None, 0), (18, 1, 0), (12, 0, 0.15))
    assert 0.8 < own.least_heights(timing, t)[0] < 0.95


def test_progress_is_that_of_the_nearest_knot():
    own = scheduler()
    assert own.progress(own.opening(3), 3.23) == pytest.approx(3.2)


def test_sites_near_are_certified_within_reach_and_soonest_first():
    own = scheduler()
    sites = own.sites_near(own.opening(6.25), 6.25, 6)
    assert not ((sites > 8) & (sites < 12)).any() and {8, 12} <= set(sites)
    assert (sites[0], sites.min(), sites.max()) == pytest.approx((6.95, 0.95, 12.95))
    assert (np.diff(np.abs(sites - 6.95) + (sites < 6.95 - 1e-9)) >= -1e-9).all()
    assert own.sites_near(own.opening(9.5), 9.5, 1).tolist() == [12]


@pytest.mark.parametrize("rate", [0.3, 0.9, 1])
def test_revisions_do_not_put_off_the_planned_descent(rate):
    timing, t = fly(scheduler(), 19.5, (30, rate, 0))
    assert timing.descending(t) and timing.site < 20.86
