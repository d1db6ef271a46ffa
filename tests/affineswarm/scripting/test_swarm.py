"""One scripted flight in simulation: goals, holds, and the ways in which it ends."""

import functools
import math
from pathlib import Path

import msgspec
import numpy as np
import pytest

import affineswarm
from affineswarm import FlightEnded, InputError, NoSafePlan
from affineswarm.runtime import backend
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from groundstation.planning.live import legs
from groundstation.report.reports import write_report
from hil.simulation.memory_bus import SESSION
from swarmbus.messages import Order, PathUpdate
from tests.affineswarm.scripts import CENTRE, TABLE, centre, connected, room, taped, true_positions
from tests.support import box, codes, doorway, write_mission


def test_a_script_flies_a_mission_without_goals_and_leaves_a_log_that_replays_and_reports():
    write_mission(goals=[], obstacles=doorway(3, -0.2, 1.0))
    with connected("mission.yaml", seed=2, log="flight.mcap") as swarm:
        assert swarm.t < 0 and swarm.positions()[:, 2].max() < 0.05
        swarm.take_off()
        assert centre(swarm) == pytest.approx(CENTRE, abs=0.03)
        swarm.go(center=[6, 0, 1], rotation_deg=[0, 0, 90], scale=[0.8, 0.8, 1], wait=False)
        began = swarm.t
        swarm.sleep(4)
        assert swarm.t - began == pytest.approx(4, abs=0.03)
        swarm.go(center=np.array([6, 1, 1.2]), hold=1)
        assert centre(swarm) == pytest.approx([6, 1, 1.2], abs=0.03)
        swarm.land()
    result = swarm.result
    assert (result.outcome, result.collisions, codes(result)) == ("completed", 0, set())
    assert swarm.positions()[:, 2].max() < 0.05 and result.max_deviation < 0.05
    assert replay(result.log).summary()["identical"]
    write_report(read_log(result.log), Path("report.html"))
    assert Path("report.html").read_text(encoding="utf-8").count("Certified and taken") == 2


@pytest.mark.parametrize(("second", "least"), [([10, 0.4, 0.5], 0.9), ([5, 1.8, 1.5], 0.6), ([4, -2, 0.5], 0.3)])
def test_a_new_goal_is_joined_without_a_stop(second, least):
    with taped(room()) as (swarm, tape):
        swarm.go([6, 0.4, 0.5], wait=False)
        swarm.sleep(2.5)
        began = swarm.t
        swarm.go(second, wait=False)
        swarm.sleep(2.2)
        assert tape.speeds(began, began + 2).min() > least
        swarm.wait()
        assert centre(swarm) == pytest.approx(second, abs=0.03)


@pytest.mark.parametrize(
    ("goal", "why"),
    [
        ({"center": [5, 0.4, 0.3]}, r"obstacles\[0\]"),
        ({"center": [30, 0, 1]}, "wall"),
        ({"center": [2, 0, 1], "scale": [0.1, 0.1, 1]}, "cf"),
        ({"center": [10.5, 0, 1]}, "no safe way"),
    ],
)
@pytest.mark.slow
def test_a_refused_goal_leaves_the_flight_as_it_was(goal, why, monkeypatch):
    monkeypatch.setattr(legs, "SEARCH_TIME", 0.5)
    flights = []
    for asked in (True, False):
        with taped(room(obstacles=[TABLE, box([8, -3, 0], [8.2, 3, 2.5])])) as (swarm, tape):
            swarm.go([2.5, -1, 1], wait=False)
            swarm.sleep(1)
            if asked:
                with pytest.raises(NoSafePlan, match=why):
                    swarm.go(**goal)
            swarm.wait()
        flights.append(tape.flown()[1])
    assert np.array_equal(*flights)


@pytest.mark.parametrize(
    ("goal", "why"),
    [
        ({}, "center"),
        ({"center": [1, 2]}, "center"),
        ({"center": [1, math.nan, 1]}, "center"),
        ({"center": [1, 0, 1], "rotation": [0, 0, 9]}, "rotation_deg"),
        ({"center": [1, 0, 1], "hold": 2, "wait": False}, "hold"),
    ],
)
def test_a_goal_is_checked_like_a_missions(goal, why):
    with connected(room()) as swarm, pytest.raises(InputError, match=why):
        swarm.go(**goal)
    assert swarm.result.outcome == "refused"


def test_calls_out_of_turn_say_what_to_do():
    with connected(room()) as swarm:
        with pytest.raises(InputError, match="take_off"):
            swarm.go([1, 0, 1])
        swarm.take_off()
        swarm.hold()
        with pytest.raises(InputError, match="resume"):
            swarm.go([2, 0, 1])
        swarm.land()
        with pytest.raises(FlightEnded, match=r"This flight is over. Call take_off"):
            swarm.go([2, 0, 1])
    with pytest.raises(FlightEnded, match="Connect again"):
        swarm.take_off()
    swarm.sleep(math.inf)
    assert (swarm.result.outcome, swarm.t) == ("completed", swarm.result.duration)
    with pytest.raises(InputError, match=r"goals is missing.*connect"):
        affineswarm.plan(room())


def test_a_goal_given_in_a_hold_starts_from_where_the_swarm_stopped():
    with taped(room()) as (swarm, _):
        swarm.go([9, 0.4, 0.5], wait=False)
        swarm.sleep(3)
        swarm.hold()
        swarm.sleep(2)
        stopped = centre(swarm)
        swarm.go(CENTRE, wait=False)
        swarm.sleep(2)
        assert centre(swarm) == pytest.approx(stopped, abs=0.03) and 3 < stopped[0] < 5
        swarm.resume()
        swarm.sleep(3)
        assert centre(swarm)[0] < stopped[0] - 0.05
        swarm.wait()
        assert centre(swarm) == pytest.approx(CENTRE, abs=0.03)


def test_a_script_cannot_lift_the_operators_hold():
    with taped(room(), faults=["hold@6+12"]) as (swarm, tape):
        swarm.go([9, 0.4, 0.5], wait=False)
        swarm.sleep(9 - swarm.t)
        swarm.hold()
        swarm.resume()
        swarm.sleep(20 - swarm.t)
        assert tape.speeds(9, 17.9).max() < 1e-6 and tape.speeds(19, 19.9).min() > 0.1


def test_the_operators_resume_leaves_a_scripts_hold():
    with taped(room(), faults=["hold@8+1"]) as (swarm, tape):
        swarm.go([9, 0.4, 0.5], wait=False)
        swarm.sleep(5 - swarm.t)
        swarm.hold()
        swarm.sleep(13 - swarm.t)
        assert tape.speeds(8, 12.9).max() < 1e-6
    assert swarm.result.outcome == "completed"
    assert [event.code for event in swarm.result.events] == ["script_hold", "operator_hold", "operator_resume"]


def test_a_script_that_ends_in_its_own_hold_waits_out_the_operators_before_it_lands():
    with taped(room(), faults=["hold@6+10"]) as (swarm, _):
        swarm.hold()
        swarm.sleep(7 - swarm.t)
    assert swarm.result.outcome == "completed" and 16 < swarm.t < 25


@pytest.mark.parametrize("after", [0, 1.5, 2.5, 3.2, 4])
@pytest.mark.parametrize("goes_on", [True, False])
@pytest.mark.slow
def test_a_script_may_hold_at_any_moment_of_the_take_off(after, goes_on):
    with connected(room()) as swarm:
        swarm.take_off(wait=False)
        swarm.sleep(after)
        swarm.hold()
        swarm.sleep(2)
        if goes_on:
            swarm.resume()
            swarm.wait()
            assert centre(swarm) == pytest.approx(CENTRE, abs=0.03)
    assert swarm.result.outcome == "completed" and "script_hold" in [event.code for event in swarm.result.events]


def test_a_goal_may_be_given_during_the_take_off():
    with connected(room()) as swarm:
        swarm.take_off(wait=False)
        swarm.go([2, 0, 1])
        assert centre(swarm) == pytest.approx([2, 0, 1], abs=0.03)
    assert swarm.result.outcome == "completed"


def test_from_above_the_edge_of_a_table_it_goes_back_to_free_floor_however_long_it_has_waited():
    with taped(room(obstacles=[TABLE])) as (swarm, _):
        swarm.go([4, 0.4, 1])
        swarm.sleep(40)
        began = swarm.t
    assert swarm.result.outcome == "completed" and swarm.t - began < 12
    assert swarm.positions()[:, 0].max() < 4 - 0.1 and swarm.positions()[:, 2].max() < 0.05


def test_it_lands_on_a_table_that_is_below_its_goal():
    with taped(room(obstacles=[TABLE])) as (swarm, _):
        swarm.go([5.5, 0.4, 1])
    assert swarm.positions()[:, 2] == pytest.approx(0.4, abs=0.05)


def test_a_script_that_raises_lands_the_swarm_and_gets_its_own_error():
    with pytest.raises(ZeroDivisionError), connected(room()) as swarm:
        swarm.take_off()
        swarm.go([9, 0, 1], wait=False)
        swarm.sleep(2)
        swarm.sleep(1 / 0)
    assert (swarm.result.outcome, codes(swarm.result)) == ("aborted", {(None, "script_failed")})
    assert swarm.positions()[:, 2].max() < 0.05 and centre(swarm)[0] < 4


def test_batteries_that_run_low_while_it_waits_land_it():
    with taped(room(), faults=["battery:cf2@20"], cut_short=True) as (swarm, _):
        swarm.sleep(100)
    assert (swarm.result.outcome, codes(swarm.result)) == ("aborted", {("cf2", "battery_low")})
    assert swarm.t < 30


@pytest.mark.parametrize(("faults", "expected"), [([], set()), (["battery:cf2@3"], {"battery_low"})])
def test_the_console_is_never_told_that_the_operator_ended_a_scripts_flight(faults, expected):
    sent, shown = set(), set()

    def watch(sender, receiver, body, now):
        sent.update([body.order] if isinstance(body, Order) else [])
        shown.update(event.code for event in getattr(body, "events", ()) if event.action != "note")
        return 0.0

    with connected(room(), faults=faults, cut_short=bool(faults)) as swarm:
        swarm._backend.simulation.bus.rules.append(watch)
        swarm.take_off()
        swarm.sleep(5)
    swarm._backend.session.close()  # as a real-time connection does when it is closed
    assert shown == expected and "quit" in sent and "land" not in sent


@pytest.mark.slow
def test_a_swarm_that_is_left_waiting_lands_before_its_batteries_are_empty():
    with connected(room(control={"rate": 40}), cut_short=True) as swarm:
        swarm.take_off()
        swarm.sleep(math.inf)
    assert {code for _, code in codes(swarm.result)} == {"battery_low"}
    assert swarm.result.max_deviation < 0.1 and swarm.result.details["max_touchdown_speed"] < 0.6


def test_stop_cuts_the_motors():
    with connected(room()) as swarm:
        swarm.take_off()
        swarm.stop()
    assert swarm.result.outcome == "stopped"


def through_the_table(update):
    pieces = np.frombuffer(update.pieces).reshape(-1, 6, 13).copy()
    pieces[:, :, 1] = 0  # straight on, in place of round it
    pieces[:, 0, 1], pieces[:, :, 2] = CENTRE[1], 0
    pieces[:, 0, 2] = CENTRE[2]
    return pieces


def from_elsewhere(update):
    pieces = np.frombuffer(update.pieces).reshape(-1, 6, 13).copy()
    pieces[:, 0, 2] += 0.05
    return pieces


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (through_the_table, r"obstacles\[0\]"),
        (from_elsewhere, "jumps by 0.05"),
        (lambda update: np.frombuffer(update.pieces)[: 78 * 20], "jumps"),
        (lambda update: np.frombuffer(update.pieces) * math.nan, "not finite"),
    ],
)
def test_the_conductor_certifies_a_path_update_itself(spoil, why):
    with taped(room(obstacles=[box([4, 0.2, 0], [4.5, 0.7, 0.6])])) as (swarm, tape):
        offer = tape.simulation.conductor.flight.offer

        @functools.wraps(offer)
        def spoilt(update: PathUpdate):
            offer(msgspec.structs.replace(update, pieces=spoil(update).tobytes()))

        tape.simulation.conductor.flight.offer = spoilt
        with pytest.raises(NoSafePlan, match=why):
            swarm.go([8, CENTRE[1], CENTRE[2]])
        swarm.sleep(1)
        assert centre(swarm) == pytest.approx(CENTRE, abs=0.03)


def test_a_command_after_the_scripts_own_landing_is_its_own_error():
    with pytest.raises(FlightEnded), affineswarm.connect(room()) as swarm:
        swarm.take_off(wait=False)
        swarm.land()
        swarm.wait()
    assert swarm.result.outcome == "completed"


def test_the_swarm_lands_while_its_script_is_frozen():
    with connected(room(), cut_short=True) as swarm:
        swarm.take_off()
        swarm.go([9, 0.4, 0.5], wait=False)
        simulation = swarm._backend.simulation
        simulation.bus.freeze(SESSION, 12)
        simulation.run_until(swarm.t + 11.9)
        assert true_positions(swarm)[:, 2].max() < 0.05 and 0.5 < true_positions(swarm)[:, 0].mean() < 8
        swarm.sleep(5)
    assert (swarm.result.outcome, codes(swarm.result)) == ("aborted", {(None, "station_lost")})


def test_the_swarm_lands_while_the_planner_hangs(monkeypatch):
    monkeypatch.setattr(backend, "PLANNING_TIMEOUT", 0.0)
    find_route = legs.find_route

    def hang_until_landed(*arguments):
        while not swarm._running.is_over:  # in real time, a thread does this
            swarm._running.poll()
            swarm._running.flight.pass_time()
        return find_route(*arguments)

    with connected(room(), cut_short=True) as swarm:
        swarm.take_off()
        monkeypatch.setattr(legs, "find_route", hang_until_landed)
        swarm.go([0, 0, 1])
    assert (swarm.result.outcome, codes(swarm.result)) == ("aborted", {(None, "script_failed")})
    assert true_positions(swarm)[:, 2].max() < 0.05
