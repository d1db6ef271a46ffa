"""Find vehicles at rest in a cloud of unlabelled markers, before the mocap system's units and up axis are known.

The points that stay in one place near the floor are grouped into single markers and patterns, and each vehicle is
assigned one group. The tracker that flights use then starts from those positions and gives a pose for every frame.
"""

import numpy as np
from msgspec.structs import replace
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from calibration.frame import MAX_MARKER_HEIGHT, MILLIMETRE_THRESHOLD
from firmware_params.user_files.file_warnings import add_warning
from groundstation.mission.mission import Mission, listed, surfaces_below
from groundstation.mocap.frames import Markers, cloud_from_y_up, from_y_up, to_y_up
from groundstation.mocap.tracking.tracker import Tracker
from groundstation.settings import fleet_markers
from swarmbus.arrays import Array
from swarmbus.errors import InputError

# A point counts as a marker at rest if it is seen in this fraction of the frames. Ghost points last too briefly for
# that, and a real marker may still drop out of some frames.
MIN_SEEN_FRACTION = 0.7
# Points of different frames that are within this distance are the same marker. It is well above the mocap noise, and
# below the 15 mm at which the nearest ghost points appear.
SAME_POINT_DISTANCE = 0.005  # m
# Markers within this distance of each other are on one vehicle. It is about the width of a Crazyflie.
PATTERN_DISTANCE = 0.11  # m
# A step in y that is larger than this starts a new row. It allows for vehicles that were put down by hand.
ROW_DISTANCE = 0.15  # m
# A group is clearly the nearest to a nominal position if the second nearest is this many times as far away.
MIN_DISTANCE_RATIO = 1.5
# Candidate points are taken from about this many frames, so that a marker that is missing from one is still found.
SAMPLED_FRAMES = 5
# The recording has no time stamps, so the tracker is given those of a typical 100 Hz stream.
ASSUMED_FRAME_PERIOD = 0.01  # s


def _steady_points(clouds: list[Array]) -> Array:
    """Return the points that are seen at the same place in most frames, each of them once."""
    trees = [KDTree(cloud) for cloud in clouds if len(cloud)]
    points = np.concatenate([np.zeros((0, 3)), *clouds[:: max(1, len(clouds) // SAMPLED_FRAMES)]])
    if not len(points):
        return points
    seen = np.sum([tree.query(points)[0] < SAME_POINT_DISTANCE for tree in trees], axis=0)
    points = points[seen >= MIN_SEEN_FRACTION * len(clouds)]
    return points[~np.tril(cdist(points, points) < SAME_POINT_DISTANCE, -1).any(axis=1)]


def _match_to_nominal_positions(nominal_positions: Array, centres: Array) -> Array | None:
    """Return the centre that is clearly the nearest to each nominal position, or None if some position has none."""
    if len(centres) < len(nominal_positions):
        return None
    distances = cdist(nominal_positions[:, :2], centres[:, :2])
    nearest, ranked = distances.argmin(axis=1), np.sort(np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf))
    mutual = distances[:, nearest].argmin(axis=0) == np.arange(len(nominal_positions))
    return centres[nearest] if (mutual & (ranked[:, 1] > MIN_DISTANCE_RATIO * ranked[:, 0])).all() else None


def _sorted_in_rows(centres: Array) -> Array:
    """Sort the centres in the order of a mission's `grid`: in rows from the smallest y, and by x within each row."""
    centres = centres[centres[:, 1].argsort()]
    rows = np.cumsum(np.diff(centres[:, 1], prepend=centres[0, 1]) > ROW_DISTANCE)
    return centres[np.lexsort((centres[:, 0], rows))]


def _with_measured_positions(mission: Mission, points: Array, fleet: list[Markers]) -> list[Markers]:
    """Assign each vehicle a group of markers of its own kind, and make the group's centre its nominal position.

    Groups are assigned by the nominal positions if that is unambiguous, and otherwise by the order of the fleet.
    """
    count, labels = connected_components(cdist(points, points) < PATTERN_DISTANCE)
    centres = np.array([points[labels == label].mean(axis=0) for label in range(count)]).reshape(-1, 3)
    is_single, found = np.bincount(labels, minlength=count) == 1, list(fleet)
    for single in (True, False):
        members = [k for k, entry in enumerate(fleet) if entry.layout and single == (len(entry.layout) == 1)]
        if not members:
            continue
        candidates, names = centres[is_single == single], listed([mission.names[k] for k in members])
        positions = None
        if not mission.unmeasured:
            positions = _match_to_nominal_positions(mission.nominal_positions[members], candidates)
        if positions is None and len(candidates) != len(members):
            kind = "single markers" if single else "patterns"
            raise InputError(
                f"{mission.source}: the mocap sees {len(candidates)} {kind} on the floor, for {len(members)} vehicles "
                f"({names}), so it cannot tell which is which. Remove spare vehicles and reflections, and put every "
                "vehicle in view of the cameras."
            )
        if positions is None:
            positions = _sorted_in_rows(candidates)
            if len(members) > 1:
                add_warning(
                    f"markers have no names, so {names} are assumed to stand in that order: in rows from the smallest "
                    "y, and in each row from the smallest x. The identity check before take-off names any vehicle "
                    "that does not"
                )
        for index, (x, y, z) in zip(members, positions.tolist(), strict=True):
            found[index] = replace(fleet[index], nominal_position=(x, y, z))
    return found


def poses_from_clouds(
    mission: Mission, bodies: Array, clouds: list[Array], *, frame_is_known: bool
) -> dict[str, Array]:
    """Return each vehicle's pose in every frame, from its named rigid body or else from the cloud of markers.

    `bodies` and `clouds` have one entry for each frame. They and the result are in the mocap system's units and axes.
    `frame_is_known` says that the mission's `up`, `units` and surfaces can be trusted. If they cannot, the vehicles
    must stand at a height of zero.
    """
    has_named_body = [bool(np.isfinite(entry).any()) for entry in bodies[:, :, 0].T]
    fleet = fleet_markers(mission, calibrated=False)
    fleet = [
        replace(markers, layout=[]) if has_body else markers
        for markers, has_body in zip(fleet, has_named_body, strict=True)
    ]
    if not any(markers.layout for markers in fleet):
        return dict(zip(mission.names, bodies.swapaxes(0, 1), strict=True))
    all_points = np.concatenate([np.zeros((0, 3)), *clouds])
    look_like_mm = len(all_points) and np.median(np.abs(all_points).max(axis=1)) > MILLIMETRE_THRESHOLD
    metres = 0.001 if (mission.mocap.units == "mm" if frame_is_known else look_like_mm) else 1.0
    clouds, units = [metres * cloud for cloud in clouds], np.array([metres] * 3 + [1.0] * 4)
    points, bodies = _steady_points(clouds), bodies * units
    _, on_y_floor, on_z_floor = (np.abs(points) <= MAX_MARKER_HEIGHT).sum(axis=0)
    y_up = mission.mocap.up == "y" if frame_is_known or on_y_floor == on_z_floor else on_y_floor > on_z_floor
    if y_up:
        points, clouds, bodies = cloud_from_y_up(points), [cloud_from_y_up(c) for c in clouds], from_y_up(bodies)
    below = surfaces_below(mission.obstacles, mission.floor, points, sunk=MAX_MARKER_HEIGHT) if frame_is_known else 0.0
    points = points[np.abs(points[:, 2] - below) <= MAX_MARKER_HEIGHT]
    of_bodies = (cdist(points, np.nanmedian(bodies[:, has_named_body, :3], axis=0)) < PATTERN_DISTANCE).any(axis=1)
    tracker = Tracker(_with_measured_positions(mission, points[~of_bodies], fleet))
    frames = enumerate(zip(bodies, clouds, strict=True))
    poses = np.array([tracker.locate(ASSUMED_FRAME_PERIOD * number, *frame) for number, frame in frames])
    poses = (to_y_up(poses) if y_up else poses) / units
    return dict(zip(mission.names, poses.swapaxes(0, 1), strict=True))
