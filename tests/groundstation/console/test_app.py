"""The console's screen and keys. The test with a real flight proves the wiring from a key to the motors."""

import asyncio
import contextlib
import json
import subprocess
import time

import pytest
from msgspec.structs import replace

from groundstation.console import views
from groundstation.console.app import ConsoleApp
from groundstation.console.monitor import FlightMonitor, find_flights
from tests.groundstation.console.helpers import SteppedConsole, flight_info
from tests.support import COMMAND, SLOW, box, until, write_mission


@contextlib.contextmanager
def flying(**changes):
    write_mission(goals=[{"center": [10, 0.4, 0.5]}], obstacles=[box([3, -3, 0], [4, -1, 2])], **changes)
    command = [*COMMAND, "fly", "mission.yaml", "--bench", "--yes", "--json", "--time-scale", str(SLOW)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def run_script(monitor, script, size=(120, 30)):
    """Call `script(press, shows)`, which presses keys and waits for text in a widget."""

    async def session():
        app = ConsoleApp(monitor)
        async with app.run_test(size=size) as driver:

            async def shows(widget, text):
                deadline = time.monotonic() + 60
                while text not in str(app.query_one(widget).content):
                    assert time.monotonic() < deadline, app.query_one(widget).content
                    await driver.pause(0.05)

            await script(driver.press, shows)

    asyncio.run(session())


@contextlib.contextmanager
def two_consoles():
    """The second joins the flight in mid-air."""
    with FlightMonitor(lambda: find_flights(None)) as first:
        until(lambda: any(flight.state and flight.state.t > 0.7 for flight in first.snapshot.flights))
        with FlightMonitor(lambda: find_flights(None)) as second:
            yield first, second


@pytest.mark.processes
def test_the_keys_hold_resume_and_stop_a_real_flight_on_two_nodes_and_every_console_sees_it():
    async def script(press, shows):
        await shows("#vehicles", "cf4     flying")
        await shows("#top", "●")
        await shows("#top", "▓")
        await press("h")
        await shows("#banner", "HOLDING")
        await press("r")
        await shows("#events", "resumed")
        await press("space")
        await shows("#banner", "STOPPED. Every vehicle has confirmed")

    with flying(control={"radios": 2}) as process, two_consoles() as (other, monitor):
        run_script(monitor, script)
        assert until(lambda: other.snapshot.flights[0].stopping)
        result = json.loads(process.communicate(timeout=120)[0])
    orders = [event["code"] for event in result["events"] if event["code"].startswith("operator")]
    assert list(dict.fromkeys(orders)) == ["operator_hold", "operator_resume", "operator_stop"]
    bench = result["bench"]
    assert (result["outcome"], bench["states"], bench["power_cycles"]) == ("stopped", ["locked"] * 4, [0] * 4)


def test_l_orders_a_landing_which_is_shown_until_the_flight_is_over():
    """tests/groundstation/flight/conductor/test_reactions.py shows that this order lands the swarm softly."""

    async def script(press, shows):
        await press("l")
        console.until(lambda: "land" in flight.orders)
        flight.state = replace(flight.state, action="land", aborted=True)
        console.until_banner("ABORTING")
        await shows("#banner", "ABORTING")
        flight.stage = "finished"
        console.until_banner("over")
        await shows("#banner", "over")

    with SteppedConsole() as console:
        console.now = time.monotonic() + 3600  # so that the screen, which reads the real clock, shows no data as stale
        flight = console.start_flight(flight_info())
        console.until_banner("flying")
        run_script(console.monitor, script)
    assert (set(flight.orders), flight.stops) == ({"land"}, 0)


@pytest.mark.parametrize("broken", ["banner", "vehicle_rows"])
def test_an_error_in_drawing_is_shown_with_its_traceback_and_space_still_stops(monkeypatch, broken):
    async def script(press, shows):
        await shows("#vehicles", "cf1")
        monkeypatch.setattr(views, broken, lambda *_: {}["[b]bug"])
        await shows("#banner", "KeyError: '[b]bug'")
        await shows("#vehicles", "cf1" if broken == "banner" else "This cannot be shown")
        await press("t")
        await shows("#traceback", "Traceback (most recent call last)")
        await press("space")

    with SteppedConsole() as console:
        flight = console.start_flight(flight_info())
        console.until_banner("flying")
        run_script(console.monitor, script, (80, 24))
        assert until(lambda: flight.step() or flight.stops, 20)


def test_a_redraw_that_falls_due_while_the_console_quits_is_skipped():
    class QuittingApp(ConsoleApp):
        def on_unmount(self):
            self._draw()

    async def session():
        async with app.run_test():
            pass

    app = QuittingApp(FlightMonitor(list))
    asyncio.run(session())
    assert app.return_code in (None, 0)
