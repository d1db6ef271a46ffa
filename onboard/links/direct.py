"""A `udp://` or `usb://` link through cflib's own driver, made to look like a dongle with one vehicle."""

import threading
from collections.abc import Callable

from cflib.crtp.crtpstack import CRTPPacket
from cflib.crtp.udpdriver import UdpDriver
from cflib.crtp.usbdriver import UsbDriver

from onboard.links import LinkFailure
from onboard.links.radio.address import Address


class DirectPort:
    def __init__(self, uri: str) -> None:
        """Raises LinkFailure."""
        self._driver, self._closed = UsbDriver() if uri.startswith("usb") else UdpDriver(), False
        try:
            self._driver.connect(uri, None, lambda _: None)  # its errors show as silence
        except Exception as error:  # cflib raises bare Exceptions
            remedy = "Plug it in; on Linux it needs Bitcraze's udev rule" if uri.startswith("usb") else "Check its uri"
            raise LinkFailure(f"{uri} cannot be opened ({str(error).splitlines()[0]}). {remedy}") from error

    def listen(self, hear: Callable[[bytes], None]) -> None:
        """Replies come when they will, and not on acknowledgements."""

        def read() -> None:
            while not self._closed:
                if packet := self._driver.receive_packet(0.5):
                    hear(bytes([packet.header, *packet.data]))

        threading.Thread(target=read, name="direct", daemon=True).start()

    def exchange(self, address: Address, packet: bytes, broadcast: bool) -> bytes | None:
        self._driver.send_packet(CRTPPacket(packet[0], packet[1:]))
        return b""

    def close(self) -> None:
        self._closed = True
        threading.Thread(target=self._driver.close, daemon=True).start()  # it takes a second, and nothing waits on it
