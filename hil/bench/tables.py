"""A virtual Crazyflie's tables of parameters and of log variables.

They hold what the firmware model has, and are padded to the size of the real ones, so that connecting takes as long.
"""

import struct
import zlib

from hil.world.logged import VARIABLES
from hil.world.parameters import MODELLED

PARAMETER_COUNT = 390  # about as many as the real firmware has
VARIABLE_COUNT = 611  # likewise
_MAX_LOG_BLOCKS = 16  # The firmware reports these two limits with the size of a table.
_MAX_LOGGED_VARIABLES = 128
_GET_SUMMARY = 3  # the request for a table's size and checksum. Any other asks for one entry.

# The type of a parameter, and the flags that may be added to it.
U8 = 8
F32 = 6
STORABLE = 0x10
READ_ONLY = 0x40

# The type of a log variable.
_LOG_U16 = 2
_LOG_F32 = 7

_MODELLED_TYPES = dict.fromkeys(("stabilizer.estimator", "stabilizer.controller", "supervisor.tmblChckEn"), U8)
# The types and first values of the parameters that the simulated world does not act on.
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
    """A table of contents. An entry's number on the wire is its index in `names`."""

    def __init__(self, types: dict[str, int], size: int, padding_type: int) -> None:
        """The padding comes first, so that a client that gives up early has none of the entries that it needs."""
        self.types = {f"unused{k // 10}.entry{k % 10}": padding_type for k in range(size - len(types))} | types
        self.names = list(self.types)
        self._entries = [bytes([kind]) + name.replace(".", "\0").encode() + b"\0" for name, kind in self.types.items()]
        checksum = zlib.crc32(b"".join(self._entries))
        self._summary = struct.pack("<BHIBB", _GET_SUMMARY, size, checksum, _MAX_LOG_BLOCKS, _MAX_LOGGED_VARIABLES)

    def answer(self, request: bytes) -> bytes:
        """Return the reply to a request about this table."""
        if request[0] == _GET_SUMMARY:
            return self._summary
        return request[:3] + self._entries[struct.unpack_from("<H", request, 1)[0]]


PARAMETERS = VariableTable(
    {name: _MODELLED_TYPES.get(name, F32 | STORABLE) for name in MODELLED}
    | {name: kind for name, (kind, _) in UNMODELLED.items()},
    PARAMETER_COUNT,
    F32,
)
# Labs' fleet files ask for these, and the model has no values for them.
_ALWAYS_ZERO = ("pm.state", "radio.rssi", "range.front", "range.left", "range.back", "range.right")
_INTEGER_PREFIXES = ("supervisor.info", "pm.vbatMV", "motor.", *_ALWAYS_ZERO)
LOGGED = VariableTable(
    {name: _LOG_U16 if name.startswith(_INTEGER_PREFIXES) else _LOG_F32 for name in (*VARIABLES, *_ALWAYS_ZERO)},
    VARIABLE_COUNT,
    _LOG_F32,
)
