"""What the firmware's log blocks tell the node and the flight log."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from onboard.links import telemetry
from swarmbus.messages import LogBlock
from tests.onboard.links.virtual_lab import VirtualLab


def test_telemetry_has_the_lift_the_tilt_the_attitude_and_what_the_fleet_asks_for():
    lab = VirtualLab()
    lab.world.vehicle_states["gyro"][0] = 0.5
    with lab.connected(logging=[LogBlock("firmware/imu", 0.05, ["gyro.x", "no.such"])]) as links:
        for angles in [(0, 120, 0), (175, 0, 45), (0, 180, 0), (20, 0, 0), (30, -40, 100)]:
            rotation = Rotation.from_euler("xyz", angles, degrees=True)
            lab.world.vehicle_states["estimated_angles"][0] = rotation.as_euler("xyz")
            tilt = math.acos(np.clip(rotation.as_matrix()[2, 2], -1, 1))
            lab.until(lambda tilt=tilt: abs(links.readings()[0].tilt - tilt) < 0.003, 5)
        lab.wait(0.1)
        assert links.readings()[0][1:4] == pytest.approx((4.15, False, 1), abs=0.003)
        newest = {sample.topic: sample.values for sample in links.samples()}
        assert links.reports()[0].logs_absent == ["no.such"]
    assert newest["firmware/imu"] == {"gyro.x": pytest.approx(math.degrees(0.5))}
    assert list(newest["attitude"].values()) == pytest.approx(np.radians([30, -40, 100]), abs=0.002)


def test_firmware_that_lacks_one_of_our_own_variables_is_a_link_problem_and_not_a_bug(monkeypatch):
    monkeypatch.setitem(telemetry._OWN_BLOCK, "no.such", "FP16")
    with VirtualLab().connected() as links:
        assert "cannot log what is needed" in links.reports()[0].error and links.take_errors() == []
