"""A Crazyradio over USB: find it, send one packet, and get it back after an error or an unplugging."""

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

BROADCAST = bytes.fromhex("FFE7E7E7E7")
TRANSFER_TIME = 0.1  # s; an exchange takes a hundredth of that
REOPEN_PERIOD = 0.05
_OUT, _IN, _VENDOR, _SET_INLINE = 0x01, 0x81, 0x40, 0x23
_WANTS_ACK, _ACKED, _BAD_SETTINGS = 0x10, 0x01, 0x04
_FIRST_INLINE, _SWARM_BUILD = 0x0501, 0x9955  # the latter is the PA firmware that Crazyswarm broadcasts with
_MARKER = bytes([9, 2, 255, *BROADCAST, 0xFF])  # on no channel, so it is answered as "bad settings" and never sent
_MOST_STALE = 16  # replies; the dongle queues ten commands
_REMEDIES = {
    errno.EACCES: "this user may not open it. On Linux, install Bitcraze's udev rule, and plug it in again",
    errno.EBUSY: "another program has it. Close cfclient, Crazyswarm or the other flight",
}


class Dongle:
    def __init__(self, which: str, addresses: Sequence[Address], clock: Clock, backend: Any = None) -> None:
        """Raises LinkFailure. `which` is an index or a serial number, and `backend` pyusb's."""
        self._clock, self._backend = clock, backend or libusb_package.get_libusb1_backend()
        self._timeout = math.ceil(1000 * TRANSFER_TIME / clock.scale)
        self._radio: Any = None
        self._acknowledging, self._in_step, self._reopened = True, True, -math.inf
        self.errors, self.unpluggings, self._left_usb = 0, 0, False
        try:
            device = self._choose(which)
            self._serial, self._version = device.serial_number, device.bcdDevice
            self.inline = self._is_second_generation and self._version >= _FIRST_INLINE and suit_inline(addresses)
            self._open(device)
        except (usb.core.USBError, usb.core.NoBackendError, ValueError) as error:
            # pyusb raises ValueError for a serial number that it is not allowed to read.
            number = errno.EACCES if type(error) is ValueError else getattr(error, "errno", 0)
            remedy = _REMEDIES.get(number or 0, f"{error}. Plug it in again, or into another port")
            raise LinkFailure(f"Crazyradio {which} cannot be opened: {remedy}") from error

    @property
    def present(self) -> bool:
        return self._radio is not None

    @property
    def _is_second_generation(self) -> bool:
        return 0x0100 <= self._version < 0x9900

    @property
    def model(self) -> str:
        kind = "2.0" if self._is_second_generation else "PA"
        minor = f"{self._version & 0xFF:x}"
        return f"Crazyradio {kind}, firmware {self._version >> 8:x}.{minor}"

    @property
    def shouts(self) -> bool:
        """Whether it can be trusted to broadcast outside inline mode."""
        return self._version == _SWARM_BUILD

    def cannot_reach(self, address: Address) -> str:
        """Why not, with the remedy; empty if it can."""
        if not self._is_second_generation or (address.channel <= HIGHEST_CHANNEL and address.rate):
            return ""
        what = f"channel {address.channel} (the limit is {HIGHEST_CHANNEL})" if address.rate else "250K"
        return f"a Crazyradio 2.0 cannot use {what}. Change that on the vehicle with cfclient, and in its uri"

    def _devices(self) -> list[Any]:
        return list(usb.core.find(idVendor=CRADIO_VID, idProduct=CRADIO_PID, find_all=True, backend=self._backend))

    def _choose(self, which: str) -> Any:
        devices = self._devices()
        if is_index(which):
            chosen = devices[int(which) :]
        else:
            chosen = [device for device in devices if device.serial_number.upper() == which]
        if not chosen:
            raise LinkFailure(
                f"there is no Crazyradio {which}: {len(devices) or 'none'} found on USB. Plug it in, or use "
                "--radios to spread the fleet over those that you have"
            )
        return chosen[0]

    def _open(self, device: Any) -> None:
        radio = Crazyradio(device=device)
        radio.set_arc(0)  # the scheduler knows better what is worth repeating
        if self.inline:  # last, since most other requests switch it off
            device.ctrl_transfer(_VENDOR, _SET_INLINE, 1, 0, (), self._timeout)
        self._radio, self._acknowledging, self._in_step, self._left_usb = radio, True, False, False

    def close(self) -> None:
        radio, self._radio = self._radio, None
        with contextlib.suppress(usb.core.USBError):
            if radio:
                if self.inline:  # older programs do not expect it
                    radio.handle.ctrl_transfer(_VENDOR, _SET_INLINE, 0, 0, (), self._timeout)
                radio.close()

    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None:
        """What the acknowledgement carried; None if there was none, whatever the reason."""
        try:
            if self._radio is None and not self._reopen():
                return None
            if not self._in_step:
                self._discard_stale_replies()
            pipe = BROADCAST if broadcast else address.pipe
            return (self._inline if self.inline else self._plain)(address, pipe, packet, not broadcast)
        except usb.core.USBError as error:
            self.errors += self.present
            if error.errno == errno.ENODEV:
                self._note_absence()
            if error.errno == errno.ENODEV or (not self._in_step and error.errno != errno.ETIMEDOUT):
                self.close()
            self._in_step = False
            return None

    def _reopen(self) -> bool:
        """By its serial number, since an index may by now be another dongle's."""
        time.sleep(max(0.0, self._reopened + REOPEN_PERIOD - self._clock.local()) / self._clock.scale)
        self._reopened = self._clock.local()
        for device in self._devices():
            with contextlib.suppress(ValueError, usb.core.USBError):
                if device.serial_number == self._serial:
                    self._open(device)
                    return True
        self._note_absence()
        return False

    def _note_absence(self) -> None:
        self.unpluggings, self._left_usb = self.unpluggings + (not self._left_usb), True

    def _discard_stale_replies(self) -> None:
        """A reply does not say whose it is, so one left over would give each vehicle another's telemetry."""
        radio = self._radio
        if self.inline:
            radio.handle.write(_OUT, _MARKER, self._timeout)
            for _ in range(_MOST_STALE):
                if self._is_marker(radio.handle.read(_IN, 64, self._timeout)):
                    break
        else:
            radio.current_address = radio.current_channel = radio.current_datarate = None
            radio.set_ack_enable(True)  # by its end, all that was sent before has been answered
            self._acknowledging = True
            with contextlib.suppress(usb.core.USBTimeoutError):
                for _ in range(_MOST_STALE):
                    radio.handle.read(_IN, 64, max(1, self._timeout // 50))
        self._in_step = True

    @staticmethod
    def _is_marker(reply: Any) -> bool:
        return len(reply) < 2 or bool(reply[1] & _BAD_SETTINGS)  # 5.1 answers with one byte

    def _inline(self, address: Address, pipe: bytes, packet: bytes, wants_ack: bool) -> bytes | None:
        handle = self._radio.handle
        header = bytes([8 + len(packet), address.rate | _WANTS_ACK * wants_ack, address.channel])
        handle.write(_OUT, header + pipe + packet, self._timeout)
        for _ in range(_MOST_STALE):
            if not self._is_marker(reply := handle.read(_IN, 64, self._timeout)):
                break
        return reply[2:].tobytes() if len(reply) > 1 and reply[1] & _ACKED else None

    def _plain(self, address: Address, pipe: bytes, packet: bytes, wants_ack: bool) -> bytes | None:
        radio = self._radio
        radio.set_channel(address.channel)  # each asks the dongle only for a change
        radio.set_data_rate(address.rate)
        radio.set_address(tuple(pipe))
        if wants_ack != self._acknowledging:
            radio.set_ack_enable(wants_ack)
            self._acknowledging = wants_ack
        radio.handle.write(_OUT, packet, self._timeout)
        if not wants_ack:
            return None
        reply = radio.handle.read(_IN, 64, self._timeout)
        return reply[1:].tobytes() if len(reply) and reply[0] & _ACKED else None
