"""The mocap bridge: a child process that publishes validated, time-stamped poses."""

import math
import time

import numpy as np
from msgspec import Struct

from groundstation.mocap.clocks import FrameClock
from groundstation.mocap.frames import PoseCorrection, from_y_up, validated
from groundstation.mocap.sources import Source, SourceError, frames
from swarmbus.bus import Bus
from swarmbus.card import FlightCard
from swarmbus.clock import Clock, Every
from swarmbus.messages import MocapState, Poses
from swarmbus.process import exit_when_deserted, quiet_collector, run_child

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
    clock, frame_clock, state_due, pose_due = Clock(job.card.time_scale), FrameClock(), Every(0.25), Every(1 / MAX_RATE)
    quiet_collector()
    for bodies in frames(job.source):
        arrival = clock.now()
        stamp = frame_clock.stamp(arrival)[0] - job.latency
        if pose_due.due(arrival):
            poses = np.array([bodies.get(name, _UNSEEN) for name in job.bodies])
            poses[:, :3] *= job.metres_per_unit
            poses = job.correction.apply(validated(from_y_up(poses) if job.y_up else poses))
            bus.publish(Poses(stamp, poses.tobytes(), clock.now()))
        if state_due.due(arrival):
            bus.publish(MocapState(sorted(bodies)[:500]))


if __name__ == "__main__":
    run_child(BridgeJob, run_bridge)
