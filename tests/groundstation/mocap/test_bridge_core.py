import numpy as np
import pytest

from groundstation.flight.flight_registry import FlightInfo, Footprint
from groundstation.mocap.bridge_core import BridgeCore
from groundstation.mocap.frames import PoseCorrection
from swarmbus.messages import CommitReply, CommitRequest, Endpoint, MocapState, PeoplePositions, Poses
from tests.groundstation.flight.helpers import RecordingPort


def bridge():
    nowhere, port = Endpoint("out", "in"), RecordingPort()
    flight_info = FlightInfo("", "test", ["cf1"], [], nowhere, nowhere, 0.1, Footprint((0, 0), (1, 1), 0), [])
    return BridgeCore(flight_info, port, PoseCorrection([], []), None), port


def test_a_request_is_committed_only_by_its_deadline_and_every_later_frame_names_it():
    core, port = bridge()
    for revision, deadline, now in ((4, 1.0, 1.0), (5, 1.1, 1.101), (3, 9.0, 1.2), (4, 1.0, 1.3)):
        core.receive(CommitRequest(revision, deadline), now)
        core.publish_frame(now, now, 0.0, np.zeros((1, 7)), None)
    assert port.published_of(CommitReply) == [CommitReply(now, 4) for now in (1.0, 1.101, 1.2, 1.3)]
    assert [frame.committed for frame in port.published_of(Poses)] == [4] * 4


def test_people_are_published_apart_from_the_vehicles_and_less_often():
    core, port = bridge()
    for frame in range(8):
        core.publish_frame(0.01 * frame, 0.01 * frame, 0.0, np.arange(14.0).reshape(2, 7), None)
    assert [len(frame.poses) for frame in port.published_of(Poses)] == [56] * 8
    assert port.published_of(PeoplePositions) == [PeoplePositions(stamp, [[7, 8, 9]]) for stamp in (0.0, 0.04)]


@pytest.mark.internal_error
def test_an_error_of_its_own_is_in_every_later_state():
    core, port = bridge()
    core.report_error(KeyError("a bug"))
    core.publish_state(MocapState(["cf1"]))
    assert ["KeyError: 'a bug'" in state.traceback for state in port.published_of(MocapState)] == [True, True]
