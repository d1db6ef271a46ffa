"""Commands as CRTP packets, with the units and signs that each takes. The first byte is port << 4 | 12 | channel."""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from onboard.maths.compiled import Record
from onboard.records import Drive

OLDEST_PROTOCOL = 7
MANUAL_PROTOCOL = 10  # the first with the manual setpoint
SUPERVISOR_PROTOCOL = 12  # and with the supervisor's own port
FULL_SCALE = 65535
LEAST_COUNTS = 10001  # less is sent as motors off
MOST_RPYT_COUNTS = 60000  # the firmware's own cap
FULL_STATE_RANGE = 32.0  # its fields are 16 bits of thousandths, as are those of packed poses
POWER_OFF, POWER_ON = b"\xff\xfe\x02", b"\xff\xfe\x03"  # of the STM32, by the nRF51
STOP_SETPOINT = b"\x7c\x00"
_RPYT, _MANUAL, _FULL_STATE = struct.Struct("<BfffH"), struct.Struct("<BBfffH?"), struct.Struct("<BB9hI3h")


def stop(protocol: int) -> bytes:
    return b"\x9d\x03" if protocol >= SUPERVISOR_PROTOCOL else b"\x6d\x03"


def keep_alive(protocol: int) -> bytes:
    return b"\x9d\x04" if protocol >= SUPERVISOR_PROTOCOL else b"\x6d\x04"


def arm(protocol: int) -> bytes:
    return b"\x9d\x01\x01" if protocol >= SUPERVISOR_PROTOCOL else b"\xdc\x01\x01"


def _packed_quaternion(parts: Sequence[float]) -> int:
    """The index of its largest part, then a sign and nine bits for each of the others."""
    largest = max(range(4), key=lambda index: abs(parts[index]))
    scale, packed = math.copysign(511 * math.sqrt(2) / math.hypot(*parts), parts[largest]), largest
    for index in range(4):
        if index != largest:
            steps = round(parts[index] * scale)
            packed = packed << 10 | (steps < 0) << 9 | abs(steps)
    return packed


def _thousandths(values: list[float]) -> list[int] | None:
    return [round(1000 * value) for value in values] if all(abs(v) < FULL_STATE_RANGE for v in values) else None


def _attitude_of(command: Record) -> list[float] | None:
    attitude: list[float] = command["external_attitude"].tolist()
    return attitude if 0.5 < math.hypot(*attitude) < 2 else None


def pose(command: Record, with_attitude: bool) -> bytes | None:
    position = command["external_position"].tolist()
    if not math.isfinite(sum(position)):
        return None
    if with_attitude and (attitude := _attitude_of(command)):
        return struct.pack("<BB7f", 0x6D, 8, *position, *attitude)
    return struct.pack("<B3f", 0x6C, *position)


def packed_poses(commands: Iterable[tuple[int, Record]], with_attitude: bool) -> bytes | None:
    """Each with the last byte of its vehicle's address. If one has no attitude, only positions go."""
    items = [
        (struct.pack("<B3h", number, *position), _attitude_of(command) if with_attitude else None)
        for number, command in commands
        if (position := _thousandths(command["external_position"].tolist()))
    ]
    if not items:
        return None
    poses = [place + struct.pack("<I", _packed_quaternion(attitude)) for place, attitude in items if attitude]
    return b"\x6d\x09" + b"".join(poses) if len(poses) == len(items) else b"\x6e" + b"".join(p for p, _ in items)


@dataclass
class Setpoints:
    """One vehicle's. A command with a NaN is not sent, and the firmware's time-outs act."""

    max_thrust: float
    protocol: int = 0
    takes_angles: Callable[[], bool] = lambda: True  # old firmware must first be asked to

    def zero(self) -> bytes:
        # RPYT's thrust stays locked until a zero has been seen, and any one packet may be lost.
        return STOP_SETPOINT if self.protocol >= MANUAL_PROTOCOL else _RPYT.pack(0x3C, 0, 0, 0, 0)

    def of(self, command: Record) -> bytes | None:
        drive, counts = int(command["drive"]), FULL_SCALE * float(command["thrust"]) / self.max_thrust
        if drive == Drive.FULL_STATE:
            return _full_state(command)
        if drive not in (Drive.RATES, Drive.LEVEL) or counts < LEAST_COUNTS:
            return self.zero()
        rates = drive == Drive.RATES
        values = command["rates"].tolist() if rates else [*command["angles"].tolist(), 0.0]
        if not math.isfinite(counts + sum(values)):
            return None
        roll, pitch, yaw_rate = map(math.degrees, values)
        if self.protocol >= MANUAL_PROTOCOL:  # in both packets pitch is nose up, and in RPYT yaw is left-handed too
            return _MANUAL.pack(0x7C, 11, roll, -pitch, yaw_rate, int(min(counts, FULL_SCALE)), rates)
        if not rates and not self.takes_angles():  # zero suits both
            roll = pitch = 0.0
        return _RPYT.pack(0x3C, roll, -pitch, -yaw_rate, int(min(counts, MOST_RPYT_COUNTS)))


def _full_state(command: Record) -> bytes | None:
    fields = ("position", "velocity", "acceleration", "rates")
    values, half = _thousandths([v for field in fields for v in command[field].tolist()]), float(command["heading"]) / 2
    if values is None or not math.isfinite(half):
        return None
    attitude = _packed_quaternion((0.0, 0.0, math.sin(half), math.cos(half)))
    return _FULL_STATE.pack(0x7C, 6, *values[:9], attitude, *values[9:])
