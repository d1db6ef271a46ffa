"""All the Crazyflies of one node. They connect in parallel."""

from typing import Any

from msgspec.structs import replace

from onboard.links import Reading
from onboard.links.crazyflie import CrazyflieLink
from onboard.links.group import Group, Member
from onboard.links.radio.address import parse_address
from onboard.links.toc_cache import TocCache
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import LinkQuality, LinkReport, RadioReport, Sample, Setup


def joint_report(own: LinkReport, twin: LinkReport) -> LinkReport:
    """The twin is what flies, so the delay is its link's."""
    report = replace(own, delay=twin.delay)
    return report if twin.connected else replace(report, connected=False, error=twin.error)


def joint_reading(own: Reading, twin: Reading) -> Reading:
    """The worse of the two, but the motion is the twin's: the real vehicle stays on the table."""
    return twin._replace(
        stamp=min(own.stamp, twin.stamp), battery=min(own.battery, twin.battery), locked=own.locked or twin.locked
    )


class CrazyflieLinks:
    """On a mixed bench a real vehicle has a second link, to the virtual twin that flies in its stead."""

    def __init__(self, setup: Setup, clock: Clock, usb_backend: Any = None) -> None:
        self._clock, self._setup, self._closing = clock, setup, False
        self._uris = [[uri for uri in (vehicle.uri, vehicle.twin_uri) if uri] for vehicle in setup.vehicles]
        members: dict[str, list[Member]] = {}
        for row, uris in enumerate(self._uris):
            for uri in uris:
                address = parse_address(uri)
                members.setdefault(address.dongle if address else uri, []).append(Member(row, uri, setup.vehicles[row]))
        shelf = TocCache()
        self._groups = [Group(each, setup, clock, shelf, usb_backend) for each in members.values()]
        self._group_of = {member.uri: group for group in self._groups for member in group.members}

    def _link(self, uri: str) -> CrazyflieLink | None:
        return self._group_of[uri].links.get(uri)

    @property
    def _all(self) -> list[CrazyflieLink]:
        return [link for group in self._groups for link in group.links.values()]

    @property
    def surveyed(self) -> bool:
        return all(group.surveyed for group in self._groups)

    def begin(self, setup: Setup) -> None:
        for uris, vehicle in zip(self._uris, setup.vehicles, strict=True):
            for link in filter(None, map(self._link, uris)):
                link.begin(vehicle)

    @property
    def settled(self) -> bool:
        return self.surveyed and all(link.settled for link in self._all)

    @property
    def armed(self) -> bool:
        return all((link := self._link(uri)) and link.telemetry.can_fly for uri in self._group_of)

    @property
    def closed(self) -> bool:
        return self._closing and not any(group.thread.is_alive() for group in self._groups)

    def reports(self) -> list[LinkReport]:
        reports = ([self._group_of[uri].report(uri) for uri in uris] for uris in self._uris)
        return [joint_report(*both) if len(both) > 1 else both[0] for both in reports]

    def readings(self) -> list[Reading]:
        for link in self._all:
            link.follow_up()
        readings = (
            [link.telemetry.reading() if link else Reading() for link in map(self._link, u)] for u in self._uris
        )
        return [joint_reading(*both) if len(both) > 1 else both[0] for both in readings]

    def radios(self) -> list[RadioReport]:
        return [report for group in self._groups if (report := group.radio_report())]

    def quality(self) -> dict[str, LinkQuality]:
        now = self._clock.now()
        return {
            vehicle.name: link.lane.quality(radio, now)
            for vehicle in self._setup.vehicles
            if (radio := self._group_of[vehicle.uri].name) and (link := self._link(vehicle.uri))
        }

    def samples(self) -> list[Sample]:
        kept = (link.telemetry.samples for uris in self._uris if (link := self._link(uris[0])))
        return [samples.popleft() for samples in kept for _ in range(len(samples))]

    def arm(self) -> None:
        for link in self._all:
            link.arm()

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        for group in self._groups:
            group.send(commands, now)

    def stop(self) -> None:
        for group in self._groups:
            group.stop()

    def confirmed_stops(self) -> list[bool]:
        return [all(link and link.follow_up() for link in map(self._link, uris)) for uris in self._uris]

    def close(self) -> None:
        self._closing = True
        for group in self._groups:
            group.close()
