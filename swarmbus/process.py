"""What every child process does first."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn, TypeVar

import msgspec

from swarmbus.bus import Bus
from swarmbus.card import FlightCard
from swarmbus.errors import SwarmError
from swarmbus.messages import Status

Job = TypeVar("Job")


class Parent:
    """The process that started this one."""

    def __init__(self) -> None:
        self._pid = int(os.environ.get("AFFINESWARM_PARENT") or os.getppid())

    @property
    def gone(self) -> bool:
        return os.getppid() != self._pid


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


def quiet_collector() -> None:
    """Exempt all that start-up made from garbage collection, whose full passes would otherwise outlast a tick."""
    gc.collect()
    gc.freeze()


def run_child(job_type: type[Job], work: Callable[[Job], None]) -> NoReturn:
    """Read a job from standard input and do it. Ctrl-C is the parent's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    status = 0
    try:
        work(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=job_type))
    except SwarmError as error:
        print(error, file=sys.stderr, flush=True)
        status = error.exit_status
    os._exit(status)  # cflib and motioncapture leave threads that hang or abort a normal exit
