"""The firmware model's Kalman filter.

The expected numbers come from the real firmware; see `helpers.py`.
"""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.world import kalman, parameters
from hil.world.vehicle_state import STEP, Packet
from tests.hil.world.helpers import HOVER, UPRIGHT, BareFirmware, times


def estimates(board, seconds, heading=0.0, sent=None, rate=100, gap=0.0, bias=(0, 0, 0), sway=0.5):
    """Return the errors in position, velocity and angles on a path with drag. The last `gap` seconds have no poses."""
    t = times(seconds + 3 * STEP)  # The last three steps are spoilt by the differencing.
    position = sway * np.sin(np.outer(t, (0.7, 0.55, 0.4))) ** 4 * (2, -2, 1) + (1.0, -0.5, 0.0)
    velocity = np.gradient(position, STEP, axis=0)
    specific_force = np.gradient(velocity, STEP, axis=0) + UPRIGHT
    up = specific_force + 0.3 * velocity
    left = np.cross(up, (math.cos(heading), math.sin(heading), 0.0))
    axes = np.stack([np.cross(left, up), left, up], axis=2)
    attitude = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
    rates, specific_force = (
        (attitude[:-1].inv() * attitude[1:]).as_rotvec() / STEP + bias,
        attitude.inv().apply(specific_force),
    )
    poses, errors = (
        np.hstack([position, attitude.as_quat()]),
        -np.hstack([position, velocity, attitude.as_euler("xyz")]),
    )
    for step in range(len(t) - 3):
        if step % 50 == 0:
            board.send(*HOVER)
        if sent and step % round(1 / (rate * STEP)) == 0 and t[step] < seconds - gap:
            board.send(sent, *poses[step])
        errors[step] += board.estimate(step, rates[step], specific_force[step])
    errors[:, 6:] = np.degrees((errors[:, 6:] + math.pi) % math.tau - math.pi)
    return errors[:-3]


def kalman_values(heading=0.0, position_noise=0.001, attitude_noise=0.05):
    noises = {"locSrv.extPosStdDev": position_noise, "locSrv.extQuatStdDev": attitude_noise}
    return {"stabilizer.estimator": 2, "kalman.initialYaw": heading} | noises


FACING_BACK = math.radians(170)
# Each path has the firmware's parameters, the duration, and the other arguments of `estimates`.
PATHS = {
    "pose, facing back": (kalman_values(FACING_BACK, 0.01, 0.0045), 4, {"heading": FACING_BACK, "sent": Packet.POSE}),
    "position at 20 Hz": (kalman_values(0.0, 0.005), 4, {"sent": Packet.POSITION, "rate": 20}),
    "a gap of 0.5 s": (kalman_values(FACING_BACK), 5.5, {"heading": FACING_BACK, "sent": Packet.POSE, "gap": 0.5}),
    "a gap of 2 s": (kalman_values(), 7, {"sent": Packet.POSITION, "gap": 2.0}),
    "hover with gyro bias": (kalman_values(), 10, {"sent": Packet.POSITION, "bias": (2e-3, -2e-3, 3e-3), "sway": 0}),
}


@pytest.mark.parametrize(
    ("name", "tolerances", "real"),
    [
        ("pose, facing back", (0.1, 1, 0.05, 0.02), [-8.77, 14.71, 0.31, -24.77, 82.22, 1.0, 0.05, -0.04, -0.01]),
        ("position at 20 Hz", (0.2, 1, 0.02, 0.22), [2.52, 9.7, -0.52, 35.11, 48.29, -3.63, 0.28, 0.95, -3.19]),
        ("a gap of 0.5 s", (1.3, 4, 0.04, 0.02), [27.38, -22.4, -4.7, 100.05, -78.55, -15.63, -0.7, -0.51, -0.14]),
        ("a gap of 2 s", (7, 2.5, 0.03, 0.25), [565.58, -358.14, -49.07, 489.86, -307.82, -27.57, 0.72, 0.62, -3.14]),
        (
            "hover with gyro bias",
            (0.02, 0.3, 0.03, 0.01),
            [-0.44, -0.45, -0.01, -22.87, -23.73, -0.39, 0.5, -0.51, 1.72],
        ),
    ],
)
def test_the_kalman_filter_ends_with_the_same_errors(name, tolerances, real):
    """The errors are the position in mm, the velocity in mm/s, and the tilt and the heading in degrees."""
    values, seconds, path = PATHS[name]
    errors = estimates(BareFirmware(values), seconds, **path)[-1] * np.repeat((1000, 1), (6, 3))
    np.testing.assert_array_less(abs(errors - real), np.repeat(tolerances, (3, 3, 2, 1)))


def test_on_the_ground_the_heading_returns_to_that_of_the_last_reset_and_not_to_a_newer_parameter():
    """This follows from the firmware's source, and was not run on it."""
    board = BareFirmware(kalman_values(heading=0.5))
    parameters.write(board.vehicles, 0, {"kalman.initialYaw": 1.5})
    board.vehicle.estimated_attitude = Rotation.from_euler("z", 1.5).as_quat()  # It has landed at this heading.
    headings = [board.estimate(step, np.zeros(3), np.array(UPRIGHT))[8] for step in range(round(10 / STEP))]
    assert headings[-1] == pytest.approx(0.5 + math.exp(-1), abs=0.02)
    kalman.reset(board.vehicle)
    assert board.estimate(4, np.zeros(3), np.array(UPRIGHT))[8] == pytest.approx(1.5)
