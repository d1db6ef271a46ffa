"""Simulated flights without faults: their accuracy, their nodes, and that a seed repeats them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from groundstation.log.replay import replay
from groundstation.mission.schema import Network, RemoteNode
from groundstation.planning.plan import make_plan
from hil.simulation.flight import write_log
from hil.simulation.lockstep import simulate
from hil.world.conditions import IDEAL, Conditions
from swarmbus.layouts import Phase
from tests.hil.flights import (
    assert_unharmed,
    example,
    fly,
    options_for,
    start,
)
from tests.support import codes, example_plan, hop_plan, mission


@pytest.mark.parametrize("name", ["lab6", "pyramid7", "hall49", "door9", "gap49", "mirror6"])
@pytest.mark.slow
def test_the_examples_fly_within_five_centimetres_in_the_lab_and_five_millimetres_in_an_ideal_world(name):
    for seed in range(3):
        result = fly(example_plan(name), seed=seed).result
        assert (result.outcome, result.collisions, result.events) == ("completed", 0, [])
        assert 0.005 < result.mean_deviation <= 0.02 and result.max_deviation <= 0.05
    ideal = fly(example_plan(name), conditions=IDEAL, trace_rate=50).tracks().sampled(50)
    assert (
        np.linalg.norm(ideal.positions - ideal.references, axis=2)[ideal.rows["phase"] == Phase.TRANSIT].max() < 0.005
    )


def test_a_seed_gives_the_same_flight_and_another_seed_another():
    first, again, other = (fly(hop_plan(), seed=seed, trace_rate=50).recording for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("output", ["rates", "wrench", "full_state"])
@pytest.mark.parametrize("lag", [0.7, 1.5])
@pytest.mark.slow
def test_every_output_is_stable_over_the_range_of_motor_lags(output, lag):
    plan = example("lab6", output=output)
    for radios in (False, True):
        result = fly(plan, conditions=Conditions(lag_range=(lag, lag)), radios=radios).result
        assert result.outcome == "completed" and result.max_deviation < 0.07


@pytest.mark.parametrize(
    "changes",
    [
        {"control": {"rate": 500}},
        {"control": {"heading_deg": 170}},
        {"airframe": "cf21bl"},
        {"control": {"output": "full_state", "heading_deg": -100}},
    ],
)
def test_other_rates_headings_and_airframes_fly(changes):
    assert_unharmed(flight := fly(make_plan(mission(**changes))))
    assert flight.result.outcome == "completed"


def test_position_only_mode_flies_with_useless_quaternions():
    plan = hop_plan(output="full_state", send_orientation=False)
    noisy = [
        v.model_copy(update={"airframe": v.airframe.model_copy(update={"attitude_noise_deg": 40})})
        for v in plan.mission.vehicles
    ]
    assert fly(plan, world=plan.mission.changed(vehicles=noisy)).result.outcome == "completed"


@pytest.mark.slow
def test_our_controller_flies_rotorpys_crazyflie():
    pytest.importorskip("rotorpy")
    from hil.benchmarks.outside_check import fly_on_rotorpy

    result = fly_on_rotorpy().result
    assert result.outcome == "completed" and 0.001 < result.max_deviation <= 0.1


@pytest.mark.parametrize("radios", [False, True])
def test_a_flight_is_the_same_whether_or_not_it_is_recorded(radios):
    plain, recorded = (
        fly(hop_plan(radios=2), "hold@2+1", "occlude:cf2@4+0.8", radios=radios, trace_rate=rate) for rate in (None, 0)
    )
    assert recorded.recording and not plain.recording
    assert plain.scores.tobytes() == recorded.scores.tobytes()
    assert (plain.result.events, plain.verdict) == (recorded.result.events, recorded.verdict)


@pytest.mark.parametrize(
    ("name", "radios", "sizes"), [("lab6", None, [6]), ("lab6", 3, [2] * 3), ("hall49", None, [17, 16, 16])]
)
def test_there_is_a_node_for_each_dongle(name, radios, sizes):
    simulation = start(example(name, radios=radios))
    assert [len(controller.vehicles) for controller in simulation.controllers] == sizes
    assert simulation.conclude().result.details["nodes"] == len(sizes)


def test_a_node_on_another_host_finds_the_offset_of_its_clock_and_flies_as_well_as_the_others():
    network = Network(nodes=[RemoteNode(host="127.0.0.1", port=7000, vehicles=["cf2", "cf4"])])
    simulation = start(replace(hop_plan(), mission=hop_plan().mission.changed(network=network)))
    assert [each.vehicles["index"].tolist() for each in simulation.controllers] == [[0, 2], [1, 3]]
    flight, (local, remote) = simulation.run(), simulation.nodes
    assert local.core.clock_offset == 0 and remote.clock_offset > 1
    assert remote.core.clock_offset == pytest.approx(-remote.clock_offset, abs=0.001)
    assert (flight.result.outcome, flight.result.events, flight.result.details["nodes"]) == ("completed", [], 2)
    assert flight.result.max_deviation < 0.04


def test_a_flight_on_two_nodes_replays_to_the_commands_that_it_logged():
    plan = hop_plan(radios=2)
    options = options_for(plan, "occlude:cf2@2+0.8", trace_rate=0)
    result = write_log(Path("flight.mcap"), plan, options, simulate(plan, options))
    found = replay(Path("flight.mcap"))
    assert ("cf2", "pose_lost") in codes(result) and not found.differences
    assert {core.name: core.whole for core in found.cores} == {"radio 0": True, "radio 1": True, "conductor": True}
