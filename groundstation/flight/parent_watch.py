"""End a process that serves a flight once the program that started it is gone, and no node needs it any more."""

import os
import threading
import time

from groundstation.flight.flight_registry import FlightInfo
from onboard.host.process import Parent
from swarmbus.bus import Bus
from swarmbus.messages import Status

_POLL_TIME = 0.2  # wall seconds between checks
_NODE_SILENCE = 2.0  # s without a status from any node, after which all of them have ended


def exit_after_parent(flight_info: FlightInfo | None) -> None:
    """If the parent dies, this process goes on for as long as any node runs, since vehicles may still be landing."""

    def watch(parent: Parent) -> None:
        while not parent.gone:
            time.sleep(_POLL_TIME)
        if flight_info is not None:
            bus = Bus("parent-watch", flight_info.flight, flight_info.keys)
            for node in flight_info.nodes:
                bus.subscribe(node.endpoint.outbox, (Status,))
            last_status = time.monotonic()
            while time.monotonic() - last_status < _NODE_SILENCE / flight_info.time_scale:
                last_status = time.monotonic() if bus.receive(_POLL_TIME) else last_status
        os._exit(0)

    threading.Thread(target=watch, args=(Parent(),), daemon=True).start()
