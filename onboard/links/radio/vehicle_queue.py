"""One vehicle's state on a dongle: what waits to be sent to it, and how well it acknowledges.

Safelink is a mode of the vehicle's radio chip (nRF51) in which two sequence bits make each packet arrive exactly once,
in both directions. That suits reading tables. But after a lost acknowledgement the chip drops the next packet as a
repeat, even if it is a stop. So safelink is on while a vehicle connects, and off while commands are streamed to it.
"""

import math
from collections import deque

from onboard.links.radio.slot_table import PacketKind
from swarmbus.messages import LinkQuality

MAX_REQUESTS = 512  # that wait for one vehicle. cflib sends a few at a time, so this only bounds the memory.
LOSS_MEMORY = 64  # exchanges over which the loss is averaged. That is one or two seconds of a flight.
MAX_SILENCE = 1e6  # s, which is reported in place of infinity for a vehicle that has never answered


def safelink_packet(on: bool) -> bytes:
    """The packet that makes the radio chip switch safelink on or off."""
    return bytes([0xFF, 0x05, on])


def is_from_radio_chip(ack: bytes) -> bool:
    """Whether an acknowledgement's payload is the radio chip's own, which comes even if the main processor is off."""
    return ack[0] & 0xF3 == 0xF3


class VehicleQueue:
    """The vehicle's link says here what it wants, and the scheduler keeps its account of the vehicle here."""

    def __init__(self, *, over_radio: bool) -> None:
        # Other threads write these fields.
        self.open = True  # False once the link has closed. The vehicle then gets no more spare slots.
        self.wants_safelink = over_radio
        self.streaming = False  # It is set up, and may get commands.
        self.keeping_alive = False  # Its stop watchdog is to be fed.
        self.wants_arming = False
        self.wants_disarming = False
        self.stop_confirmed = False
        self.poll_until = -math.inf  # Until this time it is polled in every spare slot, because a reply is due.
        self.requests: deque[bytes] = deque()  # cflib's packets

        # The scheduler writes the rest.
        self.safelink: bool | None = None if over_radio else False  # None: another program may have left it on or off
        self._safelink_requested = False
        self._uplink_bit = self._downlink_bit = 0
        self.stopped = False
        self.stop_had_last_slot = False  # Its last spare slot went to a repeat of the stop.
        self.unacknowledged: PacketKind | None = None  # the kind of the last packet, if it was not acknowledged
        self.misses = 0  # packets in a row that were not acknowledged
        self.payloads_in_a_row = 0  # acknowledgements in a row that carried a packet of the firmware's
        self.loss = 0.0  # the share of recent packets that were not acknowledged
        self._loss_samples = 0
        self.ack_times: deque[float] = deque([-math.inf] * 3, maxlen=3)  # of the last three, with the newest last
        # When a packet of any kind, a setpoint, a stop and a request to arm or disarm were last sent.
        self.packet_sent = self.setpoint_sent = self.stop_sent = self.arming_sent = -math.inf
        self.last_tick = 0  # the number of the newest tick whose command was sent
        self.keep_alive_interval = 0  # the number of the KEEP_ALIVE_PERIOD in which it last got a keep-alive
        self.setpoints_dropped = 0  # in this flight, because a newer one came before their slot
        self.oldest_setpoint_age = 0.0  # s, the longest that a setpoint of this flight has waited for its slot

    @property
    def takes_commands(self) -> bool:
        return self.streaming and self.safelink is False and not self.stopped

    def add_request(self, packet: bytes) -> None:
        """Queue a packet, unless it is waiting already. cflib repeats a request that has not been answered."""
        if len(self.requests) < MAX_REQUESTS and packet not in self.requests:
            self.requests.append(packet)

    def safelink_request(self) -> bytes:
        """Return the packet for a SET_SAFELINK slot."""
        self._safelink_requested = self.wants_safelink
        return safelink_packet(self._safelink_requested)

    def with_sequence_bits(self, packet: bytes) -> bytes:
        """Put safelink's bits into the packet's header, if safelink is on."""
        if not self.safelink:
            return packet
        return bytes([packet[0] & 0xF3 | self._uplink_bit << 3 | self._downlink_bit << 2]) + packet[1:]

    def on_exchange(self, kind: PacketKind, now: float, ack: bytes | None) -> bytes | None:
        """Note a packet's acknowledgement, which is None if there was none. Returns what it carried for cflib."""
        self.packet_sent, self._loss_samples = now, min(self._loss_samples + 1, LOSS_MEMORY)
        self.loss += ((ack is None) - self.loss) / self._loss_samples
        if ack is None:
            self.unacknowledged, self.misses = kind, self.misses + 1
            if kind == PacketKind.SET_SAFELINK:
                self.safelink = None
            return None
        self.unacknowledged, self.misses = None, 0
        self.ack_times.append(now)
        if kind == PacketKind.REQUEST:
            self.requests.popleft()
        if kind == PacketKind.SET_SAFELINK:
            self.safelink, self._uplink_bit, self._downlink_bit = self._safelink_requested, 0, 0
        elif self.safelink:
            self._uplink_bit ^= 1
            if not ack or ack[0] >> 2 & 1 != self._downlink_bit:  # It repeats a payload that we have had.
                return None
            self._downlink_bit ^= 1
        if not ack or is_from_radio_chip(ack):
            self.payloads_in_a_row = 0
            return None
        self.payloads_in_a_row += 1
        return ack

    def forget_losses(self) -> None:
        """Start the average again, so that the time before the vehicle answered does not count against its link."""
        self._loss_samples = 0

    def restart_flight_figures(self) -> None:
        self.setpoints_dropped, self.oldest_setpoint_age = 0, 0.0

    def quality(self, radio: str, now: float) -> LinkQuality:
        """Return the link's quality. `radio` is the name of its dongle."""
        silence = round(min(now - self.ack_times[-1], MAX_SILENCE), 3) if self.misses else 0.0
        return LinkQuality(radio, round(self.loss, 3), silence)
