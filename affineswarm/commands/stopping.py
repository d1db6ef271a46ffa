"""`affineswarm stop`: stop every flight of this user once, and report which vehicles have confirmed.

This module imports as little as it can, not even the argument parser, so that the stop goes out early. Each flight is
stopped from a thread of its own, so a flight that is silent or unreachable delays no other. Nothing is printed until
all of them are done, because a blocked terminal would hold up the stop.
"""

import json
import threading
import time
from pathlib import Path

import msgspec

from affineswarm.commands.terminal import say
from groundstation.flight.flight_registry import FlightInfo, running_flights
from groundstation.flight.operator.client import stop_flights
from swarmbus.errors import SwarmError

STOP_TIMEOUT = 3.0  # s. A vehicle that has just landed may take this long to report that it is locked.
# Seconds between readings of the registry while a stop is unconfirmed. The flights of this host also get this long to
# themselves before a mission file is loaded, since loading it keeps the interpreter busy.
SEARCH_PERIOD = 0.2


def flight_info_from(path: Path) -> FlightInfo | None:
    """Read a flight's address file, or work out the addresses from a mission.

    Return None for a mission without fixed ports. Such a flight can be reached only from the host that flies it.
    """
    if flight_info := _read_address_file(path):
        return flight_info
    from groundstation.flight.deployment import deploy
    from groundstation.mission.load import load_mission

    mission = load_mission(path)
    return msgspec.structs.replace(deploy(mission).flight_info, flight="") if mission.network.port else None


def _read_address_file(path: Path) -> FlightInfo | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=FlightInfo)
    except (OSError, ValueError):
        return None


class _StopThread(threading.Thread):
    """Repeats the stop to one flight until every vehicle has confirmed it or the time is up."""

    def __init__(self, flight_info: FlightInfo, timeout: float) -> None:
        super().__init__(daemon=True)
        self.flight_info, self._timeout = flight_info, timeout
        self.unconfirmed, self.error = flight_info.vehicles, ""

    def run(self) -> None:
        try:
            self.unconfirmed = stop_flights([self.flight_info], self._timeout)
        except SwarmError as error:
            self.error = str(error)
        except Exception:
            import traceback

            self.error = f"affineswarm raised an error. Please report it.\n{traceback.format_exc()}"


class _StopAll:
    """The stops that are under way, and the first error that came up while flights were looked for."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self.threads: list[_StopThread] = []
        self.error: Exception | None = None

    def stop_registered(self) -> None:
        try:
            for flight_info in running_flights():
                if flight_info not in [thread.flight_info for thread in self.threads]:
                    self._start(flight_info)
        except SwarmError as error:
            self.error = self.error or error

    def stop_given(self, file: Path) -> None:
        try:
            if (flight_info := _read_address_file(file)) is None:
                self.wait(SEARCH_PERIOD)
                flight_info = flight_info_from(file)
        except Exception as error:  # raised once the other flights have been stopped
            self.error = self.error or error
            return
        if flight_info and flight_info.conductor not in [thread.flight_info.conductor for thread in self.threads]:
            self._start(flight_info)

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in self.threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _start(self, flight_info: FlightInfo) -> None:
        self.threads.append(_StopThread(flight_info, self._timeout))
        self.threads[-1].start()


def stop_everything(file: Path | None = None, timeout: float = STOP_TIMEOUT, as_json: bool = False) -> int:
    """Stop the flights in the registry, those that join it meanwhile, and the one in `file`. Return the exit status."""
    stops = _StopAll(timeout)
    stops.stop_registered()
    if file:
        stops.stop_given(file)
    while True:
        stops.wait(SEARCH_PERIOD)
        stops.stop_registered()
        if not any(thread.is_alive() for thread in stops.threads):
            break

    if not stops.threads:
        raise stops.error or SwarmError(
            "No flight is running on this host. To stop a flight on another host, give its address file, or its "
            "mission with `network.port` set."
        )
    unconfirmed = [name for thread in stops.threads for name in thread.unconfirmed]
    vehicles = [name for thread in stops.threads for name in thread.flight_info.vehicles]
    if as_json and not stops.error:
        print(json.dumps({"vehicles": vehicles, "unconfirmed": unconfirmed}))
    several = len(stops.threads) > 1
    for thread in stops.threads:
        if thread.unconfirmed:
            flight = f" of {thread.flight_info.mission}" if several else ""
            words = f"NOT CONFIRMED by {', '.join(thread.unconfirmed)}{flight}. Keep clear of them. {thread.error}"
            say(words.strip(), "bold red")
    if stops.error:
        if not unconfirmed:
            say(f"Stopped {len(vehicles)} vehicles, but another flight may NOT have been stopped:", "bold red")
        raise stops.error
    if not unconfirmed:
        say(f"Stopped{f' {len(stops.threads)} flights' if several else ''}; all {len(vehicles)} vehicles confirmed.")
    return 1 if unconfirmed else 0
