"""A pyusb backend whose Crazyradios are the bench's virtual ones.

Each transfer is a datagram to `hil.bench.radios` over loopback. The reply says when the dongle would have finished, and
the backend sleeps until then, so that the node meets a real dongle's timing.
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

from hil.bench.crazyradio import DONGLE_SHARE
from swarmbus.bus import LOOPBACK

REQUEST_HEADER = struct.Struct("<BBHd")  # the transfer, the dongle's number and generation, and the bus time
REPLY_HEADER = struct.Struct("<BBddd")  # the fields of `UsbReply`. The data follows both headers.
MAX_BACKDATING = 0.01  # s by which a transfer is dated back. A longer stall of the bench does show as a slow dongle.
BACK_TO_BACK_TIME = 0.001  # s from a reply within which the next transfer counts as having waited for that reply
LIST_TIMEOUT = 5.0  # wall seconds for the list of dongles. It is generous, because pyusb gives no time-out for this.
MAX_UNREAD = 64  # bulk replies that are kept until they are read. It only bounds the memory.
_MAX_REPLY = 4096  # bytes, which is enough for the list of all dongles
_SERIAL_STRING = 3  # the index of the serial number among a device's strings
_GET_DESCRIPTOR = 0x80  # the type of the control requests with which pyusb reads strings


class Transfer(IntEnum):
    LIST = 0  # It asks which dongles are plugged in.
    CONTROL = 1  # Its data begins with the request and the request's value.
    BULK = 2


class UsbReply(NamedTuple):
    transfer: int
    errno: int
    done: float  # the bus time at which the dongle has finished
    answered: float  # the bus time at which the bench sent this reply
    period: float  # s, the least time that this dongle takes for a packet


class UsbDevice(msgspec.Struct, frozen=True, array_like=True):
    number: int
    generation: int  # It counts up when the dongle is plugged in again, which makes older handles fail.
    version: int
    serial: str


def usb_error(number: int) -> Exception:
    """Return the exception that pyusb raises for this errno."""
    kind = usb.core.USBTimeoutError if number == errno.ETIMEDOUT else usb.core.USBError
    error: Exception = kind(errno.errorcode[number], None, number)
    return error


class _DeviceHandle:
    """An open dongle.

    The bench may reply late because it had to wait for a processor, and a real dongle never does. So a transfer that
    follows straight after a late reply is dated back by the bench's lateness, but not by any of the node's own.
    """

    def __init__(self, port: int, scale: float, device: UsbDevice) -> None:
        self.device, self._scale = device, scale
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.connect((LOOPBACK, port))
        self._unread: deque[tuple[UsbReply, bytes]] = deque(maxlen=MAX_UNREAD)
        self._last = UsbReply(0, 0, 0.0, 0.0, 0.0)
        self._returned = self._sent = 0.0  # when `receive` last returned, and the date of the last transfer

    def _now(self) -> float:
        return time.monotonic() * self._scale

    def send(self, transfer: Transfer, data: bytes) -> None:
        now, lateness = self._now(), min(max(self._last.answered - self._last.done, 0.0), MAX_BACKDATING)
        self._sent = now - lateness if now - self._returned < BACK_TO_BACK_TIME else now
        try:
            self.socket.send(
                REQUEST_HEADER.pack(transfer, self.device.number, self.device.generation, self._sent) + data
            )
        except OSError:
            raise usb_error(errno.ENODEV) from None

    def _next_reply(self, transfer: Transfer, seconds: float) -> tuple[UsbReply, bytes]:
        if transfer == Transfer.BULK and self._unread:
            return self._unread.popleft()
        if self.socket.gettimeout() != seconds:
            self.socket.settimeout(seconds)
        while True:
            try:
                datagram = self.socket.recv(_MAX_REPLY)
            except OSError as error:
                raise usb_error(errno.ETIMEDOUT if isinstance(error, TimeoutError) else errno.ENODEV) from None
            reply = UsbReply(*REPLY_HEADER.unpack_from(datagram))
            if reply.transfer == transfer:
                return reply, datagram[REPLY_HEADER.size :]
            if reply.transfer == Transfer.BULK:  # It came while we waited for the end of a control request.
                self._unread.append((reply, datagram[REPLY_HEADER.size :]))

    def _sleep_until(self, stamp: float) -> None:
        if (left := stamp - self._now()) > 0:
            time.sleep(left / self._scale)

    def receive(self, transfer: Transfer, seconds: float) -> bytes:
        period = self._last.period  # Sleeping before the read saves waking twice, for the reply and for its time.
        self._sleep_until(max(self._last.done + period, self._sent + DONGLE_SHARE * period))
        self._last, data = self._next_reply(transfer, seconds)
        self._sleep_until(self._last.done)
        self._returned = self._now()
        if self._last.errno:
            raise usb_error(self._last.errno)
        return data


def _descriptor(zeros: str, **fields: int) -> SimpleNamespace:
    """Return a USB descriptor. The fields that are named in `zeros` are needed by pyusb, but do not matter."""
    return SimpleNamespace(
        **dict.fromkeys(f"bLength bDescriptorType {zeros}".split(), 0), **fields, extra_descriptors=[]
    )


class BenchUsb(usb.backend.IBackend):
    """The backend for the bench that listens on `port`. pyusb prescribes the names of its methods."""

    def __init__(self, port: int, time_scale: float) -> None:
        super().__init__()
        self._port, self._scale = port, time_scale

    def enumerate_devices(self) -> list[UsbDevice]:
        hub = _DeviceHandle(self._port, self._scale, UsbDevice(0, 0, 0, ""))
        with hub.socket:
            hub.send(Transfer.LIST, b"")
            return msgspec.msgpack.decode(hub.receive(Transfer.LIST, LIST_TIMEOUT), type=list[UsbDevice])

    def get_device_descriptor(self, dev: UsbDevice) -> SimpleNamespace:
        return _descriptor(
            "bDeviceClass bDeviceSubClass bDeviceProtocol iManufacturer iProduct bus port_number port_numbers speed",
            bcdUSB=0x0200,
            bMaxPacketSize0=64,
            idVendor=0x1915,
            idProduct=0x7777,
            bcdDevice=dev.version,
            iSerialNumber=_SERIAL_STRING,
            bNumConfigurations=1,
            address=dev.number,
        )

    def get_configuration_descriptor(self, dev: UsbDevice, config: int) -> SimpleNamespace:
        return _descriptor(
            "wTotalLength iConfiguration bmAttributes bMaxPower", bNumInterfaces=1, bConfigurationValue=1
        )

    def get_interface_descriptor(self, dev: UsbDevice, intf: int, alt: int, config: int) -> SimpleNamespace:
        if intf or alt:
            raise IndexError("it has one interface")
        zeros = "bInterfaceNumber bAlternateSetting bInterfaceSubClass bInterfaceProtocol iInterface"
        return _descriptor(zeros, bNumEndpoints=2, bInterfaceClass=0xFF)

    def get_endpoint_descriptor(self, dev: UsbDevice, ep: int, intf: int, alt: int, config: int) -> SimpleNamespace:
        address = (0x01, 0x81)[ep]
        return _descriptor(
            "bInterval bRefresh bSynchAddress", bEndpointAddress=address, bmAttributes=2, wMaxPacketSize=64
        )

    def open_device(self, dev: UsbDevice) -> _DeviceHandle:
        return _DeviceHandle(self._port, self._scale, dev)

    def close_device(self, dev_handle: _DeviceHandle) -> None:
        dev_handle.socket.close()

    def get_configuration(self, dev_handle: _DeviceHandle) -> int:
        return 1

    def _nothing_to_do(self, *_: object) -> None:
        """The dongle's firmware keeps its radio's settings through all of these."""

    set_configuration = claim_interface = release_interface = reset_device = _nothing_to_do

    def ctrl_transfer(
        self, dev_handle: _DeviceHandle, kind: int, request: int, value: int, index: int, data: Any, timeout: int
    ) -> int:
        if kind == _GET_DESCRIPTOR:  # pyusb asks for the serial number, or for the list of the strings' languages.
            text = (dev_handle.device.serial if value & 0xFF == _SERIAL_STRING else "\u0409").encode("utf-16-le")
            return _fill(data, bytes([2 + len(text), 3]) + text)
        dev_handle.send(Transfer.CONTROL, struct.pack("<BH", request, value) + bytes(data))
        dev_handle.receive(Transfer.CONTROL, timeout / 1000)
        return len(data)

    def bulk_write(self, dev_handle: _DeviceHandle, ep: int, intf: int, data: Any, timeout: int) -> int:
        dev_handle.send(Transfer.BULK, data.tobytes())
        return len(data)

    def bulk_read(self, dev_handle: _DeviceHandle, ep: int, intf: int, buff: Any, timeout: int) -> int:
        return _fill(buff, dev_handle.receive(Transfer.BULK, timeout / 1000))


def _fill(buffer: Any, data: bytes) -> int:
    size = min(len(buffer), len(data))
    memoryview(buffer)[:size] = data[:size]
    return size
