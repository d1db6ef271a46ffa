import numpy as np
import pytest

from swarmbus.messages import Neighbour, TakeoffPositions
from tests.onboard.helpers import TAKEOFF_POSITIONS, hover, new_core, put


def test_the_takeoff_positions_are_taken_once_and_not_in_flight():
    core = new_core(neighbours=[Neighbour(1, 1.0, (1.0, 0.0, 0.0, 0.0))])
    core.arm(TakeoffPositions({0: (0.01, 0.02, 0.03, 0.7), 1: (0.04, 0.05, 0.06, 0.2)}))
    assert core.accept(hover(), 0.0)
    core.arm(TAKEOFF_POSITIONS)
    vehicle = core.vehicles[0]
    assert (vehicle.takeoff_z, vehicle.formation_weights[4:].tolist()) == (0.7, [0.01, 0.02, 0.03, 0.7])
    assert vehicle.neighbour_formation_weights[0, 4:].tolist() == [0.04, 0.05, 0.06, 0.2]
    assert core.accept(hover(landing_z=np.array([0.1, 0.3, 0.0]).tobytes()), 0.0)
    assert (vehicle.formation_weights[7], vehicle.neighbour_formation_weights[0, 7]) == (0.1, 0.3)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_link_slower_than_told_lowers_the_gains_unless_they_are_fixed(fixed):
    core = new_core(model={"fixed_gains": fixed})
    put(core.vehicles[0], link_latency=0.1)
    core.arm(TAKEOFF_POSITIONS)
    share = 1.0 if fixed else 4.7 / 6.4
    assert core.vehicles[0].gains == pytest.approx([20 * share, 150 * share**2, 500 * share**3, 625 * share**4])


def test_a_noisy_mocap_must_see_a_higher_rise():
    assert new_core(position_noise=0.001).node[0].min_lift_height == pytest.approx(0.006)
