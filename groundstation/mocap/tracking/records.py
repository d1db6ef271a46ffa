"""What the tracker keeps, and how it finds points near a place."""

import math

from groundstation.mission.markers import MOST_MARKERS
from onboard.maths.compiled import Record, kernel, record_type
from onboard.maths.vectors import Vector, add, add_scaled, norm, quaternion, rotate, sub, vector
from swarmbus.arrays import Array

FREE, CONTESTED = -1, -2  # in place of the vehicle that a point belongs to

NEAR_ITS_MARK = 0.15  # m, sideways and in height
HINT_LIFE = 0.3  # s for which a node's word on its vehicle is extrapolated
COAST = 0.15  # s for which, without it, the last velocity is
# How far an unseen vehicle may be from where it is expected: it drifts, and then its drift levels off.
SPREAD, SPREAD_GROWTH, SPREAD_BEND, SPREAD_SPEED = 0.03, 0.5, 0.5, 0.25  # m, m/s², s, m/s
FURTHEST = 0.3  # m; no point further from its node's word is taken
MOVING, UNTOLD_SPEED = 0.05, 1.5  # m/s: without that word, one that was moving may have gone any way at this speed

TRACK = record_type(
    markers="i8",  # how many; none if the mocap system tracks it itself
    layout=(MOST_MARKERS, 3),  # in its own axes
    extent="f8",  # m from its centre to the furthest of them
    seen="f8",  # -inf until it is found near its mark, which `position` is till then
    position=3,
    velocity=3,
    attitude=4,
    hinted="f8",  # when its node last said where it takes it to be
    hint_position=3,
    hint_velocity=3,
    # For this frame:
    expected=3,
    expected_velocity=3,
    spread="f8",  # how far from there it may be
    reach="f8",  # and how far from there a moving marker may be taken for it
    taken=f"{MOST_MARKERS}i8",  # the point for each marker
)

# A point that is no vehicle's, followed from frame to frame.
STRAY = record_type(
    born="f8",
    seen="f8",  # -inf for a record that is not in use
    streak="i8",  # of frames
    origin=3,
    position=3,
    velocity=3,
    wandered="f8",  # the furthest that it has been from its origin
    claim="i8",  # the unseen vehicle at whose place it appeared
    point="i8",  # in this frame
)


@kernel
def first_from(points: Array, x: float) -> int:
    """Points are in order of x."""
    low, high = 0, len(points)
    while low < high:
        middle = (low + high) // 2
        if points[middle, 0] < x:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def nearest(points: Array, place: Vector, reach: float) -> tuple[int, float, float]:
    """Within reach: the nearest point or -1, its distance, and that of the next."""
    best, least, second = -1, math.inf, math.inf
    for k in range(first_from(points, place[0] - reach), len(points)):
        if points[k, 0] > place[0] + reach:
            break
        distance = norm(sub(vector(points[k]), place))
        if distance <= reach and distance < least:
            best, least, second = k, distance, least
        elif distance <= reach and distance < second:
            second = distance
    return best, least, second


@kernel
def marker_at(track: Record, marker: int) -> Vector:
    """Where it is expected."""
    return add(vector(track.expected), rotate(quaternion(track.attitude), vector(track.layout[marker])))


@kernel
def expect(track: Record, stamp: float, briefly: float) -> None:
    """After a brief gap it is where its own motion leads. After a longer one, its node knows what it was told."""
    gap, velocity = stamp - track.seen, vector(track.velocity)
    position, spread, roaming = vector(track.position), NEAR_ITS_MARK, 0.0
    if gap < math.inf:
        bend = min(gap, SPREAD_BEND)
        spread = SPREAD + SPREAD_GROWTH * bend**2 + SPREAD_SPEED * (gap - bend)
        if gap > briefly and abs(stamp - track.hinted) < HINT_LIFE:
            velocity = vector(track.hint_velocity)
            position = add_scaled(vector(track.hint_position), velocity, stamp - track.hinted)
        else:
            position = add_scaled(position, velocity, min(gap, COAST))
            roaming = UNTOLD_SPEED * max(0.0, gap - briefly) * (norm(velocity) > MOVING)
    track.spread, track.reach = spread + roaming, min(spread, FURTHEST) + roaming
    for axis in range(3):
        track.expected[axis], track.expected_velocity[axis] = position[axis], velocity[axis]


@kernel
def miss(track: Record, centre: Vector) -> float:
    """How far from where it is expected. Markers stand higher on some vehicles than their files say."""
    x, y, z = sub(centre, vector(track.expected))
    return norm((x, y, z)) if track.seen > -math.inf else max(math.hypot(x, y), abs(z))


@kernel
def could_be_another(tracks: Array, index: int, stamp: float, place: Vector, own_miss: float) -> bool:
    """Whether a marker here might be some other unseen vehicle's."""
    for other in range(len(tracks)):
        track = tracks[other]
        if other != index and track.seen < stamp:
            reach = track.spread if track.seen > -math.inf else min(track.spread, 2 * own_miss)  # marks may be close
            if miss(track, place) <= reach + track.extent * (track.markers != 1):
                return True
    return False
