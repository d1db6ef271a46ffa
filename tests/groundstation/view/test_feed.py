"""The live view serves on loopback alone, and can do a flight no harm."""

import socket
import urllib.request

import msgspec
import numpy as np
import psutil
import pytest

from groundstation.flight.subprocesses import Subprocesses
from groundstation.view import feed
from groundstation.view.feed import View
from groundstation.view.records import FrameData, pack_points
from swarmbus.bus import Bus
from swarmbus.messages import Event, ViewFrame
from tests.support import hop_plan, until


@pytest.mark.processes
def test_it_listens_on_loopback_alone_and_a_view_that_hangs_or_dies_holds_nothing_up(monkeypatch):
    plan, before = hop_plan(), set(psutil.Process().children())
    nominal_positions = plan.mission.nominal_positions
    frame = 1.0, "flying", nominal_positions, nominal_positions, np.tile(nominal_positions, (40, 1, 1)), {}, 0.0, []
    with View(plan.mission, plan.topology) as view:
        (process,) = set(psutil.Process().children()) - before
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
        monkeypatch.setattr(feed.Every, "due", lambda *_: True)
        assert not view.due()


def test_frames_go_over_the_bus_and_need_nothing_that_macos_lacks(monkeypatch):
    jobs, plan = [], hop_plan()
    for name in ("SOCK_SEQPACKET", "MSG_NOSIGNAL"):
        monkeypatch.delattr(socket, name, raising=False)
    monkeypatch.setattr(Subprocesses, "start", lambda _, name, module, job, **options: jobs.append(job))
    monkeypatch.setattr(feed, "_wait_for_url", lambda _: "")
    positions = plan.mission.nominal_positions
    events = [Event(1.0, None, "internal_error", "land", traceback="x" * 100_000)]
    with View(plan.mission, plan.topology) as view, Bus("view") as bus:
        assert msgspec.json.encode(jobs).count(b"tcp://") == 1  # it is told no address but that of its frames
        bus.subscribe(jobs[0].frames, (ViewFrame,))
        view.show(0.0, "malformed", positions[:1], positions, np.zeros(0), {}, 0.0, [])
        frame = 1.0, "flying", positions, positions, np.zeros(0), {}, 0.0, events
        envelopes = until(lambda: view.show(*frame) or bus.receive(0.01))
    shown = msgspec.msgpack.decode(envelopes[0].body.data, type=FrameData)
    assert (shown.state, shown.positions, shown.events[0].traceback) == ("flying", pack_points(positions), "")
