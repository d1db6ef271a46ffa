import copy
import pickle

import pytest

from groundstation.flight import result
from groundstation.flight.result import EventHistory, FlightResult
from swarmbus.events import Code
from swarmbus.messages import Event


def test_every_key_of_the_summary_is_an_attribute_also_after_pickling():
    original = FlightResult("completed", 3.0, details={"seed": 7, "links": {}})
    for each in (original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
        assert {key: getattr(each, key) for key in each.summary()} == original.summary()
        assert each == original and {"seed", "outcome"} <= set(dir(each))
    with pytest.raises(AttributeError, match="has no `sede`"):
        _ = original.sede


def test_an_event_is_kept_once_and_beyond_the_limit_only_if_it_ends_the_flight(monkeypatch):
    monkeypatch.setattr(result, "MAX_EVENTS", 2)
    history, gaps = EventHistory(), [Event.of(t, "cf1", Code.POSE_GAP) for t in (2, 1, 2, 3)]
    assert (history.add(gaps), history.outcome()) == (gaps[:2], "completed")
    landings = [Event.of(t, None, Code.REFERENCE_STALE) for t in (0.5, 0.6)]  # as two nodes report it
    assert (history.add(landings), history.outcome()) == (landings[:1], "aborted")
    assert [event.t for event in history.in_order()] == [0.5, 1, 2]
