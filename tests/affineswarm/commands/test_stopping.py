"""`affineswarm stop`, against flights that are nothing but their sockets."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec
import pytest

from affineswarm.commands import stopping
from swarmbus.errors import InputError
from tests.groundstation.console.helpers import MockFlight, flight_info
from tests.support import until

PATIENT = 60.0  # s, a timeout that never runs out in these tests


@pytest.fixture
def start_flight():
    with contextlib.ExitStack() as stack:
        yield lambda info, **options: stack.enter_context(contextlib.closing(MockFlight(info, **options)))


@pytest.fixture
def printed(monkeypatch):
    lines = []
    monkeypatch.setattr(stopping, "say", lambda text, style="": lines.append(text))
    return lines


def run_until(flights, condition):
    until(lambda: [flight.step() for flight in flights] and condition(), 20)


def test_a_flight_that_does_not_confirm_delays_no_other_and_nothing_is_printed_meanwhile(start_flight, printed):
    silent, remote = start_flight(flight_info("silent")), start_flight(flight_info("remote"), registered=False)
    silent.confirms_stops, flights = False, [silent, remote, start_flight(flight_info())]
    Path("remote.json").write_bytes(msgspec.json.encode(msgspec.structs.replace(remote.info, flight="")))
    with ThreadPoolExecutor() as pool:
        status = pool.submit(stopping.stop_everything, Path("remote.json"), PATIENT)
        run_until(flights, lambda: all(flight.stops for flight in flights))
        flights.append(start_flight(flight_info("late")))
        run_until(flights, lambda: flights[-1].stops)
        assert printed == []  # a blocked terminal could not have held any of these stops up
        silent.confirms_stops = True
        run_until(flights, status.done)
    assert (status.result(), printed) == (0, ["Stopped 4 flights; all 8 vehicles confirmed."])


def test_a_flight_that_cannot_be_reached_is_named_and_the_others_stop(start_flight, printed, capsys):
    flights = [start_flight(flight_info()), start_flight(flight_info("locked", ("a",), keys="missing"))]
    with ThreadPoolExecutor() as pool:
        status = pool.submit(stopping.stop_everything, None, PATIENT, True)
        run_until(flights, status.done)
    assert (status.result(), bool(flights[0].stops)) == (1, True)
    assert printed[0].startswith("NOT CONFIRMED by a of locked. Keep clear of them. missing: no usable keys")
    assert json.loads(capsys.readouterr().out) == {"vehicles": ["a", "cf1", "cf2"], "unconfirmed": ["a"]}


def test_a_bad_file_is_reported_after_the_flights_of_this_host_have_stopped(start_flight, printed):
    flight = start_flight(flight_info())
    with ThreadPoolExecutor() as pool:
        status = pool.submit(stopping.stop_everything, Path("missing.yaml"), PATIENT)
        run_until([flight], status.done)
    with pytest.raises(InputError, match=r"missing\.yaml"):
        status.result()
    assert flight.stops and "another flight may NOT have been stopped" in printed[0]
