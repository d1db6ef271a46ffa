"""A virtual Crazyflie's side of CRTP: handshake, tables, telemetry and setpoints.

Written from the protocol's description. It shares no encoding code with the link, so that a sign error in one
cannot cancel one in the other.
"""

import math
import struct
import zlib

from hil.world.craft import Packet, State
from hil.world.parameters import MODELLED
from hil.world.world import World
from onboard.maths.vectors import GRAVITY

NEWEST_PROTOCOL = 12
BOOT_TIME = 1.0  # s
_U8, _F32, _READ_ONLY = 8, 6, 0x40
_TYPES = dict.fromkeys(("stabilizer.estimator", "stabilizer.controller", "supervisor.tmblChckEn"), _U8)
_UNMODELLED: dict[str, tuple[int, float]] = {
    "stabilizer.stop": (_U8, 0),
    "commander.enHighLevel": (_U8, 0),
    "flightmode.stabModeRoll": (_U8, 1),
    "flightmode.stabModePitch": (_U8, 1),
    "flightmode.stabModeYaw": (_U8, 0),
    "kalman.resetEstimation": (_U8, 0),
    "kalman.initialX": (_F32, 0.0),
    "kalman.initialY": (_F32, 0.0),
    "kalman.initialZ": (_F32, 0.0),
    "firmware.modified": (_U8 | _READ_ONLY, 0),
}
_PARAMETERS = {name: _TYPES.get(name, _F32) for name in MODELLED} | {n: kind for n, (kind, _) in _UNMODELLED.items()}
_LOGGED = {"supervisor.info": 2, "pm.vbat": 7, "acc.z": 7} | {
    f"stateEstimate.{name}": 7 for name in ("roll", "pitch", "yaw", *"xyz")
}
_LOG_LAYOUTS = {1: "B", 2: "H", 3: "I", 4: "b", 5: "h", 6: "i", 7: "f", 8: "e"}
# supervisor.info: 0 can arm, 1 armed, 3 can fly, 4 flying, 5 tumbled, 6 locked, 7 crashed.
_INFO = {
    State.DISARMED: 0b1,
    State.READY: 0b1010,
    State.FLYING: 0b11010,
    State.LEVEL_OUT: 0b11010,
    State.LANDED: 0b1010,
    State.CRASHED: 0b10100000,
    State.LOCKED: 0b1000000,
}


def _packet(port: int, channel: int, payload: bytes) -> bytes:
    return bytes([port << 4 | 0x0C | channel]) + payload


def _table(types: dict[str, int], request: bytes) -> bytes:
    items = [bytes([kind]) + name.replace(".", "\0").encode() + b"\0" for name, kind in types.items()]
    if request[0] == 3:
        return struct.pack("<BHIBB", 3, len(items), zlib.crc32(b"".join(items)), 16, 128)
    return request[:3] + items[struct.unpack_from("<H", request, 1)[0]]


def _heading(packed: int) -> float:
    """From a quaternion packed as the index of its largest part and three signed 9-bit magnitudes."""
    largest, parts = packed >> 30, [0.0] * 4
    for place, index in enumerate(index for index in range(4) if index != largest):
        field = packed >> (20 - 10 * place) & 0x3FF
        parts[index] = (-1 if field & 0x200 else 1) * (field & 0x1FF) / 511 / math.sqrt(2)
    parts[largest] = math.sqrt(max(0.0, 1 - sum(part * part for part in parts)))
    x, y, z, w = parts
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def is_emergency_stop(datagram: bytes) -> bool:
    return len(datagram) == 2 and datagram[0] & 0xF3 in (0x91, 0x61) and datagram[1] == 3


def is_echo(datagram: bytes) -> bool:
    return datagram[0] & 0xF3 == 0xF0


class VirtualCrazyflie:
    def __init__(self, world: World, index: int, protocol: int = NEWEST_PROTOCOL) -> None:
        self._world, self._index, self.protocol = world, index, protocol
        self._awake_from = -math.inf
        self.power_cycles = 0
        self._boot()

    def _boot(self) -> None:
        self.parameters = self._world.stock_parameters(self._index) | {
            n: value for n, (_, value) in _UNMODELLED.items()
        }
        self._blocks: dict[int, list[tuple[str, str]]] = {}
        self._running: dict[int, tuple[float, float]] = {}  # period and next time
        self._thrust_locked = True
        self._world.power_cycle(self._index)

    def receive(self, datagram: bytes, now: float) -> bytes | None:
        """Act on one packet that the radio delivers at the world's time `now`; returns the reply, if any."""
        port, channel, data = datagram[0] >> 4, datagram[0] & 3, datagram[1:]
        if datagram[0] & 0xF3 == 0xF3 and data[:1] == b"\xfe":  # for the radio chip, which can switch the rest
            if data[1:] in (b"\x02", b"\x03"):
                self.power_cycles += data[1] == 3 and self._awake_from == math.inf
                self._awake_from = math.inf if data[1] == 2 else now + BOOT_TIME
                self._boot()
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
            case 15, 0:
                return data
            case 15, 1:
                return b"Bitcraze Crazyflie".ljust(30, b"\0")
            case 13, 1 if data[0] == 0:
                return struct.pack("<Bi", 0, self.protocol)
            case 4, 0:
                return b"\x01\x00"
            case 5, 0:
                return _table(_LOGGED, data)
            case 5, 1:
                return self._control_logging(data, now)
            case 2, 0:
                return _table(_PARAMETERS, data)
            case 2, 1 | 2:
                return self._parameter(data, now, write=channel == 2)
            case 3, 0:
                self._rpyt(data, now)
            case 7, 0:
                self._generic(data, now)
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
        self._world.post(self._index, now, kind, values)

    def _parameter(self, data: bytes, now: float, *, write: bool) -> bytes:
        name = list(_PARAMETERS)[struct.unpack_from("<H", data)[0]]
        layout = "<f" if _PARAMETERS[name] == _F32 else "<B"
        if not write:
            value = self.parameters[name]
            return data[:2] + b"\0" + struct.pack(layout, value if layout == "<f" else int(value))
        if not _PARAMETERS[name] & _READ_ONLY:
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
            self._blocks.clear()
            self._running.clear()
        elif command in (6, 7):
            items = struct.iter_unpack("<BH", data[2 : 2 + (len(data) - 2) // 3 * 3])  # less a stray type byte
            variables = [(list(_LOGGED)[number], _LOG_LAYOUTS[kind & 0x0F]) for kind, number in items]
            self._blocks[block] = (self._blocks.get(block, []) if command == 7 else []) + variables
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
        craft = self._world.crafts[self._index]
        roll, pitch, yaw = map(math.degrees, craft["believed_angles"].tolist())
        estimates = dict(
            zip(("roll", "pitch", "yaw", *"xyz"), (roll, -pitch, yaw, *craft["believed_position"]), strict=True)
        )
        values = {f"stateEstimate.{name}": value for name, value in estimates.items()}
        values |= {
            "supervisor.info": _INFO[craft["state"]] | (not craft["needs_arming"]) << 2,
            "pm.vbat": craft["volts"],
        }
        values["acc.z"] = craft["felt"][2] / GRAVITY
        packets = []
        for block, period, time in due:
            self._running[block] = (period, max(time + period, now))
            fields = [
                struct.pack(f"<{layout}", values[name] if layout in "fe" else int(values[name]))
                for name, layout in self._blocks[block]
            ]
            packets.append(
                _packet(5, 2, bytes([block]) + (int(1000 * now) % (1 << 24)).to_bytes(3, "little") + b"".join(fields))
            )
        return packets
