"""Simulated flights on unlabelled markers, and on position alone."""

import math

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil.benchmarks.figures import example
from hil.benchmarks.markers import cluttered_jobs
from hil.simulation import lockstep
from hil.world.conditions import Conditions
from tests.hil.flights import start, steps_until
from tests.support import codes, mission, vehicles

SINGLE = {"tracking": "single"}


def simulation(loaded, *faults, **options):
    return start(make_plan(loaded), *faults, **options)


def test_49_single_markers_fold_through_a_gap_on_three_dongles():
    flight = simulation(example("gap49", "single"), radios=True).run()
    assert (flight.result.outcome, flight.control.output, flight.control.rate) == ("completed", "full_state", 35)
    assert flight.result.max_deviation < 0.06 and set(flight.result.details["tracking"].values()) == {"single"}


@pytest.mark.slow
def test_gaps_among_reflections_and_ghosts_are_ridden_out_with_no_wrong_identity():
    results = [lockstep.simulate(*job).result for job in cluttered_jobs(5)]
    assert [(result.outcome, result.details["wrong_identities"]) for result in results] == [("completed", 0)] * 5


def test_a_vehicle_is_found_again_after_it_has_begun_to_come_down():
    result = simulation(example("lab6", "single"), "occlude:cf3@8+0.9").run().result
    assert ("cf3", "pose_returned") in codes(result) and not result.details["wrong_identities"] + result.collisions


def test_a_pattern_that_is_missed_for_a_frame_is_no_news_but_one_that_is_hidden_is():
    flight = simulation(mission(mocap={"tracking": "pattern"}), "occlude:cf2@2+0.02", "occlude:cf3@2+0.06").run()
    assert codes(flight.result, at_least_land=False) == {("cf3", "pose_gap")}


def test_the_identity_check_ties_each_marker_to_its_radio():
    result = simulation(mission(mocap=SINGLE), "crossed:cf2,cf3@0").run().result
    assert {name for name, code in codes(result) if code in ("identity", "no_lift")} == {"cf2", "cf3"}


def test_a_dead_motor_is_detected_by_telemetry():
    assert ("cf3", "tumble") in codes(
        simulation(mission(mocap=SINGLE, altitude=1.5, goals=[{"center": [3, 0.4, 1.5]}]), "motor:cf3@5").run().result
    )


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_vehicle_that_faces_the_wrong_way_is_cut_just_off_the_floor(degrees):
    flight = simulation(example("lab6", "single"), f"turned:cf3@0+{degrees}").run()
    assert ("cf3", "heading_wrong") in codes(flight.result) and not flight.result.collisions
    assert flight.scores["max_sideways"][2] < 0.3 and flight.verdict.touchdown_speeds[2] < 1.5


@pytest.mark.parametrize(("degrees", "outcome"), [(20, "completed"), (340, "completed"), (45, "aborted")])
def test_a_lesser_error_is_put_right_or_landed(degrees, outcome):
    result = simulation(example("lab6", "single"), f"turned:cf3@0+{degrees}").run().result
    assert (result.outcome, ("cf3", "heading_lost") in codes(result)) == (outcome, outcome == "aborted")


@pytest.mark.parametrize("excites", [True, False])
@pytest.mark.slow
def test_a_drifting_gyro_is_followed_and_without_that_the_flight_ends_before_it_does_harm(excites):
    hover = mission(vehicles=vehicles((0, 0)), mocap=SINGLE, goals=[{"center": [0, 0, 0.5], "hold": 80}])
    flown, headings = simulation(hover), []
    for t in steps_until(flown, 80, period=0.1):
        flown.world.vehicle_states["gyro_bias"][:, 2] = math.radians(0.7)
        if not excites and t > 3:
            flown.controllers[0].vehicles["heading_estimate"]["due"] = math.inf
        x, y, z, w = flown.world.vehicle_states["attitude"][0]
        headings.append(abs(math.degrees(math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)))))
    events = {event.code for event in flown.flight.recorder.events.events if event.action == "land"}
    if excites:  # The error grows between two excitations, and each one removes most of it.
        assert events == set() and np.mean(headings) < 10 and max(headings) < 15
    else:
        assert events == {"heading_lost"} and headings[-1] > 15
    assert flown.scorer.scores["max_deviation"][0] < 0.1


def test_frames_that_come_in_pairs_raise_no_event():
    assert simulation(mission(), conditions=Conditions(mocap_burst=2, frame_loss=0)).run().result.events == []
