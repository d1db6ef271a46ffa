import math

import numpy as np
import pytest

from onboard.node.identity_monitor import IdentityMonitor

FLEET = np.array([[0, 0, 0, 0, 0, 0, 1], [9, 9, 9, 0, 0, 0, 1], [0.3, 0, 0, 0, 0, 0, 1]], float)


def watch(change, seconds, *, in_flight=False):
    """The node has vehicles 0 and 2. From t = 1 s and for so long, `change` alters the frames."""
    monitor = IdentityMonitor([0, 2], 0.0)
    for t in np.arange(0, 3, 0.05):
        poses = FLEET.copy()
        if 1 <= t < 1 + seconds:
            change(poses, t)
        monitor.update(t, t, poses, in_flight=in_flight)
    return monitor.is_unbroken


def hide(row):
    return lambda poses, _: poses.__setitem__(row, math.nan)


@pytest.mark.parametrize("in_flight", [False, True])
def test_only_a_long_gap_of_its_own_vehicles_breaks_the_identity(in_flight):
    assert watch(hide(2), 0.4, in_flight=in_flight) and watch(hide(1), 2, in_flight=in_flight)
    assert not watch(hide(2), 0.6, in_flight=in_flight)


def test_bodies_that_exchange_names_on_the_floor_break_it_and_a_vehicle_that_is_carried_does_not():
    assert not watch(lambda poses, _: poses.__setitem__([0, 2], poses[[2, 0]]), 5)
    assert watch(lambda poses, t: poses.__setitem__((2, 1), 1.5 * (t - 1)), 5)


def test_a_mocap_that_falls_silent_breaks_it():
    monitor = IdentityMonitor([0], 0.0)
    monitor.update(0.6, 0.05, FLEET, in_flight=False)
    assert not monitor.is_unbroken
