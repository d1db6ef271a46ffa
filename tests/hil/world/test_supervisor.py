"""The firmware model's supervisor.

The expected numbers come from the real firmware; see `helpers.py`.
"""

import pytest

from hil.world.logged import VARIABLES
from hil.world.vehicle_state import STEP, Packet
from tests.hil.world.helpers import HOVER, UPRIGHT, BareFirmware


def changes(board, seconds, *streams, specific_force=lambda t: UPRIGHT):
    """Return the supervisor's transitions after its first. A stream is a start, an end, and a packet sent at 50 Hz."""
    still, seen, last = (0.0, 0.0, 0.0), [], None
    for step in range(round(seconds / STEP)):
        for start, end, packet in streams if step % 10 == 5 else ():
            if start <= step * STEP < end:
                board.send(*packet)
        state = board.act(step, still, still, (0, 0, 0, 1), still, still, specific_force(step * STEP))[1]
        if step and state != last:
            seen.append((round(step * STEP, 2), state.name))
        last = state
    return seen


HOP = (0.5, 1, HOVER)
ZERO_SETPOINTS = (1, 9, (Packet.ZERO,))


def once(t, *packet):
    return t, t + 0.02, packet


def tipped(start, up):
    return lambda t: (5.0, 0.0, up) if t > start else UPRIGHT


@pytest.mark.parametrize(
    ("airframe", "seconds", "streams", "real"),
    [
        pytest.param("cf21", 4, [HOP], "0.52 FLYING, 1.52 LEVEL_OUT, 3.0 LOCKED", id="silence levels out, then locks"),
        pytest.param(
            "cf21",
            3,
            [HOP, (2, 3, HOVER)],
            "0.52 FLYING, 1.52 LEVEL_OUT, 2.04 FLYING",
            id="a setpoint ends the level-out",
        ),
        pytest.param(
            "cf21",
            7,
            [HOP, ZERO_SETPOINTS],
            "0.52 FLYING, 3.0 LANDED, 6.04 DISARMED, 6.2 READY",
            id="it lands, disarms and arms itself",
        ),
        pytest.param("cf21", 31, [], "30.04 DISARMED, 30.16 READY", id="it disarms after waiting"),
        pytest.param("cf21", 1, [(0.5, 1, (Packet.ANGLE, 5000, 0, 0, 0))], "", id="too little thrust is no flight"),
        pytest.param("cf21", 2, [HOP, once(1, Packet.EMERGENCY)], "0.52 FLYING, 1.04 LOCKED", id="a stop"),
        pytest.param(
            "cf21", 3, [(0, 1, (Packet.KEEP_ALIVE,))], "2.0 LOCKED", id="the stop watchdog, on the ground too"
        ),
        pytest.param(
            "cf21",
            2,
            [(0.5, 2, HOVER), once(1, Packet.ARM, 0)],
            "0.52 FLYING, 1.04 DISARMED, 1.2 READY, 1.24 FLYING",
            id="a disarm is no stop",
        ),
        pytest.param(
            "cf21bl",
            7,
            [once(0.1, Packet.ARM, 1), HOP, ZERO_SETPOINTS],
            "0.36 READY, 0.52 FLYING, 3.0 LANDED, 6.04 DISARMED",
            id="a brushless needs arming",
        ),
    ],
)
def test_the_supervisor_changes_state_at_the_same_times(airframe, seconds, streams, real):
    assert ", ".join(f"{t} {state}" for t, state in changes(BareFirmware(airframe=airframe), seconds, *streams)) == real


def test_a_stop_waits_until_the_landed_state_is_left():
    *_, landed, disarmed, locked = changes(BareFirmware(), 7, HOP, ZERO_SETPOINTS, once(4, Packet.EMERGENCY))
    assert (landed, disarmed) == ((3.0, "LANDED"), (6.04, "DISARMED"))
    assert locked == (pytest.approx(6.12, abs=0.05), "LOCKED")


@pytest.mark.parametrize(
    ("setpoints_until", "start", "up", "real"),
    [(3, 1.01, 2.0, (2.08, "CRASHED")), (3, 1.01, -9.0, (1.16, "CRASHED")), (1, 1.71, -9.0, (1.84, "LOCKED"))],
    ids=["on its side", "on its back", "in level-out"],
)
def test_a_tumble_ends_the_flight(setpoints_until, start, up, real):
    assert changes(BareFirmware(), 3, (0.5, setpoints_until, HOVER), specific_force=tipped(start, up))[-1] == real


# The remaining tests follow from the transition table in the firmware's source, and were not run on the real code.
# After HOP, the vehicle is LANDED at 3.0 s and disarms at 6.04 s. Its reset and its checks end at 6.12 s.
ARM = once(0.1, Packet.ARM, 1)


def second_hop(start):
    return (1, start, (Packet.ZERO,)), (start, 9, HOVER)


@pytest.mark.parametrize(
    ("airframe", "streams", "expected"),
    [
        pytest.param("cf21bl", second_hop(5), "5.04 FLYING", id="it takes off again while it is landed"),
        pytest.param(
            "cf21", second_hop(6.04), "6.04 DISARMED, 6.2 READY, 6.24 FLYING", id="thrust waits for the reset"
        ),
        pytest.param("cf21bl", second_hop(6.5), "6.04 DISARMED", id="a brushless does not fly again unarmed"),
        pytest.param(
            "cf21bl",
            [(3, 6, (Packet.ARM, 1)), *second_hop(6.5)],
            "6.04 DISARMED",
            id="arming while it is landed does not keep it armed",
        ),
        pytest.param(
            "cf21bl",
            [once(6.1, Packet.ARM, 1), *second_hop(6.5)],
            "6.04 DISARMED",
            id="arming during the reset is refused",
        ),
        pytest.param(
            "cf21bl",
            [once(6.12, Packet.ARM, 1), *second_hop(6.5)],
            "6.04 DISARMED, 6.4 READY, 6.52 FLYING",
            id="a brushless is armed again after the reset",
        ),
        pytest.param(
            "cf21bl",
            [ZERO_SETPOINTS, once(4, Packet.ARM, 0), once(4.02, Packet.ARM, 1)],
            "4.04 DISARMED",
            id="a disarm ends the landed state, and cannot be taken back",
        ),
        pytest.param(
            "cf21",
            [ZERO_SETPOINTS, (0, 3.5, (Packet.KEEP_ALIVE,))],
            "6.04 DISARMED, 6.08 LOCKED",
            id="the stop watchdog must be fed between flights",
        ),
    ],
)
def test_after_a_landing_the_supervisor_is_as_strict_as_the_real_one(airframe, streams, expected):
    seen = changes(BareFirmware(airframe=airframe), 7, ARM, HOP, *streams)
    assert ", ".join(f"{t} {state}" for t, state in seen[seen.index((3.0, "LANDED")) + 1 :]) == expected


@pytest.mark.parametrize(
    ("seconds", "can_arm", "armed", "can_fly"),
    [(5, 0, 1, 1), (6.06, 0, 0, 0), (6.1, 0, 0, 0), (6.14, 1, 0, 0), (6.4, 0, 1, 0), (6.6, 0, 1, 1)],
)
def test_the_logged_state_says_that_it_can_arm_only_when_a_request_would_be_accepted(seconds, can_arm, armed, can_fly):
    board = BareFirmware(airframe="cf21bl")
    changes(board, seconds, ARM, HOP, ZERO_SETPOINTS, once(6.3, Packet.ARM, 1))
    assert VARIABLES["supervisor.info"](board.vehicle) == can_arm | armed << 1 | can_fly << 3
