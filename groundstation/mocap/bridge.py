"""The mocap bridge: a child process that publishes validated, time-stamped poses."""

import math
import time

import numpy as np
from msgspec import Struct

from groundstation.flight.card import FlightCard
from groundstation.flight.orphans import exit_when_deserted
from groundstation.mocap.clocks import CameraClock
from groundstation.mocap.frames import PoseCorrection, from_y_up, validated
from groundstation.mocap.sources import Source, SourceError, frames
from onboard.host.process import quiet_collector, run_child
from swarmbus.bus import Bus
from swarmbus.clock import Clock, Every
from swarmbus.messages import MocapState, Poses

MAX_RATE = 400.0  # Hz; more would only load the nodes
_UNSEEN = [math.nan] * 7


class BridgeJob(Struct, frozen=True):
    card: FlightCard
    source: Source
    bodies: list[str]  # each vehicle's rigid body
    y_up: bool
    metres_per_unit: float
    latency: float
    correction: PoseCorrection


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
    exit_when_deserted(job.card)
    with Bus("mocap", job.card.flight, job.card.keys) as bus:
        bus.serve(job.card.mocap)
        try:
            _relay(job, bus)
        except (SourceError, OSError, ValueError, RuntimeError) as error:
            while True:  # until the ground station has heard, and ends this process
                bus.publish(MocapState([], f"{job.source}: {error}"))
                time.sleep(0.1)


def _relay(job: BridgeJob, bus: Bus) -> None:
    clock, camera, state_due, limit = Clock(job.card.time_scale), CameraClock(job.latency), Every(0.25), RateLimit()
    quiet_collector()
    for captures in frames(job.source):
        arrival, bodies = clock.now(), captures[-1].bodies
        for capture in captures:  # only the newest is published, but the clock counts them all
            stamp, doubt = camera.stamp(arrival, capture.exposed, capture.sent)
        if limit.passes(arrival, stamp):
            poses = np.array([bodies.get(name, _UNSEEN) for name in job.bodies])
            poses[:, :3] *= job.metres_per_unit
            poses = job.correction.apply(validated(from_y_up(poses) if job.y_up else poses))
            bus.publish(Poses(stamp, poses.tobytes(), clock.now(), doubt))
        if state_due.due(arrival):
            bus.publish(MocapState(sorted(bodies)[:500], latency=camera.latency))


if __name__ == "__main__":
    run_child(BridgeJob, run_bridge)
