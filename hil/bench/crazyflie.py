"""A virtual Crazyflie's side of its protocol, CRTP: the handshake, the tables, telemetry and setpoints.

It answers requests itself, and posts decoded commands to the firmware model in the simulated world. It was written from
the protocol's description. It shares no encoding code with the link, so that a sign error in one cannot cancel a sign
error in the other.
"""

import errno
import math
import struct
from enum import IntEnum

from hil.bench.tables import LOGGED, PARAMETERS, READ_ONLY, STORABLE, U8, UNMODELLED
from hil.world.logged import VARIABLES
from hil.world.vehicle_state import Packet
from hil.world.world import World

NEWEST_PROTOCOL = 12  # that of firmware 2026.08
BOOT_TIME = 3.0  # s from switching on until it answers. It is an assumption.
_MANUAL_PROTOCOL = 10  # the first with the manual setpoint
_SUPERVISOR_PROTOCOL = 12  # the first in which the supervisor has a port of its own
_SHORT_ARMING_REPLY_PROTOCOL = 9  # Firmware 2025.02 cuts the last byte off its reply to a request to arm or disarm.
_MIN_RPYT_COUNTS = 1000  # of thrust. The firmware turns less into zero.
_MAX_RPYT_COUNTS = 60000  # of thrust. The firmware caps it there.
_LOG_LAYOUTS = {1: "B", 2: "H", 3: "I", 4: "b", 5: "h", 6: "i", 7: "f", 8: "e"}  # by the type of a log variable
_MAX_BLOCK_SIZE = 26  # bytes of values in a log block
_PACKED_POSITION = struct.Struct("<B3h")
_PACKED_POSE = struct.Struct("<B3hI")


class CrtpPort(IntEnum):
    PARAMETERS = 2
    RPYT = 3
    MEMORY = 4
    LOG = 5
    LOCALIZATION = 6
    SETPOINT = 7
    SUPERVISOR = 9
    PLATFORM = 13
    LINK = 15


class _LogCommand(IntEnum):
    START = 3
    RESET = 5
    CREATE = 6
    APPEND = 7


def _packet(port: int, channel: int, payload: bytes) -> bytes:
    return bytes([port << 4 | 0x0C | channel]) + payload


def _field(layout: str, value: float) -> bytes:
    if layout in "fe":
        return struct.pack(f"<{layout}", value)
    size = struct.calcsize(f"<{layout}")
    return (int(value) % 256**size).to_bytes(size, "little")


def _quaternion(packed: int) -> list[float]:
    """Unpack it from the index of its largest part, and a sign and nine bits for each of the other parts."""
    largest, parts = packed >> 30, [0.0] * 4
    for position, index in enumerate(index for index in range(4) if index != largest):
        field = packed >> (20 - 10 * position) & 0x3FF
        parts[index] = (-1 if field & 0x200 else 1) * (field & 0x1FF) / 511 / math.sqrt(2)
    parts[largest] = math.sqrt(max(0.0, 1 - sum(part * part for part in parts)))
    return parts


def _heading(packed: int) -> float:
    x, y, z, w = _quaternion(packed)
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def is_emergency_stop(datagram: bytes) -> bool:
    """Whether this is a stop, on the supervisor's port or on the port of older firmware."""
    return len(datagram) == 2 and datagram[0] & 0xF3 in (0x91, 0x61) and datagram[1] == 3


def is_echo(datagram: bytes) -> bool:
    return datagram[0] & 0xF3 == 0xF0


class VirtualCrazyflie:
    """The firmware's services for the vehicle that has this index in the world. Times are the world's."""

    def __init__(self, world: World, index: int, protocol: int = NEWEST_PROTOCOL) -> None:
        self._world, self._index, self.protocol = world, index, protocol
        self._awake_from = -math.inf
        self.on_radio = False  # If it is, the radio's model has already decided which packets are lost.
        self.radio_id = -1  # the last byte of its address, by which it finds its pose in a broadcast
        self.passes_self_test = True
        self.power_cycles = 0
        self._boot()

    def _boot(self) -> None:
        unmodelled = {name: value for name, (_, value) in UNMODELLED.items()}
        self.parameters = self._world.stock_parameters(self._index) | unmodelled
        self._blocks: dict[int, list[tuple[str, str]]] = {}  # each log block's variables, with their layouts
        self._running: dict[int, tuple[float, float]] = {}  # each started block's period and next time
        self._thrust_locked = True  # RPYT's thrust is ignored until one packet has had zero thrust.
        self._world.power_cycle(self._index)

    def is_awake(self, now: float) -> bool:
        return now >= self._awake_from

    def switch(self, on: bool, now: float) -> None:
        """Switch the main processor on or off. Either resets it."""
        if on == (self._awake_from == math.inf):
            self.power_cycles += on
            self._awake_from = now + BOOT_TIME if on else math.inf
            self._boot()

    def delete_log_blocks(self) -> None:
        self._blocks.clear()
        self._running.clear()

    def receive(self, datagram: bytes, now: float) -> bytes | None:
        """Act on one packet that is delivered at `now`, and return the reply, if there is one."""
        port, channel, data = datagram[0] >> 4, datagram[0] & 3, datagram[1:]
        if datagram[0] & 0xF3 == 0xF3 and data[:1] == b"\xfe":  # Over UDP, no radio chip takes a power command.
            if data[1:] in (b"\x02", b"\x03"):
                self.switch(data[1] == 3, now)
            return datagram
        if now < self._awake_from:
            return None
        try:
            reply = self._dispatch(port, channel, data, now)
        except (struct.error, IndexError, KeyError):
            self._post(now, Packet.EMERGENCY)  # A packet of the wrong length fails an assertion in the firmware.
            return None
        return None if reply is None else _packet(port, channel, reply)

    def _dispatch(self, port: int, channel: int, data: bytes, now: float) -> bytes | None:
        has_supervisor_port = self.protocol >= _SUPERVISOR_PROTOCOL
        match port, channel:
            case CrtpPort.SETPOINT, 0:
                self._on_generic_setpoint(data, now)
            case CrtpPort.LOCALIZATION, 1 if data[0] == 9:
                self._on_packed_poses(_PACKED_POSE, data[1:], now)
            case CrtpPort.LOCALIZATION, 2:
                self._on_packed_poses(_PACKED_POSITION, data, now)
            case CrtpPort.LINK, 0:  # an echo
                return data
            case CrtpPort.LINK, 1:
                return b"Bitcraze Crazyflie".ljust(30, b"\0")
            case CrtpPort.PLATFORM, 1 if data[0] == 0:  # the protocol's version
                return struct.pack("<Bi", 0, self.protocol)
            case CrtpPort.MEMORY, 0:  # It has no memories.
                return b"\x01\x00"
            case CrtpPort.LOG, 0:
                return LOGGED.answer(data)
            case CrtpPort.LOG, 1:
                return self._on_log_command(data, now)
            case CrtpPort.PARAMETERS, 0:
                return PARAMETERS.answer(data)
            case CrtpPort.PARAMETERS, 1 | 2:
                return self._on_parameter(data, now, write=channel == 2)
            case CrtpPort.PARAMETERS, 3 if data[0] in (2, 7):  # Can it be stored? The newer reply has a status too.
                kind = PARAMETERS.types[PARAMETERS.names[struct.unpack_from("<H", data, 1)[0]]]
                return data[:3] + bytes(data[0] == 7) + bytes([bool(kind & STORABLE)])
            case CrtpPort.RPYT, 0:
                self._on_rpyt(data, now)
            case CrtpPort.LOCALIZATION, 0:
                self._post(now, Packet.POSITION, *struct.unpack("<3f", data))
            case CrtpPort.LOCALIZATION, 1 if data[0] == 8:
                self._post(now, Packet.POSE, *struct.unpack("<x7f", data))
            case CrtpPort.SUPERVISOR, _ if not has_supervisor_port:
                pass
            case CrtpPort.LOCALIZATION | CrtpPort.SUPERVISOR, 1 if data[0] in (3, 4):
                self._post(now, Packet.EMERGENCY if data[0] == 3 else Packet.KEEP_ALIVE)
            case (CrtpPort.SUPERVISOR, 1) | (CrtpPort.PLATFORM, 0) if data[0] == 1:
                # The reply always claims success, although the model may refuse to arm. Disarming is never refused.
                self._post(now, Packet.ARM, data[1])
                reply = bytes([0x81 if port == CrtpPort.SUPERVISOR else 1, 1, data[1]])
                return reply[:2] if self.protocol <= _SHORT_ARMING_REPLY_PROTOCOL else reply
        return None

    def _post(self, now: float, kind: Packet, *values: float) -> None:
        self._world.post(self._index, now, kind, values, self.on_radio)

    def _on_packed_poses(self, layout: struct.Struct, data: bytes, now: float) -> None:
        for start in range(0, len(data) - layout.size + 1, layout.size):
            if data[start] == self.radio_id:
                _, x, y, z, *packed = layout.unpack_from(data, start)
                attitude = _quaternion(packed[0]) if packed else []
                self._post(now, Packet.POSE if packed else Packet.POSITION, x / 1000, y / 1000, z / 1000, *attitude)

    def _on_parameter(self, data: bytes, now: float, *, write: bool) -> bytes:
        name = PARAMETERS.names[struct.unpack_from("<H", data)[0]]
        layout = "<B" if PARAMETERS.types[name] & 0x0F == U8 else "<f"
        if not write:
            value = self.passes_self_test if name == "system.selftestPassed" else self.parameters.get(name, 0.0)
            return data[:2] + b"\0" + struct.pack(layout, value if layout == "<f" else int(value))
        if not PARAMETERS.types[name] & READ_ONLY:
            (self.parameters[name],) = struct.unpack(layout, data[2:])
            self._world.set_parameters(self._index, {name: self.parameters[name]})
            self.parameters["kalman.resetEstimation"] = 0
        if self.parameters["stabilizer.stop"]:
            self._post(now, Packet.EMERGENCY)
        return data

    def _post_attitude(self, now: float, counts: int, degrees: tuple[float, ...], *, rates: bool, rpyt: bool) -> None:
        self._post(now, Packet.RATE if rates else Packet.ANGLE, counts, *map(math.radians, degrees), rpyt)

    def _on_rpyt(self, data: bytes, now: float) -> None:
        roll, nose_up, clockwise, counts = struct.unpack("<fffH", data)
        self._thrust_locked &= counts != 0
        counts = 0 if self._thrust_locked or counts < _MIN_RPYT_COUNTS else min(counts, _MAX_RPYT_COUNTS)
        rates = self.parameters["flightmode.stabModeRoll"] == 0
        self._post_attitude(now, counts, (roll, -nose_up, -clockwise), rates=rates, rpyt=True)

    def _on_generic_setpoint(self, data: bytes, now: float) -> None:
        if data[0] == 11 and self.protocol >= _MANUAL_PROTOCOL:  # a manual setpoint
            roll, nose_up, yaw_rate, counts, rates = struct.unpack("<xfffHB", data)
            self._post_attitude(now, counts, (roll, -nose_up, yaw_rate), rates=rates == 1, rpyt=False)
        elif data[0] == 6:  # a full state
            fields = struct.unpack("<x9hI3h", data)
            thousandths = [field / 1000 for field in fields]
            self._post(now, Packet.FULL_STATE, *thousandths[:9], _heading(fields[9]), *thousandths[10:])
        else:  # a stop setpoint, or a type that this firmware does not know
            self._post(now, Packet.ZERO)

    def _on_log_command(self, data: bytes, now: float) -> bytes:
        command, block = data[0], data[1] if len(data) > 1 else 0
        if command == _LogCommand.RESET:
            self.delete_log_blocks()
        elif command in (_LogCommand.CREATE, _LogCommand.APPEND):
            # cflib ends a long request with a surplus type byte, which the firmware ignores.
            items = struct.iter_unpack("<BH", data[2 : 2 + (len(data) - 2) // 3 * 3])
            variables = [(LOGGED.names[number], _LOG_LAYOUTS[kind & 0x0F]) for kind, number in items]
            variables = (self._blocks.get(block, []) if command == _LogCommand.APPEND else []) + variables
            if struct.calcsize("<" + "".join(layout for _, layout in variables)) > _MAX_BLOCK_SIZE:
                return bytes([command, block, errno.E2BIG])
            self._blocks[block] = variables
        elif block not in self._blocks:
            return bytes([command, block, errno.ENOENT])
        elif command == _LogCommand.START:
            self._running[block] = (data[2] / 100, now)
        else:  # a request to stop the block or to delete it
            self._running.pop(block, None)
        return bytes([command, block, 0])

    def telemetry(self, now: float) -> list[bytes]:
        """Return the log packets that are due."""
        due = [(block, period, time) for block, (period, time) in self._running.items() if now >= time]
        if not due:
            return []
        vehicle_state = self._world.vehicle_states[self._index]
        packets, stamp = [], (int(1000 * (now - max(self._awake_from, 0.0))) % (1 << 24)).to_bytes(3, "little")
        for block, period, time in due:
            self._running[block] = (period, max(time + period, now))
            fields = [
                _field(layout, VARIABLES[name](vehicle_state) if name in VARIABLES else 0)
                for name, layout in self._blocks[block]
            ]
            packets.append(_packet(CrtpPort.LOG, 2, bytes([block]) + stamp + b"".join(fields)))
        return packets
