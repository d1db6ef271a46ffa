"""Firmware parameters are written, verified and restored."""

import pytest

from tests.onboard.links.virtual_lab import RADIO, VirtualLab


@pytest.mark.parametrize("uri", [RADIO, "udp"])
def test_parameters_are_written_read_back_and_left_as_they_were_found(uri):
    lab, optional = VirtualLab([uri]), {"kalman.pNAcc_xy": 1.5, "ring.effect": 7, "kalman.resetEstimation": 1}
    values = lab.firmwares[0].parameters
    values["kalman.pNAcc_xy"] = 0.625  # as another tool left it
    found = dict(values)
    with lab.connected(optional_parameters=optional) as links:
        (report,) = links.reports()
        assert (report.connected, report.parameter_errors, report.parameters_absent) == (True, [], ["ring.effect"])
        assert (values["kalman.pNAcc_xy"], values["flightmode.stabModeRoll"]) == (1.5, 0)
    assert (values, links.reports()[0].left_changed) == (found, "")


def test_a_parameter_that_cannot_be_written_and_a_failed_self_test_are_reported():
    lab = VirtualLab()
    lab.firmwares[0].passes_self_test = False
    with lab.connected(parameters={"stabilizer.controller": 2.5, "firmware.modified": 1, "no.such": 1}) as links:
        (report,) = links.reports()
    assert report.self_test_failed and [error.split(" (")[0] for error in report.parameter_errors] == [
        "stabilizer.controller reads back as 2, not 2.5",
        "firmware.modified cannot be set to 1",
        "the firmware has no no.such",
    ]
