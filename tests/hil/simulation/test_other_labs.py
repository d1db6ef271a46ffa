"""Simulated flights in labs that differ from the airframe profile, or whose fleet file changes the firmware."""

from pathlib import Path

import numpy as np
import pytest

from affineswarm.runtime.loading import true_mission
from affineswarm.runtime.reporter import SilentReporter
from groundstation.planning.plan import make_plan
from hil.world.conditions import Conditions
from swarmbus.messages import LinkReport
from tests.hil.commands import run_in_process
from tests.hil.flights import (
    OUTPUTS,
    assert_unharmed,
    example,
    fly,
    run_until,
    start,
    vehicle_records,
    world_of,
)
from tests.support import codes, hop_plan, mission, write_mission


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("lab6", "latency: 0.011, motor_lag: 0.072"),
        ("lab6", "latency: 0.011, max_thrust: 0.147"),
        ("lab6", "motor_lag: 0.15"),
        ("hall49", "motor_lag: 0.15"),
    ],
    ids=["quick lab", "old thrust scale", "slow motors", "49 slow motors"],
)
@pytest.mark.slow
def test_real_labs_fly_calmly(output, name, values):
    Path("world.yaml").write_text(f"version: 1\nbase: cf21\nall: {{{values}, calibrated: true}}")
    plan = example(name, output=output)
    flight = fly(plan, world=true_mission(SilentReporter(), plan.mission, "world.yaml"))
    assert (flight.result.outcome, flight.result.events) == ("completed", [])
    assert flight.unplanned_rates < 15
    assert_unharmed(flight)


def test_link_delay_camera_latency_and_thrust_are_measured():
    plan = hop_plan()
    world = world_of(plan, latency=0.07, max_thrust=0.14)
    simulation = run_until(start(plan, world=world.changed(mocap=world.mocap.model_copy(update={"latency": 0.03}))), 4)
    vehicles, vehicle_states = vehicle_records(simulation), simulation.world.vehicle_states
    assert vehicles["link_latency"] == pytest.approx(0.04, abs=0.002)
    assert simulation.controllers[0].node[0]["mocap"]["pose_latency"] == pytest.approx(0.035, abs=0.006)
    assert vehicles["adapted"]["thrust_scale"] == pytest.approx(0.14 / 0.12 * 0.032 / vehicle_states["mass"], rel=0.025)
    assert (vehicles["gains"][:, 0] < 0.9 * vehicle_records(start(plan))["gains"][:, 0]).all()


@pytest.mark.parametrize(
    ("profile", "protocol", "scale"),
    [("{}", 7, 1.225), ("{}", 9, 1.225), ("{}", 10, 0.9375), ("{}", 12, 1), ("{max_thrust: 0.147}", 9, 1)],
)
def test_the_thrust_scale_goes_with_the_firmwares_release_unless_the_lab_states_it(profile, protocol, scale):
    Path("lab.yaml").write_text(f"version: 1\nbase: cf21\nall: {profile}")
    core = start(make_plan(mission(airframe="lab.yaml"))).controllers[0]
    core.armed = False
    core.receive_link_reports([LinkReport(protocol=protocol)] * 4)
    assert core.vehicles["adapted"]["thrust_scale"] == pytest.approx(scale)


def test_a_vehicle_that_shakes_says_so_and_is_calmed():
    plan = make_plan(mission(goals=[{"center": [1.6, 0.4, 0.5], "hold": 10}], control={"poles": 9.5}))
    simulation = start(plan, world=world_of(plan, motor_lag=0.15))
    scores = run_until(simulation, 10).scorer.scores
    scores["rate_squares"] = scores["rate_samples"] = 0
    flight = simulation.run()
    assert flight.result.outcome == "completed" and "oscillation" in {event.code for event in flight.result.events}
    assert vehicle_records(simulation)["oscillation"]["gain_scale"].min() < 1 and flight.unplanned_rates < 25


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("loss", [0.05, 0.1])
@pytest.mark.slow
def test_lost_packets_cut_no_motors(output, loss):
    for seed in range(2):
        flight = fly(example("hall49", output=output), conditions=Conditions(loss=loss), radios=True, seed=seed)
        assert flight.result.outcome == "completed" and flight.result.max_deviation < 0.08


FLEET = """
robots:
  cf1: {enabled: true, uri: "radio://0/60/2M/E7E7E7E701", initial_position: [0.0, 0.0, 0.0], type: cf21}
  cf2: {enabled: true, uri: "radio://0/60/2M/E7E7E7E702", initial_position: [0.9, 0.0, 0.0], type: cf21}
robot_types: {cf21: {}}
all: {firmware_params: %s}
"""


def test_a_simulation_flies_the_fleets_own_parameters_and_names_those_it_cannot():
    def simulate_with(parameters, status):
        Path("fleet.yaml").write_text(FLEET % parameters)
        return run_in_process("simulate", write_mission(fleet="fleet.yaml"), "--json", status=status)

    assert simulate_with("{pid_rate: {roll_ki: 30000, roll_kd: 0}}", 1).json["outcome"] == "aborted"
    done = simulate_with("{pid_rate: {rateFiltEn: 1, roll_kp: 260}, ring: {effect: 7}}", 0)
    assert done.json["unmodelled_parameters"] == ["pid_rate.rateFiltEn"] and "pid_rate.rateFiltEn" in done.stderr


def test_stiff_gains_in_a_fleet_file_reach_both_the_firmware_and_the_flight_codes_model_of_it():
    gains = ", ".join(f"{axis}_kp: 950, {axis}_ki: 3200, {axis}_kd: 16" for axis in ("roll", "pitch"))
    Path("fleet.yaml").write_text(FLEET % f"{{pid_rate: {{{gains}}}}}")
    simulation = start(make_plan(mission(fleet="fleet.yaml")))
    assert simulation.world.vehicle_states["rate_pid"][:, :2, :3].tolist() == [[[950, 3200, 16]] * 2] * 2
    assert vehicle_records(simulation)["adapted"]["rate_gain"] == pytest.approx(391, abs=1)
    assert not codes(simulation.run().result)


def test_without_following_a_pushed_leader_moves_nobody():
    def follower_after(follow, *faults):
        return run_until(start(hop_plan(follow=follow), *faults), 4).world.vehicle_states["position"][3]

    push = "gust:cf1@3+0.15"  # too brief to slow the schedule, which would move everybody
    assert np.linalg.norm(follower_after(False, push) - follower_after(False)) < 1e-4
    assert np.linalg.norm(follower_after(True, push) - follower_after(True)) > 1e-3
