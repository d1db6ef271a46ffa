"""Encode the commands of a `wrench` message without making a Python object for each number.

With 49 vehicles, those objects took a quarter of the time from a pose to its command. From tick to tick only the
numbers change, and each has a fixed size. So the list is encoded once, and new numbers are written over the old.
"""

import msgspec
import numpy as np

from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.records import COMMAND, Drive, VehicleCommand
from swarmbus.arrays import Array
from swarmbus.messages import MotorCommand, MotorMode

_MODES: dict[int, MotorMode] = {Drive.OFF: "off", Drive.STOP: "stop", Drive.WRENCH: "wrench", Drive.LEVEL: "level"}
_NUMBERS = 6  # in each command: the thrust, three torques and two angles
_FLOAT_SIZE = 8  # bytes. msgpack writes the highest byte first


class WrenchEncoder:
    def __init__(self, names: list[str]) -> None:
        self._names = names
        off = np.zeros(len(names), COMMAND)
        off["drive"] = Drive.OFF
        self._make_template(off)
        self.encode(off)  # so that the kernel is loaded before the first tick

    def encode(self, commands: Array) -> msgspec.Raw:
        """Return what a list of `MotorCommand` encodes to. The next call reuses the buffer."""
        if not _write_numbers(commands, self._drives, self._offsets, self._buffer):  # type: ignore[arg-type]
            self._make_template(commands)
            return self.encode(commands)
        return self._encoded

    def _make_template(self, commands: Array) -> None:
        """Two encodings that differ only in the highest byte of each number show where the numbers are."""
        self._drives = commands["drive"].copy()
        self._buffer = self._encode_with(0.0)
        self._offsets = np.flatnonzero(self._buffer != self._encode_with(-0.0)).reshape(len(self._names), _NUMBERS)
        self._encoded = msgspec.Raw(self._buffer.data)

    def _encode_with(self, number: float) -> Array:
        commands = [
            MotorCommand(name, _MODES[drive], number, (number, number, number), (number, number))
            for name, drive in zip(self._names, self._drives.tolist(), strict=True)
        ]
        return np.frombuffer(msgspec.msgpack.encode(commands), np.uint8).copy()


@kernel
def _write_numbers(commands: Records[VehicleCommand], drives: Array, offsets: Array, buffer: Array) -> bool:
    """Returns False if some vehicle's drive is not the one that the buffer names."""
    for row in range(len(drives)):
        command = commands[row]
        if command.drive != drives[row]:
            return False
        torque, angles = command.torque, command.angles
        for column, number in enumerate((command.thrust, torque[0], torque[1], torque[2], angles[0], angles[1])):
            bits = np.float64(number).view(np.int64)
            for byte in range(_FLOAT_SIZE):
                buffer[offsets[row, column] + byte] = bits >> 8 * (_FLOAT_SIZE - 1 - byte) & 0xFF
    return True
