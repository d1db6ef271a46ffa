"""Record a mocap system's poses as it gives them, for calibration. No vehicle is contacted.

The recording goes through a bridge process whose conversions, corrections and tracker are switched off.
"""

import time

import numpy as np
from msgspec.structs import replace

from groundstation.flight.subprocesses import Subprocesses
from groundstation.mocap.bridge import BridgeJob
from groundstation.mocap.frames import PoseCorrection
from swarmbus.arrays import Array, read_poses
from swarmbus.bus import Bus
from swarmbus.errors import SwarmError
from swarmbus.messages import Cloud, MocapState, Poses

# This covers the start of the bridge's process on a slow computer, and the time-outs of its reader.
FIRST_FRAME_TIMEOUT = 20.0  # s


def survey(job: BridgeJob, subprocesses: Subprocesses, seconds: float) -> tuple[Array, list[Array]]:
    """Record for `seconds` from the first frame. Return the poses as [frame, vehicle, 7], and each frame's cloud.

    A cloud is empty unless the job needs clouds and the system gives them.
    """
    subprocesses.start(
        "mocap",
        "groundstation.mocap.bridge",
        replace(job, y_up=False, metres_per_unit=1.0, correction=PoseCorrection([], []), markers=[]),
    )
    frames: list[Array] = []
    clouds: dict[int, Array] = {}
    deadline = time.monotonic() + FIRST_FRAME_TIMEOUT
    with Bus("survey", job.flight_info.flight, job.flight_info.keys) as bus:
        bus.subscribe(job.flight_info.mocap.outbox, (Poses, Cloud, MocapState))
        while time.monotonic() < deadline and not subprocesses.has_ended("mocap"):
            for envelope in bus.receive(0.1):
                if isinstance(envelope.body, Poses):
                    deadline = deadline if frames else time.monotonic() + seconds
                    frames.append(read_poses(envelope.body, len(job.bodies)))
                elif isinstance(envelope.body, Cloud):
                    clouds[len(frames) - 1] = np.frombuffer(envelope.body.points, "<f8").reshape(-1, 3)
                elif isinstance(envelope.body, MocapState) and envelope.body.error:
                    raise SwarmError(f"{envelope.body.error}.")
    if not frames:
        raise SwarmError(f"{job.source}: sent no frame. Check `mocap`, and that the system is streaming.")
    return np.array(frames), [clouds.get(k, np.zeros((0, 3))) for k in range(len(frames))]
