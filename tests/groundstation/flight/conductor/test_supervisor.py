import functools
import math

import numpy as np
import pytest

from groundstation.flight.conductor.supervisor import Supervisor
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


class SupervisedSwarm:
    """A supervisor that receives whatever is written in `health`."""

    def __init__(self):
        self.supervisor, self.now, self.health = Supervisor(room(), NODES, 10.0), 10.0, np.zeros(4, HEALTH)
        self.health["index"], self.health["mode"], self.health["position"] = range(4), Mode.FLYING, room().starts

    def set(self, index, *codes, **fields):
        self.health["flags"][index] = sum(1 << code for code in codes)
        for name, value in fields.items():
            self.health[name][index] = value
        return self

    def check(self, dt=0.1, silent=""):
        self.now += dt
        for name in NODES.keys() - set(silent):
            self.supervisor.receive_status(
                Status(name, self.now, "armed", 1, self.health[NODES[name]].tobytes()), self.now
            )
        self.supervisor.check(self.now, self.now - 10)
        return self.supervisor

    def events(self, dt=0.1, silent=""):
        return [(event.vehicle, event.code) for event in self.check(dt, silent).events]


def test_a_healthy_swarm_flies_on():
    supervisor = SupervisedSwarm().check()
    assert (supervisor.action, supervisor.rate) == (Action.NOTE, 1.0)
    assert not (supervisor.events or supervisor.down or supervisor.fenced or supervisor.silent)


def test_a_node_is_silent_after_six_tenths_of_a_second_and_its_powered_vehicles_are_down():
    swarm = SupervisedSwarm().set(3, mode=Mode.LANDED)
    swarm.check()
    assert swarm.events(0.59, silent="b") == []
    assert swarm.events(0.02, silent="b") == swarm.events(silent="b") == [("cf3", "node_silent")]
    supervisor = swarm.check()
    assert (supervisor.silent, supervisor.down, supervisor.action) == ({"b"}, [2], Action.LAND)


def test_a_status_from_an_unknown_node_or_without_health_is_no_sign_of_life():
    swarm = SupervisedSwarm().set(0, Code.TUMBLE)
    swarm.supervisor.receive_status(Status("c", 10.5, "armed", 1, swarm.health.tobytes()), 10.5)
    swarm.supervisor.receive_status(Status("b", 10.5, "armed"), 10.5)
    supervisor = swarm.check(0.7, silent="ab")
    assert (supervisor.silent, supervisor.action) == ({"a", "b"}, Action.LAND)


def test_only_a_resume_ends_the_operators_hold_and_nothing_ends_a_landing():
    swarm, actions = SupervisedSwarm(), []
    for kind in ("resume", "quit", "hold", "hold", "quit", "resume", "land", "hold", "resume"):
        swarm.supervisor.order(kind, 0.0)
        actions.append(swarm.check().action.name.lower())
    assert actions == ["note", "note", "hold", "hold", "hold", "note", "land", "land", "land"]
    codes = [code.removeprefix("operator_") for _, code in swarm.events()]
    assert codes == ["hold", "resume", "land", "hold", "resume"]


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
    swarm = SupervisedSwarm().set(2, code)
    supervisor = swarm.check()
    assert (supervisor.action, supervisor.down, supervisor.fenced) == (action, down, [])
    assert supervisor.rate == (action == Action.NOTE)
    swarm.set(2).check()
    assert (supervisor.action, supervisor.down) == (action if lasts else Action.NOTE, [])


@pytest.mark.parametrize(("predicted", "rate"), [(0.06, 1.0), (0.0725, 0.65), (0.085, 0.3), (0.2, 0.3)])
def test_the_schedule_slows_for_the_worst_vehicle_that_flies(predicted, rate):
    swarm = SupervisedSwarm().set(0, Code.DEVIATION_MARGIN, predicted=predicted).set(1, mode=Mode.LANDED, predicted=1.0)
    assert swarm.check().rate == pytest.approx(rate)


def test_speed_comes_back_slowly_after_a_hold():
    swarm = SupervisedSwarm().set(0, Code.DEVIATION_HIGH, predicted=0.09)
    swarm.check()
    assert [swarm.set(0).check(dt).rate for dt in (0.1, 0.4, 2.0, 2.0)] == pytest.approx([0.3, 0.4, 0.9, 1.0])


def test_ten_seconds_short_of_margin_land_the_swarm_and_calm_earns_no_credit():
    swarm = SupervisedSwarm()
    for codes, seconds in (((), 30), ((Code.DEVIATION_MARGIN,), 9), ((), 2), ((Code.DEVIATION_MARGIN,), 2.9)):
        assert swarm.set(0, *codes).events(seconds) == []
    assert swarm.events(0.2) == [(None, "margin_lasting")]
    assert swarm.supervisor.action == Action.LAND


@pytest.mark.parametrize(("way", "limit"), [((1, 0, 0), 0.19), ((0, -1, 0), 0.19), ((0, 0, 1), 0.65)])
def test_a_pair_is_too_close_with_half_of_delta_left(way, limit):
    def events(apart, **fields):
        return SupervisedSwarm().set(1, position=room().starts[0] + apart * np.array(way), **fields).events()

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
    assert SupervisedSwarm().set(0, position=position).events() == [("cf1", "clearance")] * close


@pytest.mark.parametrize(("axis", "wall"), [(0, -3), (0, 12), (1, -3), (1, 3), (2, 2.5)])
def test_beyond_any_wall_or_the_ceiling_a_vehicle_is_fenced_for_good(axis, wall):
    swarm = SupervisedSwarm()
    for beyond, fenced in ((-0.001, []), (0.001, [2]), (-1.0, [2])):
        swarm.health["position"][2, axis] = wall + math.copysign(1, wall) * beyond
        supervisor = swarm.check()
        assert supervisor.fenced == supervisor.down == fenced
    assert swarm.events() == [("cf3", "clearance"), ("cf3", "fence")]
    assert supervisor.action == Action.CUT


def test_neither_an_obstacle_nor_the_floor_is_a_fence():
    assert SupervisedSwarm().set(0, position=(8.5, 0, 1)).set(1, position=(6, 0, -0.1)).check().fenced == []


@pytest.mark.parametrize("mode", [Mode.FLYING, Mode.DESCENDING, Mode.RETURNING, Mode.IDLE, Mode.LANDED, Mode.CUT])
@pytest.mark.parametrize(("pose_age", "located"), [(0.34, True), (0.36, False)])
def test_the_fence_holds_for_whatever_is_in_the_air_and_was_lately_seen(mode, pose_age, located):
    swarm = SupervisedSwarm().set(0, mode=mode, position=(-3.1, 0, 1), pose_age=pose_age).set(1, mode=Mode.DESCENDING)
    swarm.check()
    assert swarm.check().fenced == [0] * (located and mode in (Mode.FLYING, Mode.DESCENDING, Mode.RETURNING))


@pytest.mark.parametrize(
    ("age", "fenced", "at_risk"), [(0.19, [], []), (0.21, [0], []), (0.36, [], []), (0.41, [], [0, 1])]
)
def test_a_status_is_carried_forward_by_its_age_while_it_is_fresh(age, fenced, at_risk):
    swarm = SupervisedSwarm().set(0, position=(-2.8, 0, 1), velocity=(-1, 0, 0))
    swarm.check()
    supervisor = swarm.check(age, silent="a")
    assert (supervisor.fenced, supervisor.dropouts.at_risk) == (fenced, at_risk)


def test_a_mild_flag_makes_nobody_down_and_does_not_count_towards_the_time_limit():
    swarm = SupervisedSwarm().set(0, Code.POSE_GAP, predicted=0.08)
    assert (swarm.events(11.0), swarm.supervisor.rate) == ([], 1.0)
    assert swarm.set(2, Code.TUMBLE).check().down == [2]


def test_a_landing_is_no_hold_and_a_fence_hides_no_later_event():
    swarm = SupervisedSwarm().set(0, position=(-3.1, 0, 1)).set(3, mode=Mode.DESCENDING)
    swarm.check()
    swarm.supervisor.order("land", 0.0)
    assert not swarm.supervisor.held_by_operator
    assert ("cf1", "node_silent") in swarm.events(0.7, silent="a")


def test_the_swarm_is_still_fenced_while_one_comes_down_alone():
    swarm = SupervisedSwarm().set(1, mode=Mode.DESCENDING)
    swarm.check()
    assert swarm.set(0, position=(-3.1, 0, 1)).check().fenced == [0]


@pytest.mark.parametrize("cause", [Code.OPERATOR_LAND, Code.SCRIPT_FAILED, Code.STATION_LOST, Code.WAY_BLOCKED])
def test_the_operator_may_hold_a_landing_of_healthy_vehicles_until_there_is_a_new_reason_to_land(cause):
    swarm = SupervisedSwarm()
    swarm.supervisor.raise_for_swarm(cause, 0.0)
    swarm.supervisor.order("hold", 0.0)
    assert swarm.check().held_by_operator
    assert not swarm.set(2, Code.TILT).check().held_by_operator


def test_a_hold_after_a_fault_is_refused_once_for_each_press_of_the_key():
    supervisor = SupervisedSwarm().set(2, Code.TILT).check()
    for t in [*np.arange(0, 3.05, 0.02), 5.0]:  # a console repeats its order for 3 s
        supervisor.order("hold", t)
    assert [(event.t, event.code) for event in supervisor.events] == [(0, "hold_refused"), (5, "hold_refused")]
    assert not supervisor.held_by_operator
