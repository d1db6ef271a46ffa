import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from groundstation.planning.plan import make_plan
from onboard import controller
from onboard.controller import MIN_LIFT, USABLE_THRUST
from swarmbus.events import Code
from tests.hil.flights import steps_until
from tests.onboard.simulated import controller_of, in_flight
from tests.support import mission, vehicles

INERTIA = np.array([1.6e-5, 2.1e-5, 2.9e-5])


@pytest.mark.parametrize("seed", range(4))
def test_the_linearisation_gives_the_snap_and_heading_asked_for(seed):
    """Integrate the rigid body under the law, then differentiate its position four times and its heading twice."""
    random = np.random.default_rng(seed)
    snap, heading_acceleration = tuple(random.normal(0, 20, 3)), random.normal(0, 3)

    def rates_of(_, state):
        velocity, attitude, rates, thrust, thrust_rate = (
            state[3:6],
            Rotation.from_quat(state[6:10]),
            state[10:13],
            *state[13:],
        )
        thrust_acceleration, angular_acceleration = controller.linearise(
            tuple(attitude.as_quat()), tuple(rates), thrust, thrust_rate, snap, heading_acceleration
        )
        torque = controller.torque_for(tuple(INERTIA), tuple(rates), angular_acceleration)
        turning = np.append(state[9] * rates + np.cross(state[6:9], rates), -state[6:9] @ rates) / 2
        acceleration = attitude.apply([0, 0, thrust]) - [0, 0, 9.81]
        return [
            *velocity,
            *acceleration,
            *turning,
            *(torque - np.cross(rates, INERTIA * rates)) / INERTIA,
            thrust_rate,
            thrust_acceleration,
        ]

    attitude = Rotation.from_euler("xyz", random.uniform(-0.5, 0.5, 3)).as_quat()
    start, step = [0, 0, 0, 1, 0, 0, *attitude, *random.normal(0, 1.5, 3), 11.0, 3.0], 0.02
    states = solve_ivp(rates_of, (0, 4 * step), start, "DOP853", step * np.arange(5), rtol=1e-12, atol=1e-14).y.T
    headings = Rotation.from_quat(states[:3, 6:10]).as_euler("xyz")[:, 2]
    np.testing.assert_allclose(np.diff(states[:, :3], 4, axis=0)[0] / step**4, snap, atol=1e-3)
    assert np.diff(headings, 2)[0] / step**2 == pytest.approx(heading_acceleration, abs=1e-4)


def test_zero_thrust_is_no_singularity():
    thrust_acceleration, angular_acceleration = controller.linearise(
        (0.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0), 0.0, 0.0, (10.0, 0.0, 5.0), 0.0
    )
    assert (thrust_acceleration, angular_acceleration) == (5.0, pytest.approx((0, 10 / controller.MIN_LIFT, 0)))


def test_thrust_saturates_without_winding_up_and_lasting_saturation_is_a_fault():
    hover = mission(
        vehicles=vehicles((0, 0)), altitude=2, goals=[{"center": [0, 0, 2], "hold": 9}], safety={"delta": 0.4}
    )
    simulation, thrusts = in_flight(make_plan(hover), 7), []
    simulation.world.vehicle_states["fault_gust"][0, 2] = (
        9.81 - USABLE_THRUST * 0.48 / simulation.world.vehicle_states["mass"][0]
    )
    for _ in steps_until(simulation, 8.5):
        thrusts.append(controller_of(simulation).commands[0].thrust)
    assert max(thrusts) == pytest.approx(USABLE_THRUST * 0.48)
    assert min(thrusts) >= MIN_LIFT * 0.032
    assert abs(controller_of(simulation).vehicles[0].control.thrust_rate) < 30
    assert controller_of(simulation).vehicles[0].watchdog.flags >> Code.SATURATION & 1
