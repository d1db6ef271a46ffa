"""The lab world has what docs/bench.md says."""

import numpy as np
import pytest

from groundstation.planning.plan import make_plan
from hil.world.cameras import Cameras
from hil.world.conditions import Conditions
from hil.world.world import World
from tests.hil.flights import example, fly, run_until, start
from tests.support import codes, example_plan, hop_plan, mission


@pytest.mark.slow
def test_vehicles_and_air():
    world = World(example_plan("field1000").mission, 0)
    vehicle_states, nominal_positions = world.vehicle_states, example_plan("field1000").mission.nominal_positions
    assert (vehicle_states["mass"].min(), vehicle_states["mass"].max()) == pytest.approx((0.0304, 0.0336), abs=1e-4)
    assert (vehicle_states["motor_lag"].min(), vehicle_states["motor_lag"].max()) == pytest.approx(
        (0.08, 0.13), abs=1e-3
    )
    assert (vehicle_states["drag"].min(), vehicle_states["drag"].max()) == pytest.approx((0.1, 0.35), abs=2e-3)
    assert np.linalg.norm(vehicle_states["position"] - nominal_positions, axis=1).max() == pytest.approx(0.03, abs=1e-3)
    assert np.degrees(2 * np.abs(vehicle_states["marker"][:, :3]).max()) == pytest.approx(1, abs=0.01)
    assert vehicle_states["gyro_bias"].std() == pytest.approx(3e-4, rel=0.05)
    world.advance(1000)
    assert vehicle_states["gust"].std() == pytest.approx(0.1, rel=0.05)
    assert vehicle_states["gyro_bias"].std() == pytest.approx(5.4e-4, rel=0.05)
    frames = [world.capture() for _ in range(1000)]
    assert 3 <= sum(frame is None for frame in frames) <= 20
    assert np.std(next(f for f in frames if f is not None)[:, :3] - vehicle_states["position"]) == pytest.approx(
        3e-4, rel=0.05
    )


def test_frames_and_packets_jitter_and_now_and_then_one_is_late():
    world = World(hop_plan().mission, 0)
    frames, packets = np.array([(world.frame_delay(), world.packet_delay(0)) for _ in range(20_000)]).T
    assert np.isinf(packets).mean() == pytest.approx(0.01, abs=0.003)
    for delays in (frames, packets[np.isfinite(packets)]):
        late = np.isclose(delays, 0.035)
        assert (late.mean(), delays[~late].mean(), delays[~late].std()) == pytest.approx((0.005, 0.01, 0.002), rel=0.2)


def test_frames_can_come_in_bursts():
    world = World(hop_plan().mission, 0, Conditions(frame_loss=0, mocap_rate=360, mocap_burst=8))
    cameras = Cameras(world)
    for _ in range(360):
        world.advance(cameras.next_step - world.steps)
        cameras.expose()
    assert np.diff([frame.exposed for frame in cameras.on_the_way]) == pytest.approx(1 / 360)
    assert 42 <= len({frame.arrival for frame in cameras.on_the_way}) <= 45


def test_telemetry_is_late_and_lossy():
    simulation, ages = start(hop_plan(), conditions=Conditions(loss=0.1)), []
    while simulation.t < 5:
        simulation.tick()
        ages.append(simulation.world.now - simulation.core.vehicles["watch"]["telemetry_stamp"])
    assert np.min(ages) > 0.01 and np.max(ages) > 0.18


@pytest.mark.slow
def test_a_pack_sags_and_drains_as_the_recorded_flights_did_and_a_long_hover_lands_for_it():
    """That vehicle rested at 4.13 V, flew at 1.37 times this load between 3.49 and 3.42 V, and had 4.04 V at 19 s."""
    plan = make_plan(
        mission(vehicles=[{"name": "a", "position": [0, 0, 0]}], goals=[{"center": [0, 0, 0.5], "hold": 500}])
    )
    simulation = start(plan)
    volts = [run_until(simulation, t).world.vehicle_states["volts"][0] for t in (-5.4, 3, 3 + 19 * 1.37)]
    assert (volts[0], volts[1], volts[1] - volts[2]) == pytest.approx((4.15, 3.63, 0.087), abs=0.025)
    flight = simulation.run()
    assert codes(flight.result) == {("a", "battery_low")} and 300 < flight.result.duration < 400


def test_the_firmwares_attitude_errs_under_acceleration():
    simulation, errors = start(example("lab6")), []
    while simulation.t < 8:
        simulation.tick()
        vehicle_states = simulation.world.vehicle_states
        errors.append(
            np.degrees(2 * np.abs(vehicle_states["believed_attitude"] - vehicle_states["attitude"])[:, :2].max())
        )
    assert max(errors[:600]) < 0.7 and 1.3 < max(errors) < 4


def test_the_referee_tells_a_fall_onto_a_table_from_a_vehicle_under_power():
    verdict = fly(example("pyramid7"), "stop@7.5").verdict
    assert verdict.contacts and not verdict.driven
    simulation = run_until(start(hop_plan()), 3)
    simulation.world.vehicle_states["position"][0] = simulation.world.vehicle_states["position"][1] + [0.13, 0, 0]
    simulation.world.vehicle_states["unreachable"][1] = 1
    simulation.collision_checker.watch()
    assert (simulation.collision_checker.verdict().contacts, simulation.collision_checker.verdict().driven) == (
        [(0, 1)],
        [(0, 1)],
    )
