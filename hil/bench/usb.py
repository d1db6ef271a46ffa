"""A pyusb backend whose Crazyradios are the bench's. Each transfer is a datagram over loopback, and its answer says
when the dongle would have finished.
"""

import errno
import socket
import struct
import time
from collections import deque
from enum import IntEnum
from types import SimpleNamespace
from typing import Any, NamedTuple

import msgspec
import usb.backend
import usb.core

from hil.bench.crazyradio import OWN_SHARE
from swarmbus.bus import LOOPBACK

REQUEST = struct.Struct("<BBHd")  # transfer, dongle, plugging, bus time; then the data
ANSWER = struct.Struct("<BBddd")  # as `UsbReply`; then the data
MOST_OWED, IN_A_ROW = 0.01, 0.001  # s
_LIST_TIME = 5.0  # wall seconds
_SERIAL = 3  # the index of that string


class Transfer(IntEnum):
    LIST = 0
    CONTROL = 1  # the data begins with the request and its value
    BULK = 2


class UsbReply(NamedTuple):
    transfer: int
    errno: int
    done: float  # the bus time at which the dongle has finished
    answered: float  # and at which the bench said so
    period: float  # s that this dongle takes for a packet at the least


class Plugged(msgspec.Struct, frozen=True, array_like=True):
    number: int
    plugging: int  # a handle from before it was last plugged in is dead
    version: int
    serial: str


def _error(number: int) -> Exception:
    kind = usb.core.USBTimeoutError if number == errno.ETIMEDOUT else usb.core.USBError
    error: Exception = kind(errno.errorcode[number], None, number)
    return error


class _Handle:
    """A dongle is never late for want of a processor, as the bench may be. So the next transfer in a row is dated
    back by the bench's lateness, and by none of the node's own.
    """

    def __init__(self, port: int, scale: float, device: Plugged) -> None:
        self.device, self._scale = device, scale
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.connect((LOOPBACK, port))
        self._unread: deque[tuple[UsbReply, bytes]] = deque(maxlen=64)  # bulk answers that came before another's
        self._last, self._returned, self._sent = UsbReply(0, 0, 0.0, 0.0, 0.0), 0.0, 0.0

    def _now(self) -> float:
        return time.monotonic() * self._scale

    def send(self, transfer: Transfer, data: bytes) -> None:
        now, owed = self._now(), min(max(self._last.answered - self._last.done, 0.0), MOST_OWED)
        self._sent = now - owed * (now - self._returned < IN_A_ROW)
        try:
            self.socket.send(REQUEST.pack(transfer, self.device.number, self.device.plugging, self._sent) + data)
        except OSError:
            raise _error(errno.ENODEV) from None

    def _next_answer(self, transfer: Transfer, seconds: float) -> tuple[UsbReply, bytes]:
        if transfer == Transfer.BULK and self._unread:
            return self._unread.popleft()
        if self.socket.gettimeout() != seconds:
            self.socket.settimeout(seconds)
        while True:
            try:
                datagram = self.socket.recv(4096)
            except OSError as error:
                raise _error(errno.ETIMEDOUT if isinstance(error, TimeoutError) else errno.ENODEV) from None
            answer = UsbReply(*ANSWER.unpack_from(datagram))
            if answer.transfer == transfer:
                return answer, datagram[ANSWER.size :]
            if answer.transfer == Transfer.BULK:
                self._unread.append((answer, datagram[ANSWER.size :]))

    def _sleep_until(self, stamp: float) -> None:
        if (left := stamp - self._now()) > 0:
            time.sleep(left / self._scale)

    def receive(self, transfer: Transfer, seconds: float) -> bytes:
        period = self._last.period  # to sleep first saves waking twice
        self._sleep_until(max(self._last.done + period, self._sent + OWN_SHARE * period))
        self._last, data = self._next_answer(transfer, seconds)
        self._sleep_until(self._last.done)
        self._returned = self._now()
        if self._last.errno:
            raise _error(self._last.errno)
        return data


def _descriptor(zeros: str, **fields: int) -> SimpleNamespace:
    return SimpleNamespace(
        **dict.fromkeys(f"bLength bDescriptorType {zeros}".split(), 0), **fields, extra_descriptors=[]
    )


class BenchUsb(usb.backend.IBackend):
    def __init__(self, port: int, time_scale: float) -> None:
        super().__init__()
        self._port, self._scale = port, time_scale

    def enumerate_devices(self) -> list[Plugged]:
        hub = _Handle(self._port, self._scale, Plugged(0, 0, 0, ""))
        with hub.socket:
            hub.send(Transfer.LIST, b"")
            return msgspec.msgpack.decode(hub.receive(Transfer.LIST, _LIST_TIME), type=list[Plugged])

    def get_device_descriptor(self, dev: Plugged) -> SimpleNamespace:
        return _descriptor(
            "bDeviceClass bDeviceSubClass bDeviceProtocol iManufacturer iProduct bus port_number port_numbers speed",
            bcdUSB=0x0200,
            bMaxPacketSize0=64,
            idVendor=0x1915,
            idProduct=0x7777,
            bcdDevice=dev.version,
            iSerialNumber=_SERIAL,
            bNumConfigurations=1,
            address=dev.number,
        )

    def get_configuration_descriptor(self, dev: Plugged, config: int) -> SimpleNamespace:
        return _descriptor(
            "wTotalLength iConfiguration bmAttributes bMaxPower", bNumInterfaces=1, bConfigurationValue=1
        )

    def get_interface_descriptor(self, dev: Plugged, intf: int, alt: int, config: int) -> SimpleNamespace:
        if intf or alt:
            raise IndexError("it has one interface")
        zeros = "bInterfaceNumber bAlternateSetting bInterfaceSubClass bInterfaceProtocol iInterface"
        return _descriptor(zeros, bNumEndpoints=2, bInterfaceClass=0xFF)

    def get_endpoint_descriptor(self, dev: Plugged, ep: int, intf: int, alt: int, config: int) -> SimpleNamespace:
        address = (0x01, 0x81)[ep]
        return _descriptor(
            "bInterval bRefresh bSynchAddress", bEndpointAddress=address, bmAttributes=2, wMaxPacketSize=64
        )

    def open_device(self, dev: Plugged) -> _Handle:
        return _Handle(self._port, self._scale, dev)

    def close_device(self, dev_handle: _Handle) -> None:
        dev_handle.socket.close()

    def get_configuration(self, dev_handle: _Handle) -> int:
        return 1

    def _nothing_to_do(self, *_: object) -> None:
        """The dongle's firmware keeps its radio's settings through all of these."""

    set_configuration = claim_interface = release_interface = reset_device = _nothing_to_do

    def ctrl_transfer(
        self, dev_handle: _Handle, kind: int, request: int, value: int, index: int, data: Any, timeout: int
    ) -> int:
        if kind == 0x80:  # a string, or the list of their languages
            text = (dev_handle.device.serial if value & 0xFF == _SERIAL else "\u0409").encode("utf-16-le")
            return _fill(data, bytes([2 + len(text), 3]) + text)
        dev_handle.send(Transfer.CONTROL, struct.pack("<BH", request, value) + bytes(data))
        dev_handle.receive(Transfer.CONTROL, timeout / 1000)
        return len(data)

    def bulk_write(self, dev_handle: _Handle, ep: int, intf: int, data: Any, timeout: int) -> int:
        dev_handle.send(Transfer.BULK, data.tobytes())
        return len(data)

    def bulk_read(self, dev_handle: _Handle, ep: int, intf: int, buff: Any, timeout: int) -> int:
        return _fill(buff, dev_handle.receive(Transfer.BULK, timeout / 1000))


def _fill(buffer: Any, data: bytes) -> int:
    size = min(len(buffer), len(data))
    memoryview(buffer)[:size] = data[:size]
    return size
