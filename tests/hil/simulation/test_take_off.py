"""From first thrust to the climb: no fly-away, whatever is wrong with a pose or an address."""

import numpy as np
import pytest
from msgspec.structs import replace

from groundstation.flight import deployment
from groundstation.planning.plan import make_plan
from tests.hil.flights import (
    OUTPUTS,
    assert_unharmed,
    example,
    fly,
    highest,
    run_until,
    start,
    vehicle_records,
)
from tests.support import box, codes, hop_plan, mission


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("t", [-6, -4.6, -4.2, -2.5, -0.3, 0, 0.3, 0.7])
@pytest.mark.slow
def test_a_pose_that_freezes_at_take_off_sends_nothing_up(output, t):
    flight = fly(example("lab6", output=output), f"freeze:cf3@{t}", trace_rate=50)
    assert (codes(flight.result), flight.verdict.contacts) == ({("cf3", "pose_lost")}, [])
    assert highest(flight)[2] < (0.5 if t > -1 else 0.03)
    assert_unharmed(flight, [2])


def stick(simulation, index, t):
    """From t on, the tracker reports the body where it was, with all its usual noise."""
    run_until(simulation, t)
    capture, vehicle_states = simulation.world.capture, simulation.world.vehicle_states
    where = vehicle_states["position"][index].copy()

    def stuck(ago):
        if (poses := capture(ago)) is not None:
            poses[index, :3] += where - vehicle_states["position"][index]
        return poses

    simulation.world.capture = stuck
    return simulation.run()


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(("t", "most"), [(-6, 0.5), (-0.5, 0.5), (0.6, 1.0)])
def test_a_pose_that_sticks_and_still_scatters_is_caught_by_the_vehicles_own_accelerometer(output, t, most):
    flight = stick(start(example("lab6", output=output), trace_rate=50), 2, t)
    assert {code for name, code in codes(flight.result) if name == "cf3"} & {"no_lift", "pose_false"}
    assert highest(flight)[2] < most and not flight.verdict.aloft


def test_the_swarm_sags_little_as_it_climbs_out_of_ground_effect():
    simulation = run_until(start(example("hall49")), 0.9)
    behind = (
        vehicle_records(simulation)["sensed"]["pose_reference"][:, 2]
        - simulation.world.vehicle_states["position"][:, 2]
    )
    assert behind.mean() < 0.005  # 7 mm unless the loss of ground effect is fed forward


def test_a_vehicle_that_cannot_lift_is_cut_and_the_rest_stay_down():
    simulation = start(hop_plan(), trace_rate=50)
    simulation.world.vehicle_states["mass"][1] *= 3
    flight = simulation.run()
    assert (flight.result.outcome, codes(flight.result)) == ("aborted", {("cf2", "no_lift")})
    assert highest(flight).max() < 0.03


@pytest.mark.parametrize("output", [*OUTPUTS, "wrench"])
@pytest.mark.parametrize(
    ("name", "pair"),
    [("lab6", "cf2,cf3"), ("lab6", "cf1,cf6"), ("pyramid7", "cf5,cf6"), ("hall49", "cf14,cf49"), ("hall49", "cf1,cf2")],
)
@pytest.mark.slow
def test_crossed_uris_are_found_just_off_the_floor_and_both_are_named(output, name, pair):
    plan = example(name, output=output)
    flight = fly(plan, f"crossed:{pair}@0", seed=len(name), trace_rate=50)
    assert codes(flight.result) == {(vehicle, "identity") for vehicle in pair.split(",")}
    assert (flight.result.outcome, flight.verdict.contacts) == ("aborted", [])
    assert flight.result.max_deviation >= 0.9 * highest(flight).max()  # what happens before t = 0 is scored
    assert 0.002 < highest(flight).max() < 0.15


def test_three_uris_in_a_ring_are_found_too():
    flight = fly(example("door9"), "crossed:cf2,cf3@0", "crossed:cf3,cf8@0")
    assert codes(flight.result) == {("cf2", "identity"), ("cf3", "identity"), ("cf8", "identity")}


@pytest.mark.parametrize("t", np.arange(-5.2, 1, 0.4).round(1))
@pytest.mark.slow
def test_half_a_second_without_poses_before_the_climb_at_most_delays_it(t):
    flight = fly(hop_plan(), f"mocap-loss@{t}+0.5")
    assert (flight.result.outcome, flight.verdict.contacts) == ("completed", [])
    assert flight.result.max_deviation < 0.08


def test_the_swarm_does_not_climb_until_a_hidden_vehicle_has_answered():
    flight = fly(hop_plan(), "occlude:cf4@-1.7+0.4", trace_rate=50)
    samples = flight.tracks().sampled(50)
    assert ("cf4", "take_off_waits") in codes(flight.result, at_least_land=False)
    assert flight.result.outcome == "completed" and samples.positions[:40, :, 2].max() < 0.03


def test_mellingers_integral_winds_up_away_from_the_origin_unless_it_is_switched_off(monkeypatch):
    plan, setups = hop_plan(output="full_state"), deployment.vehicle_setups
    assert fly(plan).result.max_deviation < 0.04
    stock = {"ctrlMel.ki_xy": 0.05}
    monkeypatch.setattr(
        deployment,
        "vehicle_setups",
        lambda *given: [replace(s, parameters=s.parameters | stock) for s in setups(*given)],
    )
    flight = fly(plan)
    assert flight.result.outcome == "aborted" and flight.worst_deviations[1] > 0.1 > flight.worst_deviations[0]


ON_A_TABLE = {
    "vehicles": [
        {"name": f"cf{k}", "position": [x, y, 0.74]} for k, (x, y) in enumerate([(0, 0), (0.7, 0), (0.3, 0.6)], 1)
    ],
    "altitude": 1.3,
    "goals": [{"center": [2.6, 0.2, 1.3]}],
}
TABLE = box([-0.3, -0.3, 0], [1.0, 0.9, 0.72])


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    ("changes", "faults", "landing_z"),
    [
        ({"obstacles": [TABLE]}, (), 0.02),
        ({"room": {"min": [-2, -2, -0.02], "max": [4, 2, 2.5]}}, (), -0.02),
        ({"obstacles": [TABLE, box([2, -0.5, 0], [3.4, 1, 0.4])]}, (), 0.42),
        ({"obstacles": [TABLE]}, ("abort@1",), 0.74),
    ],
    ids=["table", "unlisted table", "onto a bench", "back onto the table"],
)
def test_vehicles_take_off_from_a_table_and_land_on_what_is_really_below(output, changes, faults, landing_z):
    simulation = start(make_plan(mission(**ON_A_TABLE, **changes, control={"output": output})), *faults)
    flight = simulation.run()
    assert codes(flight.result) == ({(None, "operator_land")} if faults else set())
    assert simulation.world.vehicle_states["position"][:, 2] == pytest.approx(landing_z)
    assert_unharmed(flight)
