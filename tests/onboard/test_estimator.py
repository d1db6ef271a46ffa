import numpy as np
import pytest

from onboard import estimator
from tests.hil.flights import steps_until
from tests.onboard.helpers import ScriptedVehicle
from tests.onboard.simulated import controller_of, in_flight
from tests.support import hop_plan


def test_the_estimate_keeps_up_with_the_clock_while_no_pose_comes():
    scripted = ScriptedVehicle().tick().tick(0.3, tracked=False)
    assert scripted.vehicle.estimate.stamp == pytest.approx(scripted.now - 0.09)


def test_the_estimator_recovers_what_mocap_does_not_measure():
    simulation, misses = in_flight(hop_plan(), 2.0, seed=3), []
    for _ in steps_until(simulation, 5):
        for vehicle, vehicle_state in zip(
            controller_of(simulation).vehicles, simulation.world.vehicle_states, strict=True
        ):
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
        0.032 / controller_of(simulation).vehicles["adapted"]["thrust_scale"],
        simulation.world.vehicle_states["mass"],
        rtol=0.02,
    )
