"""A node that sends each stop as usual, and then flies on."""

import time
from unittest.mock import patch

from hil.bench.node import serve
from onboard.host.process import run_child
from onboard.journal import JournalledController
from onboard.links.radio.scheduler import RadioScheduler
from swarmbus.messages import Endpoint

_stop_all, _stopped = RadioScheduler.stop_all, [0.0]


def _stop_and_forget(scheduler: RadioScheduler) -> None:
    """A press comes twice. As a real stop does, it takes the dongle's time only once."""
    if time.monotonic() - _stopped[0] < 0.1:
        return
    _stopped[0] = time.monotonic()
    _stop_all(scheduler)
    scheduler._all_stopped = False
    for queue in scheduler.queues:
        queue.stopped = False


if __name__ == "__main__":
    with (
        patch.object(RadioScheduler, "stop_all", _stop_and_forget),
        patch.object(JournalledController, "stop", lambda *_: None),
    ):
        run_child(tuple[Endpoint, str, int, float], serve)
