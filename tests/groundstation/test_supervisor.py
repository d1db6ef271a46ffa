import functools
import math

import numpy as np
import pytest

from groundstation.flight.conductor.dropouts import Dropouts
from groundstation.flight.conductor.supervisor import Supervisor
from groundstation.mission.schema import Safety
from swarmbus.events import Action, Code
from swarmbus.layouts import HEALTH, Mode
from swarmbus.messages import Status
from tests.support import box, mission, vehicles

NODES = {"a": [0, 1], "b": [2, 3]}


@functools.cache
def room():
    """cf1 takes off from a table and lands on another; a pillar stands apart. δ is 0.1 and the radius 0.07."""
    fleet = vehicles((0, 0), (1.4, 0), (0.5, 1.3), (0.6, 0.45))
    fleet[0]["position"][2] = 0.5
    tables = [box([-0.4, -0.2, 0], [0.4, 0.2, 0.5]), box([3.6, -0.2, 0], [4.4, 0.2, 0.3])]
    goals = [{"center": [4.625, 0.4375, 1.5]}]
    return mission(vehicles=fleet, altitude=1.5, goals=goals, obstacles=[*tables, box([8, -1, 0], [9, 1, 2.5])])


class Watch:
    """A supervisor that hears whatever is written in `health`."""

    def __init__(self):
        self.supervisor, self.now, self.health = Supervisor(room(), NODES, 10.0), 10.0, np.zeros(4, HEALTH)
        self.health["index"], self.health["mode"], self.health["position"] = range(4), Mode.FLYING, room().starts

    def set(self, index, *codes, **fields):
        self.health["flags"][index] = sum(1 << code for code in codes)
        for name, value in fields.items():
            self.health[name][index] = value
        return self

    def check(self, dt=0.1, mute=""):
        self.now += dt
        for name in NODES.keys() - set(mute):
            self.supervisor.hear(Status(name, self.now, "armed", 1, self.health[NODES[name]].tobytes()), self.now)
        self.supervisor.check(self.now, self.now - 10)
        return self.supervisor

    def events(self, dt=0.1, mute=""):
        return [(event.vehicle, event.code) for event in self.check(dt, mute).events]


def test_a_healthy_swarm_flies_on():
    supervisor = Watch().check()
    assert (supervisor.action, supervisor.rate) == (Action.NOTE, 1.0)
    assert not (supervisor.events or supervisor.down or supervisor.fenced or supervisor.silent)


def test_a_node_is_silent_after_six_tenths_of_a_second_and_its_powered_vehicles_are_down():
    watch = Watch().set(3, mode=Mode.LANDED)
    watch.check()
    assert watch.events(0.59, mute="b") == []
    assert watch.events(0.02, mute="b") == watch.events(mute="b") == [("cf3", "node_silent")]
    supervisor = watch.check()
    assert (supervisor.silent, supervisor.down, supervisor.action) == ({"b"}, [2], Action.LAND)


def test_a_status_from_a_stranger_or_without_health_is_no_sign_of_life():
    watch = Watch().set(0, Code.TUMBLE)
    watch.supervisor.hear(Status("c", 10.5, "armed", 1, watch.health.tobytes()), 10.5)
    watch.supervisor.hear(Status("b", 10.5, "armed"), 10.5)
    supervisor = watch.check(0.7, mute="ab")
    assert (supervisor.silent, supervisor.action) == ({"a", "b"}, Action.LAND)


def test_only_a_resume_ends_the_operators_hold_and_nothing_ends_a_landing():
    watch, actions = Watch(), []
    for kind in ("resume", "quit", "hold", "hold", "quit", "resume", "land", "hold", "resume"):
        watch.supervisor.order(kind, 0.0)
        actions.append(watch.check().action.name.lower())
    assert actions == ["note", "note", "hold", "hold", "hold", "note", "land", "land", "land"]
    told = [code.removeprefix("operator_") for _, code in watch.events()]
    assert told == ["hold", "resume", "land", "hold", "resume"]


@pytest.mark.parametrize(
    ("code", "action", "lasts", "down"),
    [
        (Code.POSE_GAP, Action.NOTE, False, []),
        (Code.DEVIATION_HIGH, Action.HOLD, False, []),
        (Code.TAKE_OFF_WAITS, Action.HOLD, False, []),
        (Code.TILT, Action.LAND, True, []),
        (Code.CONTROL_LOST, Action.DESCEND, True, [2]),
        (Code.POSE_LOST, Action.DESCEND, True, [2]),
        (Code.FIRMWARE_LOCKED, Action.CUT, True, [2]),
        (Code.OPERATOR_STOP, Action.STOP, True, []),
    ],
)
def test_one_vehicles_flag_acts_on_the_swarm_and_a_grave_one_lasts(code, action, lasts, down):
    watch = Watch().set(2, code)
    supervisor = watch.check()
    assert (supervisor.action, supervisor.down, supervisor.fenced) == (action, down, [])
    assert supervisor.rate == (action == Action.NOTE)
    watch.set(2).check()
    assert (supervisor.action, supervisor.down) == (action if lasts else Action.NOTE, [])


@pytest.mark.parametrize(("predicted", "rate"), [(0.06, 1.0), (0.0725, 0.65), (0.085, 0.3), (0.2, 0.3)])
def test_the_schedule_slows_for_the_worst_vehicle_that_flies(predicted, rate):
    watch = Watch().set(0, Code.DEVIATION_MARGIN, predicted=predicted).set(1, mode=Mode.LANDED, predicted=1.0)
    assert watch.check().rate == pytest.approx(rate)


def test_speed_comes_back_slowly_after_a_hold():
    watch = Watch().set(0, Code.DEVIATION_HIGH, predicted=0.09)
    watch.check()
    assert [watch.set(0).check(dt).rate for dt in (0.1, 0.4, 2.0, 2.0)] == pytest.approx([0.3, 0.4, 0.9, 1.0])


def test_ten_seconds_short_of_margin_land_the_swarm_and_calm_earns_no_credit():
    watch = Watch()
    for codes, seconds in (((), 30), ((Code.DEVIATION_MARGIN,), 9), ((), 2), ((Code.DEVIATION_MARGIN,), 2.9)):
        assert watch.set(0, *codes).events(seconds) == []
    assert watch.events(0.2) == [(None, "margin_lasting")]
    assert watch.supervisor.action == Action.LAND


@pytest.mark.parametrize(("way", "limit"), [((1, 0, 0), 0.19), ((0, -1, 0), 0.19), ((0, 0, 1), 0.65)])
def test_a_pair_is_too_close_with_half_of_delta_left(way, limit):
    def events(apart, **fields):
        return Watch().set(1, position=room().starts[0] + apart * np.array(way), **fields).events()

    assert events(limit + 0.002) == events(limit - 0.002, mode=Mode.DESCENDING) == []
    assert events(limit - 0.002) == [("cf1", "separation"), ("cf2", "separation")]


@pytest.mark.parametrize(
    ("position", "close"),
    [
        ((7.904, 0, 1), False),
        ((7.906, 0, 1), True),
        ((6, 0, 2.406), True),
        ((6, 0, 0.01), False),
        ((0.34, 0, 0.55), False),
        ((0.36, 0, 0.55), True),
        ((4.34, 0, 0.35), False),
        ((4.36, 0, 0.35), True),
        ((0, 0, 2.406), True),
    ],
)
def test_clearance_counts_everything_but_the_floor_and_the_top_that_it_leaves_or_lands_on(position, close):
    assert Watch().set(0, position=position).events() == [("cf1", "clearance")] * close


@pytest.mark.parametrize(("axis", "wall"), [(0, -3), (0, 12), (1, -3), (1, 3), (2, 2.5)])
def test_beyond_any_wall_or_the_ceiling_a_vehicle_is_fenced_for_good(axis, wall):
    watch = Watch()
    for beyond, fenced in ((-0.001, []), (0.001, [2]), (-1.0, [2])):
        watch.health["position"][2, axis] = wall + math.copysign(1, wall) * beyond
        supervisor = watch.check()
        assert supervisor.fenced == supervisor.down == fenced
    assert watch.events() == [("cf3", "clearance"), ("cf3", "fence")]
    assert supervisor.action == Action.CUT


def test_neither_an_obstacle_nor_the_floor_is_a_fence():
    assert Watch().set(0, position=(8.5, 0, 1)).set(1, position=(6, 0, -0.1)).check().fenced == []


@pytest.mark.parametrize("mode", [Mode.FLYING, Mode.DESCENDING, Mode.RETURNING, Mode.IDLE, Mode.LANDED, Mode.CUT])
@pytest.mark.parametrize(("pose_age", "located"), [(0.34, True), (0.36, False)])
def test_the_fence_holds_for_whatever_is_in_the_air_and_was_lately_seen(mode, pose_age, located):
    watch = Watch().set(0, mode=mode, position=(-3.1, 0, 1), pose_age=pose_age).set(1, mode=Mode.DESCENDING)
    watch.check()
    assert watch.check().fenced == [0] * (located and mode in (Mode.FLYING, Mode.DESCENDING, Mode.RETURNING))


@pytest.mark.parametrize(
    ("age", "fenced", "at_risk"), [(0.19, [], []), (0.21, [0], []), (0.36, [], []), (0.41, [], [0, 1])]
)
def test_a_status_is_carried_forward_by_its_age_while_it_is_fresh(age, fenced, at_risk):
    watch = Watch().set(0, position=(-2.8, 0, 1), velocity=(-1, 0, 0))
    watch.check()
    supervisor = watch.check(age, mute="a")
    assert (supervisor.fenced, supervisor.dropouts.at_risk) == (fenced, at_risk)


def update(strays, now, mode, unseen=0.0, other=Mode.FLYING):
    """The second of two vehicles is in this mode, at (1, 2)."""
    health = np.zeros(2, HEALTH)
    health["mode"], health["position"][1] = (other, mode), (1, 2, 3)
    strays.update(health, np.array([0.0, unseen]), now)
    return strays


def new_strays():
    return Dropouts(2, Safety())


@pytest.mark.parametrize("other", [Mode.FLYING, Mode.STOPPED])
@pytest.mark.parametrize(
    ("mode", "unseen", "at_risk", "waiting"),
    [
        (Mode.FLYING, 0.39, [], False),
        (Mode.FLYING, 0.41, [1], False),
        (Mode.FLYING, math.inf, [], False),
        (Mode.SPOOL, 0.5, [], False),
        (Mode.DESCENDING, 0.0, [1], True),
        (Mode.RETURNING, 0.0, [1], True),
        (Mode.CUT, 0.0, [], True),
    ],
)
def test_who_needs_a_refuge_and_who_is_waited_for(mode, unseen, at_risk, waiting, other):
    strays = update(new_strays(), 5.0, mode, unseen, other)
    assert (strays.at_risk, strays.waiting, len(strays.blocked_areas)) == (at_risk, waiting, mode == Mode.CUT)


def test_the_wait_ends_a_second_after_a_cut_on_a_return_or_after_twelve_seconds():
    cut, lasting, back = new_strays(), update(new_strays(), 0.0, Mode.FLYING), new_strays()
    assert [update(cut, now, Mode.CUT).waiting for now in (5.0, 5.99, 6.01)] == [True, True, False]
    assert [update(lasting, now, Mode.DESCENDING).waiting for now in (5.0, 16.9, 17.1)] == [True, True, False]
    assert [update(back, 5.0, mode).waiting for mode in (Mode.RETURNING, Mode.FLYING)] == [True, False]


@pytest.mark.parametrize(
    ("unseen", "radius"), [(0.0, 0.24), (0.5, 0.24), (2.0, 0.315), (3.0, 0.569), (math.inf, 1.832)]
)
def test_a_wreck_is_as_wide_as_it_may_have_drifted_until_it_was_cut_or_is_seen(unseen, radius):
    strays = update(new_strays(), 5.0, Mode.CUT, unseen)
    assert strays.blocked_areas == [pytest.approx((1, 1, 2, radius), abs=0.001)]
    assert update(strays, 9.0, Mode.CUT, unseen + 4).blocked_areas[0][3] == pytest.approx(radius, abs=0.001)
    assert update(strays, 9.1, Mode.CUT).blocked_areas[0][3] == pytest.approx(0.24)


def test_a_mild_flag_makes_nobody_down_and_uses_no_patience():
    watch = Watch().set(0, Code.POSE_GAP, predicted=0.08)
    assert (watch.events(11.0), watch.supervisor.rate) == ([], 1.0)
    assert watch.set(2, Code.TUMBLE).check().down == [2]


def test_a_landing_is_no_hold_and_a_fence_hides_no_later_event():
    watch = Watch().set(0, position=(-3.1, 0, 1)).set(3, mode=Mode.DESCENDING)
    watch.check()
    watch.supervisor.order("land", 0.0)
    assert not watch.supervisor.held_by_operator
    assert ("cf1", "node_silent") in watch.events(0.7, mute="a")


def test_the_swarm_is_still_fenced_while_one_comes_down_alone():
    watch = Watch().set(1, mode=Mode.DESCENDING)
    watch.check()
    assert watch.set(0, position=(-3.1, 0, 1)).check().fenced == [0]
