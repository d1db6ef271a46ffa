"""Follow the points that belong to no vehicle: reflections, ghosts, spare vehicles, and markers that just came back.

A point that was already there while a vehicle was seen elsewhere cannot be that vehicle, however near to it the vehicle
later comes. So the tracker keeps the history of every such point. A ghost is a false point that the cameras report for
a moment beside a real marker.
"""

import math

from groundstation.mocap.tracking.point_search import nearest
from groundstation.mocap.tracking.prediction import expected_marker_position
from groundstation.mocap.tracking.records import CONTESTED, FREE, UnassignedMarker, VehicleTrack
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import ZERO, Vector, add_scaled, norm, scale, store, sub, vector
from swarmbus.arrays import Array

# A point that stays in one place is static. A static point is recognised again when it flickers off and on.
STATIC_DISPLACEMENT = 0.004  # m within which it must stay. This is well above the mocap noise.
STATIC_TIME = 0.5  # s for which it must stay. The ghosts in recorded clouds last for at most 0.3 s.
STATIC_GATE = 0.006  # m from its first position within which it is recognised. This adds noise to the displacement.
STATIC_MEMORY = 60.0  # s for which an absent static point is remembered, so that the records do not fill up for good.

MOVING_MEMORY = 0.06  # s for which any other absent point is remembered. It bridges a few lost frames.
MOVING_GATE = 0.008  # m from its predicted position within which it is recognised, as for a vehicle's marker.
MAX_SPEED = 4.0  # m/s at which that gate widens while the point's velocity is unknown. Vehicles are slower than this.
MAX_VELOCITY_ERROR = 0.5  # m/s at which the gate widens once the velocity is known.
VELOCITY_GAIN = 0.5  # The weight of the newest frame in the velocity. A larger one would let more noise through.

# A point that appears within this distance of where an unseen vehicle's marker is expected is claimed by that vehicle.
# A point that appears further away could be a reflection, so it must move before a vehicle accepts it.
CLAIM_RADIUS = 0.1  # m


@kernel
def _is_static(marker: UnassignedMarker) -> bool:
    return marker.max_displacement < STATIC_DISPLACEMENT and marker.last_seen - marker.first_seen >= STATIC_TIME


@kernel
def _predict(marker: UnassignedMarker, stamp: float) -> tuple[Vector, float]:
    """Return where the marker is expected, and how far from there it may be."""
    if _is_static(marker):
        return vector(marker.first_position), STATIC_GATE
    gap = stamp - marker.last_seen
    gate = MOVING_GATE + gap * (MAX_SPEED if marker.streak == 1 else MAX_VELOCITY_ERROR)
    return add_scaled(vector(marker.position), vector(marker.velocity), gap), gate


@kernel
def begin_frame(unassigned: Records[UnassignedMarker], points: Array, stamp: float, rival_distances: Array) -> None:
    """Forget the markers that have been absent for too long, and let the others compete for this frame's points.

    For each point, `rival_distances` receives its distance from where an unassigned marker is expected. Markers that
    are absent or have been seen only once do not compete.
    """
    for marker in unassigned:
        marker.point = FREE
        if stamp - marker.last_seen > (STATIC_MEMORY if _is_static(marker) else MOVING_MEMORY):
            marker.last_seen = -math.inf
        elif marker.streak > 1 and stamp - marker.last_seen <= MOVING_MEMORY:
            expected, gate = _predict(marker, stamp)
            point, distance, _ = nearest(points, expected, gate)
            if point >= 0:
                rival_distances[point] = min(rival_distances[point], distance)


@kernel
def _claimant(tracks: Records[VehicleTrack], stamp: float, position: Vector) -> int:
    """Return the unseen vehicle whose single marker is expected near this position, or FREE, or CONTESTED."""
    claimant = FREE
    for index in range(len(tracks)):
        track = tracks[index]
        if track.marker_count == 1 and -math.inf < track.last_seen < stamp:
            distance = norm(sub(position, expected_marker_position(track, 0)))
            if distance <= min(track.uncertainty, CLAIM_RADIUS):
                claimant = index if claimant == FREE else CONTESTED
    return claimant


@kernel
def _update(marker: UnassignedMarker, position: Vector, stamp: float) -> None:
    gap = stamp - marker.last_seen
    if not _is_static(marker):
        velocity, measured = vector(marker.velocity), scale(sub(position, vector(marker.position)), 1.0 / gap)
        gain = 1.0 if marker.streak == 1 else VELOCITY_GAIN
        store(marker.velocity, add_scaled(velocity, sub(measured, velocity), gain))
        marker.max_displacement = max(marker.max_displacement, norm(sub(position, vector(marker.first_position))))
    store(marker.position, position)
    marker.last_seen = stamp
    marker.streak = marker.streak + 1 if gap <= MOVING_MEMORY else 1


@kernel
def follow(
    unassigned: Records[UnassignedMarker],
    tracks: Records[VehicleTrack],
    points: Array,
    owners: Array,
    stamp: float,
    record_of: Array,
) -> None:
    """Give every point that has no owner to an old or a new record, and put that record's index in `record_of`."""
    for established in (True, False):  # The markers with a history choose first.
        for index in range(len(unassigned)):
            marker = unassigned[index]
            is_waiting = marker.last_seen > -math.inf and marker.point == FREE
            if not is_waiting or (marker.streak > 1 or _is_static(marker)) != established:
                continue
            expected, gate = _predict(marker, stamp)
            point, _, _ = nearest(points, expected, gate)
            if point < 0:
                continue
            if owners[point] < 0 and record_of[point] == FREE:
                _update(marker, vector(points[point]), stamp)
                marker.point, record_of[point] = point, index
            elif owners[point] >= 0 and tracks[owners[point]].marker_count > 1 and not _is_static(marker):
                marker.last_seen = -math.inf  # It was a marker of that pattern, in a frame with too few for a fit.
    vacant = 0
    for point in range(len(points)):
        if owners[point] >= 0 or record_of[point] != FREE:
            continue
        while vacant < len(unassigned) and unassigned[vacant].last_seen > -math.inf:
            vacant += 1
        if vacant == len(unassigned):  # The remaining points get no record, so no vehicle can accept them.
            return
        marker, position = unassigned[vacant], vector(points[point])
        marker.first_seen = marker.last_seen = stamp
        marker.streak, marker.max_displacement = 1, 0.0
        marker.claimant = _claimant(tracks, stamp, position)
        marker.point, record_of[point] = point, vacant
        store(marker.first_position, position)
        store(marker.position, position)
        store(marker.velocity, ZERO)
