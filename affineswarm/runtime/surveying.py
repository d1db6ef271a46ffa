"""Measure where the vehicles stand, for `calibrate frame` and `--as-placed`. No vehicle is contacted."""

from collections.abc import Callable

import numpy as np

from affineswarm.runtime.announcements import say_warnings
from affineswarm.runtime.reporter import Reporter
from calibration.cloud import poses_from_clouds
from calibration.frame import MIN_FRAMES
from firmware_params.user_files.file_warnings import collecting_warnings
from groundstation.flight.deployment import deploy
from groundstation.flight.subprocesses import Subprocesses
from groundstation.mission.load import as_placed
from groundstation.mission.mission import SURFACE_TOLERANCE, Mission, listed, surfaces_below
from groundstation.mocap.frames import from_y_up
from groundstation.mocap.survey import survey
from groundstation.settings import with_markers_that_can_fly
from hil.bench.launch import Hardware, RunningBench
from hil.world.cameras import Cameras
from hil.world.world import World
from swarmbus.arrays import Array
from swarmbus.errors import Refused

RECORDING_TIME = 2.0  # s. At the slowest supported mocap that gives 90 frames, and the noise averages to a tenth


def record_at_rest(
    mission: Mission, bench: Hardware | None, truly: Mission | None, *, frame_is_known: bool
) -> dict[str, Array]:
    """Each vehicle's poses, in the mocap system's own units and axes."""
    with Subprocesses() as subprocesses:
        running = RunningBench(mission, bench, subprocesses, truly=truly) if bench else None
        if running:
            running.wait_until_ready()
        job = (running.deployment if running else deploy(mission)).bridge_job()
        bodies, clouds = survey(job, subprocesses, RECORDING_TIME)
    return poses_from_clouds(mission, bodies, clouds, frame_is_known=frame_is_known)


def measured_positions(mission: Mission, bench: Hardware | None, truly: Mission) -> dict[str, Array]:
    """Each vehicle's positions in the room's axes and in metres, from the lab's mocap or from the bench's."""
    recorded = record_at_rest(mission, bench, truly, frame_is_known=True)
    metres = 0.001 if mission.mocap.units == "mm" else 1.0
    y_up = mission.mocap.up == "y"
    return {name: metres * (from_y_up(poses) if y_up else poses)[:, :3] for name, poses in recorded.items()}


def simulated_positions(mission: Mission, seed: int, truly: Mission) -> dict[str, Array]:
    """The same from the cameras of the simulated world that this seed gives."""
    world, count = World(with_markers_that_can_fly(truly), seed), len(mission.vehicles)
    cameras = Cameras(world)
    while world.now < RECORDING_TIME:
        world.advance(cameras.next_step - world.steps)
        cameras.expose()
    bodies = np.array([frame.poses[:count] for frame in cameras.on_the_way])
    clouds = [np.zeros((0, 3)) if frame.cloud is None else frame.cloud for frame in cameras.on_the_way]
    in_room_axes = mission.changed(mocap=mission.mocap.model_copy(update={"up": "z", "units": "m"}))
    recorded = poses_from_clouds(in_room_axes, bodies, clouds, frame_is_known=True)
    return {name: poses[:, :3] for name, poses in recorded.items()}


def mission_as_placed(reporter: Reporter, mission: Mission, measure: Callable[[], dict[str, Array]]) -> Mission:
    """The mission with the vehicles' nominal positions where `measure` finds them. Raises Refused."""
    reporter.say("Measuring where the vehicles stand.")
    with collecting_warnings() as warnings:
        seen = {name: positions[np.isfinite(positions).all(axis=1)] for name, positions in measure().items()}
        if unseen := [name for name, positions in seen.items() if len(positions) < MIN_FRAMES]:
            raise Refused(
                f"{mission.source}: the mocap does not see {listed(unseen)}, so there is no position to plan from. "
                "Put it in the cameras' view and check its body's name, or leave it out with --without."
            )
        medians = np.array([np.median(positions, axis=0) for positions in seen.values()])
        below = surfaces_below(
            mission.obstacles[: mission.listed_obstacles], mission.floor, medians, sunk=SURFACE_TOLERANCE
        )
        medians[:, 2] = np.where(np.abs(medians[:, 2] - below) <= SURFACE_TOLERANCE, below, medians[:, 2])
        placed = as_placed(mission, medians.round(3))
    say_warnings(reporter, (warning for warning in warnings if warning not in mission.warnings))
    return placed
