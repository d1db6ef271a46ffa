"""Look at the vehicles where they stand, for `calibrate frame` and `--as-placed`. No vehicle is contacted."""

import numpy as np

from calibration.cloud import poses_from_clouds
from calibration.frame import LEAST_FRAMES
from groundstation.flight.deployment import deploy
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.load import as_placed
from groundstation.mission.mission import ON_THE_FLOOR, Mission, listed, surfaces_below
from groundstation.mocap.frames import from_y_up
from groundstation.mocap.survey import survey
from hil.bench.launch import Hardware, RunningBench
from swarmbus.arrays import Array
from swarmbus.errors import Refused

RECORDING_TIME = 2.0  # s


def record_at_rest(
    mission: Mission, bench: Hardware | None, truly: Mission | None, *, frame_is_known: bool
) -> dict[str, Array]:
    """Each vehicle's poses, in the mocap's own units and axes."""
    with Subprocesses() as subprocesses:
        running = RunningBench(mission, bench, subprocesses, truly=truly) if bench else None
        if running:
            running.wait_until_ready()
        bodies, clouds = survey(
            (running.deployment if running else deploy(mission)).bridge_job(), subprocesses, RECORDING_TIME
        )
    return poses_from_clouds(mission, bodies, clouds, frame_is_known=frame_is_known)


def placed_as_seen(mission: Mission, recorded: dict[str, Array]) -> Mission:
    seen = {name: poses[np.isfinite(poses[:, :3]).all(axis=1)] for name, poses in recorded.items()}
    if unseen := [name for name, poses in seen.items() if len(poses) < LEAST_FRAMES]:
        raise Refused(
            f"{mission.source}: the mocap does not see {listed(unseen)}, so there is no place to plan from. Stand it "
            "in the cameras' view and check its body's name, or leave it out with --without."
        )
    poses = [from_y_up(own) if mission.mocap.up == "y" else own for own in seen.values()]
    nominal_positions = np.array([np.median(own[:, :3], axis=0) for own in poses]) * (
        0.001 if mission.mocap.units == "mm" else 1
    )
    below = surfaces_below(
        mission.obstacles[: mission.listed_obstacles], mission.floor, nominal_positions, sunk=ON_THE_FLOOR
    )
    nominal_positions[:, 2] = np.where(
        np.abs(nominal_positions[:, 2] - below) <= ON_THE_FLOOR, below, nominal_positions[:, 2]
    )
    return as_placed(mission, nominal_positions.round(3))
