"""What a real-time flight's summary makes of its nodes' statuses."""

import contextlib

from groundstation.flight.deployment import deploy
from groundstation.flight.operator.client import Operator
from groundstation.flight.session.recorder import Recorder
from swarmbus.messages import Envelope, FlightState, LinkQuality, RadioReport, Status
from tests.support import mission


def summary(*looks):
    """Each look is what differs from a sound dongle, and the silence of cf1's link. They come 50 ms apart."""
    flight_info = deploy(mission()).flight_info
    with contextlib.closing(Operator(flight_info)) as operator:
        operator.state = FlightState(0.0, 0.0, "note", 1.0, 0.0, False, [])
        recorder, node = Recorder(operator, None), flight_info.nodes[0].name
        for number, (changes, silence) in enumerate(looks):
            radio, link = RadioReport("radio 0", "", True, **changes), LinkQuality("radio 0", 0.0, silence)
            operator.statuses[node] = Status(node, 0.05 * number, "armed", radios=[radio], quality={"cf1": link})
            recorder.hear([Envelope(1, flight_info.flight, node, number, operator.statuses[node])])
        return recorder.result(mission(), 100.0, 1.0).details


def test_a_fade_that_shows_in_one_status_is_in_the_summary():
    link = summary(({}, 0.0), ({}, 0.0), ({}, 0.25), ({}, 0.0), ({}, 0.0))["links"]["cf1"]
    assert (link["weak"], link["longest_silence"]) == (True, 0.25)


def test_a_dongle_that_left_between_two_statuses_was_unplugged_but_not_one_that_left_before_the_flight():
    def unplugged(*counts):
        return summary(*(({"unpluggings": count}, 0.0) for count in counts))["radios"]["radio 0"]["unplugged"]

    assert [unplugged(0, 0, 1), unplugged(0, 0, 0), unplugged(1, 1, 1)] == [True, False, False]
