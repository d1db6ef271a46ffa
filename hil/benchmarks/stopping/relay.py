"""The least time that a stop could take: a key goes from a terminal through ZeroMQ to a second process."""

import os
import sys
import time

import zmq

from groundstation.flight.parent_watch import exit_after_parent
from onboard.host.process import run_child


def _run(job: tuple[str, int | None]) -> None:
    """With a terminal, send its keys. Without one, print the time at which each key arrives."""
    (address, terminal), context = job, zmq.Context()
    exit_after_parent(None)
    socket = context.socket(zmq.PULL if terminal is None else zmq.PUSH)
    (socket.bind if terminal is None else socket.connect)(address)
    while True:
        if terminal is None:
            socket.recv()
            print(time.monotonic(), file=sys.stdout, flush=True)
        else:
            socket.send(os.read(terminal, 1))


if __name__ == "__main__":
    run_child(tuple[str, int | None], _run)
