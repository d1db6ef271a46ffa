"""What every child process needs: its job, a watch on its parent, and a garbage collector that does not stall it."""

import faulthandler
import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn, TypeVar

import msgspec

from swarmbus.errors import SwarmError

Job = TypeVar("Job")
_DEFAULT_GC_THRESHOLD = 700  # Python's own, which gives many short passes


class Parent:
    """The process that started this one."""

    def __init__(self) -> None:
        self._pid = int(os.environ.get("AFFINESWARM_PARENT") or os.getppid())

    @property
    def gone(self) -> bool:
        return os.getppid() != self._pid


def quiet_collector() -> None:
    """Exempt all the objects of start-up from garbage collection, whose full passes would take longer than a tick."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_DEFAULT_GC_THRESHOLD)


def run_child(job_type: type[Job], work: Callable[[Job], None]) -> NoReturn:
    """Read a job from standard input and do it. Any failure is written to standard error, which the parent reports."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C, and lands the swarm first
    faulthandler.enable()  # a crash in compiled code then leaves a traceback too
    status = 0
    try:
        work(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=job_type))
    except SwarmError as error:
        print(error, file=sys.stderr, flush=True)
        status = error.exit_status
    except Exception:
        print(traceback.format_exc(), file=sys.stderr, flush=True)
        status = 1
    os._exit(status)  # cflib and motioncapture leave threads that hang or abort a normal exit
