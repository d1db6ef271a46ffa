"""Follow the points that are no vehicle's: reflections, ghosts, spare drones, and markers that have just come back.

One that was there while a vehicle was seen elsewhere cannot be that vehicle, however near it later comes.
"""

import math

from groundstation.mocap.tracking.records import CONTESTED, FREE, marker_at, nearest
from onboard.maths.compiled import Record, kernel
from onboard.maths.vectors import ZERO, Vector, add_scaled, norm, scale, store, sub, vector
from swarmbus.arrays import Array

STILL, STILL_FOR = 0.004, 0.5  # m and s, longer than ghosts last: it is fixed, and known again when it flickers back
FIXED_REACH = 0.006  # m
FIXED_MEMORY, MEMORY = 60.0, 0.06  # s for which one that is gone is kept
FASTEST = 4.0  # m/s, of one whose velocity is not yet known
SURELY_ITS_OWN = 0.1  # m from where an unseen vehicle is expected. A marker that appears further off must move


@kernel
def is_fixed(stray: Record) -> bool:
    return stray.wandered < STILL and stray.seen - stray.born >= STILL_FOR


@kernel
def expected_at(stray: Record, stamp: float) -> tuple[Vector, float]:
    """And how far from there it may be."""
    if is_fixed(stray):
        return vector(stray.origin), FIXED_REACH
    gap = stamp - stray.seen
    return add_scaled(vector(stray.position), vector(stray.velocity), gap), 0.008 + gap * (
        FASTEST if stray.streak == 1 else 0.5
    )


@kernel
def offer(strays: Array, points: Array, stamp: float, rivals: Array) -> None:
    """Fill `rivals` with how near each point is to where a stray is expected. One that is gone or new is no rival."""
    for stray in strays:
        stray.point = FREE
        if stamp - stray.seen > (FIXED_MEMORY if is_fixed(stray) else MEMORY):
            stray.seen = -math.inf
        elif stray.streak > 1 and stamp - stray.seen <= MEMORY:
            place, reach = expected_at(stray, stamp)
            point, distance, _ = nearest(points, place, reach)
            if point >= 0:
                rivals[point] = min(rivals[point], distance)


@kernel
def _claimant(tracks: Array, stamp: float, place: Vector) -> int:
    claim = FREE
    for index in range(len(tracks)):
        track = tracks[index]
        unseen = track.markers == 1 and -math.inf < track.seen < stamp
        if unseen and norm(sub(place, marker_at(track, 0))) <= min(track.spread, SURELY_ITS_OWN):
            claim = index if claim == FREE else CONTESTED
    return claim


@kernel
def _continue(stray: Record, place: Vector, stamp: float) -> None:
    gap = stamp - stray.seen
    if not is_fixed(stray):
        measured = scale(sub(place, vector(stray.position)), 1.0 / gap)
        share = 1.0 if stray.streak == 1 else 0.5
        store(stray.velocity, add_scaled(vector(stray.velocity), sub(measured, vector(stray.velocity)), share))
        stray.wandered = max(stray.wandered, norm(sub(place, vector(stray.origin))))
    store(stray.position, place)
    stray.seen, stray.streak = stamp, stray.streak + 1 if gap <= MEMORY else 1


@kernel
def follow(strays: Array, tracks: Array, points: Array, owners: Array, stamp: float, stray_of: Array) -> None:
    """Give every point that no vehicle has to a stray, old or new, and note which in `stray_of`."""
    for established in (True, False):
        for index in range(len(strays)):
            stray = strays[index]
            if stray.seen > -math.inf and stray.point == FREE and (stray.streak > 1 or is_fixed(stray)) == established:
                place, reach = expected_at(stray, stamp)
                point, _, _ = nearest(points, place, reach)
                if point >= 0 and owners[point] < 0 and stray_of[point] == FREE:
                    _continue(stray, vector(points[point]), stamp)
                    stray.point, stray_of[point] = point, index
                elif point >= 0 and owners[point] >= 0 and tracks[owners[point]].markers > 1 and not is_fixed(stray):
                    stray.seen = -math.inf  # it was that pattern's marker, in a frame that had too few for a fit
    vacant = 0
    for point in range(len(points)):
        if owners[point] >= 0 or stray_of[point] != FREE:
            continue
        while vacant < len(strays) and strays[vacant].seen > -math.inf:
            vacant += 1
        if vacant == len(strays):  # the rest go unrecorded, and so no vehicle can take them
            return
        stray, place = strays[vacant], vector(points[point])
        stray.born = stray.seen = stamp
        stray.streak, stray.wandered, stray.claim, stray.point = 1, 0.0, _claimant(tracks, stamp, place), point
        store(stray.origin, place)
        store(stray.position, place)
        store(stray.velocity, ZERO)
        stray_of[point] = vacant
