import pytest

from firmware_params.airframe import load_profile
from firmware_params.parameters import parameter_set


def test_a_fleets_parameters_are_honoured_unless_they_conflict_with_the_output():
    fleet = {"stabilizer.controller": 2, "locSrv.extPosStdDev": 0.002, "ring.effect": 7}
    rates = parameter_set("rates", load_profile("cf21").airframe(), fleet)
    assert rates.values["stabilizer.controller"] == 1
    assert rates.from_fleet == {"locSrv.extPosStdDev": 0.002, "ring.effect": 7}
    assert ["stabilizer.controller = 2" in warning for warning in rates.overridden] == [True]
    full_state = parameter_set("full_state", load_profile("cf21bl").airframe(), fleet)
    assert (full_state.values["locSrv.extPosStdDev"], full_state.overridden) == (0.002, [])
    assert full_state.values["ctrlMel.massThrust"] == pytest.approx(81920, abs=2)
