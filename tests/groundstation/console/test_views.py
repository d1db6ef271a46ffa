"""The console's words, for snapshots at the time 0."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from groundstation.console import views
from groundstation.console.snapshot import ConsoleSnapshot, FlightSnapshot
from swarmbus.layouts import HEALTH
from swarmbus.messages import Event, FlightState, GoalStatus, LinkQuality
from tests.groundstation.console.helpers import flight_info

MARKUP = "[bold]x[/]"


def flight(names=("cf1", "cf2"), **changes):
    fresh = {"health": dict(enumerate(np.zeros(2, HEALTH))), "status_times": {0: 0.0, 1: 0.0}}
    return FlightSnapshot(flight_info(vehicles=names), **(fresh | changes))


def banner(*flights):
    return views.banner(ConsoleSnapshot(list(flights)), 0.0).plain


def test_stale_data_and_unconfirmed_stops_are_said_plainly_and_names_stay_text():
    stale = flight((MARKUP, "cf2"), status_times={0: 0.0, 1: -3.0}, events=[Event(1.0, MARKUP, "tilt", "land")])
    assert "STALE DATA: no status from cf2" in banner(stale)
    assert "STALE for 3 s" in views.vehicle_rows([stale], 0.0).plain
    assert MARKUP in views.vehicle_rows([stale], 0.0).plain and MARKUP in views.event_list([stale], 5).plain
    assert f"STOP NOT CONFIRMED by {MARKUP}" in banner(flight(stopping=True, unconfirmed=[MARKUP]))
    assert "NO FLIGHT" in banner()
    assert "NO DATA YET" in banner(flight(health={}, status_times={}))


@pytest.mark.parametrize(("t", "words"), [(-2.0, "MOTORS ON: identity check"), (2.0, "flying")])
def test_the_banner_tells_the_identity_check_from_the_flight(t, words):
    assert words in banner(flight(state=FlightState(0.0, t, "note", 1.0, 0.0, False, []), state_time=0.0))


GOALS = GoalStatus(0, 0.0, 3.0, True, False, math.nan, [], 0, "")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"t": -1.0}, "MOTORS ON: taking off   t = -1.0 s   50% of the way"),
        ({"goal_status": GOALS}, "flying   t = 3.0 s   waiting for a goal"),
        ({"action": "land", "goal_status": replace(GOALS, finishing=True)}, "landing   t = 3.0 s"),
        (
            {"action": "land", "goal_status": replace(GOALS, finishing=True), "aborted": True},
            "ABORTING: landing   t = 3.0 s",
        ),
        ({"action": "hold", "aborted": True}, "HOLDING THE LANDING   t = 3.0 s"),
    ],
)
def test_the_banner_follows_a_later_flight_from_its_countdown_to_its_landing(changes, words):
    state = replace(FlightState(0.0, 3.0, "note", 1.0, 0.5, False, []), **changes)
    assert banner(flight(state=state, state_time=0.0, identity_known=True)) == f" lab: {words}"


def test_a_battery_that_has_not_reported_is_not_shown_as_a_number():
    health = np.zeros(2, HEALTH)
    health["battery"] = math.nan, 3.9
    rows = views.vehicle_rows([flight(health=dict(enumerate(health)))], 0.0).plain.splitlines()
    assert rows[1].index("? V") == rows[2].index("0 V")


def test_each_link_is_shown_and_a_weak_or_unplugged_radio_is_named():
    links = {"cf1": LinkQuality("radio 0", 0.02, 0.0), "cf2": LinkQuality("radio 1", 0.5, 0.0)}
    assert banner(flight(links=links)).endswith("WEAK on radio 1: cf2")
    rows = views.vehicle_rows([flight(links=links)], 0.0).plain.splitlines()
    assert [row[-5:] for row in rows[1:]] == [" 2% 0", "50% 1"]
    assert "RADIO 1 UNPLUGGED" in banner(flight(links=links, lost_radios=["radio 1"]))


def test_the_vehicles_and_events_of_several_flights_carry_their_flights_number():
    busy = flight(events=[Event(float(t), "cf1", "pose_gap", "note") for t in range(50, 60)])
    quiet = flight(events=[Event(1.0, "cf2", "pose_gap", "note")])
    rows = views.vehicle_rows([busy, quiet], 0.0).plain.splitlines()
    assert [row.split()[0] for row in rows[1:]] == ["1:cf1", "1:cf2", "2:cf1", "2:cf2"]
    lines = views.event_list([busy, quiet], 3).plain.splitlines()
    assert [line.split()[:4:3] for line in lines] == [["59.0", "1:cf1:"], ["58.0", "1:cf1:"], ["1.0", "2:cf2:"]]


def test_an_event_shows_the_last_line_of_its_traceback_and_notes_do_not_push_it_out():
    traceback = f"Traceback (most recent call last):\n  File 'writer.py'\nKeyError: '{MARKUP}\x1b[2J'\n"
    events = [Event(1.0, None, "log_error", "note", traceback=traceback), Event(2.0, "cf1", "pose_gap", "note")]
    text = views.event_list([flight(events=events)], 1).plain
    assert f"all: KeyError: '{MARKUP}?[2J'" in text and "writer.py" not in text
