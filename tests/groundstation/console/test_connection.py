"""One connection that carries several flights, one after another."""

import pytest
from msgspec.structs import replace

from swarmbus.layouts import Mode
from swarmbus.messages import Event
from tests.groundstation.console.helpers import SteppedConsole, flight_info


@pytest.mark.parametrize("conductor_falls_silent", [False, True])
def test_between_flights_it_waits_calmly_and_the_next_flight_starts_afresh(conductor_falls_silent):
    with SteppedConsole() as console:
        flight = console.start_flight(flight_info())
        first_state, events = flight.state, [Event(2.0, "cf1", "battery_low", "land")]
        flight.state, flight.events = replace(first_state, action="land", events=events), events
        console.until_banner("ABORTING")

        flight.stage, flight.mode, flight.flight_number, flight.events = "ready", Mode.IDLE, 1, []
        flight.state = None if conductor_falls_silent else flight.state
        console.until_banner("waiting for its next flight")
        console.advance(10)
        console.until(lambda: console.banner == " lab: on the ground, waiting for its next flight.")
        assert console.monitor.snapshot.flights[0].events == events

        flight.stage = "armed"
        console.until_banner("before take-off")
        console.until(lambda: not console.monitor.snapshot.flights[0].events)
        console.advance(1)
        assert console.monitor.snapshot.flights[0].events == []  # the conductor's old events do not come back

        flight.mode, flight.state = Mode.FLYING, replace(first_state, flight_number=1)
        flight.events = [Event(7.0, "cf1", "battery_low", "land")]
        console.until(
            lambda: "flying" in console.banner and console.monitor.snapshot.flights[0].events == flight.events
        )
        flight.state = None
        console.advance(1)
        console.until_banner("CONDUCTOR SILENT")


def test_an_unconfirmed_landing_is_not_carried_into_the_next_flight():
    with SteppedConsole() as console:
        flight = console.start_flight(flight_info())
        console.until_banner("flying")
        console.monitor.order("land")
        console.until_banner("sending land")
        flight.stage, flight.mode = "ready", Mode.IDLE
        console.until_banner("waiting for its next flight")
        assert console.monitor.snapshot.flights[0].pending is None
