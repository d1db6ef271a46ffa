"""The one-shot stop. It loads no more than it must, the argument parser included."""

import json
from pathlib import Path

import msgspec

from affineswarm.commands.terminal import say
from groundstation.flight.flight_registry import FlightInfo, posted
from groundstation.flight.operator.client import stop_flights
from swarmbus.errors import SwarmError

STOP_TIMEOUT = 3.0  # s


def flight_info_from(path: Path) -> FlightInfo | None:
    """None for a mission without fixed ports, which can be reached only from the host that flies it."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=FlightInfo)
    except (OSError, ValueError):
        from groundstation.flight.deployment import deploy
        from groundstation.mission.load import load_mission

        mission = load_mission(path)
        return msgspec.structs.replace(deploy(mission).flight_info, flight="") if mission.network.port else None


def stop_everything(file: Path | None = None, timeout: float = STOP_TIMEOUT, as_json: bool = False) -> int:
    """Returns the exit status."""
    cards = posted()
    unconfirmed = stop_flights(cards, timeout)  # before reading any file, which takes time and may fail
    if (
        file
        and (flight_info := flight_info_from(file))
        and flight_info.conductor not in [known.conductor for known in cards]
    ):
        cards.append(flight_info)
        unconfirmed += stop_flights([flight_info], timeout)
    if not cards:
        raise SwarmError(
            "No flight is running on this host. For one on another, give its card or a mission with `network.port`."
        )
    if as_json:
        print(
            json.dumps(
                {
                    "vehicles": [name for flight_info in cards for name in flight_info.vehicles],
                    "unconfirmed": unconfirmed,
                }
            )
        )
    if unconfirmed:
        say(f"NOT CONFIRMED by {', '.join(unconfirmed)}. Keep clear of them.", "bold red")
        return 1
    say(f"Stopped; all {sum(len(flight_info.vehicles) for flight_info in cards)} vehicles confirmed.")
    return 0
