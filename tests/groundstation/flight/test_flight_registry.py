import os

import msgspec

from groundstation.flight.flight_registry import KEEP_DEAD_ENTRY, register_flight, running_flights, unregister_flight
from onboard.host.folders import state_folder
from swarmbus.bus import Bus
from tests.groundstation.console.helpers import flight_info


def test_a_flight_is_listed_while_its_session_runs_even_before_its_nodes_listen():
    older, newer = flight_info(), flight_info()
    register_flight(older)
    register_flight(newer)
    assert running_flights() == [newer, older]
    unregister_flight(newer)
    unregister_flight(older)
    assert running_flights() == []


def test_without_its_session_a_flight_is_listed_until_its_nodes_are_gone():
    info = flight_info()
    entry = state_folder("flights") / f"{info.flight}.json"
    entry.write_bytes(msgspec.json.encode(info))
    with Bus("node") as node:
        node.serve(info.nodes[0].endpoint)
        assert running_flights() == [info]
    assert (running_flights(), entry.exists()) == ([], True)
    os.utime(entry, (0, entry.stat().st_mtime - KEEP_DEAD_ENTRY - 1))
    assert (running_flights(), entry.exists()) == ([], False)
