import re

import pytest

from groundstation.planning.plan import make_plan
from groundstation.planning.search import route
from swarmbus.errors import NoSafePlan
from tests.groundstation.planning.helpers import NINE, confirm_by_sampling
from tests.support import doorway, mission


@pytest.mark.slow
def test_a_refusal_names_what_blocks_and_a_delta_that_fits():
    narrow = NINE | {"obstacles": doorway(4, -0.15, 0.15)}
    with pytest.raises(
        NoSafePlan, match=r"none exists at this resolution.*obstacles\[\d\] \(box\) blocks cf"
    ) as refusal:
        make_plan(mission(**narrow))
    fitting = float(re.search(r"fits with safety.delta = ([\d.]+)", str(refusal.value))[1])
    assert 0.06 <= fitting < 0.08
    confirm_by_sampling(make_plan(mission(**narrow, safety={"delta": fitting})))


def test_giving_up_is_told_from_there_being_no_way(monkeypatch):
    monkeypatch.setattr(route, "MAX_EXPANSIONS", 50)
    monkeypatch.setattr(route, "MAX_SAMPLING_EFFORT", 0)
    with pytest.raises(NoSafePlan, match="gave up"):
        make_plan(mission(**NINE, obstacles=doorway(4, 1, 2)))
