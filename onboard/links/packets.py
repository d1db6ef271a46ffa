"""Encode commands as packets of CRTP, the Crazyflie's protocol, with the units and signs that each packet takes.

A packet's first byte is its header: `port << 4 | 0x0C | channel`. The two middle bits are for the radio's safelink.
"""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from onboard.records import Drive

# One row of an array of `records.COMMAND`. Outside compiled code, its fields are read fastest by key.
CommandRow = np.void

OLDEST_PROTOCOL = 7  # that of firmware 2023.11, the oldest whose behaviour we know
MANUAL_PROTOCOL = 10  # the first with the manual setpoint. Older firmware gets RPYT: roll, pitch, yaw rate and thrust.
SUPERVISOR_PROTOCOL = 12  # the first in which the supervisor has a port of its own
FULL_SCALE = 65535  # counts of thrust, which is a 16-bit field
MIN_COUNTS = 10001  # of thrust, where the range that cflib uses begins. Less is sent as motors off.
MAX_RPYT_COUNTS = 60000  # of thrust. It is the firmware's own cap.
FULL_STATE_RANGE = 32.0  # in SI units. The fields of a full state and of a packed pose are 16 bits of thousandths.
MIN_QUATERNION_NORM = 0.5  # Outside these two bounds a quaternion is not a rounded unit one, and is not sent.
MAX_QUATERNION_NORM = 2.0

POWER_OFF = b"\xff\xfe\x02"  # The radio chip (nRF51) takes these two, and switches the main processor (STM32).
POWER_ON = b"\xff\xfe\x03"
STOP_SETPOINT = b"\x7c\x00"  # It means zero thrust. Unlike `stop`, it does not lock the vehicle.
POLL = b"\xff"  # an empty packet, which is sent for the sake of its acknowledgement

# Values of `port_and_channel`.
ECHO = 0xF0
_LOG_DATA = 0x52
_SUPERVISOR_COMMAND = 0x91
_PLATFORM_COMMAND = 0xD0

_RPYT = struct.Struct("<BfffH")
_MANUAL = struct.Struct("<BBfffH?")
_FULL_STATE = struct.Struct("<BB9hI3h")


def port_and_channel(packet: bytes) -> int:
    """Return the header without the bits of safelink."""
    return packet[0] & 0xF3


def is_reply(packet: bytes) -> bool:
    """Whether a vehicle's packet answers a request. Log data and the console (port 0) come unasked."""
    return port_and_channel(packet) != _LOG_DATA and packet[0] >> 4 != 0


def stop(protocol: int) -> bytes:
    """The emergency stop, which locks the vehicle until it restarts."""
    return b"\x9d\x03" if protocol >= SUPERVISOR_PROTOCOL else b"\x6d\x03"


def keep_alive(protocol: int) -> bytes:
    """The packet that starts the firmware's stop watchdog, and from then on must reach it every second."""
    return b"\x9d\x04" if protocol >= SUPERVISOR_PROTOCOL else b"\x6d\x04"


def arm(protocol: int) -> bytes:
    return b"\x9d\x01\x01" if protocol >= SUPERVISOR_PROTOCOL else b"\xdc\x01\x01"


def disarm(protocol: int) -> bytes:
    return b"\x9d\x01\x00" if protocol >= SUPERVISOR_PROTOCOL else b"\xdc\x01\x00"


def confirms_disarming(packet: bytes) -> bool:
    """Whether this is the reply to `disarm`: the command, that it succeeded, and that the vehicle is not armed."""
    if port_and_channel(packet) == _PLATFORM_COMMAND:
        return packet[1:4] in (b"\x01\x01\x00", b"\x01\x01")  # Firmware 2025.02 leaves the last byte out.
    return port_and_channel(packet) == _SUPERVISOR_COMMAND and packet[1:4] == b"\x81\x01\x00"


def _packed_quaternion(parts: Sequence[float]) -> int:
    """Pack it as the index of its largest part, and then a sign and nine bits for each of the other parts."""
    largest = max(range(4), key=lambda index: abs(parts[index]))
    scale, packed = math.copysign(511 * math.sqrt(2) / math.hypot(*parts), parts[largest]), largest
    for index in range(4):
        if index != largest:
            steps = round(parts[index] * scale)
            packed = packed << 10 | (steps < 0) << 9 | abs(steps)
    return packed


def _thousandths(values: list[float]) -> list[int] | None:
    return [round(1000 * value) for value in values] if all(abs(v) < FULL_STATE_RANGE for v in values) else None


def _attitude_of(command: CommandRow) -> list[float] | None:
    attitude: list[float] = command["external_attitude"].tolist()
    return attitude if MIN_QUATERNION_NORM < math.hypot(*attitude) < MAX_QUATERNION_NORM else None


def pose(command: CommandRow, with_attitude: bool) -> bytes | None:
    """Encode a command's external pose for the vehicle's own estimator. Returns None if it has no position."""
    position = command["external_position"].tolist()
    if not math.isfinite(sum(position)):
        return None
    if with_attitude and (attitude := _attitude_of(command)):
        return struct.pack("<BB7f", 0x6D, 8, *position, *attitude)
    return struct.pack("<B3f", 0x6C, *position)


def packed_poses(commands: Iterable[tuple[int, CommandRow]], with_attitude: bool) -> bytes | None:
    """Encode several external poses as one broadcast. Each command comes with the `packed_id` of its vehicle.

    If one of the poses has no attitude, the packet has only the positions. Returns None if there is no position.
    """
    items = [
        (struct.pack("<B3h", packed_id, *position), _attitude_of(command) if with_attitude else None)
        for packed_id, command in commands
        if (position := _thousandths(command["external_position"].tolist()))
    ]
    if not items:
        return None
    poses = [position + struct.pack("<I", _packed_quaternion(attitude)) for position, attitude in items if attitude]
    if len(poses) == len(items):
        return b"\x6d\x09" + b"".join(poses)
    return b"\x6e" + b"".join(position for position, _ in items)


@dataclass
class SetpointEncoder:
    """Encodes one vehicle's commands, in the packets that its firmware knows."""

    max_thrust: float  # N, of all four motors
    protocol: int = 0
    # Returns whether the firmware reads RPYT as angles, and asks it to if it does not.
    enter_angle_mode: Callable[[], bool] = lambda: True

    def _zero_thrust(self) -> bytes:
        # The firmware ignores RPYT's thrust until it has seen a zero. Any one packet may be lost, so all are zeros.
        return STOP_SETPOINT if self.protocol >= MANUAL_PROTOCOL else _RPYT.pack(0x3C, 0, 0, 0, 0)

    def encode(self, command: CommandRow) -> bytes | None:
        """Returns None for a command with a NaN. Nothing is sent then, and the firmware's time-outs act."""
        drive = int(command["drive"])
        if drive == Drive.FULL_STATE:
            return _full_state(command)
        counts, has_rates = FULL_SCALE * float(command["thrust"]) / self.max_thrust, drive == Drive.RATES
        if not (has_rates or drive == Drive.LEVEL) or counts < MIN_COUNTS:
            return self._zero_thrust()
        values = command["rates"].tolist() if has_rates else [*command["angles"].tolist(), 0.0]
        if not math.isfinite(counts + sum(values)):
            return None
        roll, pitch, yaw_rate = map(math.degrees, values)
        # In both packets a positive pitch is nose up. In RPYT the yaw rate is left-handed too.
        if self.protocol >= MANUAL_PROTOCOL:
            return _MANUAL.pack(0x7C, 11, roll, -pitch, yaw_rate, int(min(counts, FULL_SCALE)), has_rates)
        if not has_rates and not self.enter_angle_mode():  # Zero is safe both as an angle and as a rate.
            roll = pitch = 0.0
        return _RPYT.pack(0x3C, roll, -pitch, -yaw_rate, int(min(counts, MAX_RPYT_COUNTS)))


def _full_state(command: CommandRow) -> bytes | None:
    fields = ("position", "velocity", "acceleration", "rates")
    values = _thousandths([value for field in fields for value in command[field].tolist()])
    half_heading = float(command["heading"]) / 2
    if values is None or not math.isfinite(half_heading):
        return None
    attitude = _packed_quaternion((0.0, 0.0, math.sin(half_heading), math.cos(half_heading)))
    return _FULL_STATE.pack(0x7C, 6, *values[:9], attitude, *values[9:])
