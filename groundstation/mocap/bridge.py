"""The process round the mocap bridge's core. It reads a mocap system, and stamps and converts each frame."""

import math
import struct
import threading
import time
from typing import NoReturn

import numpy as np
from msgspec import Struct

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.parent_watch import exit_after_parent
from groundstation.mocap.bridge_core import BridgeCore
from groundstation.mocap.capture import Capture, Source, SourceError
from groundstation.mocap.clocks import CameraClock
from groundstation.mocap.frames import Markers, PoseCorrection, cloud_from_y_up, from_y_up, validated
from groundstation.mocap.sources import frames
from onboard.host.process import quiet_collector, run_child
from swarmbus.arrays import Array
from swarmbus.bus import Bus
from swarmbus.clock import Clock
from swarmbus.messages import Cloud, MocapState

MAX_RATE = 400.0  # Hz. It is above the fastest supported system, and more frames would only load the nodes
MAX_BURST_AGE = 0.05  # s. Of the frames that arrive together, those older than this are of no use to a node
MAX_NAMES = 500  # of bodies that a `MocapState` lists, which bounds the size of the message
DUPLICATE_MEMORY = 2.0  # s for which a body that came twice in one frame is reported, so that preflight sees it
_ERROR_PERIOD = 0.1  # wall seconds between reports of a source that has failed
_INBOX_WAIT = 1.0  # wall seconds for which one call waits for a message
_UNSEEN = [math.nan] * 7


class BridgeJob(Struct, frozen=True):
    flight_info: FlightInfo
    source: Source
    bodies: list[str]  # the name of each vehicle's rigid body
    y_up: bool
    metres_per_unit: float
    latency: float
    correction: PoseCorrection
    markers: list[Markers] = []  # for the tracker. Without them, a cloud of markers is published as it is
    others: list[str] = []  # the bodies of the people and props, whose markers follow the vehicles' in `markers`


class RateLimit:
    """Thins a stream that stays above MAX_RATE. A burst passes whole, since its last frame is the most useful one."""

    _BURST = 32.0  # frames, which is twice the longest burst that the simulator models

    def __init__(self) -> None:
        self._credit, self._arrival, self._stamp = self._BURST, -math.inf, -math.inf

    def passes(self, arrival: float, stamp: float) -> bool:
        self._credit, self._arrival = min(self._credit + (arrival - self._arrival) * MAX_RATE, self._BURST), arrival
        if self._credit < 1 and stamp - self._stamp < 1 / MAX_RATE:
            return False
        self._credit, self._stamp = max(self._credit - 1, -self._BURST), stamp
        return True


def run_bridge(job: BridgeJob) -> None:
    exit_after_parent(job.flight_info)
    bus = Bus("mocap", job.flight_info.flight, job.flight_info.keys)  # it stays open until the process ends
    bus.serve(job.flight_info.mocap)
    _Bridge(job, bus).run()


class _Bridge:
    """Reading a frame may block for as long as the mocap is silent, so a second thread answers commit requests."""

    def __init__(self, job: BridgeJob, bus: Bus) -> None:
        self._job, self._bus, self._clock = job, bus, Clock(job.flight_info.time_scale)
        self._names = job.bodies + job.others
        self._camera, self._limit = CameraClock(job.latency), RateLimit()
        self._duplicates: dict[str, float] = {}
        self._tracker = None
        if job.source.wants_cloud and job.markers:
            from groundstation.mocap.tracking.tracker import Tracker, compile_tracker  # only now, as it loads Numba

            compile_tracker()
            self._tracker = Tracker(job.markers)
        self._core = BridgeCore(job.flight_info, bus, job.correction, self._tracker)
        self._lock = threading.Lock()  # of the core and the outbox. Only the second thread uses the other sockets

    def run(self) -> None:
        quiet_collector()
        threading.Thread(target=self._serve_inbox, daemon=True).start()
        source = frames(self._job.source)
        while True:
            try:
                captures = next(source)
            except (SourceError, OSError, ValueError, RuntimeError, struct.error) as error:
                self._report_for_ever(MocapState([], f"{self._job.source}: {error}"))
            with self._lock:
                try:
                    self._publish_all(captures)
                except Exception as error:  # the next frame may work, and the swarm needs poses to land
                    self._core.report_error(error)

    def _report_for_ever(self, state: MocapState) -> NoReturn:
        """The session ends this process once it has read the error."""
        while True:
            with self._lock:
                self._bus.publish(state)
            time.sleep(_ERROR_PERIOD)

    def _serve_inbox(self) -> None:
        while True:
            for envelope in self._bus.receive(_INBOX_WAIT):
                with self._lock:
                    self._core.receive(envelope.body, self._clock.now())

    def _publish_all(self, captures: list[Capture]) -> None:
        arrival = self._clock.now()
        stamps = [self._stamp(arrival, capture) for capture in captures]
        for capture, (stamp, uncertainty) in zip(captures, stamps, strict=True):
            if stamps[-1][0] - stamp <= MAX_BURST_AGE and self._limit.passes(arrival, stamp):
                self._publish(capture, stamp, uncertainty)
            if capture.twice:
                self._duplicates |= dict.fromkeys(set(capture.twice).intersection(self._job.bodies), arrival)
        if self._core.state_due.due(arrival):
            self._core.publish_state(self._state(captures[-1], arrival))

    def _stamp(self, arrival: float, capture: Capture) -> tuple[float, float]:
        if math.isnan(capture.sent):  # the system may tell when the frame was exposed, but not how long ago that was
            return self._camera.stamp(arrival, capture.exposed - max(self._job.latency, 1e-6), capture.exposed)
        return self._camera.stamp(arrival, capture.exposed, capture.sent)

    def _publish(self, capture: Capture, stamp: float, uncertainty: float) -> None:
        job, cloud = self._job, capture.cloud
        poses: Array = np.array([capture.bodies.get(name, _UNSEEN) for name in self._names])
        if job.metres_per_unit != 1:
            poses[:, :3] *= job.metres_per_unit
        poses = validated(from_y_up(poses) if job.y_up else poses)
        if self._tracker and cloud is not None:
            cloud = job.metres_per_unit * (cloud_from_y_up(cloud) if job.y_up else cloud)
        self._core.publish_frame(self._clock.now(), stamp, uncertainty, poses, cloud)
        if not self._tracker and cloud is not None:
            self._bus.publish(Cloud(cloud.tobytes()))

    def _state(self, capture: Capture, now: float) -> MocapState:
        return MocapState(
            sorted(capture.bodies)[:MAX_NAMES],
            latency=math.nan if math.isnan(capture.sent) else self._camera.latency,
            defined=sorted(capture.defined)[:MAX_NAMES],
            twice=[name for name, when in self._duplicates.items() if now - when < DUPLICATE_MEMORY],
            has_cloud=capture.cloud is not None,
            from_cloud=[name not in capture.bodies for name in self._job.bodies] if self._tracker else [],
        )


if __name__ == "__main__":
    run_child(BridgeJob, run_bridge)
