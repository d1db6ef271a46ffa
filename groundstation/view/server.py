"""The view's process: it serves the page on loopback, and draws the newest frame."""

import os
import select
import socket
import sys
import time

import msgspec
import viser

from groundstation.view.moment import Moment
from groundstation.view.panel import Panel
from groundstation.view.records import MAX_FRAME_BYTES, Frame, ViewJob
from groundstation.view.room import draw_room
from groundstation.view.swarm import Swarm
from onboard.host.process import Parent, run_child

HOST = "127.0.0.1"  # viser's own default is every interface
SHORTEST_PERIOD = 0.03  # s between drawings, however fast frames come
NICENESS = 10  # the flight's processes go first


class LocalServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser would open a public tunnel for any page that asks, even with its button hidden."""


def serve(job: ViewJob) -> None:
    """Writes its url when it serves."""
    os.nice(NICENESS)
    parent, frames = Parent(), socket.socket(fileno=job.frames)
    answer = os.dup(sys.stdout.fileno())
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # viser prints a banner whatever it is told
    server = LocalServer(HOST, 0, verbose=False)
    draw_room(server, job.stage)
    swarm, panel = Swarm(server.scene, job.stage), Panel(server.gui, job.stage)
    os.write(answer, f"http://{HOST}:{server.get_port()}".encode())
    next_drawing, newest = 0.0, None
    while not parent.gone:
        if select.select([frames], [], [], max(0.0, next_drawing - time.monotonic()) if newest else 0.2)[0]:
            newest = frames.recv(MAX_FRAME_BYTES)
            if not newest:
                return
        if newest and time.monotonic() >= next_drawing:
            next_drawing = time.monotonic() + SHORTEST_PERIOD
            if moment := _read(newest, job):
                with server.atomic():
                    swarm.draw(moment)
                    panel.draw(moment)
                server.flush()
            newest = None


def _read(data: bytes, job: ViewJob) -> Moment | None:
    try:
        return Moment(job.stage, msgspec.msgpack.decode(data, type=Frame))
    except ValueError:
        return None


if __name__ == "__main__":
    run_child(ViewJob, serve)
