"""The written form of faults."""

import pytest

from hil.world.faults import parse_fault
from swarmbus.errors import InputError


@pytest.mark.parametrize(
    "text", ["occlude", "melt:cf1@1", "gust:cf9@1", "swap:cf1@1", "stop:cf1@1", "crossed:cf1@0", "abort@1e999"]
)
def test_a_bad_fault_is_refused(text):
    with pytest.raises(InputError, match="--fault"):
        parse_fault(text, ["cf1", "cf2"])


@pytest.mark.parametrize(("text", "vehicles"), [("ground-loss@2+1", ()), ("ground-loss:cf2@2+1", (1,))])
def test_a_ground_loss_affects_the_whole_swarm_unless_it_names_a_vehicle(text, vehicles):
    fault = parse_fault(text, ["cf1", "cf2"])
    assert (fault.vehicles, fault.end, fault.text(["cf1", "cf2"])) == (vehicles, 3, text)
