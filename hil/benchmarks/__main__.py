"""Run the benchmarks one after another, and print a Markdown table."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from hil.benchmarks import goals, lost_messages, markers, planning, radios, realtime, simulation, startup, tracking
from hil.benchmarks.figures import Figure
from hil.benchmarks.stopping.presses import stop_latency


def main(
    only: Annotated[
        list[str] | None,
        typer.Argument(help="Parts to run. An unknown one lists them all."),
    ] = None,
    peers: Annotated[Path | None, typer.Option(help="A Python that has crazyflow and rotorpy.")] = None,
    minutes: Annotated[float, typer.Option(min=0.2, max=10, help="The length of each endurance flight.")] = 10.0,
    presses: Annotated[int, typer.Option(min=1, help="Presses of the stop key, in each case.")] = 100,
    runs: Annotated[int, typer.Option(min=1, help="Flights in the parts `identities` and `messages`.")] = 2000,
) -> None:
    parts: dict[str, Callable[[], Iterator[Figure]]] = {
        "planning": planning.planning,
        "rooms": planning.generated_rooms,
        "startup": startup.startup,
        "code": simulation.flight_code,
        "simulator": lambda: simulation.simulator(peers),
        "outside": simulation.outside_check,
        "envelope": tracking.envelope,
        "follow": tracking.following,
        "latency": realtime.latency,
        "endurance": lambda: realtime.endurance(minutes),
        "goals": goals.new_goals,
        "stop": lambda: stop_latency(presses),
        "messages": lambda: lost_messages.lost_messages(runs),
        "air": radios.simulated,
        "radios": radios.on_the_bench,
        "connect": radios.connecting,
        "tracker": markers.tracker_speed,
        "single": markers.single_markers,
        "identities": lambda: markers.identities(runs),
    }
    if unknown := set(only or ()) - parts.keys():
        raise typer.BadParameter(f"{', '.join(unknown)} is none of {', '.join(parts)}.")
    print("| What | Measured | Beside it | Target | Met |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as state:
        os.environ["AFFINESWARM_STATE"] = state  # so that the benchmark's console can find no flight but its own
        for name in only or parts:
            for f in parts[name]():
                print(
                    f"| {f.what} | {f.measured} | {f.beside} | {f.target} | {'yes' if f.met else '**no**'} |",
                    flush=True,
                )


if __name__ == "__main__":
    typer.run(main)
