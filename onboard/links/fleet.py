"""The links to all the Crazyflies of one node. They are sorted into groups by dongle, and connect in parallel."""

from typing import Any

from msgspec.structs import replace

from onboard.links import Reading
from onboard.links.crazyflie import CrazyflieLink
from onboard.links.errors import ErrorCollector
from onboard.links.group import GroupMember, LinkGroup
from onboard.links.radio.address import parse_address
from onboard.links.toc_cache import TocCache
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import LinkQuality, LinkReport, RadioReport, Sample, Setup


def combine_reports(real: LinkReport, virtual: LinkReport) -> LinkReport:
    """Both links must be connected. The virtual vehicle is the one that flies, so the delay is its link's."""
    report = replace(real, delay=virtual.delay)
    return report if virtual.connected else replace(report, connected=False, error=virtual.error)


def combine_readings(real: Reading, virtual: Reading) -> Reading:
    """Take the worse of the two. The motion is the virtual vehicle's, because the real one stays on the table."""
    return virtual._replace(
        stamp=min(real.stamp, virtual.stamp),
        battery=min(real.battery, virtual.battery),
        locked=real.locked or virtual.locked,
    )


class CrazyflieLinks:
    """Implements `Links`.

    On a bench with `--real`, a real vehicle has a second link, at `twin_uri`. It leads to a virtual vehicle that gets
    the same commands and flies in the real one's place.
    """

    def __init__(self, setup: Setup, clock: Clock, usb_backend: Any = None) -> None:
        """Start to connect. `usb_backend` is a pyusb backend to use in place of libusb."""
        self._clock, self._closing = clock, False
        self._errors = ErrorCollector()
        self._members = [GroupMember(row, vehicle.uri, vehicle) for row, vehicle in enumerate(setup.vehicles)]
        self._virtual_members = [
            GroupMember(row, vehicle.twin_uri, vehicle)
            for row, vehicle in enumerate(setup.vehicles)
            if vehicle.twin_uri
        ]
        self._all_members = sorted(self._members + self._virtual_members, key=lambda member: member.row)
        by_transport: dict[str, list[GroupMember]] = {}
        for member in self._all_members:
            address = parse_address(member.uri)
            by_transport.setdefault(address.dongle if address else member.uri, []).append(member)
        toc_cache = TocCache()
        self._groups = [
            LinkGroup(members, setup, clock, toc_cache, self._errors, usb_backend) for members in by_transport.values()
        ]

    @property
    def _links(self) -> list[CrazyflieLink]:
        return [member.link for member in self._all_members if member.link]

    @property
    def measured(self) -> bool:
        return all(group.measured for group in self._groups)

    def begin(self, setup: Setup) -> None:
        for member in self._all_members:
            if member.link:
                member.link.begin(setup.vehicles[member.row])

    @property
    def settled(self) -> bool:
        return self.measured and all(link.settled for link in self._links)

    def arm(self) -> None:
        for link in self._links:
            link.arm()

    @property
    def armed(self) -> bool:
        return all(member.link and member.link.armed for member in self._all_members)

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        for group in self._groups:
            group.send(commands, now)

    def end_flight(self) -> None:
        for link in self._links:
            link.end_flight()

    def stop(self) -> None:
        for group in self._groups:
            group.stop()

    def confirmed_stops(self) -> list[bool]:
        confirmed = [member.stop_confirmed for member in self._members]
        for virtual in self._virtual_members:
            confirmed[virtual.row] &= virtual.stop_confirmed
        return confirmed

    def close(self) -> None:
        self._closing = True
        for group in self._groups:
            group.close()

    @property
    def closed(self) -> bool:
        return self._closing and not any(group.thread.is_alive() for group in self._groups)

    def reports(self) -> list[LinkReport]:
        reports = [member.report() for member in self._members]
        for virtual in self._virtual_members:
            reports[virtual.row] = combine_reports(reports[virtual.row], virtual.report())
        return reports

    def readings(self) -> list[Reading]:
        readings = [member.reading for member in self._members]
        for virtual in self._virtual_members:
            readings[virtual.row] = combine_readings(readings[virtual.row], virtual.reading)
        return readings

    def radios(self) -> list[RadioReport]:
        return [report for group in self._groups if (report := group.radio_report())]

    def quality(self) -> dict[str, LinkQuality]:
        now = self._clock.now()
        return {
            member.vehicle.name: member.link.queue.quality(member.radio_name, now)
            for member in self._members
            if member.radio_name and member.link
        }

    def samples(self) -> list[Sample]:
        waiting = (member.link.telemetry.samples for member in self._members if member.link)
        return [samples.popleft() for samples in waiting for _ in range(len(samples))]

    def take_errors(self) -> list[str]:
        return self._errors.take()
