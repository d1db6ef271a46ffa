"""Which flights a key reaches, and for how long a stop stays in force."""

import pytest
from msgspec.structs import replace

from groundstation.console.monitor import END_SILENCE, SHOW_ENDED, STOP_GRACE
from groundstation.flight.operator.client import Operator, StopButton
from tests.groundstation.console.helpers import SteppedConsole, flight_info
from tests.support import until

ALL_CONFIRMED = "Every vehicle of every flight has confirmed"


@pytest.fixture
def console():
    with SteppedConsole() as console:
        yield console


def two_flights(console):
    flights = console.start_flight(flight_info("real")), console.start_flight(flight_info("bench"))
    console.until_banner("1 real: flying", "2 bench: flying")
    return flights


def fail(*_):
    raise KeyError("a bug")


def test_space_reaches_every_flight_without_the_monitors_thread(console):
    flights = two_flights(console)

    def press():  # a button's socket may take a moment longer to connect than the monitor's
        console.monitor.order("stop")
        return all(flight.step() or flight.stops for flight in flights)

    assert until(press, 20)


def test_the_stop_is_confirmed_only_when_every_flight_has_confirmed_it(console):
    real, _ = two_flights(console)
    real.confirms_stops = False
    console.monitor.order("stop")
    console.until_banner("1 real: STOP NOT CONFIRMED by cf1, cf2", "2 bench: stopped")
    console.advance(2 * STOP_GRACE)
    assert "STOPPED" not in console.banner
    stops = real.stops
    console.until(lambda: real.stops > stops + 2)
    real.confirms_stops = True
    console.until_banner(ALL_CONFIRMED)


def test_one_flight_stopped_by_another_program_is_not_shown_as_all(console):
    real, bench = two_flights(console)
    bench.stops = 1
    console.until_banner("1 real: flying", "2 bench: stopped")
    assert ("STOPPED" in console.banner, real.stops) == (False, 0)


def test_nothing_is_confirmed_before_the_registry_has_been_read_again(console):
    flights = two_flights(console)
    console.now += 0.1
    console.monitor.order("stop")
    until(
        lambda: (
            ([flight.step() for flight in flights] and console.monitor.step(console.now))
            or "STOPPING" in console.banner
        )
    )
    unseen = console.start_flight(flight_info("late"))
    console.until_banner(ALL_CONFIRMED)
    assert unseen.stops


@pytest.mark.parametrize("delay", [0.0, 0.8 * STOP_GRACE])
def test_a_flight_that_starts_just_after_the_key_press_is_stopped(console, delay):
    console.monitor.order("stop")
    console.until_banner("NO FLIGHT TO STOP")
    console.advance(delay)
    flight = console.start_flight(flight_info())
    console.until_banner("STOPPED. Every vehicle has confirmed")
    assert flight.stops


def test_a_flight_that_starts_while_a_stopped_one_still_runs_is_stopped(console):
    console.start_flight(flight_info())
    console.until_banner("flying")
    console.monitor.order("stop")
    console.advance(2 * STOP_GRACE)
    console.until_banner("New flights stop too")
    late = console.start_flight(flight_info("late"))
    console.until(lambda: late.stops)
    console.until_banner(ALL_CONFIRMED)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("confirms", [True, False])
def test_the_stop_of_a_flight_that_is_over_spares_the_next_one_at_the_same_addresses(as_file, confirms):
    info = flight_info()
    with SteppedConsole(replace(info, flight="") if as_file else None) as console:
        first = console.start_flight(info, registered=not as_file)
        first.confirms_stops = confirms
        console.until_banner("flying")
        console.monitor.order("stop")
        console.until(lambda: first.stops)
        first.stage = "finished"
        console.until(lambda: console.monitor.snapshot.flights[0].finished)
        first.close()
        console.advance(STOP_GRACE + END_SILENCE)
        assert ("with --reset" if confirms else "NOT CONFIRMED by cf1, cf2. Its nodes are gone") in console.banner
        second = console.start_flight(replace(info, flight="second"), registered=not as_file)
        console.until_banner("lab: flying")
        console.advance(2)
        assert (second.stops, len(console.monitor.snapshot.flights)) == (0, 1)


def test_a_flight_given_as_a_file_is_stopped_beside_those_in_the_registry():
    remote_info = flight_info("remote")
    with SteppedConsole(replace(remote_info, flight="")) as console:
        local, remote = console.start_flight(flight_info()), console.start_flight(remote_info, registered=False)
        console.until_banner("lab: flying", "remote: flying")
        console.monitor.order("stop")
        console.until_banner(ALL_CONFIRMED)
        assert local.stops and remote.stops


def test_a_flight_that_is_both_registered_and_given_is_shown_once():
    info = flight_info()
    with SteppedConsole(replace(info, flight="")) as console:
        console.start_flight(info)
        console.until_banner("flying")
        assert len(console.monitor.snapshot.flights) == 1


@pytest.mark.parametrize("kind", ["hold", "resume", "land"])
def test_the_other_keys_act_on_every_flight(console, kind):
    flights = two_flights(console)
    assert "H, R and L act on them all" in console.banner
    for flight in flights:
        flight.state = replace(flight.state, held_by_operator=kind == "resume")
    console.until(lambda: all(each.state == flights[0].state for each in console.monitor.snapshot.flights))
    console.monitor.order(kind)
    console.until(lambda: all(kind in flight.orders for flight in flights))
    assert console.banner.count(f"(sending {kind})") == 2


def test_a_flight_that_vanishes_is_shown_as_lost_and_later_makes_room(console):
    real, _ = two_flights(console)
    real.close()
    console.advance(2 * END_SILENCE)
    assert "1 real: FLIGHT LOST" in console.banner
    console.advance(SHOW_ENDED)
    assert [flight.flight_info.mission for flight in console.monitor.snapshot.flights] == ["bench"]


def test_a_flight_whose_keys_are_missing_is_named_and_hinders_no_other(console):
    console.start_flight(flight_info("locked", keys="missing"))
    other = console.start_flight(flight_info())
    console.monitor.order("stop")
    console.until_banner("1 locked: NO STOP CAN REACH THIS FLIGHT. missing: no usable keys", "2 lab: stopped")
    assert other.stops and "STOP NOT CONFIRMED by 2 of" in console.banner


@pytest.mark.parametrize("broken", ["poll", "order", "unconfirmed"])
def test_after_an_error_of_its_own_it_says_so_and_still_repeats_the_stop(console, monkeypatch, broken):
    flight = console.start_flight(flight_info())
    flight.confirms_stops = False
    console.until_banner("flying")
    monkeypatch.setattr(Operator, broken, fail)
    console.monitor.order("stop")
    console.until(lambda: flight.stops > 5)
    assert "CONSOLE ERROR" in console.banner and "STOP NOT CONFIRMED" in console.banner
    assert "KeyError: 'a bug'" in console.banner and "in fail" in console.monitor.snapshot.traceback


def test_after_an_error_old_data_is_not_shown_as_live(console, monkeypatch):
    console.start_flight(flight_info())
    console.until_banner("flying")
    monkeypatch.setattr(Operator, "poll", fail)
    console.advance(1)
    assert "STALE DATA" in console.banner and "flying" not in console.banner


@pytest.mark.parametrize("broken", ["search", "button"])
def test_an_error_in_the_search_or_the_button_does_not_lose_the_stop(console, monkeypatch, broken):
    two_flights(console)
    if broken == "search":
        monkeypatch.setattr("groundstation.console.monitor.running_flights", fail)
    else:
        monkeypatch.setattr(StopButton, "press", fail)
    console.monitor.order("stop")
    console.until_banner("CONSOLE ERROR", "1 real: stopped", "2 bench: stopped")
    assert all(flight.stops for flight in console.flights)
