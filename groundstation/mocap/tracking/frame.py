"""One frame: keep the vehicles that were just seen, follow the other points, and look among those for the rest."""

import math

from groundstation.mocap.tracking import patterns, unassigned_markers
from groundstation.mocap.tracking.records import (
    CONTESTED,
    FREE,
    FURTHEST,
    HINT_LIFE,
    could_be_another,
    expect,
    first_from,
    marker_at,
    miss,
    nearest,
)
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import (
    ZERO,
    Quaternion,
    Vector,
    add_scaled,
    norm,
    quaternion,
    rotate,
    store,
    sub,
    vector,
)
from swarmbus.arrays import Array

BRIEFLY = 0.045  # s for which a vehicle is kept without being found afresh
GATE, GATE_ACCELERATION, GATE_TIME = 0.008, 6.0, 0.003  # m, m/s², and s by which a stamp may be wrong
SPIN = 12.0  # rad/s
CLEARLY = 0.002  # m by which, beyond twice as near, one explanation must beat another
SMOOTHING = 0.012  # s, of velocities
CONFIRMING = 3  # frames in which a marker that has come back must be seen
MOVED = 0.012  # m; no reflection does
PACE, PACE_GROWTH = 0.35, 0.8  # m/s, and m/s², by which it may move otherwise than expected
BESIDE = 0.06  # m from a marker that has an owner, within which a point may be its ghost
BODY_REACH = 0.12  # m within which points are taken for the markers of a body that the mocap system tracks


@kernel
def _see(track: Record, stamp: float, centre: Vector, velocity: Vector, pose: Array) -> None:
    store(track.position, centre)
    store(track.velocity, velocity)
    store(pose, centre)
    track.seen = stamp


@kernel
def _move_on(track: Record, stamp: float, centre: Vector, pose: Array) -> None:
    gap, velocity = stamp - track.seen, vector(track.velocity)
    surprise = sub(centre, add_scaled(vector(track.position), velocity, gap))
    _see(
        track, stamp, centre, add_scaled(velocity, surprise, 1.0 / (gap + SMOOTHING)) if gap <= BRIEFLY else ZERO, pose
    )


@kernel
def _centre(track: Record, marker: Vector) -> Vector:
    """Of a vehicle with one marker, which is taken to be level and on its heading."""
    return sub(marker, rotate(quaternion(track.attitude), vector(track.layout[0])))


@kernel
def _take_body(track: Record, index: int, stamp: float, pose: Array, points: Array, owners: Array) -> None:
    if norm(vector(pose)) < math.inf:
        _move_on(track, stamp, vector(pose), pose)
        for k in range(first_from(points, pose[0] - BODY_REACH), first_from(points, pose[0] + BODY_REACH)):
            if norm(sub(vector(points[k]), vector(pose))) <= BODY_REACH:
                owners[k] = index


@kernel
def _propose(
    track: Record, index: int, gap: float, stamp_uncertainty: float, points: Array, rivals: Array, owners: Array
) -> None:
    gate = GATE + norm(vector(track.velocity)) * (GATE_TIME + stamp_uncertainty) + GATE_ACCELERATION * gap**2 / 2
    gate += SPIN * gap * track.extent * (track.markers > 1)
    for marker in range(track.markers):
        point, distance, second = nearest(points, marker_at(track, marker), 2 * gate + CLEARLY)
        if distance <= gate and min(second, rivals[point]) > 2 * distance + CLEARLY:
            track.taken[marker] = point
            owners[point] = index if owners[point] == FREE else CONTESTED


@kernel
def _face(track: Record, attitude: Quaternion, pose: Array) -> None:
    store(track.attitude, attitude)
    store(pose[3:], attitude)


@kernel
def _keep(track: Record, index: int, stamp: float, points: Array, owners: Array, pose: Array) -> None:
    count = 0
    for marker in range(track.markers):
        if track.taken[marker] >= 0 and owners[track.taken[marker]] != index:
            track.taken[marker] = FREE
        count += track.taken[marker] >= 0
    if track.markers == 1 and count:
        _move_on(track, stamp, _centre(track, vector(points[track.taken[0]])), pose)
        return
    if count >= 3:
        centre, attitude, worst = patterns.refine(track, points, track.taken, quaternion(track.attitude))
        if worst <= patterns.FIT:
            _move_on(track, stamp, centre, pose)
            _face(track, attitude, pose)
            return
    for marker in range(track.markers):
        if track.taken[marker] >= 0:
            owners[track.taken[marker]] = FREE


@kernel
def _is_beside_an_owned_point(points: Array, owners: Array, place: Vector) -> bool:
    for k in range(first_from(points, place[0] - BESIDE), first_from(points, place[0] + BESIDE)):
        if owners[k] >= 0 and norm(sub(vector(points[k]), place)) <= BESIDE:
            return True
    return False


@kernel
def _may_be(track: Record, index: int, stray: Record, stamp: float) -> bool:
    """Whether this point's story fits a vehicle with one marker."""
    if miss(track, _centre(track, vector(stray.position))) > track.reach:
        return False
    if track.seen == -math.inf:
        return True
    pace = norm(sub(vector(stray.velocity), vector(track.expected_velocity)))
    fits = stray.streak == 1 or pace <= PACE + PACE_GROWTH * (stamp - track.seen)
    moves, is_told = stray.wandered > MOVED, abs(stamp - track.hinted) < HINT_LIFE
    return stray.born > track.seen and ((fits and stray.claim == index) or (moves and (fits or not is_told)))


@kernel
def _find_marker(
    tracks: Array, index: int, stamp: float, points: Array, owners: Array, others: Array, stray_of: Array, pose: Array
) -> None:
    track, found = tracks[index], FREE
    x, reach = marker_at(track, 0)[0], track.reach
    for point in range(first_from(points, x - reach), first_from(points, x + reach)):
        is_stray = owners[point] < 0 and stray_of[point] >= 0
        if is_stray and _may_be(track, index, others[stray_of[point]], stamp):
            if _is_beside_an_owned_point(points, owners, vector(points[point])):
                continue
            if found != FREE:
                return
            found = point
    if found == FREE or others[stray_of[found]].streak < CONFIRMING:
        return
    stray = others[stray_of[found]]
    centre = _centre(track, vector(points[found]))
    if not could_be_another(tracks, index, stamp, centre, miss(track, centre)):
        _see(track, stamp, centre, vector(stray.velocity), pose)
        owners[found], stray.seen = index, -math.inf


@kernel
def _find_pattern(
    tracks: Array,
    index: int,
    stamp: float,
    points: Array,
    owners: Array,
    others: Array,
    stray_of: Array,
    spare: Array,
    pose: Array,
) -> None:
    track, reach = tracks[index], min(tracks[index].spread, FURTHEST)
    count = patterns.gather(points, owners, vector(track.expected), 1.5 * reach + track.extent, spare[0])
    kept = 0
    for point in spare[0, :count]:
        if stray_of[point] >= 0 and others[stray_of[point]].born > track.seen:
            spare[0, kept], kept = point, kept + 1
    is_found, centre, attitude = patterns.search(track, points, spare[0, :kept], reach, spare[1])
    if is_found and not could_be_another(tracks, index, stamp, centre, miss(track, centre)):
        _see(track, stamp, centre, vector(track.expected_velocity), pose)
        _face(track, attitude, pose)
        for marker in range(track.markers):
            point = track.taken[marker]
            if point >= 0:
                owners[point], others[stray_of[point]].seen = index, -math.inf


@kernel
def track_frame(
    tracks: Array,
    others: Array,
    points: Array,
    stamp: float,
    stamp_uncertainty: float,
    poses: Array,
    owners: Array,
    stray_of: Array,
    rivals: Array,
    spare: Array,
) -> None:
    """`poses` comes with those of the bodies that the mocap system tracks, and NaN for the others, which it fills in.

    `points` are in order of x. The next three arrays have a row for each, and come as FREE, FREE and infinity.
    """
    unassigned_markers.offer(others, points, stamp, rivals)
    for index in range(len(tracks)):
        track = tracks[index]
        expect(track, stamp, BRIEFLY)
        for marker in range(track.markers):
            track.taken[marker] = FREE
        if not track.markers:
            _take_body(track, index, stamp, poses[index], points, owners)
    for index in range(len(tracks)):
        gap = stamp - tracks[index].seen
        if tracks[index].markers and gap <= BRIEFLY:
            _propose(tracks[index], index, gap, stamp_uncertainty, points, rivals, owners)
    for index in range(len(tracks)):
        if tracks[index].markers:
            _keep(tracks[index], index, stamp, points, owners, poses[index])
    unassigned_markers.follow(others, tracks, points, owners, stamp, stray_of)
    for index in range(len(tracks)):  # patterns first: their markers are then no candidates for the others
        if tracks[index].markers > 1 and tracks[index].seen < stamp:
            _find_pattern(tracks, index, stamp, points, owners, others, stray_of, spare, poses[index])
    for index in range(len(tracks)):
        if tracks[index].markers == 1 and tracks[index].seen < stamp:
            _find_marker(tracks, index, stamp, points, owners, others, stray_of, poses[index])
