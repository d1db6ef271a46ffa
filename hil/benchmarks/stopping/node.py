"""A node that sends each stop as usual, and then flies on."""

import time
from unittest.mock import patch

from hil.bench.node import serve
from onboard.host.process import run_child
from onboard.journal import JournalledCore
from onboard.links.radio.scheduler import Scheduler
from swarmbus.messages import Endpoint

_stop_all, _stopped = Scheduler.stop_all, [0.0]


def _stop_and_forget(scheduler: Scheduler) -> None:
    """A press comes twice. As a real stop does, it takes the dongle's time only once."""
    if time.monotonic() - _stopped[0] < 0.1:
        return
    _stopped[0] = time.monotonic()
    _stop_all(scheduler)
    scheduler._all_stopped = False
    for lane in scheduler.lanes:
        lane.stopped = False


if __name__ == "__main__":
    with patch.object(Scheduler, "stop_all", _stop_and_forget), patch.object(JournalledCore, "stop", lambda *_: None):
        run_child(tuple[Endpoint, str, int, float], serve)
