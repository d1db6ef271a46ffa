"""A log as another tool reads it: by its schemas alone."""

import json
from collections import defaultdict
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from mcap.reader import make_reader

import affineswarm
from groundstation.log.plots import topic_names
from groundstation.planning.plan import make_plan
from tests.support import hop_plan, mission


def read(plan, *faults):
    """The result, and each JSON topic's messages with their times from take-off."""
    result, topics = affineswarm.simulate(plan, faults=faults, log="flight.mcap"), defaultdict(list)
    with Path("flight.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            assert schema is not None and message.publish_time == message.log_time
            if channel.message_encoding == "json":
                body = json.loads(message.data, parse_constant=pytest.fail)
                if len(topics[channel.topic]) < 2:
                    definition = json.loads(schema.data)
                    jsonschema.validate(body, definition | {"required": list(definition["properties"])})
                topics[channel.topic].append((message.log_time / 1e9, body))
    take_off = topics["/flight"][0][1]["take_off"]
    return result, {topic: [(time - take_off, body) for time, body in each] for topic, each in topics.items()}


def test_poses_references_deviation_and_battery_are_on_the_flights_own_clock():
    result, topics = read(hop_plan())
    times, bodies = zip(*topics["/cf4/reference"], strict=True)
    assert (times[0], times[-1]) == pytest.approx((-5.2, result.duration), abs=0.1)
    assert np.diff(times).mean() == pytest.approx(0.04, abs=0.002)
    references, poses = (
        np.array([list(body["pose"]["position"].values()) for _, body in topics[f"/cf4/{kind}"]])
        for kind in ("reference", "pose")
    )
    planned = hop_plan().positions(np.array(times))[:, 3]
    assert references[:, :2] == pytest.approx(planned[:, :2], abs=0.031)  # from where it really stands
    assert 0.005 < np.abs(poses - references).max() < 0.04
    assert [body["timestamp"]["sec"] + body["timestamp"]["nsec"] / 1e9 for body in bodies] == pytest.approx(
        np.array(times) + topics["/flight"][0][1]["take_off"]
    )
    worst = max(body["metres"] for k in range(1, 5) for _, body in topics[f"/cf{k}/deviation"])
    assert worst == pytest.approx(result.max_deviation, abs=0.002)
    volts = [body["volts"] for _, body in topics["/cf1/battery"]]
    assert 3.4 < min(volts) < 3.8 < max(volts) < 4.2


def test_events_are_log_lines_and_a_gap_in_the_mocap_is_a_gap_in_the_plot():
    _, topics = read(hop_plan(), "occlude:cf2@2+0.4", "abort@3")
    lines = [(t, body["name"], body["level"]) for t, body in topics["/events"]]
    assert lines == [(pytest.approx(2.05, abs=0.03), "cf2", 2), (pytest.approx(3.0, abs=0.03), "all", 4)]
    assert "ordered a landing" in topics["/events"][1][1]["message"]
    assert np.diff([t for t, _ in topics["/cf2/pose"]]).max() == pytest.approx(0.43, abs=0.04)


@pytest.mark.slow
def test_a_large_fleet_is_thinned_out_and_loses_no_peak():
    result, topics = read(make_plan(mission(grid={"rows": 7, "columns": 7, "spacing": 0.6})), "gust:cf9@3+0.3")
    assert np.diff([t for t, _ in topics["/cf9/pose"]]).mean() == pytest.approx(0.098, abs=0.002)
    assert max(body["metres"] for _, body in topics["/cf9/deviation"]) == pytest.approx(result.max_deviation, abs=0.001)


def test_any_names_make_distinct_plain_topics():
    assert topic_names(["a/b", "a b", "a_b", "ü", "cf1"]) == ["a_b_", "a_b__", "a_b", "_", "cf1"]
