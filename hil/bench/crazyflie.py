"""A virtual Crazyflie's side of CRTP: handshake, tables, telemetry and setpoints.

Written from the protocol's description. It shares no encoding code with the link, so that a sign error in one
cannot cancel one in the other.
"""

import math
import struct

from hil.bench.tables import LOGGED, PARAMETERS, READ_ONLY, STORABLE, U8, UNMODELLED
from hil.world.logged import VARIABLES
from hil.world.vehicle_state import Packet
from hil.world.world import World

NEWEST_PROTOCOL = 12
BOOT_TIME = 3.0  # s
_LOG_LAYOUTS = {1: "B", 2: "H", 3: "I", 4: "b", 5: "h", 6: "i", 7: "f", 8: "e"}
_MOST_LOGGED = 26  # bytes in a block
_PACKED_POSITION, _PACKED_POSE = struct.Struct("<B3h"), struct.Struct("<B3hI")


def _packet(port: int, channel: int, payload: bytes) -> bytes:
    return bytes([port << 4 | 0x0C | channel]) + payload


def _field(layout: str, value: float) -> bytes:
    if layout in "fe":
        return struct.pack(f"<{layout}", value)
    size = struct.calcsize(f"<{layout}")
    return (int(value) % 256**size).to_bytes(size, "little")


def _quaternion(packed: int) -> list[float]:
    """From one packed as the index of its largest part and three signed 9-bit magnitudes."""
    largest, parts = packed >> 30, [0.0] * 4
    for place, index in enumerate(index for index in range(4) if index != largest):
        field = packed >> (20 - 10 * place) & 0x3FF
        parts[index] = (-1 if field & 0x200 else 1) * (field & 0x1FF) / 511 / math.sqrt(2)
    parts[largest] = math.sqrt(max(0.0, 1 - sum(part * part for part in parts)))
    return parts


def _heading(packed: int) -> float:
    x, y, z, w = _quaternion(packed)
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def is_emergency_stop(datagram: bytes) -> bool:
    return len(datagram) == 2 and datagram[0] & 0xF3 in (0x91, 0x61) and datagram[1] == 3


def is_echo(datagram: bytes) -> bool:
    return datagram[0] & 0xF3 == 0xF0


class VirtualCrazyflie:
    def __init__(self, world: World, index: int, protocol: int = NEWEST_PROTOCOL) -> None:
        self._world, self._index, self.protocol = world, index, protocol
        self._awake_from = -math.inf
        self.on_radio, self.radio_id = False, -1  # a radio's model has then drawn what is lost
        self.passes_self_test = True
        self.power_cycles = 0
        self._boot()

    def _boot(self) -> None:
        unmodelled = {name: value for name, (_, value) in UNMODELLED.items()}
        self.parameters = self._world.stock_parameters(self._index) | unmodelled
        self._blocks: dict[int, list[tuple[str, str]]] = {}
        self._running: dict[int, tuple[float, float]] = {}  # period and next time
        self._thrust_locked = True
        self._world.power_cycle(self._index)

    def is_awake(self, now: float) -> bool:
        return now >= self._awake_from

    def switch(self, on: bool, now: float) -> None:
        if on == (self._awake_from == math.inf):
            self.power_cycles += on
            self._awake_from = now + BOOT_TIME if on else math.inf
            self._boot()

    def forget_logs(self) -> None:
        self._blocks.clear()
        self._running.clear()

    def receive(self, datagram: bytes, now: float) -> bytes | None:
        """Act on one packet that is delivered at the world's time `now`; returns the reply, if any."""
        port, channel, data = datagram[0] >> 4, datagram[0] & 3, datagram[1:]
        if datagram[0] & 0xF3 == 0xF3 and data[:1] == b"\xfe":  # over UDP there is no radio chip to take it
            if data[1:] in (b"\x02", b"\x03"):
                self.switch(data[1] == 3, now)
            return datagram
        if now < self._awake_from:
            return None
        try:
            reply = self._dispatch(port, channel, data, now)
        except (struct.error, IndexError, KeyError):
            self._post(now, Packet.EMERGENCY)  # the firmware asserts on a packet of the wrong length, and stops
            return None
        return None if reply is None else _packet(port, channel, reply)

    def _dispatch(self, port: int, channel: int, data: bytes, now: float) -> bytes | None:
        modern = self.protocol >= 12
        match port, channel:
            case 7, 0:
                self._generic(data, now)
            case 6, 1 if data[0] == 9:
                self._packed(_PACKED_POSE, data[1:], now)
            case 6, 2:
                self._packed(_PACKED_POSITION, data, now)
            case 15, 0:
                return data
            case 15, 1:
                return b"Bitcraze Crazyflie".ljust(30, b"\0")
            case 13, 1 if data[0] == 0:
                return struct.pack("<Bi", 0, self.protocol)
            case 4, 0:
                return b"\x01\x00"
            case 5, 0:
                return LOGGED.answer(data)
            case 5, 1:
                return self._control_logging(data, now)
            case 2, 0:
                return PARAMETERS.answer(data)
            case 2, 1 | 2:
                return self._parameter(data, now, write=channel == 2)
            case 2, 3 if data[0] in (2, 7):  # whether it can be stored; the newer form has a status too
                kind = PARAMETERS.types[PARAMETERS.names[struct.unpack_from("<H", data, 1)[0]]]
                return data[:3] + bytes(data[0] == 7) + bytes([bool(kind & STORABLE)])
            case 3, 0:
                self._rpyt(data, now)
            case 6, 0:
                self._post(now, Packet.POSITION, *struct.unpack("<3f", data))
            case 6, 1 if data[0] == 8:
                self._post(now, Packet.POSE, *struct.unpack("<x7f", data))
            case 6 | 9, 1 if data[0] in (3, 4) and (port == 6 or modern):
                self._post(now, Packet.EMERGENCY if data[0] == 3 else Packet.KEEP_ALIVE)
            case (9, 1) | (13, 0) if data[0] == 1 and (port == 13 or modern):
                self._post(now, Packet.ARM, data[1])
                return bytes([0x81 if port == 9 else 1, 1, data[1]])
        return None

    def _post(self, now: float, kind: Packet, *values: float) -> None:
        self._world.post(self._index, now, kind, values, self.on_radio)

    def _packed(self, layout: struct.Struct, data: bytes, now: float) -> None:
        for start in range(0, len(data) - layout.size + 1, layout.size):
            if data[start] == self.radio_id:
                _, x, y, z, *packed = layout.unpack_from(data, start)
                attitude = _quaternion(packed[0]) if packed else []
                self._post(now, Packet.POSE if packed else Packet.POSITION, x / 1000, y / 1000, z / 1000, *attitude)

    def _parameter(self, data: bytes, now: float, *, write: bool) -> bytes:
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

    def _attitude(self, now: float, counts: int, degrees: tuple[float, ...], *, rates: bool, rpyt: bool) -> None:
        self._post(now, Packet.RATE if rates else Packet.ANGLE, counts, *map(math.radians, degrees), rpyt)

    def _rpyt(self, data: bytes, now: float) -> None:
        roll, nose_up, clockwise, counts = struct.unpack("<fffH", data)
        self._thrust_locked &= counts != 0
        counts = 0 if self._thrust_locked or counts < 1000 else min(counts, 60000)
        rates = self.parameters["flightmode.stabModeRoll"] == 0
        self._attitude(now, counts, (roll, -nose_up, -clockwise), rates=rates, rpyt=True)

    def _generic(self, data: bytes, now: float) -> None:
        if data[0] == 11 and self.protocol >= 10:
            roll, nose_up, yaw_rate, counts, rates = struct.unpack("<xfffHB", data)
            self._attitude(now, counts, (roll, -nose_up, yaw_rate), rates=rates == 1, rpyt=False)
        elif data[0] == 6:
            fields = struct.unpack("<x9hI3h", data)
            thousandths = [field / 1000 for field in fields]
            self._post(now, Packet.FULL_STATE, *thousandths[:9], _heading(fields[9]), *thousandths[10:])
        else:  # a stop setpoint, or a type that this firmware does not know
            self._post(now, Packet.ZERO)

    def _control_logging(self, data: bytes, now: float) -> bytes:
        command, block = data[0], data[1] if len(data) > 1 else 0
        if command == 5:
            self.forget_logs()
        elif command in (6, 7):
            items = struct.iter_unpack("<BH", data[2 : 2 + (len(data) - 2) // 3 * 3])  # less a stray type byte
            variables = [(LOGGED.names[number], _LOG_LAYOUTS[kind & 0x0F]) for kind, number in items]
            variables = (self._blocks.get(block, []) if command == 7 else []) + variables
            if struct.calcsize("<" + "".join(layout for _, layout in variables)) > _MOST_LOGGED:
                return bytes([command, block, 7])
            self._blocks[block] = variables
        elif block not in self._blocks:
            return bytes([command, block, 2])
        elif command == 3:
            self._running[block] = (data[2] / 100, now)
        else:
            self._running.pop(block, None)
        return bytes([command, block, 0])

    def telemetry(self, now: float) -> list[bytes]:
        """The log packets that are due."""
        due = [(block, period, time) for block, (period, time) in self._running.items() if now >= time]
        if not due:
            return []
        vehicle_state = self._world.vehicle_states[self._index]
        packets, stamp = [], (int(1000 * (now - max(self._awake_from, 0.0))) % (1 << 24)).to_bytes(3, "little")
        for block, period, time in due:
            self._running[block] = (period, max(time + period, now))
            fields = [
                _field(layout, VARIABLES[n](vehicle_state) if n in VARIABLES else 0)
                for n, layout in self._blocks[block]
            ]
            packets.append(_packet(5, 2, bytes([block]) + stamp + b"".join(fields)))
        return packets
