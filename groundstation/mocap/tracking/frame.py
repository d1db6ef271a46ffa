"""Assign the points of one frame to the vehicles.

There are three stages. First, each vehicle that was seen a moment ago takes the points that are clearly the nearest to
its prediction. Second, all other points are followed as unassigned markers. Third, each vehicle that is still unseen is
searched for among those, under stricter rules.

These arrays have one entry for each point of the cloud:
- `owners` holds the index of the vehicle that the point belongs to, or FREE, or CONTESTED.
- `record_of` holds the index of the point's `UnassignedMarker`, or FREE.
- `rival_distances` holds the point's distance from where an unassigned marker is expected, or infinity.
"""

import math

from groundstation.mocap.tracking import patterns, unassigned_markers
from groundstation.mocap.tracking.point_search import first_index_from, gather_free_points, nearest
from groundstation.mocap.tracking.prediction import (
    MAX_SEARCH_RADIUS,
    SHORT_GAP,
    could_be_another_vehicle,
    expected_marker_position,
    has_hint,
    predict,
    prediction_error,
)
from groundstation.mocap.tracking.records import CONTESTED, FREE, UnassignedMarker, VehicleTrack
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import ZERO, Quaternion, Vector, add_scaled, norm, quaternion, rotate, store, sub, vector
from swarmbus.arrays import Array

# From frame to frame, a marker accepts a point within a gate around its prediction. The gate widens with the gap.
GATE = 0.008  # m. It is about half of the 15 mm at which the nearest ghosts appear in recorded clouds.
GATE_ACCELERATION = 6.0  # m/s² that the prediction may have missed. It covers a tilt of about 30°.
GATE_STAMP_ERROR = 0.003  # s by which a stamp may be wrong, beyond the uncertainty that it states.
GATE_ANGULAR_RATE = 12.0  # rad/s at which a pattern may have rotated. A pattern that rotates faster is lost.
# One match must be twice as near as any other, and by this much more, so that noise cannot decide between them.
MATCH_MARGIN = 0.002  # m
VELOCITY_SMOOTHING = 0.012  # s. This is about one frame, since a slower velocity would lag out of the gate.

# The rules for a single marker that comes back.
CONFIRMING_FRAMES = 3  # It must be seen this often, which gives it a velocity to compare.
MIN_DISPLACEMENT = 0.012  # m. A point that has moved this far is not a reflection.
VELOCITY_TOLERANCE = 0.35  # m/s by which its velocity may differ from the expected velocity.
VELOCITY_TOLERANCE_GROWTH = 0.8  # m/s², at which that tolerance grows while the vehicle is unseen.
GHOST_RADIUS = 0.06  # m from an owned point, within which a point may be its ghost. Recorded ghosts are within half.

# Points within this distance of a named rigid body are assumed to be its markers. It covers a whole Crazyflie.
RIGID_BODY_RADIUS = 0.12  # m
# A pattern's markers are gathered from this many search radii around its expected position, plus its extent. A search
# from nothing covers a cylinder, whose rim is √2 radii from its centre.
GATHER_RADIUS_FACTOR = 1.5


@kernel
def _set_position(track: VehicleTrack, stamp: float, centre: Vector, velocity: Vector, pose: Array) -> None:
    store(track.position, centre)
    store(track.velocity, velocity)
    store(pose, centre)
    track.last_seen = stamp


@kernel
def _set_attitude(track: VehicleTrack, attitude: Quaternion, pose: Array) -> None:
    store(track.attitude, attitude)
    store(pose[3:], attitude)


@kernel
def _continue_track(track: VehicleTrack, stamp: float, centre: Vector, pose: Array) -> None:
    """Accept a new position, and correct the velocity by it."""
    gap, velocity = stamp - track.last_seen, vector(track.velocity)
    innovation = sub(centre, add_scaled(vector(track.position), velocity, gap))
    velocity = add_scaled(velocity, innovation, 1.0 / (gap + VELOCITY_SMOOTHING)) if gap <= SHORT_GAP else ZERO
    _set_position(track, stamp, centre, velocity, pose)


@kernel
def _centre_from_marker(track: VehicleTrack, marker_position: Vector) -> Vector:
    """Return the centre of a vehicle with a single marker. It is assumed to be level and at its commanded heading."""
    return sub(marker_position, rotate(quaternion(track.attitude), vector(track.layout[0])))


@kernel
def _follow_rigid_body(
    track: VehicleTrack, index: int, stamp: float, pose: Array, points: Array, owners: Array
) -> None:
    """Accept the pose of a named rigid body, and keep other vehicles from taking its markers."""
    if norm(vector(pose)) < math.inf:
        _continue_track(track, stamp, vector(pose), pose)
        first = first_index_from(points, pose[0] - RIGID_BODY_RADIUS)
        for k in range(first, first_index_from(points, pose[0] + RIGID_BODY_RADIUS)):
            if norm(sub(vector(points[k]), vector(pose))) <= RIGID_BODY_RADIUS:
                owners[k] = index


@kernel
def _propose_matches(
    track: VehicleTrack,
    index: int,
    gap: float,
    stamp_uncertainty: float,
    points: Array,
    rival_distances: Array,
    owners: Array,
) -> None:
    """Claim for each marker the point within its gate, if no other point or unassigned marker explains it as well."""
    speed = norm(vector(track.velocity))
    gate = GATE + speed * (GATE_STAMP_ERROR + stamp_uncertainty) + GATE_ACCELERATION * gap**2 / 2
    if track.marker_count > 1:
        gate += GATE_ANGULAR_RATE * gap * track.extent
    for marker in range(track.marker_count):
        point, distance, second = nearest(points, expected_marker_position(track, marker), 2 * gate + MATCH_MARGIN)
        if distance <= gate and min(second, rival_distances[point]) > 2 * distance + MATCH_MARGIN:
            track.matched_points[marker] = point
            owners[point] = index if owners[point] == FREE else CONTESTED


@kernel
def _accept_matches(track: VehicleTrack, index: int, stamp: float, points: Array, owners: Array, pose: Array) -> None:
    """Compute the pose from the points that no other vehicle claims. If they give no pose, release them."""
    matched, count = track.matched_points, 0
    for marker in range(track.marker_count):
        if matched[marker] >= 0 and owners[matched[marker]] != index:
            matched[marker] = FREE
        count += matched[marker] >= 0
    if track.marker_count == 1 and count:
        _continue_track(track, stamp, _centre_from_marker(track, vector(points[matched[0]])), pose)
        return
    if count >= patterns.MIN_MARKERS:
        centre, attitude, residual = patterns.refine(track, points, matched, quaternion(track.attitude))
        if residual <= patterns.FIT_TOLERANCE:
            _continue_track(track, stamp, centre, pose)
            _set_attitude(track, attitude, pose)
            return
    for marker in range(track.marker_count):
        if matched[marker] >= 0:
            owners[matched[marker]] = FREE


@kernel
def _could_be_ghost(points: Array, owners: Array, position: Vector) -> bool:
    first = first_index_from(points, position[0] - GHOST_RADIUS)
    for k in range(first, first_index_from(points, position[0] + GHOST_RADIUS)):
        if owners[k] >= 0 and norm(sub(vector(points[k]), position)) <= GHOST_RADIUS:
            return True
    return False


@kernel
def _appeared_since_last_seen(track: VehicleTrack, candidate: UnassignedMarker) -> bool:
    return candidate.first_seen > max(track.last_seen, track.lost_since)


@kernel
def _history_fits(track: VehicleTrack, index: int, candidate: UnassignedMarker, stamp: float) -> bool:
    """Return whether an unassigned marker, given its history, could be the single marker of this unseen vehicle."""
    error = prediction_error(track, _centre_from_marker(track, vector(candidate.position)))
    if error > track.search_radius or not _appeared_since_last_seen(track, candidate):
        return False
    if track.last_seen == -math.inf:
        return True
    velocity_error = norm(sub(vector(candidate.velocity), vector(track.expected_velocity)))
    tolerance = VELOCITY_TOLERANCE + VELOCITY_TOLERANCE_GROWTH * (stamp - track.last_seen)
    velocity_fits = candidate.streak == 1 or velocity_error <= tolerance
    if candidate.max_displacement > MIN_DISPLACEMENT:
        return velocity_fits or not has_hint(track, stamp)
    return velocity_fits and candidate.claimant == index


@kernel
def _search_for_marker(
    tracks: Records[VehicleTrack],
    index: int,
    stamp: float,
    points: Array,
    owners: Array,
    unassigned: Records[UnassignedMarker],
    record_of: Array,
    pose: Array,
) -> None:
    """Find an unseen vehicle with a single marker, if exactly one unassigned marker fits it and fits no other."""
    track, found = tracks[index], FREE
    x, radius = expected_marker_position(track, 0)[0], track.search_radius
    for point in range(first_index_from(points, x - radius), first_index_from(points, x + radius)):
        is_unassigned = owners[point] < 0 and record_of[point] >= 0
        if is_unassigned and _history_fits(track, index, unassigned[int(record_of[point])], stamp):
            if _could_be_ghost(points, owners, vector(points[point])):
                continue
            if found != FREE:
                return
            found = point
    if found == FREE:
        return
    candidate, centre = unassigned[int(record_of[found])], _centre_from_marker(track, vector(points[found]))
    if candidate.streak >= CONFIRMING_FRAMES and not could_be_another_vehicle(tracks, index, stamp, centre):
        _set_position(track, stamp, centre, vector(candidate.velocity), pose)
        owners[found], candidate.last_seen = index, -math.inf


@kernel
def _search_for_pattern(
    tracks: Records[VehicleTrack],
    index: int,
    stamp: float,
    points: Array,
    owners: Array,
    unassigned: Records[UnassignedMarker],
    record_of: Array,
    scratch: Array,
    pose: Array,
) -> None:
    """Find an unseen vehicle with a pattern, among the points that have appeared since it was last seen."""
    track, candidates = tracks[index], scratch[0]
    radius = min(track.uncertainty, MAX_SEARCH_RADIUS)
    gather_radius = GATHER_RADIUS_FACTOR * radius + track.extent
    nearby = gather_free_points(points, owners, vector(track.expected_position), gather_radius, candidates)
    count = 0
    for point in candidates[:nearby]:
        if record_of[point] >= 0 and _appeared_since_last_seen(track, unassigned[int(record_of[point])]):
            candidates[count], count = point, count + 1
    is_found, centre, attitude = patterns.search(track, points, candidates[:count], radius, scratch[1])
    if is_found and not could_be_another_vehicle(tracks, index, stamp, centre):
        _set_position(track, stamp, centre, vector(track.expected_velocity), pose)
        _set_attitude(track, attitude, pose)
        for marker in range(track.marker_count):
            point = track.matched_points[marker]
            if point >= 0:
                owners[point] = index
                unassigned[int(record_of[point])].last_seen = -math.inf


@kernel
def track_frame(
    tracks: Records[VehicleTrack],
    unassigned: Records[UnassignedMarker],
    points: Array,
    stamp: float,
    stamp_uncertainty: float,
    poses: Array,
    owners: Array,
    record_of: Array,
    rival_distances: Array,
    scratch: Array,
) -> None:
    """Update the tracks from one cloud, and write the poses of the vehicles that are found into `poses`.

    On entry, `poses` holds the poses of the named rigid bodies and NaN for the other vehicles. `points` is sorted by x.
    `owners` and `record_of` are all FREE, and `rival_distances` is all infinite. `scratch` is two rows of integers.
    """
    unassigned_markers.begin_frame(unassigned, points, stamp, rival_distances)
    for index, track in enumerate(tracks):
        predict(track, stamp)
        for marker in range(track.marker_count):
            track.matched_points[marker] = FREE
        if not track.marker_count:
            _follow_rigid_body(track, index, stamp, poses[index], points, owners)
    for index, track in enumerate(tracks):
        gap = stamp - track.last_seen
        if track.marker_count and gap <= SHORT_GAP:
            _propose_matches(track, index, gap, stamp_uncertainty, points, rival_distances, owners)
    for index, track in enumerate(tracks):
        if track.marker_count:
            _accept_matches(track, index, stamp, points, owners, poses[index])

    unassigned_markers.follow(unassigned, tracks, points, owners, stamp, record_of)

    # Patterns are searched for first, so that their markers are no longer candidates for single markers.
    for index, track in enumerate(tracks):
        if track.marker_count > 1 and track.last_seen < stamp and not track.search_suspended:
            _search_for_pattern(tracks, index, stamp, points, owners, unassigned, record_of, scratch, poses[index])
    for index, track in enumerate(tracks):
        if track.marker_count == 1 and track.last_seen < stamp and not track.search_suspended:
            _search_for_marker(tracks, index, stamp, points, owners, unassigned, record_of, poses[index])
