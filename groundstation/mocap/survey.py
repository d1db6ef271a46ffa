"""Record a mocap system's poses as it gives them, for calibration. No vehicle is contacted."""

import time

import numpy as np
from msgspec.structs import replace

from groundstation.flight.children import Children
from groundstation.mocap.bridge import BridgeJob
from groundstation.mocap.frames import PoseCorrection
from swarmbus.arrays import Array, read_poses
from swarmbus.bus import Bus
from swarmbus.errors import SwarmError
from swarmbus.messages import MocapState, Poses

FIRST_FRAME_TIME = 20.0  # s


def survey(job: BridgeJob, children: Children, seconds: float) -> dict[str, Array]:
    children.start(
        "mocap",
        "groundstation.mocap.bridge",
        replace(job, y_up=False, metres_per_unit=1.0, correction=PoseCorrection([], [])),
    )
    frames: list[Array] = []
    deadline = time.monotonic() + FIRST_FRAME_TIME
    with Bus("survey", job.card.flight, job.card.keys) as bus:
        bus.subscribe(job.card.mocap.outbox, (Poses, MocapState))
        while time.monotonic() < deadline and not children.has_ended("mocap"):
            for envelope in bus.receive(0.1):
                if isinstance(envelope.body, Poses):
                    deadline = deadline if frames else time.monotonic() + seconds
                    frames.append(read_poses(envelope.body, len(job.bodies)))
                elif isinstance(envelope.body, MocapState) and envelope.body.error:
                    raise SwarmError(f"{envelope.body.error}.")
    if not frames:
        raise SwarmError(f"{job.source}: sent no frame. Check `mocap`, and that the system is streaming.")
    return dict(zip(job.card.vehicles, np.swapaxes(frames, 0, 1), strict=True))
