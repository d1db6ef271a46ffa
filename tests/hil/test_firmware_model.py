"""The firmware model, on inputs that were also given to the real code.

Every expected number is what Bitcraze's firmware 2026.08, compiled for a PC, gave: not hardware, and not this model.
Its duty cycles were turned into forces by its own thrust curve. Tolerances are just wider than the differences seen.
"""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_params.airframe import load_profile
from hil.world import firmware, kalman, link, parameters
from hil.world.vehicle_state import FULL_SCALE, STEP, VALUES, VEHICLE_STATE, Packet, State
from onboard.maths.vectors import GRAVITY

UPRIGHT = (0.0, 0.0, GRAVITY)
MELLINGER = {"stabilizer.controller": 2}
HOVER = (Packet.ANGLE, 40000, 0, 0, 0)


class Board:
    """One vehicle's firmware, with no body: it is told what it believes, or what it senses."""

    def __init__(self, values=None, airframe="cf21"):
        frame, self.vehicle_states = load_profile(airframe).airframe(), np.zeros(1, VEHICLE_STATE)
        vehicle_state = self.vehicle_state = self.vehicle_states[0]
        for field in ("min_thrust", "max_thrust", "needs_arming"):
            vehicle_state[field] = getattr(frame, field)
        vehicle_state["thrust_ceiling"], vehicle_state["felt"], vehicle_state["attitude"] = (
            frame.max_thrust,
            UPRIGHT,
            (0, 0, 0, 1),
        )
        vehicle_state["keep_alive_time"], vehicle_state["powered_until"], vehicle_state["setpoint_time"] = (
            math.nan,
            -math.inf,
            -math.inf,
        )
        parameters.write(self.vehicle_states, 0, parameters.stock_values(frame) | (values or {}))
        kalman.restart(vehicle_state)

    def send(self, kind, *values):
        link.post_to(self.vehicle_states, 0, 0.0, kind.value, (*map(float, values), *(0.0,) * (VALUES - len(values))))

    def act(self, step, position, velocity, attitude, angles, rates, felt):
        """Returns the four motors' forces in counts, and the supervisor's state."""
        vehicle_state = self.vehicle_state
        vehicle_state["believed_position"], vehicle_state["believed_velocity"], vehicle_state["gyro"] = (
            position,
            velocity,
            rates,
        )
        vehicle_state["believed_attitude"], vehicle_state["believed_angles"], vehicle_state["felt"] = (
            attitude,
            angles,
            felt,
        )
        firmware.act(vehicle_state, step * STEP)
        return vehicle_state["asked"] * FULL_SCALE / vehicle_state["max_thrust"], State(vehicle_state["state"])

    def estimate(self, step, rates, felt):
        """Returns position, velocity and angles."""
        vehicle_state = self.vehicle_state
        vehicle_state["rates"], vehicle_state["acceleration"] = rates, felt - UPRIGHT
        firmware.run_firmware(vehicle_state, step)
        return np.concatenate(
            [vehicle_state["believed_position"], vehicle_state["believed_velocity"], vehicle_state["believed_angles"]]
        )


def times(seconds):
    return np.arange(round(seconds / STEP)) * STEP


def waves(t, sizes, speeds):
    """A sine about each axis, and its rate."""
    phases = np.outer(t, speeds) + np.array([0.0, 1.0, 2.0])
    return np.sin(phases) * sizes, np.cos(phases) * sizes * speeds


def motors(board, packet, seconds=2.0, heading=0.0, place=(0.0, 0.0, 0.0)):
    """The motors at each step, while the vehicle sways about a place and `packet(t)` comes at 100 Hz."""
    t = times(seconds)
    (position, velocity), (angles, rates) = waves(t, 0.03, (2, 3, 1)), waves(t, 0.06, (5, 4, 3))
    position, angles = position + place, angles + np.array([0, 0, heading])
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


def full_state(t, place, heading):
    """In whole thousandths, as the packet is."""
    sway = round(0.1 * math.sin(3 * t), 3)
    return Packet.FULL_STATE, *place, sway, -sway, 0.05, 5 * sway, 0.3, -sway, heading, sway, 2 * sway, -sway


def estimates(board, seconds, heading=0.0, sent=None, rate=100, gap=0.0, bias=(0, 0, 0), sway=0.5):
    """Errors in position, velocity and angles on a path with drag. The mocap is lost for the last `gap` seconds."""
    t = times(seconds + 3 * STEP)  # the last three are spoilt by differencing
    position = sway * np.sin(np.outer(t, (0.7, 0.55, 0.4))) ** 4 * (2, -2, 1) + (1.0, -0.5, 0.0)
    velocity = np.gradient(position, STEP, axis=0)
    felt = np.gradient(velocity, STEP, axis=0) + UPRIGHT
    up = felt + 0.3 * velocity
    left = np.cross(up, (math.cos(heading), math.sin(heading), 0.0))
    axes = np.stack([np.cross(left, up), left, up], axis=2)
    attitude = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
    rates, felt = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / STEP + bias, attitude.inv().apply(felt)
    poses, errors = (
        np.hstack([position, attitude.as_quat()]),
        -np.hstack([position, velocity, attitude.as_euler("xyz")]),
    )
    for step in range(len(t) - 3):
        if step % 50 == 0:
            board.send(*HOVER)
        if sent and step % round(1 / (rate * STEP)) == 0 and t[step] < seconds - gap:
            board.send(sent, *poses[step])
        errors[step] += board.estimate(step, rates[step], felt[step])
    errors[:, 6:] = np.degrees((errors[:, 6:] + math.pi) % math.tau - math.pi)
    return errors[:-3]


def kalman_values(heading=0.0, position_noise=0.001, attitude_noise=0.05):
    noises = {"locSrv.extPosStdDev": position_noise, "locSrv.extQuatStdDev": attitude_noise}
    return {"stabilizer.estimator": 2, "kalman.initialYaw": heading} | noises


def changes(board, seconds, *streams, felt=lambda t: UPRIGHT):
    """The supervisor's changes of state after its first. A stream is a start, an end, and a packet sent at 50 Hz."""
    still, seen, last = (0.0, 0.0, 0.0), [], None
    for step in range(round(seconds / STEP)):
        for start, end, packet in streams if step % 10 == 5 else ():
            if start <= step * STEP < end:
                board.send(*packet)
        state = board.act(step, still, still, (0, 0, 0, 1), still, still, felt(step * STEP))[1]
        if step and state != last:
            seen.append((round(step * STEP, 2), state.name))
        last = state
    return seen


PLACE = (1.0, -0.5, 0.8)
ABOUT = math.radians(170)
GAINS = {"pid_rate.roll_kp": 120, "pid_rate.roll_kff": 30, "pid_attitude.pitch_kd": 0.2, "pid_attitude.roll_ki": 9}
SAMPLED = (0.5, 1.25, 1.95)  # s


def sampled(forces):
    return forces[[round(t / STEP) for t in SAMPLED]]


def pid_through_modes(t):
    """Rates, no thrust, angles, rates again, and then silence until it levels out."""
    if t < 0.6:
        return rate_packet(t, 0 if 0.3 < t < 0.4 else 40000)
    return angle_packet(t) if t < 0.9 else rate_packet(t) if t < 1.3 else None


def angles_between_full_states(t, rpyt):
    return angle_packet(t, 30000, rpyt) if 0.6 < t < 1.5 else full_state(t, PLACE, 0.0)


# For each: parameters, packets, and where the vehicle is.
FLIGHTS = {
    "pid through modes": ({}, pid_through_modes, {"heading": math.radians(179)}),
    "pid with other gains": (GAINS, lambda t: rate_packet(t) if t < 1 else angle_packet(t, rpyt=True), {}),
    "motors cut out": ({}, lambda t: rate_packet(t, 9000), {}),
    "mellinger, then level-out": (
        MELLINGER,
        lambda t: full_state(t, PLACE, -math.pi / 2) if t < 1.3 else None,
        {"formation_weights": PLACE, "heading": -1.5},
    ),
    "mellinger on angles": (MELLINGER, angle_packet, {"formation_weights": PLACE, "heading": 2.0}),
    "mellinger on rates": (MELLINGER, rate_packet, {"formation_weights": PLACE, "heading": 2.0}),
    "manual packets wind up": (MELLINGER, lambda t: angles_between_full_states(t, False), {"formation_weights": PLACE}),
    "rpyt packets do not": (MELLINGER, lambda t: angles_between_full_states(t, True), {"formation_weights": PLACE}),
    "saturation": ({}, lambda t: rate_packet(t, 62000, 1.5), {}),
}
# And for these: parameters, seconds, and the rest of what `estimates` takes.
PATHS = {
    "pose, facing back": (kalman_values(ABOUT, 0.01, 0.0045), 4, {"heading": ABOUT, "sent": Packet.POSE}),
    "position at 20 Hz": (kalman_values(0.0, 0.005), 4, {"sent": Packet.POSITION, "rate": 20}),
    "a gap of 0.5 s": (kalman_values(ABOUT), 5.5, {"heading": ABOUT, "sent": Packet.POSE, "gap": 0.5}),
    "a gap of 2 s": (kalman_values(), 7, {"sent": Packet.POSITION, "gap": 2.0}),
    "hover with gyro bias": (kalman_values(), 10, {"sent": Packet.POSITION, "bias": (2e-3, -2e-3, 3e-3), "sway": 0}),
}
HOP, LANDING_Z = (0.5, 1, HOVER), (1, 9, (Packet.ZERO,))


def once(t, *packet):
    return t, t + 0.02, packet


def tipped(start, up):
    return lambda t: (5.0, 0.0, up) if t > start else UPRIGHT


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
    np.testing.assert_allclose(sampled(motors(Board(values), packet, **where)), real, rtol=0, atol=tolerance)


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
    """Position in mm, velocity in mm/s, and tilt and heading in degrees."""
    values, seconds, path = PATHS[name]
    errors = estimates(Board(values), seconds, **path)[-1] * np.repeat((1000, 1), (6, 3))
    np.testing.assert_array_less(abs(errors - real), np.repeat(tolerances, (3, 3, 2, 1)))


def test_the_complementary_filter_leans_with_acceleration_and_turns_with_gyro_bias():
    board, bias, felt = Board(), np.array([0.01, -0.005, 0.003]), np.array([2.0, -1.0, GRAVITY])
    angles = [board.estimate(step, bias, felt)[6:] for step in range(2500)]
    assert np.degrees(angles[-1]) == pytest.approx([-3.826, -10.472, 1.61], abs=0.1)


def test_a_brushless_idles_with_next_to_no_thrust():
    board = Board(airframe="cf21bl")
    board.send(Packet.ARM, 1)
    idle = motors(board, lambda t: (Packet.ZERO,), 1.0)[-1]
    assert min(idle) > 0
    assert idle == pytest.approx([148] * 4, abs=650)  # a hover takes 35000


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
            [HOP, LANDING_Z],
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
            [once(0.1, Packet.ARM, 1), HOP, LANDING_Z],
            "0.36 READY, 0.52 FLYING, 3.0 LANDED, 6.04 DISARMED",
            id="a brushless needs arming",
        ),
    ],
)
def test_the_supervisor_changes_state_at_the_same_times(airframe, seconds, streams, real):
    assert ", ".join(f"{t} {state}" for t, state in changes(Board(airframe=airframe), seconds, *streams)) == real


def test_a_stop_waits_until_the_landed_state_is_left():
    *_, landed, disarmed, locked = changes(Board(), 7, HOP, LANDING_Z, once(4, Packet.EMERGENCY))
    assert (landed, disarmed) == ((3.0, "LANDED"), (6.04, "DISARMED"))
    assert locked == (pytest.approx(6.12, abs=0.05), "LOCKED")


@pytest.mark.parametrize(
    ("setpoints_until", "start", "up", "real"),
    [(3, 1.01, 2.0, (2.08, "CRASHED")), (3, 1.01, -9.0, (1.16, "CRASHED")), (1, 1.71, -9.0, (1.84, "LOCKED"))],
    ids=["on its side", "on its back", "in level-out"],
)
def test_a_tumble_ends_the_flight(setpoints_until, start, up, real):
    assert changes(Board(), 3, (0.5, setpoints_until, HOVER), felt=tipped(start, up))[-1] == real
