"""Path updates that come twice, together, too late, or for a path that is no longer flown."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

import affineswarm
from groundstation.flight.conductor.path_updates import PathUpdates
from groundstation.planning.live import legs
from swarmbus.messages import TOO_LATE, PathUpdate
from tests.affineswarm.scripts import taped
from tests.support import hop_plan, mission

FAR = [9, 0.4, 0.5]


def update(number):
    return PathUpdate(number, 0, math.nan, False, b"")


def alter_updates(simulation, alter):
    conductor = simulation.conductor.flight
    offer = conductor.offer
    conductor.offer = lambda offered: offer(alter(offered))


def test_one_update_is_pending_until_it_is_committed_and_a_repeat_is_ignored():
    updates = PathUpdates(hop_plan())
    updates.offer(update(1))
    updates.offer(update(2))
    updates.note_commit(SimpleNamespace(update=0))
    assert updates.pending.number == 1
    updates.note_commit(SimpleNamespace(update=1))
    updates.note_commit(SimpleNamespace(update=1))
    updates.offer(update(1))
    assert updates.pending is None
    updates.offer(update(2))
    updates.refuse("no")
    updates.offer(update(2))
    assert updates.pending is None


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"after": 0}, TOO_LATE),
        ({"join_s": 0.0}, TOO_LATE),
        ({"from_hold": True}, TOO_LATE),
        ({"join_s": 1e3}, "start beyond the path"),
        ({"pieces": b""}, "not finite"),
        ({"pieces": np.full(78, 1e13).tobytes()}, "not finite"),
    ],
)
def test_an_update_that_does_not_fit_the_flight_is_refused_and_the_last_goal_is_reached(changes, why, monkeypatch):
    monkeypatch.setattr(legs, "SEARCH_TIME", 600.0)  # so that a stall changes no answer
    with taped(mission(goals=[])) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(1)
        alter_updates(tape.simulation, lambda offered: replace(offered, **changes))
        with pytest.raises(affineswarm.NoSafePlan, match=why):
            swarm.go([5, 1.5, 1])
        swarm.wait()
        assert swarm.positions().mean(axis=0) == pytest.approx(FAR, abs=0.03)


def test_an_update_from_a_hold_is_refused_if_the_swarm_rests_elsewhere():
    with taped(mission(goals=[])) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(2)
        swarm.hold()
        swarm.sleep(2)
        alter_updates(tape.simulation, lambda offered: replace(offered, join_s=offered.join_s + 0.3))
        with pytest.raises(affineswarm.NoSafePlan, match=TOO_LATE):
            swarm.go([5, 1.5, 1])
