"""A node that sends each stop as usual, and then flies on."""

import time
from unittest.mock import patch

from hil.bench.node import main
from onboard.links.radio.scheduler import RadioScheduler
from onboard.node.core import NodeCore

_SAME_PRESS = 0.1  # s. A stop that comes this soon after another belongs to the same press
_stop_all, _stopped = RadioScheduler.stop_all, [0.0]


def _stop_and_forget(scheduler: RadioScheduler) -> None:
    """A press may come twice. As a real stop does, it takes the dongle's time only once."""
    if time.monotonic() - _stopped[0] < _SAME_PRESS:
        return
    _stopped[0] = time.monotonic()
    _stop_all(scheduler)
    scheduler._all_stopped = False
    for queue in scheduler.queues:
        queue.stopped = False


if __name__ == "__main__":
    with (
        patch.object(RadioScheduler, "stop_all", _stop_and_forget),
        patch.object(NodeCore, "_stop", lambda core, _: core._links.stop()),
    ):
        main()
