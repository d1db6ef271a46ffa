import json
import math
import threading
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

import affineswarm
from groundstation.flight.result import FlightResult
from groundstation.log import writer
from groundstation.log.plots import PlotTopics
from groundstation.log.reader import read_log
from groundstation.log.tracks import Voltages
from swarmbus.layouts import TRACE
from swarmbus.messages import Event, Trace, Truth
from tests.groundstation.log.helpers import messages, open_writer
from tests.support import until, write_mission


def test_a_log_is_plain_mcap_and_holds_its_mission_and_settings():
    result = affineswarm.simulate(write_mission(), seed=7, faults=["abort@3"], log="flight.mcap")
    with Path("flight.mcap").open("rb") as file:
        assert {channel.topic for _, channel, _ in make_reader(file).iter_messages()} >= {
            "/flight",
            "/trace",
            "/truth",
            "/event",
            "/result",
        }
    log = read_log(Path("flight.mcap"))
    assert (log.mission.text, log.header["settings"]["seed"], log.header["control"]["rate"]) == (
        Path("mission.yaml").read_text(),
        7,
        100,
    )
    assert (log.events, log.summary["max_deviation"]) == (result.events, result.max_deviation)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_is_reported_and_never_raises_or_blocks():
    with open_writer("/dev/full") as log:
        for _ in range(20_000):
            log.write(trace_at(1.0))
    assert ("No space left" in log.error, log.traceback) == (True, "")


def trace_at(t):
    return Trace([0], np.array([t], "<f8").tobytes(), np.zeros(1, TRACE).tobytes())


def fail(*_, **__):
    raise KeyError("a bug")


@pytest.mark.parametrize(
    "bad",
    [Trace([9], bytes(8), b""), Truth(bytes(8), bytes(5)), Voltages(0.0, [9], [3.7])],
    ids=lambda bad: type(bad).__name__,
)
def test_a_record_that_cannot_be_written_costs_only_itself(bad):
    with open_writer() as log:
        for record in (trace_at(1.0), bad, trace_at(2.0), FlightResult("completed")):
            log.write(record)
    assert (log.error, log.lost, log.traceback.startswith("Traceback")) == ("", 0, True)
    read = read_log(log.path)
    assert (read.complete, read.tracks.times[0].tolist()) == (True, [1.0, 2.0])
    assert messages(log.path)[-1][1].topic == "/result"


def test_an_error_in_the_plots_keeps_the_trace_and_is_known_during_the_flight(monkeypatch):
    monkeypatch.setattr(PlotTopics, "of_trace", fail)
    with open_writer() as log:
        log.write(trace_at(1.0))
        assert until(lambda: log.traceback).endswith("KeyError: 'a bug'\n")
    assert read_log(log.path).tracks.times[0].tolist() == [1.0]


def test_an_error_that_ends_the_thread_is_reported_and_nothing_piles_up(monkeypatch):
    monkeypatch.setattr(writer.Writer, "start", fail)
    with open_writer(unbounded=True) as log:
        until(lambda: not log._thread.is_alive())
        for _ in range(10):
            log.write(trace_at(1.0))
    assert ("a bug" in log.traceback, log.lost) == (True, 10)


def test_a_disk_that_hangs_holds_up_neither_writing_nor_closing(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(writer, "STALL_TIMEOUT", 0.01)
    monkeypatch.setattr(writer.Writer, "start", lambda *_, **__: released.wait(60))
    with open_writer() as log:
        for _ in range(writer.MAX_BACKLOG + 7):
            log.write(Voltages(0.0, [0], [3.7]))
    assert (log.lost, "the log is incomplete" in log.error, log.traceback) == (7, True, "")
    released.set()


def test_a_traceback_reaches_every_topic_and_is_read_back():
    event = Event(1.0, "cf1", "internal_error", "land", traceback="Traceback:\nKeyError: 'é'\n")
    with open_writer() as log:
        log.write(event)
        log.write(FlightResult("aborted", events=[event]))
    bodies = {channel.topic: json.loads(message.data) for _, channel, message in messages(log.path)}
    assert bodies["/event"]["traceback"] == bodies["/result"]["events"][0]["traceback"] == event.traceback
    assert bodies["/events"]["message"].endswith("\nKeyError: 'é'")
    assert read_log(log.path).events == [event]


def test_an_event_from_before_the_countdown_is_put_at_the_start_of_the_log():
    with open_writer() as log:
        log.write(Event(-math.inf, None, "log_error", "note"))
        log.write(FlightResult("completed"))
    read = read_log(log.path)
    assert [event.t for event in read.events] == [-read.header["take_off"]]
