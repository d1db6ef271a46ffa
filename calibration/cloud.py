"""Find vehicles at rest in a cloud of markers, before the mocap's units and up axis are known."""

import numpy as np
from msgspec.structs import replace
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from calibration.frame import HIGHEST_MARKERS, MILLIMETRES
from firmware_params.user_files.notes import note
from groundstation.mission.mission import Mission, listed, surfaces_below
from groundstation.mocap.frames import Markers, cloud_from_y_up, from_y_up, to_y_up
from groundstation.mocap.tracking.tracker import Tracker
from groundstation.settings import fleet_markers
from swarmbus.arrays import Array
from swarmbus.errors import InputError

STEADY, SAME_POINT = 0.7, 0.005  # the share of the frames in which a marker is seen, and within how many metres
ONE_VEHICLE = 0.11  # m between the markers of one pattern
ONE_ROW = 0.15  # m of y between neighbours in a row


def _steady_points(clouds: list[Array]) -> Array:
    trees = [KDTree(cloud) for cloud in clouds if len(cloud)]
    points = np.concatenate([np.zeros((0, 3)), *clouds[:: max(1, len(clouds) // 5)]])
    if not len(points):
        return points
    seen = np.sum([tree.query(points)[0] < SAME_POINT for tree in trees], axis=0)
    points = points[seen >= STEADY * len(clouds)]
    return points[~np.tril(cdist(points, points) < SAME_POINT, -1).any(axis=1)]


def _by_marks(nominal_positions: Array, centres: Array) -> Array | None:
    """For each mark, the group that is plainly the nearest to it; None if one has none."""
    if len(centres) < len(nominal_positions):
        return None
    distances = cdist(nominal_positions[:, :2], centres[:, :2])
    nearest, ranked = distances.argmin(axis=1), np.sort(np.pad(distances, ((0, 0), (0, 1)), constant_values=np.inf))
    mutual = distances[:, nearest].argmin(axis=0) == np.arange(len(nominal_positions))
    return centres[nearest] if (mutual & (ranked[:, 1] > 1.5 * ranked[:, 0])).all() else None


def _in_rows(centres: Array) -> Array:
    """As a `grid` is named: from the least y, with x running fastest."""
    centres = centres[centres[:, 1].argsort()]
    rows = np.cumsum(np.diff(centres[:, 1], prepend=centres[0, 1]) > ONE_ROW)
    return centres[np.lexsort((centres[:, 0], rows))]


def _stands(mission: Mission, points: Array, fleet: list[Markers]) -> list[Markers]:
    """Each takes a group of markers of its own kind: by its mark if that tells, and else by its turn in the fleet."""
    count, labels = connected_components(cdist(points, points) < ONE_VEHICLE)
    centres = np.array([points[labels == label].mean(axis=0) for label in range(count)]).reshape(-1, 3)
    alone, found = np.bincount(labels, minlength=count) == 1, list(fleet)
    for single in (True, False):
        if not (members := [k for k, own in enumerate(fleet) if own.layout and single == (len(own.layout) == 1)]):
            continue
        alike, names = centres[alone == single], listed([mission.names[k] for k in members])
        places = None if mission.unmeasured else _by_marks(mission.nominal_positions[members], alike)
        if places is None and len(alike) != len(members):
            raise InputError(
                f"{mission.source}: the mocap sees {len(alike)} {'single markers' if single else 'patterns'} on the "
                f"floor, for {len(members)} vehicles ({names}), so it cannot tell which is which. Take spare drones "
                "and reflections away, and stand each in the cameras' view."
            )
        if places is None:
            places = _in_rows(alike)
            if len(members) > 1:
                note(
                    f"markers have no names, so {names} are taken to stand in that order: in rows from the least y, "
                    "each from the least x. The roll call before each take-off names any that does not"
                )
        for index, (x, y, z) in zip(members, places.tolist(), strict=True):
            found[index] = replace(fleet[index], nominal_position=(x, y, z))
    return found


def poses_from_clouds(
    mission: Mission, bodies: Array, clouds: list[Array], *, frame_is_known: bool
) -> dict[str, Array]:
    """`bodies` and `clouds` are by frame, and like the answer are in the mocap's own units and axes.

    Unless the mission's `up`, `units` and surfaces can be trusted, the vehicles must stand at a height of zero.
    """
    named = [bool(np.isfinite(own).any()) for own in bodies[:, :, 0].T]
    fleet = fleet_markers(mission, calibrated=False)
    fleet = [
        replace(markers, layout=[]) if has_body else markers for markers, has_body in zip(fleet, named, strict=True)
    ]
    if not any(markers.layout for markers in fleet):
        return dict(zip(mission.names, bodies.swapaxes(0, 1), strict=True))
    every = np.concatenate([np.zeros((0, 3)), *clouds])
    look_like_mm = len(every) and np.median(np.abs(every).max(axis=1)) > MILLIMETRES
    metres = 0.001 if (mission.mocap.units == "mm" if frame_is_known else look_like_mm) else 1.0
    clouds, units = [metres * cloud for cloud in clouds], np.array([metres] * 3 + [1.0] * 4)
    points, bodies = _steady_points(clouds), bodies * units
    _, on_y_floor, on_z_floor = (np.abs(points) <= HIGHEST_MARKERS).sum(axis=0)
    if y_up := mission.mocap.up == "y" if frame_is_known or on_y_floor == on_z_floor else on_y_floor > on_z_floor:
        points, clouds, bodies = cloud_from_y_up(points), [cloud_from_y_up(c) for c in clouds], from_y_up(bodies)
    below = surfaces_below(mission.obstacles, mission.floor, points, sunk=HIGHEST_MARKERS) if frame_is_known else 0.0
    points = points[np.abs(points[:, 2] - below) <= HIGHEST_MARKERS]
    of_bodies = (cdist(points, np.nanmedian(bodies[:, named, :3], axis=0)) < ONE_VEHICLE).any(axis=1)
    tracker = Tracker(_stands(mission, points[~of_bodies], fleet))
    poses = np.array([tracker.locate(0.01 * k, *frame) for k, frame in enumerate(zip(bodies, clouds, strict=True))])
    poses = (to_y_up(poses) if y_up else poses) / units
    return dict(zip(mission.names, poses.swapaxes(0, 1), strict=True))
