import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from onboard import controller
from onboard.tuning import decay_rate, equal_poles

INERTIA = np.array([1.6e-5, 2.1e-5, 2.9e-5])


@pytest.mark.parametrize("seed", range(4))
def test_the_linearisation_gives_the_snap_and_heading_asked_for(seed):
    """Integrate the rigid body under the law, then differentiate its position four times and its heading twice."""
    random = np.random.default_rng(seed)
    snap, heading_spin = tuple(random.normal(0, 20, 3)), random.normal(0, 3)

    def rates_of(_, state):
        velocity, attitude, rates, thrust, thrust_rate = (
            state[3:6],
            Rotation.from_quat(state[6:10]),
            state[10:13],
            *state[13:],
        )
        thrust_snap, spin = controller.linearise(
            tuple(attitude.as_quat()), tuple(rates), thrust, thrust_rate, snap, heading_spin
        )
        torque = controller.torque_for(tuple(INERTIA), tuple(rates), spin)
        turning = np.append(state[9] * rates + np.cross(state[6:9], rates), -state[6:9] @ rates) / 2
        acceleration = attitude.apply([0, 0, thrust]) - [0, 0, 9.81]
        return [
            *velocity,
            *acceleration,
            *turning,
            *(torque - np.cross(rates, INERTIA * rates)) / INERTIA,
            thrust_rate,
            thrust_snap,
        ]

    attitude = Rotation.from_euler("xyz", random.uniform(-0.5, 0.5, 3)).as_quat()
    start, step = [0, 0, 0, 1, 0, 0, *attitude, *random.normal(0, 1.5, 3), 11.0, 3.0], 0.02
    states = solve_ivp(rates_of, (0, 4 * step), start, "DOP853", step * np.arange(5), rtol=1e-12, atol=1e-14).y.T
    headings = Rotation.from_quat(states[:3, 6:10]).as_euler("xyz")[:, 2]
    np.testing.assert_allclose(np.diff(states[:, :3], 4, axis=0)[0] / step**4, snap, atol=1e-3)
    assert np.diff(headings, 2)[0] / step**2 == pytest.approx(heading_spin, abs=1e-4)


def test_zero_thrust_is_no_singularity():
    thrust_snap, spin = controller.linearise((0.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0), 0.0, 0.0, (10.0, 0.0, 5.0), 0.0)
    assert (thrust_snap, spin) == (5.0, pytest.approx((0, 10 / controller.MIN_LIFT, 0)))


@pytest.mark.parametrize(("mu", "stable"), [(1.0, True), (0.21, True), (0.19, False), (0.13, False)])
def test_equal_poles_pass_the_printed_test_and_still_diverge_under_the_papers_law(mu, stable):
    assert (decay_rate(equal_poles(5), [mu], paper_law=True) > 0) == stable
    assert decay_rate(equal_poles(5), [mu], paper_law=False) > 0
