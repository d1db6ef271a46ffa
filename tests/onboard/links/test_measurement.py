"""What preflight learns about a dongle and its links."""

import pytest

from hil.bench.crazyradio import CRAZYRADIO_2, CRAZYRADIO_PA
from tests.onboard.links.virtual_lab import VirtualLab


@pytest.mark.slow
@pytest.mark.parametrize(("version", "capacity"), [(CRAZYRADIO_2, 250), (CRAZYRADIO_PA, 100)])
def test_the_dongles_capacity_and_each_links_delay_and_loss_are_measured(version, capacity):
    # A measurement ends after a time on the real clock, so a low scale leaves enough of that on a busy computer.
    lab = VirtualLab(count=2, version=version, capacity=capacity, scale=2.0)
    lab.world.vehicle_states["lossy"][1] = 1
    lab.world._cache_link_properties()
    with lab.connected() as links:
        (radio,), (sound, lossy) = links.radios(), links.reports()
    assert 0.4 * capacity < radio.capacity < 1.1 * capacity
    assert sound.loss == 0 and lossy.loss > 0.3 and sound.delay < 0.03 < lossy.delay
