"""The bridge's time stamps and its rate limit."""

import time

import numpy as np
import pytest

from groundstation.flight.deployment import deploy
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mocap.bridge import MAX_RATE, RateLimit
from swarmbus.bus import Bus
from swarmbus.messages import MocapState, Poses
from tests.groundstation.mocap.helpers import POSES, STREAMS, delivered, motive, serving
from tests.support import mission, until


@pytest.mark.processes
@pytest.mark.parametrize(("reported", "latency"), [(0.2, 0.2), (0.0, 0.1)])
def test_the_bridge_takes_the_cameras_latency_and_else_the_missions(reported, latency):
    def stream(server):
        now = time.monotonic()
        server.stream(POSES, now - reported, now)

    received = {Poses: [], MocapState: []}

    def enough():
        for envelope in bus.receive(0.1):
            received[type(envelope.body)].append(envelope.body)
        return len(received[MocapState]) >= 4 and received[Poses]

    with serving(motive(), stream) as port, Subprocesses() as subprocesses:
        job = deploy(mission(mocap={"type": "optitrack", "hostname": "localhost", "port": port, "latency": 0.1}))
        job = job.bridge_job()
        subprocesses.start("mocap", "groundstation.mocap.bridge", job)
        with Bus("test", job.flight_info.flight, job.flight_info.keys) as bus:
            bus.subscribe(job.flight_info.mocap.outbox, (Poses, MocapState))
            until(enough)
    assert min(poses.sent - poses.stamp for poses in received[Poses]) == pytest.approx(latency, abs=0.04)
    assert received[MocapState][-1].latency == pytest.approx(reported or np.nan, abs=1e-6, nan_ok=True)
    assert max(poses.stamp_uncertainty for poses in received[Poses]) > 0


@pytest.mark.parametrize(("rate", "burst"), STREAMS)
def test_the_rate_limit_drops_no_frame_of_a_burst(rate, burst):
    limit = RateLimit()
    assert all(limit.passes(arrival, arrival) for arrival in delivered(rate, burst)[1])


def test_the_rate_limit_thins_a_flood_evenly():
    (taken, arrived), limit = delivered(1000, 8, lost=0), RateLimit()
    passed = taken[[limit.passes(*frame) for frame in zip(arrived, taken, strict=True)]]
    assert len(passed) / 30 == pytest.approx(MAX_RATE, rel=0.02)
    assert np.diff(passed).max() < 1 / MAX_RATE + 0.001
