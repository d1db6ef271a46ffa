"""All the Crazyflies of one node. They connect in parallel, and each has its own sender."""

from msgspec.structs import replace

from onboard.links import Reading
from onboard.links.crazyflie import CrazyflieLink, prepare_cflib
from swarmbus.arrays import Array
from swarmbus.clock import Clock
from swarmbus.messages import LinkReport, Setup


def _joint_report(own: LinkReport, twin: LinkReport) -> LinkReport:
    """The twin is what flies, so the delay is its link's."""
    report = replace(own, delay=twin.delay)
    return report if twin.connected else replace(report, connected=False, error=twin.error)


def _joint_reading(own: Reading, twin: Reading) -> Reading:
    """The worse of the two, but the motion is the twin's: the real vehicle stays on the table."""
    return twin._replace(
        stamp=min(own.stamp, twin.stamp), battery=min(own.battery, twin.battery), locked=own.locked or twin.locked
    )


class RadioLinks:
    """On a mixed bench a real vehicle has a second link, to the virtual twin that flies in its stead."""

    def __init__(self, setup: Setup, clock: Clock) -> None:
        prepare_cflib()
        self._closing = False
        self._by_vehicle = [
            [
                CrazyflieLink(uri, vehicle, setup.control, clock, setup.reset)
                for uri in (vehicle.uri, vehicle.twin_uri)
                if uri
            ]
            for vehicle in setup.vehicles
        ]
        self._all = [link for links in self._by_vehicle for link in links]
        for link in self._all:
            link.thread.start()

    @property
    def settled(self) -> bool:
        return all(link.settled for link in self._all)

    @property
    def armed(self) -> bool:
        return all(link.can_fly for link in self._all)

    @property
    def closed(self) -> bool:
        return self._closing and not any(link.thread.is_alive() for link in self._all)

    def reports(self) -> list[LinkReport]:
        return [_joint_report(links[0].report(), links[-1].report()) for links in self._by_vehicle]

    def readings(self) -> list[Reading]:
        return [_joint_reading(links[0].reading(), links[-1].reading()) for links in self._by_vehicle]

    def arm(self) -> None:
        for link in self._all:
            link.arm()

    def send(self, commands: Array, now: float, pose_stamp: float) -> None:
        for command, links in zip(commands.copy(), self._by_vehicle, strict=True):
            for link in links:
                if link.sender:
                    link.sender.offer(command, now)

    def stop(self) -> None:
        for link in self._all:
            link.stop()

    def confirmed_stops(self) -> list[bool]:
        return [all(link.stop_confirmed for link in links) for links in self._by_vehicle]

    def close(self) -> None:
        self._closing = True
        for link in self._all:
            link.close()
