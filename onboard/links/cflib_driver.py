"""A link driver for cflib that sends through one vehicle's queue, so that cflib shares a dongle with the commands."""

import queue
from typing import Any

from cflib.crtp.crtpdriver import CRTPDriver
from cflib.crtp.crtpstack import CRTPPacket

from onboard.links import packets
from onboard.links.radio_thread import RadioThread

REPLY_TIME = 0.5  # s for which a vehicle is polled for the reply to a request. cflib repeats a request after 0.2 s.
MAX_UNREAD = 256  # packets that wait for cflib. It bounds the memory, and exceeds the firmware's own queue of 200.
LONGEST_WAIT = 1.0  # wall seconds in place of an endless wait, so that cflib's thread can end


class QueueDriver(CRTPDriver):
    """cflib's threads call it and would hide an exception, so it reports its own."""

    def __init__(self, radio: RadioThread, index: int) -> None:
        self._radio, self._queue = radio, radio.scheduler.queues[index]
        self._closed = False
        self._unread: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()  # None wakes a reader on closing.
        self.send_packet = radio.errors.guard(self._send_packet)
        self.receive_packet = radio.errors.guard(self._receive_packet)
        radio.listeners[index] = self._on_packet

    @property
    def needs_resending(self) -> bool:
        """Whether replies can be lost, so that cflib must repeat its requests."""
        return self._radio.over_radio and not self._queue.wants_safelink

    def _on_packet(self, packet: bytes) -> None:
        if packets.is_reply(packet):
            self._queue.poll_until = 0.0
        if self._unread.qsize() < MAX_UNREAD:
            self._unread.put(packet)

    def _send_packet(self, packet: Any) -> None:
        if not self._closed:
            self._queue.poll_until = self._radio.clock.now() + REPLY_TIME
            self._queue.add_request(bytes([packet.header, *packet.data]))
            self._radio.wake()

    def _receive_packet(self, wait: float = 0) -> Any:
        try:
            packet = self._unread.get(timeout=wait if wait >= 0 else LONGEST_WAIT)
        except queue.Empty:
            return None
        return packet and CRTPPacket(packet[0], packet[1:])

    def close(self) -> None:
        self._closed = True
        self._unread.put(None)
