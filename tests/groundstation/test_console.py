"""The console, by key presses against a flight of real processes."""

import asyncio
import contextlib
import json
import subprocess
import time

import numpy as np
import pytest

from groundstation.console import views
from groundstation.console.app import Console
from groundstation.console.line import Line, Snapshot
from groundstation.flight.deployment import deploy
from groundstation.flight.flight_registry import posted
from swarmbus.layouts import HEALTH
from swarmbus.messages import Event, FlightState, LinkQuality
from tests.support import COMMAND, SLOW, box, mission, until, vehicles, write_mission


@contextlib.contextmanager
def flying(**changes):
    write_mission(goals=[{"center": [10, 0.4, 0.5]}], obstacles=[box([3, -3, 0], [4, -1, 2])], **changes)
    command = [*COMMAND, "fly", "mission.yaml", "--bench", "--yes", "--json", "--time-scale", str(SLOW)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def drive(script):
    """Join the flight in mid-air, as a second console would, and run the script against the screen."""
    first = Line(lambda: next(iter(posted()), None))
    until(lambda: (state := first.snapshot().state) and state.t > 2)
    line = Line(lambda: posted()[0] if posted() else None)

    async def session():
        console = Console(line)
        async with console.run_test(size=(120, 30)) as goal_client:

            async def shows(widget, text):
                deadline = time.monotonic() + 60
                while text not in str(console.query_one(widget).content):
                    assert time.monotonic() < deadline, console.query_one(widget).content
                    await goal_client.pause(0.05)

            await script(goal_client, shows, first)

    try:
        asyncio.run(session())
    finally:
        first.close()
        line.close()


@pytest.mark.processes
def test_hold_resume_and_land():
    async def script(goal_client, shows, _):
        await shows("#vehicles", "cf4     flying")
        await shows("#top", "●")
        await shows("#top", "▓")
        await goal_client.press("h")
        await shows("#banner", "HOLDING")
        await goal_client.press("r")
        await shows("#events", "resumed")
        await goal_client.press("l")
        await shows("#banner", "ABORTING")
        await shows("#banner", "over")

    with flying() as process:
        drive(script)
        result = json.loads(process.communicate(timeout=120)[0])
    assert [event["code"] for event in result["events"] if event["code"].startswith("operator")] == [
        "operator_hold",
        "operator_resume",
        "operator_land",
    ]
    assert (result["outcome"], max(result["bench"]["verdict"]["touchdown_speeds"]) < 1.2) == ("aborted", True)


@pytest.mark.processes
def test_space_stops_every_motor_and_every_console_sees_it():
    async def script(goal_client, shows, other_console):
        await shows("#vehicles", "flying")
        await goal_client.press("space")
        await shows("#banner", "STOPPED. Every vehicle has confirmed")
        assert until(lambda: other_console.snapshot().stopping)

    with flying(control={"radios": 2}) as process:
        drive(script)
        result = json.loads(process.communicate(timeout=120)[0])
    assert (result["outcome"], result["bench"]["states"], result["bench"]["power_cycles"]) == (
        "stopped",
        ["locked"] * 4,
        [0] * 4,
    )


def test_stale_data_and_unconfirmed_stops_are_said_plainly_and_names_stay_text():
    name = "[bold]x[/]"
    flight_info = deploy(
        mission(vehicles=[vehicles((0, 0))[0] | {"name": name}, vehicles((0, 0), (1, 0))[1]])
    ).flight_info
    health = dict(enumerate(np.zeros(2, HEALTH)))
    view = Snapshot(flight_info, health, {0: 0.0, 1: 3.0}, events=[Event(1.0, name, "tilt", "land")])
    assert "STALE DATA: nothing heard from cf2" in views.banner(view).plain
    assert "STALE for 3 s" in views.vehicle_rows(view).plain
    assert name in views.vehicle_rows(view).plain and name in views.event_list(view, 5).plain
    assert (
        f"STOP NOT CONFIRMED by {name}" in views.banner(Snapshot(flight_info, stopping=True, unconfirmed=[name])).plain
    )
    assert "NO FLIGHT" in views.banner(Snapshot()).plain


@pytest.mark.parametrize(("t", "words"), [(-2.0, "MOTORS ON: roll call"), (2.0, "flying")])
def test_the_banner_tells_the_roll_call_from_the_flight(t, words):
    state = FlightState(0.0, t, "note", 1.0, 0.0, False, [])
    view = Snapshot(deploy(mission()).flight_info, ages=dict.fromkeys(range(4), 0.0), state=state, state_age=0.0)
    assert words in views.banner(view).plain


def test_a_redraw_that_falls_due_while_the_console_quits_is_passed_over():
    class Quitting(Console):
        def on_unmount(self):
            self._draw()

    async def session():
        async with console.run_test():
            pass

    with contextlib.closing(Line(lambda: None)) as line:
        console = Quitting(line)
        asyncio.run(session())
    assert console.return_code in (None, 0)


def test_each_link_is_shown_and_a_weak_or_unplugged_radio_is_named():
    flight_info, health = deploy(mission()).flight_info, dict(enumerate(np.zeros(4, HEALTH)))
    links = {"cf1": LinkQuality("radio 0", 0.02, 0.0), "cf2": LinkQuality("radio 1", 0.5, 0.0)}
    seen = {"flight_info": flight_info, "health": health, "ages": dict.fromkeys(health, 0.0), "links": links}
    assert views.banner(Snapshot(**seen)).plain.endswith("WEAK on radio 1: cf2")
    assert [row[-5:] for row in views.vehicle_rows(Snapshot(**seen)).plain.splitlines()[1:3]] == [" 2% 0", "50% 1"]
    assert "RADIO 1 UNPLUGGED" in views.banner(Snapshot(**seen, lost_radios=["radio 1"])).plain
