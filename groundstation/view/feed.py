"""The session's side of the live view. It starts the view's process, and publishes frames without ever waiting.

The frames have a bus endpoint of their own, on loopback. The view's process is told only where they are published. It
learns no address of the flight, and nothing that is sent to this endpoint is ever read, so it can command nothing.
"""

import contextlib
import itertools
import os
import select
import time
from typing import Self

import msgspec
import numpy as np

from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.mission import Mission
from groundstation.planning.topology import Topology
from groundstation.view.records import FrameData, ViewJob, pack_points
from groundstation.view.static_scene import static_scene_of
from swarmbus.arrays import Array
from swarmbus.bus import Bus, free_endpoints
from swarmbus.clock import Every
from swarmbus.errors import SwarmError
from swarmbus.messages import Event, ViewFrame

SERVER_MODULE = "groundstation.view.server"
START_TIME = 60.0  # wall seconds for the process to start. It is generous, as the flight's processes start with it.
EXIT_TIME = 10.0  # wall seconds for a process that has closed its output to exit
FRAME_PERIOD = 0.05  # wall seconds. Nodes report at this period, so more frames would show nothing new.
# These bound the size of a frame, and so the cost of sending and drawing it.
MAX_PATHS = 50  # vehicles whose path ahead is drawn
MAX_SAMPLES = 48  # points on each of those paths
MAX_PEOPLE = 100  # tracked people and props
MAX_EVENTS = 6  # the latest events, which are as many as the panel has room for


class View:
    """A context manager that runs the view's process. `url` is where a browser on this computer finds the page."""

    def __init__(self, mission: Mission, topology: Topology) -> None:
        self._count, self._paths = len(mission.vehicles), _shown_paths(len(mission.vehicles), topology)
        self._frame_due, self._encode = Every(FRAME_PERIOD), msgspec.msgpack.Encoder().encode
        self._ended = False
        with contextlib.ExitStack() as resources:
            (endpoint,) = free_endpoints(1)
            self._bus = resources.enter_context(Bus("view feed"))
            self._bus.serve(endpoint)
            self._subprocesses = resources.enter_context(Subprocesses())
            job = ViewJob(static_scene_of(mission, topology), endpoint.outbox)
            try:
                self._subprocesses.start("view", SERVER_MODULE, job, answers=True)
            except OSError as error:
                raise SwarmError(f"The view cannot start: {error}. Close other programs, or leave it out.") from error
            self.url = _wait_for_url(self._subprocesses)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._resources.close()

    def due(self) -> bool:
        """Return True once in each FRAME_PERIOD, for as long as the view's process lives."""
        return not self._ended and self._frame_due.due(time.monotonic()) and not self._subprocesses.has_ended("view")

    def show(
        self,
        t: float,
        state: str,
        positions: Array,
        references: Array,
        ahead: Array,
        others: dict[str, tuple[float, float, float]],
        keep_away: float,
        events: list[Event],
    ) -> None:
        """Publish a frame. This never waits or raises. A frame is dropped if it is malformed or the view lags.

        `positions` and `references` are [vehicle, 3], and `ahead` is [sample, vehicle, 3]. All may hold NaN.
        """
        if self._ended:
            return
        # No picture is worth a flight. The page warns when no frames arrive.
        with contextlib.suppress(Exception):
            frame = FrameData(
                t=float(t),
                state=str(state),
                positions=pack_points(np.reshape(positions, (self._count, 3))),
                references=pack_points(np.reshape(references, (self._count, 3))),
                ahead=pack_points(ahead[np.ix_(_evenly(len(ahead), MAX_SAMPLES), self._paths)]) if len(ahead) else b"",
                paths=len(self._paths),
                others={
                    str(name): (float(x), float(y), float(z))
                    for name, (x, y, z) in itertools.islice(others.items(), MAX_PEOPLE)
                },
                keep_away=float(keep_away),
                events=[
                    msgspec.structs.replace(event, t=float(event.t), traceback="") for event in events[-MAX_EVENTS:]
                ],
                event_count=len(events),
            )
            self._bus.publish(ViewFrame(self._encode(frame)))


def _wait_for_url(subprocesses: Subprocesses) -> str:
    process = subprocesses.processes["view"]
    assert process.stdout is not None
    if not select.select([process.stdout], [], [], START_TIME)[0]:
        raise SwarmError(f"The view did not start within {START_TIME:g} s. Unload this computer, or leave it out.")
    if not (url := os.read(process.stdout.fileno(), 100)):
        process.wait(EXIT_TIME)
        raise SwarmError(
            f"The view did not start: {subprocesses.describe_exit('view')}. Install affineswarm again, or leave it out."
        )
    return url.decode()


def _evenly(count: int, most: int) -> Array:
    """Return at most `most` evenly spaced indices, which include the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shown_paths(count: int, topology: Topology) -> Array:
    """Choose whose paths are drawn. In a large swarm, the leaders and some of the boundary enclose the rest."""
    if count <= MAX_PATHS:
        return np.arange(count)
    boundary = np.array(topology.boundary, int)
    return np.union1d(topology.leaders, boundary[_evenly(len(boundary), MAX_PATHS - len(topology.leaders))])
