import os

import msgspec

from groundstation.flight.flight_registry import KEEP_DEAD_ENTRY, post, posted, withdraw
from onboard.host.folders import state_folder
from swarmbus.bus import Bus
from tests.groundstation.console.helpers import flight_info


def test_a_flight_is_listed_while_its_session_runs_even_before_its_nodes_listen():
    older, newer = flight_info(), flight_info()
    post(older)
    post(newer)
    assert posted() == [newer, older]
    withdraw(newer)
    withdraw(older)
    assert posted() == []


def test_without_its_session_a_flight_is_listed_until_its_nodes_are_gone():
    info = flight_info()
    entry = state_folder("flights") / f"{info.flight}.json"
    entry.write_bytes(msgspec.json.encode(info))
    with Bus("node") as node:
        node.serve(info.nodes[0].endpoint)
        assert posted() == [info]
    assert (posted(), entry.exists()) == ([], True)
    os.utime(entry, (0, entry.stat().st_mtime - KEEP_DEAD_ENTRY - 1))
    assert (posted(), entry.exists()) == ([], False)
