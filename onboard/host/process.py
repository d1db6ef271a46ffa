"""What every child process does first."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn, TypeVar

import msgspec

from swarmbus.errors import SwarmError

Job = TypeVar("Job")


class Parent:
    """The process that started this one."""

    def __init__(self) -> None:
        self._pid = int(os.environ.get("AFFINESWARM_PARENT") or os.getppid())

    @property
    def gone(self) -> bool:
        return os.getppid() != self._pid


def quiet_collector() -> None:
    """Exempt all that start-up made from garbage collection, whose full passes would otherwise outlast a tick."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(700)  # many short passes, whatever suited start-up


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
