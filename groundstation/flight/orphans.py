"""What a process that serves a flight does when the program that started it is gone."""

import os
import threading
import time

from groundstation.flight.card import FlightCard
from onboard.host.process import Parent
from swarmbus.bus import Bus
from swarmbus.messages import Status


def exit_when_deserted(card: FlightCard | None) -> None:
    """If the parent dies, serve on for as long as any node does, since vehicles may be landing; then exit."""

    def watch(parent: Parent) -> None:
        while not parent.gone:
            time.sleep(0.2)
        if card is not None:
            bus = Bus("orphan", card.flight, card.keys)
            for node in card.nodes:
                bus.subscribe(node.endpoint.outbox, (Status,))
            heard = time.monotonic()
            while time.monotonic() - heard < 2.0 / card.time_scale:
                heard = time.monotonic() if bus.receive(0.2) else heard
        os._exit(0)

    threading.Thread(target=watch, args=(Parent(),), daemon=True).start()
