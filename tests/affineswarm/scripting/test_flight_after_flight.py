"""Several flights on one connection, in simulation."""

import math
from pathlib import Path

import numpy as np
import pytest

import affineswarm
from affineswarm import FlightEnded, InputError, SwarmError
from groundstation.log.reader import read_log
from groundstation.log.replay import replay
from groundstation.report.reports import write_report
from tests.affineswarm.scripts import CENTRE, TABLE, centre, connected, room, true_positions
from tests.support import box, codes, hop_plan

GOAL = {"center": [1.5, 0.5, 0.7], "rotation_deg": [0, 0, 20]}
OFF_THE_FLOOR = 0.02  # m


def take_off_and_time(swarm, **options):
    """Returns the simulated seconds from the call until the last vehicle has left the floor."""
    simulation, standing = swarm._backend.simulation, true_positions(swarm)[:, 2]
    called = simulation.now()
    swarm.take_off(wait=False, **options)
    while (true_positions(swarm)[:, 2] - standing).min() < OFF_THE_FLOOR:
        swarm.sleep(0.05)
    return simulation.now() - called


def checks_identity(swarm):
    """Whether the newest flight began with the identity check."""
    return not swarm._backend.session.core.flight.launch.identity_known


def outcomes(swarm):
    return [(result.outcome, result.collisions) for result in swarm.results]


@pytest.mark.parametrize(
    "way",
    [
        {"control": {"output": "rates"}},
        {"control": {"output": "full_state"}},
        {"control": {"output": "wrench"}},
        {"mocap": {"tracking": "single"}},
        {"mocap": {"tracking": "pattern"}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_later_flights_leave_the_floor_within_three_seconds_and_a_goal_means_the_same_in_each(way):
    endings = [
        {"center": [2, 0, 0.5], "rotation_deg": [0, 0, 70], "scale": [0.8, 1.2, 1], "heading_deg": 120},
        {"center": [1, 1, 0.5], "scale": [1.2, 0.8, 1], "heading_deg": -100},
        GOAL,
    ]
    delays, at_the_goal = [], []
    with connected(room(**way)) as swarm:
        for ending in endings:
            delays.append(take_off_and_time(swarm))
            assert checks_identity(swarm) == (not swarm.results)
            swarm.go(**GOAL)
            at_the_goal.append(true_positions(swarm))
            swarm.go(**ending)
            swarm.land()
    assert outcomes(swarm) == [("completed", 0)] * 3 and max(result.max_deviation for result in swarm.results) < 0.05
    assert max(delays[1:]) < 3 and np.ptp(at_the_goal, axis=0).max() < 0.05


@pytest.mark.slow
def test_it_leaves_a_table_and_flies_again_after_minutes_and_each_flight_has_a_log_that_replays_and_reports():
    affineswarm.simulate(hop_plan(), faults="stop@0", log="flight.mcap")  # an earlier run's
    with connected(room(obstacles=[TABLE]), log="flight.mcap") as swarm:
        for center, surface, wait in (([5.5, 0.4, 1], 0.4, 0), ([2.5, 0.4, 1], 0, 120), ([2, 0, 0.5], 0, 0)):
            delay = take_off_and_time(swarm)
            assert delay < 3 or not swarm.results
            swarm.go(center)
            swarm.land()
            landed = swarm.t
            swarm.sleep(wait)
            assert swarm.positions()[:, 2] == pytest.approx(surface, abs=0.05) and swarm.t == landed
    assert outcomes(swarm) == [("completed", 0)] * 3 and swarm.result is swarm.results[-1]
    assert [result.log.name for result in swarm.results] == ["flight.mcap", "flight.2.mcap", "flight.3.mcap"]
    assert read_log(Path(swarm.results[0].summary()["earlier_log"])).summary["outcome"] == "stopped"
    for result in swarm.results:
        log = read_log(result.log)
        assert log.complete and log.summary["duration"] == result.duration and len(log.summary["goals"]) == 1
        assert replay(result.log).summary()["identical"]
        write_report(log, Path("report.html"))
        assert Path("report.html").read_text(encoding="utf-8").count("Certified and taken") == 1


@pytest.mark.parametrize("are_exchanged", [False, True])
@pytest.mark.slow
def test_the_identity_check_comes_back_after_a_gap_in_tracking_and_catches_an_exchange(are_exchanged):
    with connected(room(mocap={"tracking": "single"}), faults=["mocap-loss@12+2"], cut_short=are_exchanged) as swarm:
        swarm.take_off()
        swarm.land()
        world = swarm._backend.simulation.world
        swarm.sleep(world.origin + 13 - world.now)
        if are_exchanged:  # by hand, and with single markers the cameras cannot tell
            world.vehicle_states["position"][[1, 2]] = world.vehicle_states["position"][[2, 1]]
        swarm.sleep(3)
        swarm.take_off(wait=False)
        assert checks_identity(swarm)
        swarm.wait()
        swarm.land()
        assert take_off_and_time(swarm) < 3 and not checks_identity(swarm)
    if are_exchanged:
        assert swarm.result.outcome == "aborted" and swarm.result.collisions == 0
        assert {vehicle for vehicle, code in codes(swarm.result) if code in ("identity", "no_lift")} & {"cf2", "cf3"}
    else:
        assert outcomes(swarm) == [("completed", 0)] * 3


def test_two_trials_fly_in_one_script_although_the_first_leaves_the_vehicles_elsewhere():
    with connected(room()) as swarm:
        for x in (2, 3.5):
            swarm.take_off()
            swarm.go([x, 0, 0.5])
            swarm.land()
            assert centre(swarm) == pytest.approx([x, 0, 0], abs=0.05)
    assert outcomes(swarm) == [("completed", 0)] * 2


def test_take_off_climbs_to_the_height_given_and_a_bad_height_turns_no_motor():
    shelf = box([-1, -1, 1.5], [2, 2, 1.6])
    bad = [(height, InputError, "height") for height in (0, -1, 2.5, math.nan, math.inf, "1", True, [1], np.ones(2))]
    with connected(room(obstacles=[shelf])) as swarm:
        for height, error, words in [*bad, (1.5, SwarmError, r"obstacles\[0\]"), (2, SwarmError, r"obstacles\[0\]")]:
            with pytest.raises(error, match=words):
                swarm.take_off(height=height)
        assert swarm._backend.session.core.flight is None
        for height, reached in ((np.float32(1), 1), (None, 0.5), (0.3, 0.3)):
            swarm.take_off(height=height)
            assert centre(swarm) == pytest.approx([*CENTRE[:2], reached], abs=0.04)
            with pytest.raises(InputError, match="already taken off"):
                swarm.take_off(height=0.8)
            swarm.land()
    assert outcomes(swarm) == [("completed", 0)] * 3


def test_a_loop_of_trials_does_not_fly_on_after_the_operator_has_landed_the_swarm():
    with connected(room(), faults=["abort@1"]) as swarm:
        with pytest.raises(FlightEnded):
            swarm.take_off()
        swarm.land()
        for _ in range(2):
            with pytest.raises(FlightEnded, match="Connect again"):
                swarm.take_off()
    assert outcomes(swarm) == [("aborted", 0)]


def test_a_script_is_told_once_of_an_early_end_that_it_has_missed():
    with connected(room(), faults=["ground-loss@4+2"]) as swarm:
        swarm.take_off()
        swarm._backend.simulation.run_until(math.inf)  # as if the script were busy meanwhile
        with pytest.raises(FlightEnded, match=r"ended early.*Call take_off\(\) again"):
            swarm.take_off()
        swarm.take_off()
    assert outcomes(swarm) == [("aborted", 0), ("completed", 0)]


def test_a_low_battery_refuses_the_next_flight_and_the_last_result_stays():
    with pytest.raises(SwarmError, match="cf2: battery"), connected(room(), faults=["battery:cf2@10"]) as swarm:
        swarm.take_off()
        swarm.land()
        swarm.sleep(6)
        swarm.take_off()
    assert outcomes(swarm) == [("completed", 0)] and swarm.result is swarm.results[0]
