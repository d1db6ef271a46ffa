"""The commands that run beside a flight: `stop`, `console`, `onboard` and `keys`.

Each command imports what it needs when it runs, so that `stop` does not wait for the others' libraries.
"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from affineswarm.commands import flags
from affineswarm.commands.stopping import STOP_TIMEOUT, flight_info_from, stop_everything
from affineswarm.commands.terminal import say
from swarmbus.errors import InputError

RemoteFlightFile = Annotated[
    Path | None,
    typer.Argument(
        metavar="[FILE]",
        help="For a flight started on another host: its mission, or its address file from `console --save-card`.",
    ),
]


def stop(
    file: RemoteFlightFile = None,
    timeout: Annotated[
        float, flags.number("--timeout", 0.1, 600, "Seconds for which an unconfirmed stop is repeated.")
    ] = STOP_TIMEOUT,
    as_json: flags.Json = False,
) -> None:
    """Stop all motors of every flight that you started on this host, at once. The vehicles fall."""
    raise typer.Exit(stop_everything(file, timeout, as_json))


def console(
    file: RemoteFlightFile = None,
    save_card: Annotated[
        Path | None, typer.Option(help="Only write the flight's address file, with which `stop` starts faster.")
    ] = None,
) -> None:
    """The emergency stop console. SPACE stops all motors; H holds, R resumes and L lands every flight."""
    import msgspec

    from firmware_params.user_files.kinds import FileKind
    from firmware_params.user_files.writing import check_outputs, write_text
    from groundstation.console.app import run_console
    from groundstation.console.monitor import FlightMonitor, find_flights

    given = flight_info_from(file) if file else None
    if save_card:
        if given is None or save_card == file:
            raise InputError(
                "--save-card needs a mission that sets `network.port`, and another file name for the address file. "
                "Give both."
            )
        check_outputs([file] if file else [], (save_card, FileKind.ADDRESS_FILE))
        write_text(save_card, msgspec.json.encode(given).decode())
    elif not sys.stdin.isatty():
        raise InputError("The console needs a terminal. From a script, use `affineswarm stop`.")
    elif traceback := run_console(FlightMonitor(lambda: find_flights(given))):
        say(f"The console had an error of its own. Please report it.\n{traceback}", "red")
        raise typer.Exit(1)


def onboard(
    host: Annotated[str, typer.Option(help="This computer's address on the lab's network.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65000, help="The node listens on this port and the next.")] = 7800,
    keys: Annotated[Path | None, typer.Option(help="The lab's key folder. Any address but loopback needs it.")] = None,
) -> None:
    """Run one node on a companion computer or a second radio host, for one connection."""
    from onboard.node.process import serve_connection
    from swarmbus.bus import Bus, endpoint_at

    say(f"Waiting for a flight on {host}:{port}.")
    with Bus("node", keys=str(keys or "")) as bus:
        bus.serve(endpoint_at(host, port))
        serve_connection(bus, same_host=False, give_up=lambda: False)


def keys(folder: Annotated[Path, typer.Argument(metavar="[FOLDER]")] = Path("keys")) -> None:
    """Make the CURVE keys that admit a host to the lab's bus."""
    from swarmbus.keys import create_keys

    create_keys(folder)
    say(
        f"Wrote keys to {folder}. Copy the folder to each host, and keep it private: whoever has it can command "
        "the swarm."
    )
