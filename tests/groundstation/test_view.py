"""The live view shows what it is told as text, serves on loopback alone, and can do a flight no harm."""

import urllib.request

import numpy as np
import psutil
import pytest

from groundstation.view.feed import View
from groundstation.view.moment import Moment
from groundstation.view.panel import flight_info
from groundstation.view.records import Frame, pack_points
from groundstation.view.stage import stage_of
from swarmbus.messages import Event
from tests.support import hop_plan, until

MARKUP = "<img src=x>"


def test_the_panel_names_those_in_trouble_and_shows_their_names_as_text():
    plan = hop_plan()
    stage, references = stage_of(plan.mission, plan.topology), plan.mission.nominal_positions
    stage.names[1] = MARKUP
    positions = references + np.array([[0, 0, 0], [0.12, 0, 0], [0, 0.07, 0], [np.nan, 0, 0]])
    events = [Event(2.0, MARKUP, "deviation_bound", "land")]
    frame = Frame(2.0, "landing", pack_points(positions), pack_points(references), b"", 4, {}, 0.0, events, 1)
    page = flight_info(stage, Moment(stage, frame))
    assert MARKUP not in page and page.count("&lt;img src=x&gt;") == 3
    for words in ("12.0 cm", "Beyond δ:</b> &lt;img", "Near δ:</b> cf3", "Unseen:</b> cf4"):
        assert words in page


@pytest.mark.processes
def test_it_listens_on_loopback_alone_and_a_view_that_hangs_or_dies_holds_nothing_up():
    plan, before = hop_plan(), set(psutil.Process().subprocesses())
    nominal_positions = plan.mission.nominal_positions
    frame = 1.0, "flying", nominal_positions, nominal_positions, np.tile(nominal_positions, (40, 1, 1)), {}, 0.0, []
    with View(plan.mission, plan.topology) as view:
        (process,) = set(psutil.Process().subprocesses()) - before
        assert {each.laddr.ip for each in process.net_connections()} == {"127.0.0.1"}
        with urllib.request.urlopen(view.url, timeout=60) as page:
            assert b"<html" in page.read()
        process.suspend()
        for _ in range(1000):  # far more than its socket holds
            view.show(*frame)
        until(view.due)
        process.kill()
        until(lambda: process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1)
        view.show(*frame)
        assert not view.due()
