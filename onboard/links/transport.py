"""What the radio thread sends through: a `radio.dongle.Dongle`, or a direct `udp://` or `usb://` link."""

import threading
from collections.abc import Callable
from typing import Protocol

from cflib.crtp.crtpstack import CRTPPacket
from cflib.crtp.udpdriver import UdpDriver
from cflib.crtp.usbdriver import UsbDriver

from onboard.links import LinkFailure
from onboard.links.errors import ErrorCollector
from onboard.links.radio.address import Address

READ_TIMEOUT = 0.5  # wall seconds after which the reading thread checks whether it should end


class Transport(Protocol):
    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None:
        """Send one packet. Returns what the acknowledgement carried, or None if there was no acknowledgement."""

    def close(self) -> None: ...


class DirectTransport:
    """A `udp://` or `usb://` link through cflib's own driver. It behaves like a dongle with one vehicle."""

    def __init__(self, uri: str, errors: ErrorCollector) -> None:
        """Raises LinkFailure."""
        self._driver = UsbDriver() if uri.startswith("usb") else UdpDriver()
        self._errors, self._closed = errors, False
        try:
            self._driver.connect(uri, None, lambda _: None)  # The driver's later errors show as silence.
        except Exception as error:  # cflib raises bare Exceptions, and passes on what a bad uri causes.
            remedy = "Plug it in; on Linux it needs Bitcraze's udev rule" if uri.startswith("usb") else "Check its uri"
            cause = str(error).split("\n")[0] or type(error).__name__
            raise LinkFailure(f"{uri} cannot be opened ({cause}). {remedy}") from error

    def listen(self, on_packet: Callable[[bytes], None]) -> None:
        """Start a thread that passes on the vehicle's packets. They arrive at any time, not on acknowledgements."""
        guarded = self._errors.guard(on_packet)

        def read() -> None:
            while not self._closed:
                if packet := self._driver.receive_packet(READ_TIMEOUT):
                    guarded(bytes([packet.header, *packet.data]))

        threading.Thread(target=self._errors.guard(read), name="direct-link", daemon=True).start()

    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None:
        """Every packet counts as acknowledged, since this link cannot tell."""
        self._driver.send_packet(CRTPPacket(packet[0], packet[1:]))
        return b""

    def close(self) -> None:
        self._closed = True
        threading.Thread(target=self._driver.close, daemon=True).start()  # It takes a second, and nothing needs it.
