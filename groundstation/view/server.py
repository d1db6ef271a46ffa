"""The view's process. It serves the page on loopback, subscribes to the frames, and draws the newest one."""

import os
import sys
import time

import msgspec
import viser

from groundstation.view.deviations import AssessedFrame
from groundstation.view.moving_objects import MovingObjects
from groundstation.view.panel import Panel
from groundstation.view.records import FrameData, ViewJob
from groundstation.view.room import draw_room
from onboard.host.process import Parent, run_child
from swarmbus.bus import Bus
from swarmbus.messages import ViewFrame

HOST = "127.0.0.1"  # viser's own default is every interface
SHORTEST_PERIOD = 0.03  # s between drawings. It bounds the load when frames arrive in a burst.
PARENT_CHECK_PERIOD = 0.2  # s. The process ends this soon after the session does.
NICENESS = 10  # so that the flight's processes get the processor first


class LocalServer(viser.ViserServer):
    """A viser server that stays on this computer."""

    def request_share_url(self, verbose: bool = True) -> None:
        """Do nothing. viser would open a public tunnel for any page that asks, even with its button hidden."""


def serve(job: ViewJob) -> None:
    """Write the page's URL to standard output once it is served, and draw frames until the parent process is gone."""
    os.nice(NICENESS)
    parent, bus = Parent(), Bus("view")
    bus.subscribe(job.frames, (ViewFrame,))
    answer = os.dup(sys.stdout.fileno())
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # viser prints a banner even if it is not verbose
    server = LocalServer(HOST, 0, verbose=False)
    draw_room(server, job.static)
    moving, panel = MovingObjects(server.scene, job.static), Panel(server.gui, job.static)
    os.write(answer, f"http://{HOST}:{server.get_port()}".encode())
    next_drawing, newest = 0.0, None
    while not parent.gone:
        for envelope in bus.receive(max(0.0, next_drawing - time.monotonic()) if newest else PARENT_CHECK_PERIOD):
            if isinstance(envelope.body, ViewFrame):
                newest = envelope.body.data
        if newest and time.monotonic() >= next_drawing:
            next_drawing = time.monotonic() + SHORTEST_PERIOD
            if assessed := _read(newest, job):
                with server.atomic():
                    moving.draw(assessed)
                    panel.draw(assessed)
                server.flush()
            newest = None


def _read(data: bytes, job: ViewJob) -> AssessedFrame | None:
    try:
        return AssessedFrame(job.static, msgspec.msgpack.decode(data, type=FrameData))
    except ValueError:
        return None


if __name__ == "__main__":
    run_child(ViewJob, serve)
