"""The simulated world has the disturbances that docs/bench.md lists."""

import numpy as np
import pytest

from hil.world.world import World
from tests.support import example_plan


@pytest.mark.slow
def test_vehicles_air_and_mocap_have_the_documented_spreads():
    world = World(example_plan("field1000").mission, 0)
    vehicle_states, nominal_positions = world.vehicle_states, example_plan("field1000").mission.nominal_positions
    assert (vehicle_states["mass"].min(), vehicle_states["mass"].max()) == pytest.approx((0.0304, 0.0336), abs=1e-4)
    assert (vehicle_states["motor_lag"].min(), vehicle_states["motor_lag"].max()) == pytest.approx(
        (0.08, 0.13), abs=1e-3
    )
    assert (vehicle_states["drag"].min(), vehicle_states["drag"].max()) == pytest.approx((0.1, 0.35), abs=2e-3)
    assert np.linalg.norm(vehicle_states["position"] - nominal_positions, axis=1).max() == pytest.approx(0.03, abs=1e-3)
    assert np.degrees(2 * np.abs(vehicle_states["marker_attitude"][:, :3]).max()) == pytest.approx(1, abs=0.01)
    assert vehicle_states["gyro_bias"].std() == pytest.approx(3e-4, rel=0.05)
    world.advance(1000)
    assert vehicle_states["gust"].std() == pytest.approx(0.1, rel=0.05)
    assert vehicle_states["gyro_bias"].std() == pytest.approx(5.4e-4, rel=0.05)
    frames = [world.capture() for _ in range(1000)]
    assert 3 <= sum(frame is None for frame in frames) <= 20
    assert np.std(next(f for f in frames if f is not None)[:, :3] - vehicle_states["position"]) == pytest.approx(
        3e-4, rel=0.05
    )
