"""The swarm's reaction to each fault and to each order, in whole simulated flights."""

import numpy as np
import pytest

from hil.world.conditions import Conditions
from swarmbus.layouts import Phase
from tests.hil.flights import (
    assert_unharmed,
    example,
    fly,
    run_until,
    start,
    steps_until,
    vehicle_records,
)
from tests.support import codes, example_plan


@pytest.mark.parametrize(
    ("fault", "noted"),
    [
        ("occlude:cf3@8+0.01", "pose_gap"),
        ("occlude:cf3@8+0.05", "pose_gap"),
        ("occlude:cf1@8+0.1", "pose_gap"),
        ("mocap-loss@8+0.2", "pose_gap"),
        ("swap:cf1,cf2@8+0.01", "pose_rejected"),
        ("jump:cf3@8+0.1", "pose_rejected"),
        ("flip:cf3@8+0.1", "pose_rejected"),
        ("freeze:cf3@8+0.1", "pose_rejected"),
        ("hold@8+3", "operator_resume"),
        ("battery:cf3@8+0.2", None),
        ("ground-loss@8+0.5", None),
        ("link-loss:cf3@8+0.08", None),
    ],
)
@pytest.mark.slow
def test_what_passes_quickly_aborts_nothing(fault, noted):
    flight = fly(example_plan("lab6"), fault)
    assert flight.result.outcome == "completed"
    assert noted is None or noted in {event.code for event in flight.result.events}
    assert_unharmed(flight)


def test_frames_that_come_in_bursts_abort_nothing():
    flight = fly(example_plan("lab6"), conditions=Conditions(mocap_burst=6))
    assert flight.result.outcome == "completed"


@pytest.mark.parametrize(
    ("fault", "event", "within", "faulty"),
    [
        ("abort@8", (None, "operator_land"), 0.01, ()),
        ("ground-loss@8", (None, "reference_stale"), 1.0, ()),
        ("battery:cf3@8+3.1", ("cf3", "battery_low"), 3.1, ()),
        ("occlude:cf3@8+2", ("cf3", "pose_lost"), 0.65, (2,)),
        ("occlude:cf1@8", ("cf1", "pose_lost"), 0.65, (0,)),
        ("freeze:cf3@8", ("cf3", "pose_lost"), 0.65, (2,)),
        ("flip:cf3@8", ("cf3", "pose_lost"), 0.65, (2,)),
        ("swap:cf2,cf3@8", ("cf2", "pose_lost"), 0.65, (1, 2)),
        ("motor:cf1@8", ("cf1", "tumble"), 0.4, (0,)),
        ("link-loss:cf3@8", ("cf3", "link_lost"), 0.65, (2,)),
    ],
)
@pytest.mark.slow
def test_each_lasting_fault_has_its_reaction_and_the_healthy_land_unharmed(fault, event, within, faulty):
    flight = fly(example_plan("lab6"), fault)
    (raised,) = [e for e in flight.result.events if (e.vehicle, e.code) == event]
    assert (flight.result.outcome, 8 <= raised.t <= 8 + within) == ("aborted", True)
    assert_unharmed(flight, faulty)


@pytest.mark.parametrize("output", ["rates", "wrench", "full_state"])
def test_an_untracked_leader_comes_down_gently_by_its_deadline_and_is_not_chased(output):
    plan = example("pyramid7", output=output)
    flight = fly(plan, "occlude:cf5@5", trace_rate=50)
    samples = flight.tracks().sampled(50)
    deadline = 5 + 0.65 + 1.2 + samples.positions[280, 4, 2] / 0.65 + 1.7
    assert not samples.rows["thrust"][samples.t > deadline + 0.3, 4].any()
    assert flight.verdict.touchdown_speeds[4] < 1.2
    assert_unharmed(flight, [4])


def test_a_push_slows_the_swarm_before_delta_is_near_and_a_harder_one_lands_it_before_delta_is_crossed():
    for push, outcome in ((1.25, "completed"), (3.5, "aborted")):
        simulation = run_until(start(example_plan("lab6")), 8)
        simulation.world.vehicle_states["fault_gust"][2, 1] = push
        flag = 1 << (8 if outcome == "aborted" else 3)
        assert any(vehicle_records(simulation)["watchdog"]["flags"][2] & flag for _ in steps_until(simulation, 9))
        assert simulation.scorer.scores["max_deviation"][2] < 0.1
        flight = simulation.run()
        assert flight.result.outcome == outcome
        assert_unharmed(flight, [2])


def test_a_stop_cuts_every_motor_within_the_firmwares_own_delay():
    simulation = start(example_plan("lab6"), "stop@8")
    flight = simulation.run()
    assert (flight.result.outcome, codes(flight.result)) == ("stopped", {(None, "operator_stop")})
    assert max(flight.verdict.powered_until) - simulation.world.origin < 8.06


def test_total_mocap_loss_brings_everyone_down():
    flight = fly(example_plan("lab6"), "mocap-loss@8")
    assert len(codes(flight.result)) == 6 and max(flight.verdict.touchdown_speeds) < 1.2 and not flight.verdict.aloft


@pytest.mark.slow
def test_an_abort_at_any_moment_in_the_door_lands_all_nine_untouched():
    for t in np.arange(5, 10.5, 0.25):
        flight = fly(example_plan("door9"), f"abort@{t}", seed=int(4 * t))
        assert flight.result.outcome == "aborted"
        assert_unharmed(flight)


def test_above_a_table_the_swarm_moves_on_before_it_descends():
    flight = fly(example_plan("pyramid7"), "abort@6.8", trace_rate=50)
    samples = flight.tracks().sampled(50)
    assert_unharmed(flight)
    assert (samples.rows["phase"] == Phase.BRAKE).any()
    assert (np.abs(samples.positions[-1, :, 0] - 3) > 0.6).all()


def test_a_hold_in_the_landing_hovers():
    flight = fly(example("lab6"), "hold@17.5+8", trace_rate=50)
    samples = flight.tracks().sampled(50)
    hovering = samples.positions[(samples.t > 19.5) & (samples.t < 25.5), :, 2]
    assert flight.result.outcome == "completed" and hovering.min() > 0.1 and np.ptp(hovering, axis=0).max() < 0.04
    assert fly(example("lab6"), "hold@15.5+8").result.duration == pytest.approx(30, abs=1.5)
