"""A virtual Crazyflie's parameter and log tables: what the model has, padded to the size of the real ones."""

import struct
import zlib

from hil.world.logged import VARIABLES
from hil.world.parameters import MODELLED

PARAMETER_COUNT, VARIABLE_COUNT = 390, 611
U8, F32, STORABLE, READ_ONLY = 8, 6, 0x10, 0x40
_TYPES = dict.fromkeys(("stabilizer.estimator", "stabilizer.controller", "supervisor.tmblChckEn"), U8)
UNMODELLED: dict[str, tuple[int, float]] = {
    "stabilizer.stop": (U8, 0),
    "commander.enHighLevel": (U8, 0),
    "flightmode.stabModeRoll": (U8, 1),
    "flightmode.stabModePitch": (U8, 1),
    "flightmode.stabModeYaw": (U8, 0),
    "kalman.resetEstimation": (U8, 0),
    "kalman.initialX": (F32, 0.0),
    "kalman.initialY": (F32, 0.0),
    "kalman.initialZ": (F32, 0.0),
    "firmware.modified": (U8 | READ_ONLY, 0),
    "system.selftestPassed": (U8 | READ_ONLY, 1),
}


class VariableTable:
    def __init__(self, types: dict[str, int], size: int, filler: int) -> None:
        """The padding comes first, so that a client that gives up early has none of what it needs."""
        self.types = {f"unused{k // 10}.entry{k % 10}": filler for k in range(size - len(types))} | types
        self.names = list(self.types)
        self._items = [bytes([kind]) + name.replace(".", "\0").encode() + b"\0" for name, kind in self.types.items()]
        self._summary = struct.pack("<BHIBB", 3, size, zlib.crc32(b"".join(self._items)), 16, 128)

    def answer(self, request: bytes) -> bytes:
        return self._summary if request[0] == 3 else request[:3] + self._items[struct.unpack_from("<H", request, 1)[0]]


PARAMETERS = VariableTable(
    {name: _TYPES.get(name, F32 | STORABLE) for name in MODELLED} | {n: kind for n, (kind, _) in UNMODELLED.items()},
    PARAMETER_COUNT,
    F32,
)
_ALWAYS_ZERO = ("pm.state", "radio.rssi", "range.front", "range.left", "range.back", "range.right")
_WHOLE = ("supervisor.info", "pm.vbatMV", "motor.", *_ALWAYS_ZERO)  # 16 bits; the rest are floats
LOGGED = VariableTable(
    {name: 2 if name.startswith(_WHOLE) else 7 for name in (*VARIABLES, *_ALWAYS_ZERO)}, VARIABLE_COUNT, 7
)
