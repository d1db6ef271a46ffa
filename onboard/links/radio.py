"""All the Crazyflies of one node. They connect in parallel, and each has its own sender."""

from msgspec.structs import replace

from onboard.links import Reading
from onboard.links.crazyflie import CrazyflieLink, prepare_cflib
from swarmbus.clock import Clock
from swarmbus.compiled import Array
from swarmbus.messages import LinkReport, Setup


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
        reports = [[link.report() for link in links] for links in self._by_vehicle]
        return [
            own[0] if own[-1].connected else replace(own[0], connected=False, error=own[-1].error) for own in reports
        ]

    def readings(self) -> list[Reading]:
        readings = [[link.reading() for link in links] for links in self._by_vehicle]
        return [(min(own[0][0], own[-1][0]), min(own[0][1], own[-1][1]), own[0][2] or own[-1][2]) for own in readings]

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
