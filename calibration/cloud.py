"""Find vehicles at rest in a cloud of markers, before the mocap's units and up axis are known."""

import numpy as np
from msgspec.structs import replace
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from calibration.frame import HIGHEST_MARKERS, MILLIMETRES
from groundstation.mocap.frames import Markers, cloud_from_y_up, from_y_up, to_y_up
from groundstation.mocap.tracking.tracker import Tracker
from swarmbus.arrays import Array
from swarmbus.errors import InputError

STEADY, SAME_POINT = 0.7, 0.005  # the share of the frames in which a marker is seen, and within how many metres
ONE_VEHICLE = 0.11  # m between the markers of one pattern


def _steady_points(clouds: list[Array]) -> Array:
    trees = [KDTree(cloud) for cloud in clouds if len(cloud)]
    points = np.concatenate([np.zeros((0, 3)), *clouds[:: max(1, len(clouds) // 5)]])
    if not len(points):
        return points
    seen = np.sum([tree.query(points)[0] < SAME_POINT for tree in trees], axis=0)
    points = points[seen >= STEADY * len(clouds)]
    return points[~np.tril(cdist(points, points) < SAME_POINT, -1).any(axis=1)]


def _stands(points: Array, names: list[str], fleet: list[Markers], source: str) -> list[Markers]:
    """Each takes the group of markers, of its own size, that is plainly the nearest to its mark."""
    count, labels = connected_components(cdist(points, points) < ONE_VEHICLE)
    centres = np.array([points[labels == label].mean(axis=0) for label in range(count)]).reshape(-1, 3)
    single, found = np.bincount(labels, minlength=count) == 1, list(fleet)
    marks = np.array([markers.mark for markers in fleet])
    for index, (name, markers) in enumerate(zip(names, fleet, strict=True)):
        if not markers.layout:
            continue
        alike = centres[single == (len(markers.layout) == 1)]
        distances = cdist(marks[:, :2], alike[:, :2])
        order, rivals = (
            np.argsort(distances[index]),
            [k for k, m in enumerate(fleet) if len(m.layout) == len(markers.layout)],
        )
        plain = len(order) == 1 or (len(order) > 1 and distances[index, order[1]] > 1.5 * distances[index, order[0]])
        if not plain or rivals[int(distances[rivals, order[0]].argmin())] != index:
            raise InputError(
                f"{source}: cannot tell which markers on the floor are {name}'s (there are {len(alike)} groups like "
                f"them). Stand it nearer to {list(markers.mark)}, and take spare drones and reflections away."
            )
        x, y, z = alike[order[0]].tolist()
        found[index] = replace(markers, mark=(x, y, z))
    return found


def poses_from_clouds(
    names: list[str], fleet: list[Markers], bodies: Array, clouds: list[Array], source: str
) -> dict[str, Array]:
    """`bodies` and `clouds` are by frame, and like the answer are in the mocap's own units and axes."""
    named = [np.isfinite(own).any() for own in bodies[:, :, 0].T]
    fleet = [
        replace(markers, layout=[]) if has_body else markers for markers, has_body in zip(fleet, named, strict=True)
    ]
    if not any(markers.layout for markers in fleet):
        return dict(zip(names, bodies.swapaxes(0, 1), strict=True))
    every = np.concatenate([np.zeros((0, 3)), *clouds])
    metres = 0.001 if len(every) and np.median(np.abs(every).max(axis=1)) > MILLIMETRES else 1.0
    clouds, units = [metres * cloud for cloud in clouds], np.array([metres] * 3 + [1.0] * 4)
    points, bodies = _steady_points(clouds), bodies * units
    _, on_y_floor, on_z_floor = (np.abs(points) <= HIGHEST_MARKERS).sum(axis=0)
    if y_up := on_y_floor > on_z_floor:
        points, clouds, bodies = cloud_from_y_up(points), [cloud_from_y_up(c) for c in clouds], from_y_up(bodies)
    tracker = Tracker(_stands(points[np.abs(points[:, 2]) <= HIGHEST_MARKERS], names, fleet, source))
    poses = np.array([tracker.locate(0.01 * k, *frame) for k, frame in enumerate(zip(bodies, clouds, strict=True))])
    poses = (to_y_up(poses) if y_up else poses) / units
    return dict(zip(names, poses.swapaxes(0, 1), strict=True))
