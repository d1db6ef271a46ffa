"""Commands as cflib calls, with the units and signs that each packet takes."""

import math
import struct
from typing import Any

from onboard.maths.compiled import Record
from onboard.records import Drive

OLDEST_PROTOCOL = 7
MANUAL_PROTOCOL = 10  # the first with the manual setpoint
FULL_SCALE = 65535
LEAST_COUNTS = 10001  # less is sent as motors off
MOST_RPYT_COUNTS = 60000  # the firmware's own cap
FULL_STATE_RANGE = 32.0  # its fields are 16 bits of thousandths
_MANUAL = 11  # its type among the generic setpoints
_ANGLE_MODES = ("flightmode.stabModeRoll", "flightmode.stabModePitch")


class CflibWire:
    def __init__(self, crazyflie: Any, max_thrust: float, send_orientation: bool) -> None:
        self._cf, self._max_thrust, self._send_orientation = crazyflie, max_thrust, send_orientation
        self._asked_for_angles = False
        self.last_position: tuple[float, float, float] | None = None

    def emergency_stop(self) -> None:
        self._cf.supervisor.send_emergency_stop()
        self._cf.commander.send_stop_setpoint()  # a landed vehicle ignores the first for up to 3 s

    def keep_alive(self) -> None:
        self._cf.supervisor.send_emergency_stop_watchdog()

    def request_arming(self) -> None:
        self._cf.supervisor.send_arming_request(True)

    def setpoint(self, command: Record) -> None:
        """cflib passes NaN on to the firmware, so a command with one is not sent, and the firmware's time-outs act."""
        if command["tracked"]:
            self._external_pose(command["external_position"].tolist(), command["external_attitude"].tolist())
        drive, counts = int(command["drive"]), FULL_SCALE * float(command["thrust"]) / self._max_thrust
        if drive == Drive.FULL_STATE:
            self._full_state(command)
        elif drive not in (Drive.RATES, Drive.LEVEL) or counts < LEAST_COUNTS:
            self._zero_thrust()
        else:
            values = command["rates"].tolist() if drive == Drive.RATES else [*command["angles"].tolist(), 0.0]
            if math.isfinite(counts + sum(values)):
                self._attitude(*map(math.degrees, values), counts=min(counts, FULL_SCALE), rates=drive == Drive.RATES)

    def _zero_thrust(self) -> None:
        if self._cf.platform.get_protocol_version() >= MANUAL_PROTOCOL:
            self._cf.commander.send_stop_setpoint()
        else:  # RPYT's thrust stays locked until a zero has been seen, and any one packet may be lost
            self._cf.commander.send_setpoint(0, 0, 0, 0)

    def _attitude(self, roll: float, pitch: float, yaw_rate: float, *, counts: float, rates: bool) -> None:
        if self._cf.platform.get_protocol_version() >= MANUAL_PROTOCOL:
            from cflib.crtp.crtpstack import CRTPPacket, CRTPPort  # here, since preflight wants only the constants

            packet = CRTPPacket()  # cflib's own call stops at 60000 counts, and a weak vehicle needs them all
            packet.set_header(CRTPPort.COMMANDER_GENERIC, 0)
            packet.data = struct.pack("<BfffH?", _MANUAL, roll, -pitch, yaw_rate, int(counts), rates)  # pitch: nose up
            self._cf.send_packet(packet)
            return
        # Parameters say whether RPYT holds rates or angles. Until the change is confirmed, zero suits both.
        if not rates and any(self._cf.param.get_value(name) != "1" for name in _ANGLE_MODES):
            for name in () if self._asked_for_angles else _ANGLE_MODES:
                self._cf.param.set_value(name, 1)
            self._asked_for_angles, roll, pitch = True, 0.0, 0.0
        self._cf.commander.send_setpoint(
            roll, pitch, -yaw_rate, int(min(counts, MOST_RPYT_COUNTS))
        )  # its yaw is left-handed

    def _full_state(self, command: Record) -> None:
        vectors = [command[field].tolist() for field in ("position", "velocity", "acceleration", "rates")]
        if all(abs(value) < FULL_STATE_RANGE for vector in vectors for value in vector):
            half = float(command["heading"]) / 2
            attitude = (0.0, 0.0, math.sin(half), math.cos(half))
            self._cf.commander.send_full_state_setpoint(
                *vectors[:3], attitude, *vectors[3]
            )  # in rad/s, despite its docs

    def _external_pose(self, position: list[float], attitude: list[float]) -> None:
        if not math.isfinite(sum(position)):
            return
        if self._send_orientation and math.isfinite(sum(attitude)):
            self._cf.extpos.send_extpose(*position, *attitude)
        else:
            self._cf.extpos.send_extpos(*position)
        self.last_position = position[0], position[1], position[2]
