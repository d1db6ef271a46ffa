"""The delays and losses of the simulated links."""

import numpy as np
import pytest

from hil.world.conditions import Conditions
from hil.world.world import World
from tests.hil.flights import start, steps_until, vehicle_records
from tests.support import hop_plan


def test_frames_and_packets_jitter_and_now_and_then_one_is_late():
    world = World(hop_plan().mission, 0)
    frames, packets = np.array([(world.frame_delay(), world.packet_delay(0)) for _ in range(20_000)]).T
    assert np.isinf(packets).mean() == pytest.approx(0.01, abs=0.003)
    for delays in (frames, packets[np.isfinite(packets)]):
        late = np.isclose(delays, 0.035)
        assert (late.mean(), delays[~late].mean(), delays[~late].std()) == pytest.approx((0.005, 0.01, 0.002), rel=0.2)


def test_telemetry_is_late_and_lossy():
    simulation, ages = start(hop_plan(), conditions=Conditions(loss=0.1)), []
    for _ in steps_until(simulation, 5, period=0.01):
        ages.append(simulation.now() - vehicle_records(simulation)["watchdog"]["telemetry_stamp"])
    assert np.min(ages) > 0.01 and np.max(ages) > 0.18
