"""Simulated flights with gaps in the poses. Short gaps end nothing, and long ones end the flight under control."""

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from swarmbus.layouts import Mode
from tests.hil.flights import (
    OUTPUTS,
    assert_unharmed,
    example,
    fly,
    start,
    vehicle_records,
)
from tests.support import codes, mission, vehicles


def stack(output):
    """cf1 flies straight above cf2 for most of the way."""
    upright = {"rotation_deg": [0, 90, 0], "hold": 0.5}
    goals = [{"center": [1.5, 0, 1.3], **upright}, {"center": [4, 0, 1.3], **upright}, {"center": [6, 0, 1]}]
    spots = vehicles((-0.45, 0), (0.45, 0), (0, 0.8))
    return make_plan(mission(vehicles=spots, altitude=1.3, goals=goals, control={"output": output}))


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    "fault", ["mocap-loss@9+0.4", "mocap-loss@6+0.5", "occlude:cf5@9+0.5", "freeze:cf6@7+0.5", "mocap-loss@18.3+0.5"]
)
@pytest.mark.slow
def test_half_a_second_is_ridden_out(output, fault):
    flight = fly(example("pyramid7", output=output), fault, seed=3)
    assert (flight.result.outcome, flight.verdict.contacts) == ("completed", [])


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.slow
def test_the_top_of_a_stack_rides_out_a_gap_and_comes_down_beside_the_others_after_a_long_one(output):
    plan = stack(output)
    top, below = plan.positions([9.0])[0, :2]
    assert np.abs(top - below - [0, 0, 0.9]).max() < 0.05
    for seed in range(4):
        brief, lasting = (fly(plan, f"occlude:cf1@9{length}", seed=seed) for length in ("+0.4", ""))
        assert (brief.result.outcome, brief.verdict.contacts) == ("completed", [])
        assert (codes(lasting.result), lasting.verdict.contacts) == ({("cf1", "pose_lost")}, [])
        assert_unharmed(lasting, [0])


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("fault", ["mocap-loss@9+1", "occlude:cf5@9+1.5", "occlude:cf1@8+0.9", "swap:cf1,cf2@4+0.9"])
@pytest.mark.slow
def test_a_vehicle_whose_poses_return_is_taken_back_and_lands_with_the_rest_clear_of_the_table(output, fault):
    simulation = start(example("pyramid7", output=output), fault, seed=3)
    flight = simulation.run()
    assert {code for _, code in codes(flight.result)} == {"pose_lost", "pose_returned"}
    assert (vehicle_records(simulation)["state"]["mode"] == Mode.LANDED).all() and not flight.verdict.contacts
    assert (
        np.abs(simulation.world.vehicle_states["position"][:, 2]).max() == 0
        and max(flight.verdict.touchdown_speeds) < 0.5
    )


@pytest.mark.parametrize("fault", ["swap:cf24,cf25@8", "jump:cf25@8"])
def test_another_bodys_pose_is_never_taken_however_long_it_lasts(fault):
    flight = fly(example("hall49"), fault)
    assert {code for _, code in codes(flight.result)} == {"pose_lost"}
    assert not [pair for pair in flight.verdict.driven if pair[0] in (23, 24) and pair[1] not in (23, 24)]


def test_the_swarm_waits_while_one_comes_down_alone_and_then_lands_clear_of_it():
    flight = fly(example("hall49"), "occlude:cf25@12", trace_rate=50)
    samples = flight.tracks().sampled(50)
    down = np.argmax(samples.rows["mode"][:, 24] == Mode.CUT)
    assert np.delete(samples.positions[down, :, 2], 24).min() > 1 and samples.positions[down, 24, 2] == 0
    assert not flight.verdict.contacts
    assert flight.result.details["max_stray"] > 1 > 0.06 > flight.result.max_deviation


def test_a_vehicle_that_left_below_a_neighbour_comes_back_below_it():
    faults = ("gust:cf43@18.36+0.18", "swap:cf16,cf23@18.87+1.64")
    flight = fly(example("hall49", output="full_state"), *faults, seed=1337404686)
    assert ("cf23", "pose_returned") in {(event.vehicle, event.code) for event in flight.result.events}
    assert not flight.verdict.contacts and flight.verdict.min_separation > 0.25
