"""A node that sends each stop as usual, and then flies on."""

from unittest.mock import patch

from hil.bench.node import serve
from onboard.host.process import run_child
from onboard.journal import JournalledCore
from onboard.links.radio.scheduler import Scheduler
from swarmbus.messages import Endpoint

_stop_all = Scheduler.stop_all


def _stop_and_forget(scheduler: Scheduler) -> None:
    _stop_all(scheduler)
    scheduler._all_stopped = False
    for lane in scheduler.lanes:
        lane.stopped = False


if __name__ == "__main__":
    with patch.object(Scheduler, "stop_all", _stop_and_forget), patch.object(JournalledCore, "stop", lambda *_: None):
        run_child(tuple[Endpoint, str, int, float], serve)
