"""A group of Crazyflies that share one transport: all those on one dongle, or one on a link of its own.

The group's thread opens the transport, starts the radio thread and each vehicle's link, and measures them. It then
waits, and closes them all at the end of the connection.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onboard.links import STEPS, Reading
from onboard.links.crazyflie import CHECK_PERIOD, CONNECT_TIME, CrazyflieLink
from onboard.links.errors import ErrorCollector
from onboard.links.measurement import measure_capacity, measure_delay
from onboard.links.radio.address import NO_ADDRESS, parse_address
from onboard.links.radio.dongle import Dongle
from onboard.links.radio.slot_table import SlotTable
from onboard.links.radio_thread import RadioThread
from onboard.links.toc_cache import TocCache
from onboard.links.transport import DirectTransport, Transport
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import LinkReport, RadioReport, Setup, VehicleSetup

MAX_MEASUREMENTS = 4  # of a dongle's capacity. Each can add a second to the time to connect.
AGREEMENT = 0.95  # of the best measurement, which the second best must reach. A busy computer only ever lowers one.

_NO_READING = Reading()


def _best_two_agree(capacities: list[float]) -> bool:
    return len(capacities) > 1 and sorted(capacities)[-2] > AGREEMENT * max(capacities)


@dataclass
class GroupMember:
    """One uri of one vehicle. Its group fills in the last three fields."""

    row: int  # of the vehicle, among the node's vehicles
    uri: str
    vehicle: VehicleSetup
    radio_name: str = ""  # empty unless it is on a dongle
    link: CrazyflieLink | None = None  # None until the transport is open
    error: str = ""  # why the group cannot serve it

    def report(self) -> LinkReport:
        if self.error:
            return LinkReport(error=self.error)
        return self.link.report() if self.link else LinkReport(step=STEPS[0])

    @property
    def reading(self) -> Reading:
        return self.link.telemetry.reading if self.link else _NO_READING

    @property
    def stop_confirmed(self) -> bool:
        return self.link is not None and self.link.queue.stop_confirmed


class LinkGroup:
    """It starts to connect on construction, and sets `measured` when its links have been measured or have failed."""

    def __init__(
        self,
        members: Sequence[GroupMember],
        setup: Setup,
        clock: Clock,
        toc_cache: TocCache,
        errors: ErrorCollector,
        usb_backend: Any,
    ) -> None:
        self._members, self._setup, self._clock = members, setup, clock
        self._toc_cache, self._errors, self._usb_backend = toc_cache, errors, usb_backend
        self._address = parse_address(members[0].uri)
        self._name = members[0].vehicle.radio if self._address else ""
        for member in members:
            member.radio_name = self._name
        self._dongle: Dongle | None = None
        self._radio: RadioThread | None = None
        self._links: list[CrazyflieLink] = []  # in the order of the radio thread's vehicles
        self._rows = np.zeros(0, np.intp)  # of those vehicles, in the node's commands
        self._capacity = math.nan
        self._stopped = False
        self._closing = threading.Event()
        self.measured = False
        self.thread = threading.Thread(target=errors.guard(self._run), name="link-group", daemon=True)
        self.thread.start()

    def send(self, commands: Array, now: float) -> None:
        """Pass this group's rows of the node's commands to the radio thread, as a copy."""
        if radio := self._radio:
            radio.send(commands.take(self._rows), now)

    def stop(self) -> None:
        """Stop the group's vehicles now, or as soon as the transport is open."""
        self._stopped = True
        if radio := self._radio:
            radio.stop()

    def close(self) -> None:
        """Ask the group's thread to close everything and end."""
        self._closing.set()

    def radio_report(self) -> RadioReport | None:
        """Return the state of the dongle, or None if the group has no dongle open."""
        if (dongle := self._dongle) is None:
            return None
        return RadioReport(
            self._name,
            dongle.model,
            dongle.inline,
            self._capacity,
            errors=dongle.errors,
            lost=not dongle.present,
            skipped=round(self._radio.scheduler.skipped, 3) if self._radio else 0.0,
            unpluggings=dongle.unpluggings,
        )

    def _run(self) -> None:
        try:
            self._open()
            self._measure()
        except Exception as error:
            text = self._errors.explain(error)
            for member in self._members:
                member.error = member.error or text
        self.measured = True
        self._closing.wait()
        for link in self._links:
            link.close()
        for link in self._links:
            link.thread.join(CONNECT_TIME)
        if self._radio:
            self._radio.close()
        elif self._dongle:
            self._dongle.close()

    def _open(self) -> None:
        control, members = self._setup.control, self._members
        transport: Transport
        if self._address:
            addresses = {member.uri: parse_address(member.uri) or NO_ADDRESS for member in members}
            dongle = Dongle(self._address.dongle, list(addresses.values()), self._clock, self._usb_backend)
            transport = self._dongle = dongle
            for member in members:
                member.error = dongle.why_unreachable(addresses[member.uri])
            if not (members := [member for member in members if not member.error]):
                return
            slot_table = SlotTable(
                [addresses[member.uri] for member in members],
                [member.vehicle.broadcast_scope for member in members],
                control,
                inline=dongle.inline,
                can_broadcast=dongle.can_broadcast,
                position_only=[index for index, member in enumerate(members) if member.vehicle.position_only],
            )
        else:
            transport = DirectTransport(members[0].uri, self._errors)
            slot_table = SlotTable([NO_ADDRESS], ["none"], control, inline=False, can_broadcast=False)
        vehicles = [member.vehicle for member in members]
        self._rows = np.array([member.row for member in members], np.intp)
        radio = self._radio = RadioThread(
            transport, slot_table, vehicles, control, self._clock, self._errors, over_radio=bool(self._address)
        )
        if self._stopped:  # The stop came before there was a radio thread.
            radio.stop()
        if isinstance(transport, DirectTransport):
            transport.listen(lambda packet: radio.listeners[0](packet))
        for index, member in enumerate(members):
            link = CrazyflieLink(member.uri, member.vehicle, control, radio, index, self._toc_cache, self._setup.reset)
            link.thread.start()
            self._links.append(link)
            member.link = link

    def _measure(self) -> None:
        deadline = self._clock.local() + 2 * CONNECT_TIME  # A vehicle may have two tables to read.

        def give_up() -> bool:
            return self._stopped or self._closing.is_set() or self._clock.local() > deadline

        for link in self._links:
            while not link.configured.wait(CHECK_PERIOD / self._clock.scale) and not give_up():
                pass
        usable = [index for index, link in enumerate(self._links) if link.usable]
        if self._radio is None or not usable or give_up():
            return
        # The capacity is measured more than once, and at different times, because a moment in which this computer is
        # busy must not lower the rate of a whole flight, or refuse it.
        capacities = [measure_capacity(self._radio, usable)] if self._dongle else []
        for index in usable:
            self._links[index].delay = measure_delay(self._radio, index, give_up)
        while 0 < len(capacities) < MAX_MEASUREMENTS and not give_up() and not _best_two_agree(capacities):
            capacities.append(measure_capacity(self._radio, usable))
        self._capacity = max(capacities, default=math.nan)
