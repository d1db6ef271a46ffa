"""The timing of simulated mocap frames."""

import numpy as np
import pytest

from hil.world.cameras import Cameras
from hil.world.conditions import Conditions
from hil.world.world import World
from tests.support import hop_plan


def test_frames_can_come_in_bursts():
    world = World(hop_plan().mission, 0, Conditions(frame_loss=0, mocap_rate=360, mocap_burst=8))
    cameras = Cameras(world)
    for _ in range(360):
        world.advance(cameras.next_step - world.steps)
        cameras.expose()
    assert np.diff([frame.exposed for frame in cameras.on_the_way]) == pytest.approx(1 / 360)
    assert 42 <= len({frame.arrival for frame in cameras.on_the_way}) <= 45
