import pytest

from swarmbus.layouts import Mode
from tests.onboard.helpers import ScriptedVehicle, pose, put


@pytest.mark.parametrize(
    ("mode", "ratio", "expected"), [(Mode.SPOOL, 0, True), (Mode.SPOOL, 1, False), (Mode.FLYING, 0, False)]
)
def test_the_tilt_of_the_markers_is_measured_only_while_it_stands(mode, ratio, expected):
    scripted = ScriptedVehicle(mode)
    put(scripted.vehicle, hover_thrust_ratio=ratio, tilt_acceleration=(0, 0.1))
    scripted.t += 0.02
    scripted.show(pose(roll=3))
    assert scripted.vehicle.adapted.tilt_acceleration[1] == pytest.approx(0.10827 if expected else 0.1, abs=1e-5)
