"""The mocap bridge: a child process that publishes validated, time-stamped poses."""

import contextlib
import math
import struct
import time

import numpy as np
from msgspec import Struct

from groundstation.flight.flight_registry import FlightInfo
from groundstation.flight.parent_watch import exit_after_parent
from groundstation.mocap.capture import Capture, Source, SourceError
from groundstation.mocap.clocks import CameraClock
from groundstation.mocap.frames import Markers, PoseCorrection, cloud_from_y_up, from_y_up, validated
from groundstation.mocap.sources import frames
from onboard.host.process import quiet_collector, run_child
from swarmbus.arrays import Array
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.messages import Cloud, MocapState, PeoplePositions, Poses, Status

MAX_RATE = 400.0  # Hz; more would only load the nodes
NEWEST = 0.05  # s; of frames that come together, older ones are of no use to a node
MOST_STRAYS = 1000
OTHERS_PERIOD = 0.04  # s
_UNSEEN = [math.nan] * 7


class BridgeJob(Struct, frozen=True):
    flight_info: FlightInfo
    source: Source
    bodies: list[str]  # each vehicle's rigid body
    y_up: bool
    metres_per_unit: float
    latency: float
    correction: PoseCorrection
    markers: list[Markers] = []  # if the source gives a cloud: without these, it is published as it is
    others: list[str] = []  # the bodies of people and props, whose markers follow the vehicles'


class RateLimit:
    """Thins a stream that stays above MAX_RATE. Bursts pass whole, since their last frame is the one worth having."""

    _BURST = 32.0  # frames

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
    with Bus("mocap", job.flight_info.flight, job.flight_info.keys) as bus:
        bus.serve(job.flight_info.mocap)
        try:
            _Relay(job, bus).run()
        except (SourceError, OSError, ValueError, RuntimeError, struct.error) as error:
            while True:  # until the ground station has heard, and ends this process
                bus.publish(MocapState([], f"{job.source}: {error}"))
                time.sleep(0.1)


class _Relay:
    def __init__(self, job: BridgeJob, bus: Bus) -> None:
        self._job, self._bus, self._clock = job, bus, Clock(job.flight_info.time_scale)
        self._camera, self._limit, self._state_due = CameraClock(job.latency), RateLimit(), Every(0.25)
        self._others_due = Every(OTHERS_PERIOD)
        self._twice: dict[str, float] = {}
        self._tracker = None
        if job.source.wants_cloud and job.markers:
            from groundstation.mocap.tracking.tracker import Tracker, compile_tracker  # only now: it loads Numba

            compile_tracker()
            self._tracker = Tracker(job.markers)
            for node in job.flight_info.nodes:
                bus.subscribe(node.endpoint.outbox, (Status,))

    def run(self) -> None:
        quiet_collector()
        for captures in frames(self._job.source):
            arrival = self._clock.now()
            stamps = [self._stamp(arrival, capture) for capture in captures]
            for capture, (stamp, stamp_uncertainty) in zip(captures, stamps, strict=True):
                if stamps[-1][0] - stamp <= NEWEST and self._limit.passes(arrival, stamp):
                    self._publish(capture, stamp, stamp_uncertainty)
                self._twice |= dict.fromkeys(set(capture.twice).intersection(self._job.bodies), arrival)
            if self._tracker:
                for envelope in self._bus.receive():
                    with contextlib.suppress(ValueError):
                        if isinstance(envelope.body, Status):
                            self._tracker.hear(envelope.body)
            if self._state_due.due(arrival):
                self._bus.publish(self._state(captures[-1], arrival))

    def _stamp(self, arrival: float, capture: Capture) -> tuple[float, float]:
        if math.isnan(capture.sent):  # it tells when a frame was taken, if anything, but not how long ago
            return self._camera.stamp(arrival, capture.exposed - max(self._job.latency, 1e-6), capture.exposed)
        return self._camera.stamp(arrival, capture.exposed, capture.sent)

    def _publish(self, capture: Capture, stamp: float, stamp_uncertainty: float) -> None:
        job = self._job
        poses: Array = np.array([capture.bodies.get(name, _UNSEEN) for name in job.bodies + job.others])
        poses[:, :3] *= job.metres_per_unit
        poses = validated(from_y_up(poses) if job.y_up else poses)
        if self._tracker and capture.cloud is not None:
            cloud = job.metres_per_unit * (cloud_from_y_up(capture.cloud) if job.y_up else capture.cloud)
            poses = self._tracker.locate(stamp, poses, cloud, stamp_uncertainty)
        poses, others = poses[: len(job.bodies)], poses[len(job.bodies) :, :3]
        self._bus.publish(Poses(stamp, job.correction.apply(poses).tobytes(), self._clock.now(), stamp_uncertainty))
        if job.others and self._others_due.due(stamp):
            self._bus.publish(PeoplePositions(stamp, others.tolist()))
        if not self._tracker and capture.cloud is not None:
            self._bus.publish(Cloud(capture.cloud.tobytes()))

    def _state(self, capture: Capture, now: float) -> MocapState:
        tracker, has_cloud = self._tracker, capture.cloud is not None
        from_cloud = [name not in capture.bodies for name in self._job.bodies] if tracker else []
        if tracker and has_cloud:
            from_cloud = tracker.from_cloud[: len(self._job.bodies)]
        strays = tracker.unassigned_markers(MOST_STRAYS).tolist() if tracker and not tracker.in_flight else []
        return MocapState(
            sorted(capture.bodies)[:500],
            latency=math.nan if math.isnan(capture.sent) else self._camera.latency,
            defined=sorted(capture.defined)[:500],
            twice=[name for name, when in self._twice.items() if now - when < 2.0],
            has_cloud=has_cloud,
            from_cloud=from_cloud,
            unassigned_markers=[(x, y, z) for x, y, z in strays],
        )


if __name__ == "__main__":
    run_child(BridgeJob, run_bridge)
