"""The flight's side of the view: start its process, and hand it frames without ever waiting for it."""

import contextlib
import itertools
import os
import select
import socket
import time
from typing import Self

import msgspec
import numpy as np

from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.mission import Mission
from groundstation.planning.topology import Topology
from groundstation.view.records import Frame, ViewJob, pack_points
from groundstation.view.stage import stage_of
from swarmbus.arrays import Array
from swarmbus.clock import Every
from swarmbus.errors import SwarmError
from swarmbus.messages import Event

SERVER_MODULE = "groundstation.view.server"
START_TIME = 60.0  # wall seconds
FRAME_PERIOD = 0.05
# These bound the size of a frame, and so the cost of sending and drawing it.
MOST_PATHS, MOST_SAMPLES, MOST_OTHERS, MOST_EVENTS = 50, 48, 100, 6


class View:
    """A context manager; leaving it ends its process. `url` is where a browser on this computer finds it."""

    def __init__(self, mission: Mission, topology: Topology) -> None:
        self._count, self._paths = len(mission.vehicles), _shown_paths(len(mission.vehicles), topology)
        self._frame_due, self._encode = Every(FRAME_PERIOD), msgspec.msgpack.Encoder().encode
        self._ended = False
        with contextlib.ExitStack() as resources:
            subprocesses = resources.enter_context(Subprocesses())
            # A frame goes whole or not at all, and no other process can reach a pair of sockets.
            self._frames, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            resources.enter_context(self._frames)
            with theirs:
                self._frames.shutdown(socket.SHUT_RD)
                job = ViewJob(stage_of(mission, topology), theirs.fileno())
                try:
                    subprocesses.start("view", SERVER_MODULE, job, answers=True, sockets=[job.frames])
                except OSError as error:
                    raise SwarmError(f"The view cannot start: {error}. Close other programs, or do without.") from error
            self.url = _wait_for_url(subprocesses)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._resources.close()

    def due(self) -> bool:
        """Whether a frame is wanted now: true once in each period of the wall clock, while the process lives."""
        return not self._ended and self._frame_due.due(time.monotonic())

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
        """Never waits and never raises. A frame that is misshapen, or that the process has no room for, is lost.

        `positions` and `references` are [vehicle, 3], and `ahead` is [sample, vehicle, 3]. All may hold NaN.
        """
        if self._ended:
            return
        try:
            frame = Frame(
                t=float(t),
                state=str(state),
                positions=pack_points(np.reshape(positions, (self._count, 3))),
                references=pack_points(np.reshape(references, (self._count, 3))),
                ahead=pack_points(ahead[np.ix_(_evenly(len(ahead), MOST_SAMPLES), self._paths)]) if len(ahead) else b"",
                paths=len(self._paths),
                others={
                    str(name): (float(x), float(y), float(z))
                    for name, (x, y, z) in itertools.islice(others.items(), MOST_OTHERS)
                },
                keep_away=float(keep_away),
                events=[msgspec.structs.replace(event, t=float(event.t)) for event in events[-MOST_EVENTS:]],
                event_count=len(events),
            )
            self._frames.send(self._encode(frame), socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
        except ConnectionError:
            self._ended = True
        except Exception:  # no picture is worth a flight; the page says so when frames stay away
            pass


def _wait_for_url(subprocesses: Subprocesses) -> str:
    process = subprocesses.processes["view"]
    assert process.stdout is not None
    if not select.select([process.stdout], [], [], START_TIME)[0]:
        raise SwarmError(f"The view did not start within {START_TIME:g} s. Unload this computer, or do without it.")
    if not (url := os.read(process.stdout.fileno(), 100)):
        process.wait(10)
        raise SwarmError(
            f"The view did not start: {subprocesses.last_words('view')}. Install affineswarm again, or do without it."
        )
    return url.decode()


def _evenly(count: int, most: int) -> Array:
    """Indices that include the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _shown_paths(count: int, topology: Topology) -> Array:
    """In a large swarm, those of the leaders and of some vehicles on its boundary, which enclose the rest."""
    if count <= MOST_PATHS:
        return np.arange(count)
    rim = np.array(topology.boundary, int)
    return np.union1d(topology.leaders, rim[_evenly(len(rim), MOST_PATHS - len(topology.leaders))])
