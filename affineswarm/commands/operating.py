"""`stop`, `console`, `onboard` and `keys`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.terminal import say
from swarmbus.errors import InputError, SwarmError

if TYPE_CHECKING:
    from swarmbus.card import FlightCard

Elsewhere = Annotated[
    Path | None,
    typer.Argument(
        metavar="[FILE]",
        help="For a flight started on another host: its mission, or a card from `console --save-card`.",
    ),
]


def _card_from(path: Path) -> "FlightCard | None":
    """None for a mission without fixed ports, which can be reached only from the host that flies it."""
    import msgspec

    from swarmbus.card import FlightCard

    try:
        return msgspec.json.decode(path.read_bytes(), type=FlightCard)
    except (OSError, ValueError):
        from groundstation.flight.deployment import deploy
        from groundstation.mission.load import load_mission

        mission = load_mission(path)
        return msgspec.structs.replace(deploy(mission).card, flight="") if mission.network.port else None


def stop(
    file: Elsewhere = None,
    timeout: Annotated[float, flags.number("--timeout", 0.1, 600, "Seconds for which to repeat it unconfirmed.")] = 3.0,
    as_json: flags.Json = False,
) -> None:
    """Stop all motors of every flight started on this host, at once. The vehicles fall."""
    from swarmbus.card import posted
    from swarmbus.operator import stop_flights

    cards = posted()
    unconfirmed = stop_flights(cards, timeout)  # before reading any file, which takes time and may fail
    if file and (card := _card_from(file)) and card.conductor not in [known.conductor for known in cards]:
        cards.append(card)
        unconfirmed += stop_flights([card], timeout)
    if not cards:
        raise SwarmError(
            "No flight is running on this host. For one on another, give its card or a mission with `network.port`."
        )
    if as_json:
        print(json.dumps({"vehicles": [name for card in cards for name in card.vehicles], "unconfirmed": unconfirmed}))
    if unconfirmed:
        say(f"NOT CONFIRMED by {', '.join(unconfirmed)}. Keep clear of them.", "bold red")
        raise typer.Exit(1)
    say(f"Stopped; all {sum(len(card.vehicles) for card in cards)} vehicles confirmed.")


def console(
    file: Elsewhere = None,
    save_card: Annotated[
        Path | None, typer.Option(help="Only write the mission's card, with which `stop` starts fast.")
    ] = None,
) -> None:
    """The emergency stop console. SPACE stops all motors; H holds, R resumes, L lands."""
    import msgspec

    from groundstation.console.app import run_console
    from groundstation.console.line import Line
    from groundstation.report.files import write_text
    from swarmbus.card import posted

    given = _card_from(file) if file else None
    if save_card:
        if given is None or save_card == file:
            raise InputError("--save-card needs a mission with `network.port`, and a name of its own. Give both.")
        write_text(save_card, msgspec.json.encode(given).decode())
    elif not sys.stdin.isatty():
        raise InputError("The console needs a terminal. From a script, use `affineswarm stop`.")
    else:
        run_console(Line(lambda: next(iter(posted()), given)))


def onboard(
    host: Annotated[str, typer.Option(help="This computer's address on the lab's network.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65000, help="It listens on this port and the next.")] = 7800,
    keys: Annotated[Path | None, typer.Option(help="The lab's key folder; needed off loopback.")] = None,
) -> None:
    """Run one node on a companion computer or a second radio host, for one flight."""
    from onboard.node import serve_one_flight
    from swarmbus.bus import endpoint_at

    say(f"Waiting for a flight on {host}:{port}.")
    serve_one_flight(endpoint_at(host, port), str(keys or ""), same_host=False, give_up=lambda: False)


def keys(folder: Annotated[Path, typer.Argument(metavar="[FOLDER]")] = Path("keys")) -> None:
    """Make the CURVE keys that admit a host to the lab's bus."""
    from swarmbus.keys import create_keys

    create_keys(folder)
    say(
        f"Wrote keys to {folder}. Copy the folder to each host, and keep it private: whoever has it can command "
        "the swarm."
    )
