import math

import numpy as np
import pytest

from onboard import outputs
from onboard.estimator import Motion
from onboard.maths.vectors import ZERO
from onboard.records import Drive
from tests.onboard.helpers import MASS, G, goal_at, new_core, put


def imu_command(off=ZERO, velocity=ZERO, trust_pose=True, ticks=1, **fields):
    """Roll and pitch in degrees, and the upward part of the thrust in shares of the weight."""
    core = new_core()
    vehicle, command = put(core.vehicles[0], **fields), put(core.commands[0], torque=1, rates=1)
    motion = Motion(off, velocity, (0.0, 0.0, 0.0, 1.0), ZERO, ZERO, G)
    for _ in range(ticks):
        outputs.imu_angles(vehicle, command, 0.0, motion, goal_at(0.0), trust_pose, 0.1)
    assert command.drive == Drive.LEVEL and not command.torque.any() and not command.rates.any()
    assert vehicle.estimate.sent_count == 1 + ticks
    return (*np.degrees(command.angles), command.thrust * np.cos(command.angles).prod() / (MASS * G))


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"off": (0.1, 0.0, 0.0)}, (0, -1.75, 1)),
        ({"off": (0.0, 9.0, 0.0)}, (5.24, 0, 1)),
        ({"off": (9.0, 0.0, 0.0), "heading": math.pi / 2}, (-5.24, 0, 1)),
        ({"off": (0.0, 0.0, -9.0)}, (0, 0, 1)),
        ({"velocity": (9.0, 0.0, 0.0)}, (0, -15, 1)),
        ({"velocity": (0.0, 0.0, -0.245)}, (0, 0, 1.1)),
        ({"velocity": (0.0, 0.0, -9.0), "ticks": 30}, (0, 0, 1.3)),
        ({"velocity": (0.0, 0.0, 9.0)}, (0, 0, 0.7)),
        ({"velocity": (9.0, 0.0, -9.0), "off": (1.0, 1.0, 1.0), "trust_pose": False}, (0, 0, 0.8)),
    ],
)
def test_on_its_imu_tilt_and_thrust_are_bounded_whatever_the_pose_says(state, expected):
    assert imu_command(**state) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("ticks", "pitch"), [(7, -15), (8, 0), (30, 0)])
def test_on_its_imu_it_levels_once_it_has_asked_for_two_metres_a_second(ticks, pitch):
    assert imu_command(velocity=(9.0, 0.0, 0.0), ticks=ticks)[1] == pytest.approx(pitch)
