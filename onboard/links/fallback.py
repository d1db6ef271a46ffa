"""Send stops and commands without the scheduler, when a bug has made the scheduler fail.

This is as simple as it can be: one vehicle after another, with no broadcast and no retry. It is enough for the
emergency landing that follows an internal error, and for a stop.
"""

import math
from collections.abc import Callable, Sequence

from onboard.links import packets
from onboard.links.errors import ErrorCollector, is_link_problem
from onboard.links.radio.address import Address
from onboard.links.radio.scheduler import MAX_COMMAND_AGE, STOP_PERIOD
from onboard.links.radio.slot_table import KEEP_ALIVE_PERIOD
from onboard.links.radio.vehicle_queue import VehicleQueue, is_from_radio_chip, safelink_packet
from onboard.links.transport import Transport
from onboard.records import Drive
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.messages import ControlSettings


class FallbackSender:
    """It runs on the radio thread, shares that thread's lists, and raises nothing."""

    def __init__(
        self,
        transport: Transport,
        addresses: Sequence[Address],
        queues: Sequence[VehicleQueue],
        encoders: Sequence[packets.SetpointEncoder],
        listeners: Sequence[Callable[[bytes], None]],
        control: ControlSettings,
        errors: ErrorCollector,
    ) -> None:
        self._transport, self._addresses, self._queues = transport, addresses, queues
        self._encoders, self._listeners = encoders, listeners
        self._control, self._errors = control, errors
        self._stop_due, self._keep_alive_due = Every(STOP_PERIOD), Every(KEEP_ALIVE_PERIOD)
        self.newest: tuple[Array | None, float] = None, -math.inf  # the newest tick's commands, and their time
        self.sent: list[Array | None] = [None] * len(queues)  # the commands from which each vehicle last got its own

    def send_due(self, now: float) -> None:
        """Repeat unconfirmed stops, and send the newest commands to the vehicles that have not had them."""
        commands, stamp = self.newest
        if commands is not None:
            self._try(self._latch_cuts, commands)
        if any(queue.stopped for queue in self._queues) and self._stop_due.due(now):
            self.send_stops()
        if commands is None or not now - stamp <= MAX_COMMAND_AGE:  # A hung control loop must not be kept alive.
            return
        keep_alive_due = self._keep_alive_due.due(now)
        for index, queue in enumerate(self._queues):
            if not queue.takes_commands:
                continue
            if self.sent[index] is not commands:
                self.sent[index] = commands
                self._try(self._send_command, index, commands)
            if keep_alive_due and queue.keeping_alive:
                self._try(self._send, index, packets.keep_alive(self._encoders[index].protocol))

    def send_stops(self) -> None:
        """Send a stop to each stopped vehicle that has not confirmed it."""
        for index, queue in enumerate(self._queues):
            if queue.stopped and not queue.stop_confirmed:
                self._try(self._send_stop, index)

    def pass_on(self, index: int, ack: bytes | None) -> None:
        """Give cflib what a vehicle's acknowledgement carried."""
        if ack and not is_from_radio_chip(ack):
            self._try(self._listeners[index], ack)

    def _try(self, send: Callable[..., None], *arguments: object) -> None:
        """A failure with one vehicle must not keep the others from their packets."""
        try:
            send(*arguments)
        except Exception as error:
            if not is_link_problem(error):
                self._errors.add(error)

    def _latch_cuts(self, commands: Array) -> None:
        for queue, drive in zip(self._queues, commands["drive"].tolist(), strict=True):
            if drive == Drive.STOP:
                queue.stopped = True

    def _send_stop(self, index: int) -> None:
        queue = self._queues[index]
        if queue.safelink is not False:  # With safelink on, the radio chip could drop the stop as a repeat.
            ack = self._transport.exchange(self._addresses[index], safelink_packet(False), False)
            queue.safelink = None if ack is None else False
        self._send(index, packets.stop(self._encoders[index].protocol))
        self._send(index, packets.STOP_SETPOINT)

    def _send_command(self, index: int, commands: Array) -> None:
        command = commands[index]
        if self._control.output == "full_state" and command["tracked"]:
            self._send(index, packets.pose(command, self._control.send_orientation))
        self._send(index, self._encoders[index].encode(command))

    def _send(self, index: int, packet: bytes | None) -> None:
        if packet:
            self.pass_on(index, self._transport.exchange(self._addresses[index], packet, False))
