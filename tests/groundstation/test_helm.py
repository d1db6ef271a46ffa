"""Courses that come twice, together, too late, or for a path that is no longer flown."""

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


def course(number):
    return PathUpdate(number, 0, math.nan, False, b"")


def alter_courses(conductor, alter):
    offer = conductor.offer
    conductor.offer = lambda offered: offer(alter(offered))


def test_one_course_is_on_offer_until_every_node_holds_it_and_a_repeat_is_passed_over():
    helm = PathUpdates(hop_plan())
    helm.offer(course(1))
    helm.offer(course(2))
    helm.settle(SimpleNamespace(course=0))
    assert helm.offered.number == 1
    helm.settle(SimpleNamespace(course=1))
    helm.settle(SimpleNamespace(course=1))
    helm.offer(course(1))
    assert helm.offered is None
    helm.offer(course(2))
    helm.refuse("no")
    helm.offer(course(2))
    assert helm.offered is None


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"after": 0}, TOO_LATE),
        ({"joint": 0.0}, TOO_LATE),
        ({"halted": True}, TOO_LATE),
        ({"joint": 1e3}, "start beyond the path"),
        ({"pieces": b""}, "not finite"),
        ({"pieces": np.full(78, 1e13).tobytes()}, "not finite"),
    ],
)
def test_a_course_that_does_not_fit_the_flight_is_refused_and_the_last_goal_is_reached(changes, why, monkeypatch):
    monkeypatch.setattr(legs, "SEARCH_TIME", 600.0)  # so that a stall changes no answer
    with taped(mission(goals=[])) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(1)
        alter_courses(tape.simulation.conductor, lambda offered: replace(offered, **changes))
        with pytest.raises(affineswarm.NoSafePlan, match=why):
            swarm.go([5, 1.5, 1])
        swarm.wait()
        assert swarm.positions().mean(axis=0) == pytest.approx(FAR, abs=0.03)


def test_a_course_from_a_halt_is_refused_if_the_swarm_rests_elsewhere():
    with taped(mission(goals=[])) as (swarm, tape):
        swarm.go(FAR, wait=False)
        swarm.sleep(2)
        swarm.hold()
        swarm.sleep(2)
        alter_courses(tape.simulation.conductor, lambda offered: replace(offered, joint=offered.joint + 0.3))
        with pytest.raises(affineswarm.NoSafePlan, match=TOO_LATE):
            swarm.go([5, 1.5, 1])
