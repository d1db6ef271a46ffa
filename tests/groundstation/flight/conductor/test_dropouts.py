import math

import numpy as np
import pytest

from groundstation.flight.conductor.dropouts import Dropouts
from groundstation.mission.schema import Safety
from swarmbus.layouts import HEALTH, Mode


def update(dropouts, now, mode, unseen=0.0, other=Mode.FLYING):
    """The second of two vehicles is in this mode, at (1, 2)."""
    health = np.zeros(2, HEALTH)
    health["mode"], health["position"][1] = (other, mode), (1, 2, 3)
    dropouts.update(health, np.array([0.0, unseen]), now)
    return dropouts


def new_dropouts():
    return Dropouts(2, Safety())


@pytest.mark.parametrize("other", [Mode.FLYING, Mode.STOPPED])
@pytest.mark.parametrize(
    ("mode", "unseen", "at_risk", "waiting"),
    [
        (Mode.FLYING, 0.39, [], False),
        (Mode.FLYING, 0.41, [1], False),
        (Mode.FLYING, math.inf, [], False),
        (Mode.SPOOL, 0.5, [], False),
        (Mode.DESCENDING, 0.0, [1], True),
        (Mode.RETURNING, 0.0, [1], True),
        (Mode.CUT, 0.0, [], True),
    ],
)
def test_who_needs_a_descent_route_and_who_is_waited_for(mode, unseen, at_risk, waiting, other):
    dropouts = update(new_dropouts(), 5.0, mode, unseen, other)
    assert (dropouts.at_risk, dropouts.must_wait, len(dropouts.blocked_areas)) == (at_risk, waiting, mode == Mode.CUT)


def test_the_wait_ends_a_second_after_a_cut_on_a_return_or_after_twelve_seconds():
    cut, lasting, back = new_dropouts(), update(new_dropouts(), 0.0, Mode.FLYING), new_dropouts()
    assert [update(cut, now, Mode.CUT).must_wait for now in (5.0, 5.99, 6.01)] == [True, True, False]
    assert [update(lasting, now, Mode.DESCENDING).must_wait for now in (5.0, 16.9, 17.1)] == [True, True, False]
    assert [update(back, 5.0, mode).must_wait for mode in (Mode.RETURNING, Mode.FLYING)] == [True, False]


@pytest.mark.parametrize(
    ("unseen", "radius"), [(0.0, 0.24), (0.5, 0.24), (2.0, 0.315), (3.0, 0.569), (math.inf, 1.832)]
)
def test_the_area_of_a_cut_vehicle_is_as_wide_as_it_may_have_drifted_until_it_was_cut_or_is_seen(unseen, radius):
    dropouts = update(new_dropouts(), 5.0, Mode.CUT, unseen)
    assert dropouts.blocked_areas == [pytest.approx((1, 1, 2, radius), abs=0.001)]
    assert update(dropouts, 9.0, Mode.CUT, unseen + 4).blocked_areas[0][3] == pytest.approx(radius, abs=0.001)
    assert update(dropouts, 9.1, Mode.CUT).blocked_areas[0][3] == pytest.approx(0.24)
