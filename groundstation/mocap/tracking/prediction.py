"""Predict where each vehicle is in the current frame, and by how much that prediction may be wrong.

After a short gap, a vehicle is expected where its own velocity leads. After a longer one, it is expected where its node
estimates it to be, because the node knows what the vehicle was commanded. That estimate is called the hint.
"""

import math

from groundstation.mocap.tracking.records import VehicleTrack
from onboard.maths.compiled import kernel
from onboard.maths.typed_records import Records
from onboard.maths.vectors import Vector, add, add_scaled, norm, quaternion, rotate, store, sub, vector

# A vehicle that is unseen for at most this long is still matched from frame to frame. After that it must be found again
# under stricter rules. It allows for three lost frames in a row at 100 Hz.
SHORT_GAP = 0.045  # s
# A search from nothing accepts markers within this distance of its centre, both horizontally and in height. It allows
# for vehicles that were put down by hand. With a larger radius, it would often find a neighbour too.
INITIAL_SEARCH_RADIUS = 0.15  # m
MAX_HINT_AGE = 0.3  # s for which a hint is extrapolated. This bridges two lost statuses in a row.
MAX_COAST_TIME = 0.15  # s for which the last velocity is extrapolated when there is no hint.

# The uncertainty of an unseen vehicle's position starts small, grows quadratically at first, and then grows linearly.
BASE_UNCERTAINTY = 0.03  # m
UNCERTAINTY_GROWTH = 0.5  # m/s², times the square of the gap. The uncertainty is 16 cm after half a second.
QUADRATIC_GROWTH_TIME = 0.5  # s, after which the speed of the drift is assumed to level off.
DRIFT_SPEED = 0.25  # m/s from then on.
MAX_SEARCH_RADIUS = 0.3  # m from the hint. A point that is further away could as well be a neighbour's marker.

# Without a hint, a vehicle that was moving may have gone on in any direction.
MIN_MOVING_SPEED = 0.05  # m/s. A lower speed may be only the noise of a vehicle at rest.
SPEED_WITHOUT_HINT = 1.5  # m/s, at which the search widens. A vehicle that is faster than this is not found again.


@kernel
def has_hint(track: VehicleTrack, stamp: float) -> bool:
    return abs(stamp - track.hint_stamp) < MAX_HINT_AGE


@kernel
def predict(track: VehicleTrack, stamp: float) -> None:
    """Set the track's expected position and velocity, its uncertainty and its search radius for this frame."""
    gap = stamp - track.last_seen
    position, velocity = vector(track.position), vector(track.velocity)
    uncertainty, unknown_travel = INITIAL_SEARCH_RADIUS, 0.0
    if gap < math.inf:
        early = min(gap, QUADRATIC_GROWTH_TIME)
        uncertainty = BASE_UNCERTAINTY + UNCERTAINTY_GROWTH * early**2 + DRIFT_SPEED * (gap - early)
        if gap > SHORT_GAP and has_hint(track, stamp):
            velocity = vector(track.hint_velocity)
            position = add_scaled(vector(track.hint_position), velocity, stamp - track.hint_stamp)
        else:
            position = add_scaled(position, velocity, min(gap, MAX_COAST_TIME))
            if norm(velocity) > MIN_MOVING_SPEED:
                unknown_travel = SPEED_WITHOUT_HINT * max(0.0, gap - SHORT_GAP)
    track.uncertainty = uncertainty + unknown_travel
    track.search_radius = min(uncertainty, MAX_SEARCH_RADIUS) + unknown_travel
    store(track.expected_position, position)
    store(track.expected_velocity, velocity)


@kernel
def expected_marker_position(track: VehicleTrack, marker: int) -> Vector:
    return add(vector(track.expected_position), rotate(quaternion(track.attitude), vector(track.layout[marker])))


@kernel
def prediction_error(track: VehicleTrack, centre: Vector) -> float:
    """Return the distance of `centre` from the vehicle's expected position.

    In a search from nothing, the horizontal and the vertical distance are judged apart, because markers stand higher on
    some vehicles than their files say.
    """
    x, y, z = sub(centre, vector(track.expected_position))
    return norm((x, y, z)) if track.last_seen > -math.inf else max(math.hypot(x, y), abs(z))


@kernel
def could_be_another_vehicle(tracks: Records[VehicleTrack], index: int, stamp: float, centre: Vector) -> bool:
    """Return whether the markers that vehicle `index` has found at `centre` might be another unseen vehicle's."""
    own_error = prediction_error(tracks[index], centre)
    for other in range(len(tracks)):
        track = tracks[other]
        if other != index and track.last_seen < stamp and not track.search_suspended:
            radius = track.uncertainty
            if track.last_seen == -math.inf:  # Nominal positions may be close together, so twice as near is enough.
                radius = min(radius, 2 * own_error)
            if prediction_error(track, centre) <= radius + track.extent * (track.marker_count != 1):
                return True
    return False
