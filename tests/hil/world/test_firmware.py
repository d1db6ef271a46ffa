"""The firmware model's controllers and mixer.

The expected numbers come from the real firmware; see `helpers.py`.
"""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil.world.vehicle_state import STEP, Packet
from tests.hil.world.helpers import UPRIGHT, BareFirmware, times

MELLINGER = {"stabilizer.controller": 2}


def waves(t, sizes, speeds):
    """Return a sine wave for each axis, and its derivative."""
    phases = np.outer(t, speeds) + np.array([0.0, 1.0, 2.0])
    return np.sin(phases) * sizes, np.cos(phases) * sizes * speeds


def motors(board, packet, seconds=2.0, heading=0.0, centre=(0.0, 0.0, 0.0)):
    """Return the motor commands of each step, while the vehicle sways about `centre` and gets `packet(t)` at 100 Hz."""
    t = times(seconds)
    (position, velocity), (angles, rates) = waves(t, 0.03, (2, 3, 1)), waves(t, 0.06, (5, 4, 3))
    position, angles = position + centre, angles + np.array([0, 0, heading])
    attitude = Rotation.from_euler("xyz", angles)
    rows = zip(position, velocity, attitude.as_quat(), attitude.as_euler("xyz"), rates, strict=True)
    forces = []
    for step, row in enumerate(rows):
        if step % 5 == 0 and (sent := packet(t[step]) if step >= 50 else (Packet.RATE, 0, 0, 0, 0, 1)):
            board.send(*sent)
        forces.append(board.act(step, *row, UPRIGHT)[0])
    return np.array(forces)


def rate_packet(t, thrust=40000, size=0.3):
    return Packet.RATE, thrust, size * math.sin(4 * t), size * math.cos(3 * t), 0.3 * math.sin(2 * t)


def angle_packet(t, thrust=40000, rpyt=False):
    return Packet.ANGLE, thrust, 0.08 * math.sin(4 * t), 0.06 * math.cos(3 * t), 0.3 * math.sin(2 * t), rpyt


def full_state(t, position, heading):
    """Return a full-state packet. Its values are whole thousandths, as in the real packet."""
    sway = round(0.1 * math.sin(3 * t), 3)
    return Packet.FULL_STATE, *position, sway, -sway, 0.05, 5 * sway, 0.3, -sway, heading, sway, 2 * sway, -sway


CENTRE = (1.0, -0.5, 0.8)
GAINS = {"pid_rate.roll_kp": 120, "pid_rate.roll_kff": 30, "pid_attitude.pitch_kd": 0.2, "pid_attitude.roll_ki": 9}
SAMPLED = (0.5, 1.25, 1.95)  # s


def sampled(forces):
    return forces[[round(t / STEP) for t in SAMPLED]]


def pid_through_modes(t):
    """Send rates, no thrust, angles, rates again, and then nothing until the vehicle levels out."""
    if t < 0.6:
        return rate_packet(t, 0 if 0.3 < t < 0.4 else 40000)
    return angle_packet(t) if t < 0.9 else rate_packet(t) if t < 1.3 else None


def angles_between_full_states(t, rpyt):
    return angle_packet(t, 30000, rpyt) if 0.6 < t < 1.5 else full_state(t, CENTRE, 0.0)


# Each flight has the firmware's parameters, the packets, and where the vehicle is.
FLIGHTS = {
    "pid through modes": ({}, pid_through_modes, {"heading": math.radians(179)}),
    "pid with other gains": (GAINS, lambda t: rate_packet(t) if t < 1 else angle_packet(t, rpyt=True), {}),
    "motors cut out": ({}, lambda t: rate_packet(t, 9000), {}),
    "mellinger, then level-out": (
        MELLINGER,
        lambda t: full_state(t, CENTRE, -math.pi / 2) if t < 1.3 else None,
        {"centre": CENTRE, "heading": -1.5},
    ),
    "mellinger on angles": (MELLINGER, angle_packet, {"centre": CENTRE, "heading": 2.0}),
    "mellinger on rates": (MELLINGER, rate_packet, {"centre": CENTRE, "heading": 2.0}),
    "manual packets wind up": (MELLINGER, lambda t: angles_between_full_states(t, False), {"centre": CENTRE}),
    "rpyt packets do not": (MELLINGER, lambda t: angles_between_full_states(t, True), {"centre": CENTRE}),
    "saturation": ({}, lambda t: rate_packet(t, 62000, 1.5), {}),
}


@pytest.mark.parametrize(
    ("name", "tolerance", "real"),
    [
        (
            "pid through modes",
            5,
            [[29937, 41189, 43394, 45477], [41794, 50786, 18234, 49183], [26363, 46819, 32063, 54755]],
        ),
        (
            "pid with other gains",
            5,
            [[25617, 47595, 39638, 47147], [35993, 54292, 16578, 53133], [32640, 54745, 19945, 52667]],
        ),
        ("motors cut out", 5, [[0, 14919, 10315, 17825], [0, 24168, 0, 25142], [0, 21695, 0, 27786]]),
        (
            "mellinger, then level-out",
            5,
            [[41355, 40908, 45104, 24451], [57946, 26358, 39915, 45713], [43263, 39388, 46613, 49905]],
        ),
        (
            "mellinger on angles",
            5,
            [[27693, 42164, 42027, 48114], [52644, 43810, 26988, 36558], [29529, 31033, 55675, 43759]],
        ),
        (
            "mellinger on rates",
            5,
            [[24808, 40200, 45050, 49938], [45684, 46036, 33720, 34556], [38942, 32069, 46103, 42884]],
        ),
        (
            "manual packets wind up",
            5,
            [[24484, 47464, 45071, 35262], [42645, 33807, 16989, 26555], [59164, 25839, 38431, 45600]],
        ),
        (
            "rpyt packets do not",
            5,
            [[24484, 47464, 45071, 35262], [42645, 33807, 16989, 26555], [47585, 32675, 55755, 43769]],
        ),
        (
            "saturation",
            4000,
            [[24419, 50454, 65581, 63972], [58911, 59242, 14719, 65581], [17841, 53421, 52176, 65581]],
        ),
    ],
)
def test_the_motors_are_asked_for_the_same_counts(name, tolerance, real):
    values, packet, where = FLIGHTS[name]
    np.testing.assert_allclose(sampled(motors(BareFirmware(values), packet, **where)), real, rtol=0, atol=tolerance)


def test_a_brushless_idles_with_next_to_no_thrust():
    board = BareFirmware(airframe="cf21bl")
    board.send(Packet.ARM, 1)
    idle = motors(board, lambda t: (Packet.ZERO,), 1.0)[-1]
    assert min(idle) > 0
    assert idle == pytest.approx([148] * 4, abs=650)  # a hover takes 35000
