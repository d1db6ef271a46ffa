"""The Crazyflies on one dongle, or one on a link of its own: open it, connect them, and measure it."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

from onboard.links import LinkFailure
from onboard.links.crazyflie import CONNECT_TIME, CrazyflieLink
from onboard.links.direct import DirectPort
from onboard.links.measurement import measure_capacity, measure_delay
from onboard.links.radio.address import NOWHERE, parse_address
from onboard.links.radio.dongle import Dongle
from onboard.links.radio.slot_table import SlotTable
from onboard.links.radio_thread import RadioThread
from onboard.links.toc_cache import TocCache
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import LinkReport, RadioReport, Setup, VehicleSetup

MEASUREMENTS = 4  # of a dongle's rate, at the most


def _agree(rates: list[float]) -> bool:
    return len(rates) > 1 and sorted(rates)[-2] > 0.95 * max(rates)


class Member(NamedTuple):
    row: int  # among the node's vehicles
    uri: str
    vehicle: VehicleSetup


class Group:
    def __init__(
        self, members: Sequence[Member], setup: Setup, clock: Clock, shelf: TocCache, usb_backend: Any
    ) -> None:
        self.members, self._setup, self._clock = members, setup, clock
        self._address = parse_address(members[0].uri)
        self.name = members[0].vehicle.radio if self._address else ""
        self.links: dict[str, CrazyflieLink] = {}  # by uri, once there is something to carry them
        self._errors: dict[str, str] = {}
        self._dongle: Dongle | None = None
        self._carrier: RadioThread | None = None
        self._rows: list[int] = []
        self._capacity, self._stopping, self._closing = math.nan, False, threading.Event()
        self.surveyed = False
        self.thread = threading.Thread(target=self._run, args=(shelf, usb_backend), name="group", daemon=True)
        self.thread.start()

    def _run(self, shelf: TocCache, usb_backend: Any) -> None:
        try:
            self._open(shelf, usb_backend)
            self._survey()
        except Exception as error:  # a dead thread would tell nobody
            text = str(error) if isinstance(error, LinkFailure) else f"{error!r}. Please report this"
            self._errors |= {member.uri: text for member in self.members if member.uri not in self._errors}
        self.surveyed = True
        while not self._closing.wait(60):
            pass
        for link in self.links.values():
            link.close()
        for link in self.links.values():
            link.thread.join(CONNECT_TIME)
        if self._carrier:
            self._carrier.close()
        elif self._dongle:
            self._dongle.close()

    def _open(self, shelf: TocCache, usb_backend: Any) -> None:
        control, members = self._setup.control, self.members
        addresses = {member.uri: parse_address(member.uri) or NOWHERE for member in members}
        port: Dongle | DirectPort
        if self._address:
            port = self._dongle = Dongle(self._address.dongle, list(addresses.values()), self._clock, usb_backend)
            self._errors = {uri: why for uri, address in addresses.items() if (why := port.cannot_reach(address))}
            if not (members := [member for member in members if member.uri not in self._errors]):
                return
            reaches = [member.vehicle.reach for member in members]
            rota = SlotTable(
                [addresses[m.uri] for m in members],
                reaches,
                control,
                inline=port.inline,
                shouts=port.shouts,
                position_only=[k for k, m in enumerate(members) if m.vehicle.position_only],
            )
        else:
            port, rota = DirectPort(members[0].uri), SlotTable([NOWHERE], ["none"], control, inline=False, shouts=False)
        carrier = RadioThread(port, rota, [m.vehicle for m in members], control, self._clock, bool(self._address))
        if isinstance(port, DirectPort):
            port.listen(lambda packet: carrier.listeners[0](packet))
        self._rows = [member.row for member in members]
        self.links = {
            member.uri: CrazyflieLink(member.uri, member.vehicle, control, carrier, index, shelf, self._setup.reset)
            for index, member in enumerate(members)
        }
        self._carrier = carrier
        if self._stopping:  # the stop came before there was a scheduler
            self.stop()
        for link in self.links.values():
            link.thread.start()

    def _survey(self) -> None:
        links, deadline = list(self.links.values()), self._clock.local() + 2 * CONNECT_TIME

        def give_up() -> bool:
            return self._stopping or self._closing.is_set() or self._clock.local() > deadline

        for link in links:
            while not link.configured.wait(0.1) and not give_up():
                pass
        usable = [index for index, link in enumerate(links) if link.usable]
        if self._carrier is None or not usable or give_up():
            return
        # A moment in which this computer is busy must not set the rate of a whole flight, nor refuse it.
        found = [measure_capacity(self._carrier, usable)] if self._dongle else []
        for index in usable:
            links[index].delay = measure_delay(self._carrier, index, give_up)
        while found and not give_up() and len(found) < MEASUREMENTS and not _agree(found):
            found.append(measure_capacity(self._carrier, usable))
        self._capacity = max(found, default=math.nan)

    def report(self, uri: str) -> LinkReport:
        if uri in self._errors:
            return LinkReport(error=self._errors[uri])
        return self.links[uri].report() if uri in self.links else LinkReport(step="connecting")

    def radio_report(self) -> RadioReport | None:
        if (dongle := self._dongle) is None:
            return None
        skipped = round(self._carrier.scheduler.skipped, 3) if self._carrier else 0.0
        return RadioReport(
            self.name,
            dongle.model,
            dongle.inline,
            self._capacity,
            errors=dongle.errors,
            lost=not dongle.present,
            skipped=skipped,
            unpluggings=dongle.unpluggings,
        )

    def send(self, commands: Array, now: float) -> None:
        if carrier := self._carrier:
            carrier.scheduler.offer(commands.take(self._rows), now)
            carrier.wake.set()

    def stop(self) -> None:
        self._stopping = True
        if carrier := self._carrier:
            carrier.scheduler.stop_all()
            carrier.wake.set()

    def close(self) -> None:
        self._closing.set()
