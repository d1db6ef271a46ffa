"""A virtual Crazyradio's side of USB, after the 2.0's legacy_usb.c and the PA's main.c."""

import math
from collections.abc import Callable
from typing import NamedTuple

CRAZYRADIO_2, CRAZYRADIO_PA = 0x0504, 0x0053  # bcdDevice
INLINE_FROM = 0x0501
CONTROL_TIME, RETRY_TIME = 0.0025, 0.0008  # s
OWN_SHARE = 0.7  # of each published time. The rest is the host's, and passes while it makes the next transfer
_SLOWER = (0.0023, 0.00033, 0.0)  # s more on the air at 250K and 1M
_CHANNEL, _ADDRESS, _RATE, _RETRIES, _ACKNOWLEDGE, _INLINE = 0x01, 0x02, 0x03, 0x06, 0x10, 0x23
_WITHOUT_EFFECT = (_RATE, 0x04, 0x05, 0x20)


class RadioFrame(NamedTuple):
    channel: int
    rate: int
    address: bytes
    payload: bytes


class Stall(Exception):
    """A request that this firmware does not know."""


class VirtualCrazyradio:
    def __init__(
        self, version: int, capacity: float | None, transmit: Callable[[RadioFrame, float], bytes | None]
    ) -> None:
        """`capacity` is packets a second to changing addresses. `transmit` returns an acknowledgement's payload."""
        self.version, self._transmit = version, transmit
        self._is_2 = 0x0100 <= version < 0x9900
        self._has_inline = self._is_2 and version >= INLINE_FROM
        period = 1 / (capacity or (1000 if self._has_inline else 300))
        self.exchange_time, self._control = (period, CONTROL_TIME) if self._has_inline else (period / 4, 3 * period / 4)
        self._free, self.longest_wait = -math.inf, 0.0
        self.power_up()

    def power_up(self) -> None:
        self._channel, self._rate, self._address = 42, 2, b"\xe7" * 5
        self._rate_on_air = 2
        self._wants_ack, self._retries, self._inline = True, 3, 0

    def _take(self, seconds: float, now: float) -> float:
        self.longest_wait = max(self.longest_wait, self._free - now)
        self._free = max(self._free + seconds, now + OWN_SHARE * seconds)
        return self._free

    def control(self, request: int, value: int, data: bytes, now: float) -> float:
        """Returns when it is done."""
        if request == _INLINE and self._has_inline and value <= 2:
            self._inline = value
        elif request == _RETRIES:
            self._retries = value & 15
        elif request in (_CHANNEL, _ADDRESS, _ACKNOWLEDGE) or (request == _RATE and value < 3):
            self._inline = 0
            self._channel = value if request == _CHANNEL else self._channel
            self._address = data if request == _ADDRESS and len(data) == 5 else self._address
            if request == _RATE:
                self._rate, self._rate_on_air = value, self._rate_on_air if self._is_2 and not value else value
            self._wants_ack = bool(value) if request == _ACKNOWLEDGE else self._wants_ack
        elif request not in _WITHOUT_EFFECT:
            raise Stall
        return self._take(self._control, now)

    def write(self, data: bytes, now: float) -> tuple[float, bytes | None]:
        """A bulk transfer out. Returns when it is done, and what may then be read, if anything."""
        payloads = [data[:32]]
        if self._inline:
            self._rate, self._wants_ack, self._channel = data[1] & 3, bool(data[1] & 0x10), data[2]
            self._address, payloads = data[3:8], [data[8 : data[0]]]
            # The firmware takes this field for an enumeration that starts at 1M. So 2 leaves the radio as it was.
            self._rate_on_air = {0: 1, 1: 2}.get(self._rate, self._rate_on_air)
        elif not self._wants_ack and len(data) > 32:
            half = len(data) // 2
            payloads = [data[:half], data[half : 2 * half]]
        extra = bytes(self._inline == 2)  # the signal's strength
        if self._is_2 and (self._rate == 0 or self._channel > 100):
            says_why = self._inline and self.version > INLINE_FROM
            return self._take(self.exchange_time, now), bytes([2 + len(extra), 0x04]) + extra if says_why else b"\0"
        for payload in payloads:
            ack, retries = self._send(payload, now)
        status = (ack is not None) | retries << 4
        if self._inline:
            return self._free, bytes([2 + len(extra) + len(ack or b""), status]) + extra + (ack or b"")
        if not self._wants_ack:
            return self._free, None
        return self._free, b"\0" if ack is None else bytes([status]) + ack

    def _send(self, payload: bytes, now: float) -> tuple[bytes | None, int]:
        frame, slower = RadioFrame(self._channel, self._rate_on_air, self._address, payload), _SLOWER[self._rate_on_air]
        ack, retries = self._transmit(frame, self._take(self.exchange_time + slower, now)), 0
        while self._wants_ack and ack is None and retries < self._retries:
            ack, retries = self._transmit(frame, self._take(RETRY_TIME + slower, now)), retries + 1
        return (ack, retries) if self._wants_ack else (None, 0)
