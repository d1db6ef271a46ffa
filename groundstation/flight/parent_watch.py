"""What a process that serves a flight does when the program that started it is gone."""

import os
import threading
import time

from groundstation.flight.flight_registry import FlightInfo
from onboard.host.process import Parent
from swarmbus.bus import Bus
from swarmbus.messages import Status


def exit_after_parent(flight_info: FlightInfo | None) -> None:
    """If the parent dies, serve on for as long as any node does, since vehicles may be landing; then exit."""

    def watch(parent: Parent) -> None:
        while not parent.gone:
            time.sleep(0.2)
        if flight_info is not None:
            bus = Bus("orphan", flight_info.flight, flight_info.keys)
            for node in flight_info.nodes:
                bus.subscribe(node.endpoint.outbox, (Status,))
            heard = time.monotonic()
            while time.monotonic() - heard < 2.0 / flight_info.time_scale:
                heard = time.monotonic() if bus.receive(0.2) else heard
        os._exit(0)

    threading.Thread(target=watch, args=(Parent(),), daemon=True).start()
