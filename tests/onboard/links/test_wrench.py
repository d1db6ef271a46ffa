"""The links to motor drivers, on a stepped clock."""

import math
from types import SimpleNamespace

import numpy as np

from onboard.links.wrench import WrenchLinks
from onboard.records import COMMAND, Drive
from swarmbus.messages import Telemetry
from tests.onboard.links.helpers import command


def two_drivers():
    clock, published = SimpleNamespace(time=0.0), []
    setup = SimpleNamespace(vehicles=[SimpleNamespace(name=name) for name in "ab"])
    return WrenchLinks(setup, lambda: clock.time, published.append), clock, published


def test_a_motor_driver_may_report_its_lift_and_tilt():
    links, _, _ = two_drivers()
    links.on_telemetry(Telemetry("a", 4.0, lift=0.9, tilt=0.1))
    links.on_telemetry(Telemetry("b", 4.0))
    np.testing.assert_equal([reading[3:] for reading in links.readings()], [(0.9, 0.1), (math.nan, math.nan)])


def test_a_driver_that_never_answers_is_given_up_and_one_that_falls_silent_between_flights_is_reported():
    links, clock, _ = two_drivers()
    links.on_telemetry(Telemetry("a", 4.0))
    assert not links.settled and not links.armed
    links.arm()
    clock.time = 4.0
    assert links.settled and links.armed and [report.connected for report in links.reports()] == [True, False]
    links.end_flight()
    assert not links.armed and "has sent no telemetry" in links.reports()[0].error
    links.on_telemetry(Telemetry("a", 4.0))
    assert links.reports()[0].connected


def test_a_stop_is_latched_and_repeated_until_every_driver_has_confirmed_it():
    links, clock, published = two_drivers()
    links.stop()
    links.send(np.array([command(Drive.WRENCH, thrust=0.3)] * 2, COMMAND), 0.0, 0.0)
    for now, confirming in ((0.01, ""), (100.0, "a"), (200.0, "b"), (300.0, "")):
        clock.time = now
        links.readings()
        links.on_telemetry(Telemetry(confirming, 4.0, locked=True))
    assert [message.stamp for message in published] == [0, 0, 100, 200] and links.confirmed_stops() == [True, True]
    assert {(each.mode, each.thrust) for message in published for each in message.commands} == {("stop", 0)}
