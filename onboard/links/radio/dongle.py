"""A Crazyradio on USB: find it, exchange one packet at a time, and recover it after an error or an unplugging.

In inline mode, which a Crazyradio 2.0 has from firmware 5.1, each packet names its own channel and address. In plain
mode each change of those takes a USB request of its own. cflib has no inline mode, so we use it only to open the dongle
and to change its settings, and make the transfers ourselves.
"""

import contextlib
import errno
import math
import time
from collections.abc import Sequence
from typing import Any

import libusb_package
import usb.core
from cflib.drivers.crazyradio import CRADIO_PID, CRADIO_VID, Crazyradio

from onboard.links import LinkFailure
from onboard.links.radio.address import HIGHEST_CHANNEL, Address, is_index, suit_inline
from swarmbus.clock import Clock

BROADCAST = bytes.fromhex("FFE7E7E7E7")  # the address that every Crazyflie listens to, beside its own
TRANSFER_TIMEOUT = 0.1  # s. An exchange takes a hundredth of that.
DRAIN_TIMEOUT = 0.002  # s to wait for a stale reply, which is ready at once if there is one
REOPEN_PERIOD = 0.05  # s between searches for a dongle that has left USB. A stop may be waiting for it.
MAX_STALE_REPLIES = 16  # The dongle queues ten commands, so it cannot owe more replies than this.

# The dongle's USB interface.
_OUT_ENDPOINT = 0x01
_IN_ENDPOINT = 0x81
_MAX_TRANSFER = 64  # bytes
_VENDOR_REQUEST = 0x40
_SET_INLINE = 0x23
_INLINE_HEADER = 8  # bytes: the length, the data rate with _WANTS_ACK, the channel and the address
_WANTS_ACK = 0x10
_ACKED = 0x01  # a bit of a reply's status
_BAD_SETTINGS = 0x04  # another

# Firmware versions, as USB gives them in bcdDevice.
_SECOND_GENERATION = range(0x0100, 0x9900)
_FIRST_INLINE = 0x0501
_CRAZYSWARM_BUILD = 0x9955  # the firmware for the Crazyradio PA with which Crazyswarm broadcasts

# A packet on a channel that does not exist. It is never sent, and its reply can be told from any other.
_MARKER = bytes([_INLINE_HEADER + 1, 2, 255, *BROADCAST, 0xFF])
_REMEDIES = {
    errno.EACCES: "this user may not open it. On Linux, install Bitcraze's udev rule, and plug it in again",
    errno.EBUSY: "another program has it. Close cfclient, Crazyswarm or the other flight",
}


class Dongle:
    """Implements `Transport`. Only the radio thread uses it, but any thread may read its counters."""

    def __init__(self, name: str, addresses: Sequence[Address], clock: Clock, backend: Any = None) -> None:
        """Open the dongle with this index or serial number, through a pyusb `backend`. Raises LinkFailure."""
        self._clock, self._backend = clock, backend or libusb_package.get_libusb1_backend()
        self._timeout_ms = math.ceil(1000 * TRANSFER_TIMEOUT / clock.scale)
        self._drain_timeout_ms = math.ceil(1000 * DRAIN_TIMEOUT / clock.scale)
        self._radio: Any = None  # cflib's Crazyradio, while the dongle is open
        self._acks_enabled = True
        self._synchronised = True  # The next reply will belong to the next packet.
        self._last_search = -math.inf
        self._unplugged = False
        self.errors = 0  # failed transfers
        self.unpluggings = 0
        try:
            device = self._find(name)
            self._serial, self._version = device.serial_number, device.bcdDevice
            self._is_second_generation = self._version in _SECOND_GENERATION
            self.inline = self._is_second_generation and self._version >= _FIRST_INLINE and suit_inline(addresses)
            self._open(device)
        except (usb.core.USBError, usb.core.NoBackendError, ValueError) as error:
            # pyusb raises ValueError for a serial number that it is not allowed to read.
            number = errno.EACCES if type(error) is ValueError else getattr(error, "errno", 0)
            remedy = _REMEDIES.get(number or 0, f"{error}. Plug it in again, or into another port")
            raise LinkFailure(f"Crazyradio {name} cannot be opened: {remedy}") from error
        kind = "2.0" if self._is_second_generation else "PA"
        self.model = f"Crazyradio {kind}, firmware {self._version >> 8:x}.{self._version & 0xFF:x}"
        self.can_broadcast = self._version == _CRAZYSWARM_BUILD  # reliably, and without inline mode

    @property
    def present(self) -> bool:
        return self._radio is not None

    def why_unreachable(self, address: Address) -> str:
        """Return why this dongle cannot reach an address, with the remedy. The text is empty if it can."""
        if not self._is_second_generation or (address.channel <= HIGHEST_CHANNEL and address.rate):
            return ""
        what = f"channel {address.channel} (the limit is {HIGHEST_CHANNEL})" if address.rate else "250K"
        return f"a Crazyradio 2.0 cannot use {what}. Change that on the vehicle with cfclient, and in its uri"

    def _devices(self) -> list[Any]:
        return list(usb.core.find(idVendor=CRADIO_VID, idProduct=CRADIO_PID, find_all=True, backend=self._backend))

    def _find(self, name: str) -> Any:
        devices = self._devices()
        if is_index(name):
            chosen = devices[int(name) :]
        else:
            chosen = [device for device in devices if device.serial_number.upper() == name]
        if not chosen:
            raise LinkFailure(
                f"there is no Crazyradio {name}: {len(devices) or 'none'} found on USB. Plug it in, or use "
                "--radios to spread the fleet over those that you have"
            )
        return chosen[0]

    def _open(self, device: Any) -> None:
        radio = Crazyradio(device=device)
        radio.set_arc(0)  # The dongle makes no retries, because the scheduler knows better what is worth repeating.
        if self.inline:  # This comes last, since most other requests switch inline mode off.
            device.ctrl_transfer(_VENDOR_REQUEST, _SET_INLINE, 1, 0, (), self._timeout_ms)
        self._radio, self._acks_enabled = radio, True
        self._synchronised = self._unplugged = False

    def close(self) -> None:
        radio, self._radio = self._radio, None
        with contextlib.suppress(usb.core.USBError):
            if radio:
                if self.inline:  # Older programs do not expect to find the dongle in inline mode.
                    radio.handle.ctrl_transfer(_VENDOR_REQUEST, _SET_INLINE, 0, 0, (), self._timeout_ms)
                radio.close()

    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None:
        """Send one packet. Returns what the acknowledgement carried, or None if there was none for whatever reason."""
        try:
            if self._radio is None and not self._reopen():
                return None
            if not self._synchronised:
                self._discard_stale_replies()
            pipe = BROADCAST if broadcast else address.pipe
            exchange = self._exchange_inline if self.inline else self._exchange_plain
            return exchange(address, pipe, packet, not broadcast)
        except usb.core.USBError as error:
            self.errors += self.present
            if error.errno == errno.ENODEV:
                self._note_unplugged()
            failed_twice = not self._synchronised and error.errno != errno.ETIMEDOUT
            if error.errno == errno.ENODEV or failed_twice:
                self.close()  # The next exchange opens it again.
            self._synchronised = False
            return None

    def _reopen(self) -> bool:
        """Look for the dongle by its serial number, since its index may by now belong to another dongle."""
        time.sleep(max(0.0, self._last_search + REOPEN_PERIOD - self._clock.local()) / self._clock.scale)
        self._last_search = self._clock.local()
        for device in self._devices():
            with contextlib.suppress(ValueError, usb.core.USBError):
                if device.serial_number == self._serial:
                    self._open(device)
                    return True
        self._note_unplugged()
        return False

    def _note_unplugged(self) -> None:
        if not self._unplugged:
            self._unplugged = True
            self.unpluggings += 1

    def _discard_stale_replies(self) -> None:
        """A reply does not say whose it is, so one that is left over would give each vehicle another's telemetry."""
        radio = self._radio
        if self.inline:
            radio.handle.write(_OUT_ENDPOINT, _MARKER, self._timeout_ms)
            for _ in range(MAX_STALE_REPLIES):
                if self._answers_marker(radio.handle.read(_IN_ENDPOINT, _MAX_TRANSFER, self._timeout_ms)):
                    break
        else:
            radio.current_address = radio.current_channel = radio.current_datarate = None
            radio.set_ack_enable(True)  # When this request ends, all that was sent before it has been answered.
            self._acks_enabled = True
            with contextlib.suppress(usb.core.USBTimeoutError):
                for _ in range(MAX_STALE_REPLIES):
                    radio.handle.read(_IN_ENDPOINT, _MAX_TRANSFER, self._drain_timeout_ms)
        self._synchronised = True

    @staticmethod
    def _answers_marker(reply: Any) -> bool:
        return len(reply) < 2 or bool(reply[1] & _BAD_SETTINGS)  # Firmware 5.1 answers it with one byte.

    def _exchange_inline(self, address: Address, pipe: bytes, packet: bytes, wants_ack: bool) -> bytes | None:
        handle = self._radio.handle
        header = bytes([_INLINE_HEADER + len(packet), address.rate | _WANTS_ACK * wants_ack, address.channel])
        handle.write(_OUT_ENDPOINT, header + pipe + packet, self._timeout_ms)
        for _ in range(MAX_STALE_REPLIES):
            if not self._answers_marker(reply := handle.read(_IN_ENDPOINT, _MAX_TRANSFER, self._timeout_ms)):
                break
        return reply[2:].tobytes() if len(reply) > 1 and reply[1] & _ACKED else None

    def _exchange_plain(self, address: Address, pipe: bytes, packet: bytes, wants_ack: bool) -> bytes | None:
        radio = self._radio
        radio.set_channel(address.channel)  # Each of these three makes a USB request only if the value changes.
        radio.set_data_rate(address.rate)
        radio.set_address(tuple(pipe))
        if wants_ack != self._acks_enabled:
            radio.set_ack_enable(wants_ack)
            self._acks_enabled = wants_ack
        radio.handle.write(_OUT_ENDPOINT, packet, self._timeout_ms)
        if not wants_ack:
            return None
        reply = radio.handle.read(_IN_ENDPOINT, _MAX_TRANSFER, self._timeout_ms)
        return reply[1:].tobytes() if len(reply) and reply[0] & _ACKED else None
