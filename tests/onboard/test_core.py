import copy

import numpy as np
import pytest
from msgspec.structs import replace

from groundstation.planning.plan import make_plan
from hil.lockstep import Simulation
from hil.simulation.flight import Options
from onboard import estimator
from onboard.controller import MIN_LIFT, THRUST_RESERVE
from onboard.core import NodeController
from onboard.records import Drive
from swarmbus.arrays import read_reference
from swarmbus.events import Code
from tests.support import hop_plan, mission, vehicles

SEVEN = vehicles((0, 0), (4, 0), (0, 4), (3, 3), (1, 1.2), (2.2, 1.1), (1.6, 2.3))


def in_flight(plan, t=3.5, **options):
    simulation = Simulation(plan, Options(**options))
    while simulation.t < t:
        simulation.tick()
    return simulation


@pytest.fixture(scope="module")
def seven():
    room, goals = {"min": [-2, -2, 0], "max": [9, 6, 3]}, [{"center": [4, 1.7, 1]}]
    return in_flight(
        make_plan(mission(vehicles=SEVEN, room=room, goals=goals, altitude=1, control={"output": "wrench"})), 5
    )


def torque_after(simulation, moved, by, follower):
    core, now, poses = copy.deepcopy(simulation.core), simulation.world.now + 0.01, np.zeros((7, 7))
    poses[:, :3], poses[:, 3:] = (
        simulation.world.vehicle_states["position"],
        simulation.world.vehicle_states["attitude"],
    )
    poses[moved, 0] += by
    core.observe(now - 0.01, poses)
    return core.tick(now)[follower]["torque"].copy()


def test_a_follower_feels_each_in_neighbour_by_its_weight_and_nobody_else(seven):
    follower, weights = 4, {0: 0.418182, 5: 0.115152, 6: 0.466667}
    still = torque_after(seven, 0, 0.0, follower)
    changes = {other: torque_after(seven, other, 0.01, follower) - still for other in range(7) if other != follower}
    vehicle, tuning = seven.core.vehicles[follower], seven.core.node[0]
    # k4 Δr_id is snap, which over thrust is pitch acceleration; the torque leads that by the motors' lag.
    whole = (
        vehicle["gains"][3]
        * 0.01
        / vehicle["estimate"]["thrust"]
        * vehicle["inertia"][1]
        * vehicle["motor_lag"]
        / tuning["torque_lag"]
    )
    for other, change in changes.items():
        if other in weights:
            assert change[1] == pytest.approx(weights[other] * whole, rel=0.03)
            assert change[1] / changes[0][1] == pytest.approx(weights[other] / weights[0], rel=1e-4)
        else:
            assert not change.any()


def test_a_leader_feels_nobody(seven):
    assert all(
        (torque_after(seven, other, 0.01, 0) == torque_after(seven, other, 0.0, 0)).all() for other in range(1, 7)
    )


def test_the_estimator_recovers_what_mocap_does_not_measure():
    simulation, misses = in_flight(hop_plan(), 2.0, seed=3), []
    while simulation.t < 5:
        simulation.tick()
        for vehicle, vehicle_state in zip(simulation.core.vehicles, simulation.world.vehicle_states, strict=True):
            motion = estimator.predict(vehicle, simulation.world.now)
            acceleration, _ = estimator.acceleration_and_jerk(vehicle, motion)
            estimates = (motion.position, motion.velocity, acceleration, estimator.body_rates(vehicle, motion))
            truths = (
                vehicle_state["position"],
                vehicle_state["velocity"],
                vehicle_state["acceleration"],
                vehicle_state["rates"],
            )
            misses.append([np.linalg.norm(estimate - truth) for estimate, truth in zip(estimates, truths, strict=True)])
    assert (np.sqrt(np.mean(np.square(misses), axis=0)) < [0.001, 0.02, 0.2, 0.15]).all()
    np.testing.assert_allclose(
        0.032 / simulation.core.vehicles["learnt"]["strength"], simulation.world.vehicle_states["mass"], rtol=0.02
    )


def test_thrust_saturates_without_winding_up_and_lasting_saturation_is_a_fault():
    hover = mission(
        vehicles=vehicles((0, 0)), altitude=2, goals=[{"center": [0, 0, 2], "hold": 9}], safety={"delta": 0.4}
    )
    simulation, thrusts = in_flight(make_plan(hover), 7), []
    simulation.world.vehicle_states["push"][0, 2] = (
        9.81 - THRUST_RESERVE * 0.48 / simulation.world.vehicle_states["mass"][0]
    )
    while simulation.t < 8.5:
        simulation.tick()
        thrusts.append(simulation.core.commands[0]["thrust"])
    assert max(thrusts) == pytest.approx(THRUST_RESERVE * 0.48)
    assert min(thrusts) >= MIN_LIFT * 0.032
    assert abs(simulation.core.vehicles[0]["control"]["thrust_rate"]) < 30
    assert simulation.core.vehicles[0]["watch"]["flags"] >> Code.SATURATION & 1


def test_input_never_seen_is_stale_and_no_motor_turns_on_it():
    simulation = Simulation(hop_plan(), Options())
    core, drives = simulation.core, set()
    assert core.accept(read_reference(simulation.conductor.step(0.0)), 0.0)
    core.node["end"] = core.node["abort"] = np.inf  # as if the conductor had gone on
    for now in np.arange(0, 3, 0.01):
        drives |= set(core.tick(now)["drive"].tolist())
    assert {"pose_lost", "link_lost"} <= {event.code for event in core.status(1.0).events}
    assert drives == {Drive.OFF, Drive.STOP}


def test_an_unarmed_node_takes_no_reference():
    simulation = Simulation(hop_plan(), Options())
    unarmed = NodeController("n", simulation.control, simulation.core.setups)
    assert not unarmed.accept(read_reference(simulation.conductor.step(0.0)), 0.0)


def test_a_reference_that_would_jump_or_is_malformed_is_refused():
    simulation = in_flight(hop_plan())
    held, now = simulation.core.held.message, simulation.world.now
    assert simulation.core.accept(read_reference(held), now)
    assert not simulation.core.accept(read_reference(replace(held, start=held.start - 0.5)), now)
    for broken in (
        {"timing": held.timing[:-8]},
        {"pieces": b""},
        {"breaks": np.full(len(held.breaks) // 8, np.nan).tobytes()},
    ):
        with pytest.raises(ValueError):
            read_reference(replace(held, **broken))


def test_one_late_tick_is_noted_and_a_loop_that_keeps_stalling_lands():
    simulation = in_flight(hop_plan())
    core, now = simulation.core, simulation.world.now
    core.tick(now + 0.15)
    assert core.vehicles[0]["watch"]["flags"] >> Code.LOOP_OVERRUN & 1
    assert not core.vehicles[0]["watch"]["flags"] >> Code.LOOP_STALLED & 1
    for late in np.arange(0.2, 3, 0.05):
        core.tick(now + late)
    assert core.vehicles[0]["watch"]["flags"] >> Code.LOOP_STALLED & 1
