"""A virtual Crazyradio, as USB sees it: its control requests, its bulk transfers, and the time that they take.

It behaves as the Crazyradio 2.0's legacy_usb.c and the Crazyradio PA's main.c do, including their mistakes. It has no
clock. Each call is told the time, and returns when the dongle would have finished.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

# Firmware versions, as USB gives them in bcdDevice.
CRAZYRADIO_2 = 0x0504
CRAZYRADIO_PA = 0x0053
FIRST_INLINE = 0x0501
_SECOND_GENERATION = range(0x0100, 0x9900)

INLINE_CAPACITY = 1000  # packets a second in inline mode. It is the low end of what Bitcraze has published.
PLAIN_CAPACITY = 300  # packets a second to changing addresses without inline mode, as published
EXCHANGE_SHARE = 0.25  # of such a packet's time. The rest is the control request that changes the address.
CONTROL_TIME = 0.0025  # s for a control request, as published
RETRY_TIME = 0.0008  # s for each retry of a packet, as derived from the dongle's firmware
# The share of each published time that is assumed to be the dongle's own. The rest is the host's, and really passes
# while the host makes its next transfer.
DONGLE_SHARE = 0.7
# s by which a full packet and a full acknowledgement are longer on the air than at 2M, by the number of the data rate.
_EXTRA_AIR_TIME = {0: 0.0023, 1: 0.00033, 2: 0.0}
_HIGHEST_CHANNEL = 100  # of a Crazyradio 2.0
_MAX_PAYLOAD = 32  # bytes

# Control requests.
_SET_CHANNEL = 0x01
_SET_ADDRESS = 0x02
_SET_RATE = 0x03
_SET_RETRIES = 0x06
_SET_ACK = 0x10
_SET_INLINE = 0x23
_WITHOUT_EFFECT = (_SET_RATE, 0x04, 0x05, 0x20)  # an unknown rate, the power, the retry delay, and the carrier wave

_BAD_SETTINGS = 0x04  # a bit of the status of an inline reply


class RadioFrame(NamedTuple):
    """One packet on the air."""

    channel: int
    rate: int
    address: bytes
    payload: bytes


class UsbStall(Exception):
    """The dongle refuses a control request that its firmware does not know."""


class VirtualCrazyradio:
    """One dongle. It serves one transfer at a time, and `longest_wait` is the longest that one had to wait."""

    def __init__(
        self, version: int, capacity: float | None, transmit: Callable[[RadioFrame, float], bytes | None]
    ) -> None:
        """`capacity` is in packets a second to changing addresses. `transmit` returns an acknowledgement's payload."""
        self.version, self._transmit = version, transmit
        self._is_second_generation = version in _SECOND_GENERATION
        self._has_inline = self._is_second_generation and version >= FIRST_INLINE
        if self._has_inline:
            self.exchange_time, self._control_time = 1 / (capacity or INLINE_CAPACITY), CONTROL_TIME
        else:
            period = 1 / (capacity or PLAIN_CAPACITY)
            self.exchange_time, self._control_time = EXCHANGE_SHARE * period, (1 - EXCHANGE_SHARE) * period
        self._free_at, self.longest_wait = -math.inf, 0.0
        self.power_up()

    def power_up(self) -> None:
        """Return to the settings with which the firmware starts."""
        self._channel, self._address = 42, b"\xe7" * 5
        self._rate = self._rate_on_air = 2  # What was asked for and what is used can differ on a Crazyradio 2.0.
        self._wants_ack, self._retries = True, 3
        self._inline_mode = 0  # 1 is inline mode, and 2 adds the signal's strength to each reply.

    def _occupy(self, seconds: float, now: float) -> float:
        """Keep the dongle busy with one more job, and return when that ends."""
        self.longest_wait = max(self.longest_wait, self._free_at - now)
        self._free_at = max(self._free_at + seconds, now + DONGLE_SHARE * seconds)
        return self._free_at

    def control(self, request: int, value: int, data: bytes, now: float) -> float:
        """Serve a control request, and return when it is done. Raises UsbStall."""
        if request == _SET_INLINE and self._has_inline and value <= 2:
            self._inline_mode = value
        elif request == _SET_RETRIES:
            self._retries = value & 15
        elif request in (_SET_CHANNEL, _SET_ADDRESS, _SET_ACK) or (request == _SET_RATE and value < 3):
            self._inline_mode = 0
            if request == _SET_CHANNEL:
                self._channel = value
            elif request == _SET_ACK:
                self._wants_ack = bool(value)
            elif request == _SET_RATE:
                self._rate = value
                if value or not self._is_second_generation:  # A Crazyradio 2.0 has no 250K.
                    self._rate_on_air = value
            elif len(data) == 5:
                self._address = data
        elif request not in _WITHOUT_EFFECT:
            raise UsbStall
        return self._occupy(self._control_time, now)

    def write(self, data: bytes, now: float) -> tuple[float, bytes | None]:
        """Serve a bulk transfer to the dongle. Returns when it is done, and the reply that can then be read, if any."""
        payloads = [data[:_MAX_PAYLOAD]]
        if self._inline_mode:
            self._rate, self._wants_ack, self._channel = data[1] & 3, bool(data[1] & 0x10), data[2]
            self._address, payloads = data[3:8], [data[8 : data[0]]]
            # The firmware mistakes this field for an enumeration that starts at 1M, so 2 leaves the rate as it was.
            self._rate_on_air = {0: 1, 1: 2}.get(self._rate, self._rate_on_air)
        elif not self._wants_ack and len(data) > _MAX_PAYLOAD:  # This is how Crazyswarm sends two broadcasts at once.
            half = len(data) // 2
            payloads = [data[:half], data[half : 2 * half]]
        rssi = bytes(self._inline_mode == 2)
        if self._is_second_generation and (self._rate == 0 or self._channel > _HIGHEST_CHANNEL):
            gives_status = self._inline_mode and self.version > FIRST_INLINE
            reply = bytes([2 + len(rssi), _BAD_SETTINGS]) + rssi if gives_status else b"\0"
            return self._occupy(self.exchange_time, now), reply
        for payload in payloads:
            ack, retries = self._send(payload, now)
        status = (ack is not None) | retries << 4
        if self._inline_mode:
            return self._free_at, bytes([2 + len(rssi) + len(ack or b""), status]) + rssi + (ack or b"")
        if not self._wants_ack:
            return self._free_at, None
        return self._free_at, b"\0" if ack is None else bytes([status]) + ack

    def _send(self, payload: bytes, now: float) -> tuple[bytes | None, int]:
        """Return the payload of the acknowledgement, if one came, and the number of retries."""
        frame = RadioFrame(self._channel, self._rate_on_air, self._address, payload)
        extra_time = _EXTRA_AIR_TIME[self._rate_on_air]
        ack, retries = self._transmit(frame, self._occupy(self.exchange_time + extra_time, now)), 0
        while self._wants_ack and ack is None and retries < self._retries:
            ack, retries = self._transmit(frame, self._occupy(RETRY_TIME + extra_time, now)), retries + 1
        return (ack, retries) if self._wants_ack else (None, 0)
