"""What a real-time flight's summary makes of its nodes' statuses."""

from collections import Counter

import numpy as np

from groundstation.flight.session.recorder import ResultRecorder
from swarmbus.events import Code
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import Event, FlightState, LinkQuality, RadioReport, Status
from tests.groundstation.flight.helpers import two_node_flight
from tests.support import hop_plan


def new_recorder(number=0):
    return ResultRecorder(two_node_flight(hop_plan().mission), number, {}, None)


def summary(*reports):
    """Each report has what differs from a healthy dongle, and the silence of cf1's link. They come 50 ms apart."""
    recorder = new_recorder()
    for number, (changes, silence) in enumerate(reports):
        radio, link = RadioReport("radio 0", "", True, **changes), LinkQuality("radio 0", 0.0, silence)
        recorder.receive(Status("a", 0.05 * number, "armed", radios=[radio], quality={"cf1": link}))
    return recorder.details(hop_plan().mission, Counter(), [])


def test_a_fade_that_shows_in_one_status_is_in_the_summary():
    link = summary(({}, 0.0), ({}, 0.0), ({}, 0.25), ({}, 0.0), ({}, 0.0))["links"]["cf1"]
    assert (link["weak"], link["longest_silence"]) == (True, 0.25)


def test_a_dongle_that_left_between_two_statuses_was_unplugged_but_not_one_that_left_before_the_flight():
    def unplugged(*counts):
        return summary(*(({"unpluggings": count}, 0.0) for count in counts))["radios"]["radio 0"]["unplugged"]

    assert [unplugged(0, 0, 1), unplugged(0, 0, 0), unplugged(1, 1, 1)] == [True, False, False]


def test_the_late_messages_of_an_earlier_flight_are_not_part_of_this_one():
    recorder, events = new_recorder(1), [Event.of(5.0, None, Code.OPERATOR_LAND)]
    recorder.receive(Status("a", 0.0, "armed", events=events, flight_number=0))
    recorder.receive(FlightState(0.0, 5.0, "land", 1.0, 0.5, False, events, flight_number=0))
    assert (recorder.events.events, recorder.state, recorder.statuses) == ([], None, {})


def test_the_dropped_messages_of_the_nodes_the_conductor_and_the_session_are_added_up():
    recorder = new_recorder()
    for node in "aab":
        recorder.receive(Status(node, 0.0, "armed", dropped={"malformed": 1}))
    recorder.receive(FlightState(0.0, 5.0, "note", 1.0, 0.5, False, [], dropped={"malformed": 10, "too_large": 1}))
    dropped = recorder.details(hop_plan().mission, Counter(malformed=100), [])["messages_dropped"]
    assert dropped == {"malformed": 112, "too_large": 1}


def test_a_vehicle_that_was_last_reported_in_the_air_is_named():
    recorder, health = new_recorder(), np.zeros(2, HEALTH)
    health["index"], health["mode"] = (0, 1), (Mode.LANDED, Mode.FLYING)
    recorder.receive(Status("a", 0.0, "armed", 7, health.tobytes()))
    recorder.report_missing_vehicles()
    assert [(event.vehicle, event.code) for event in recorder.events.events] == [("cf2", "node_silent")]
